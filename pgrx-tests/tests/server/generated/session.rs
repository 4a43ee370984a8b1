//! A connection that tells which paid calls each statement really made.
//!
//! A paid function announces each call with `RAISE INFO 'call ...'`, giving its name and its
//! arguments. That writes nothing, and reaches the client whatever becomes of the transaction.

use std::collections::HashSet;
use std::sync::mpsc::Receiver;

use postgres::error::{DbError, SqlState};
use postgres::{Client, SimpleQueryMessage};
use rand::rngs::StdRng;

use super::{Fault, require};
use crate::database::{Database, number};
use crate::template::expand;

/// Defines a paid function of an integer `x`. `declared` is its type and any other attributes.
pub fn paid_function(name: &str, declared: &str, result: &str) -> String {
    format!(
        "CREATE OR REPLACE FUNCTION {name}(x int) RETURNS {declared} LANGUAGE plpgsql AS
         $$ BEGIN RAISE INFO 'call {name}(%)', x; RETURN {result}; END $$;"
    )
}

/// Registers a batch function for one of those, which returns `result`.
pub fn batch_function(name: &str, result: &str, size: usize) -> String {
    format!(
        "CREATE FUNCTION {name}_batch(int[]) RETURNS {result}[] LANGUAGE sql AS 'SELECT ARRAY(SELECT {name}(x) FROM unnest($1) x)';
         SELECT approx.set_batch('{name}(int)', '{name}_batch(int[])', {size});"
    )
}

/// Sets the planner's switches at random.
pub fn planner_settings(rng: &mut StdRng) -> String {
    let names = ["seqscan", "hashjoin", "mergejoin", "nestloop", "material", "partitionwise_join"];
    expand(&names.map(|name| format!("SET enable_{name} = «on|on|off»; ")).concat(), rng)
}

pub struct Session {
    pub client: Client,
    notices: Receiver<String>,
}

pub struct Outcome {
    /// In the order that they came.
    pub result: Result<Vec<String>, DbError>,
    pub calls: Vec<String>,
}

impl Session {
    pub fn new(database: &Database) -> Self {
        let (client, notices) = database.listen();
        let mut session = Self { client, notices };
        session.must("LOAD 'pg_approx'; SET jit = off");
        session
    }

    pub fn run(&mut self, sql: &str) -> Outcome {
        let text = |message: &SimpleQueryMessage| {
            let SimpleQueryMessage::Row(row) = message else { return None };
            Some(Vec::from_iter((0..row.len()).map(|i| row.get(i).unwrap_or("NULL"))).join("|"))
        };
        let result = match self.client.simple_query(sql) {
            Ok(messages) => Ok(messages.iter().filter_map(text).collect()),
            Err(error) => {
                Err(error.as_db_error().unwrap_or_else(|| panic!("{sql}: {error}")).clone())
            }
        };
        let call = |notice: String| notice.strip_prefix("call ").map(str::to_owned);
        Outcome { result, calls: self.notices.try_iter().filter_map(call).collect() }
    }

    /// The rows, in order, of SQL that is not under test.
    pub fn must(&mut self, sql: &str) -> Vec<String> {
        self.run(sql).result.unwrap_or_else(|error| panic!("{sql}: {error:?}"))
    }

    /// The calls that the last statement with a filter owns up to.
    pub fn reported_calls(&mut self) -> usize {
        number(&mut self.client, "SELECT coalesce(sum(calls), 0) FROM approx.last_run") as usize
    }
}

impl Outcome {
    pub fn failed_with(&self, state: &SqlState) -> bool {
        self.result.as_ref().is_err_and(|error| error.code() == state)
    }

    /// Whether it was stopped by a budget or a cap.
    pub fn ran_out(&self) -> bool {
        self.failed_with(&SqlState::CONFIGURATION_LIMIT_EXCEEDED)
    }

    /// The rows of a statement that had to succeed.
    pub fn rows(&self, sql: &str) -> Result<Vec<String>, Fault> {
        let fault =
            |error: DbError| ("an error", format!("{sql}\n{}: {error}", error.code().code()));
        self.result.clone().map_err(fault)
    }

    /// Requires the plain query's rows, in any order.
    pub fn require_rows(&self, plain: &[String], sql: &str) -> Result<(), Fault> {
        let [mut rows, mut plain] = [self.rows(sql)?, plain.to_vec()];
        rows.sort();
        plain.sort();
        require!(rows == plain, "wrong rows", "{sql}\ngave {rows:?}\n not {plain:?}");
        Ok(())
    }

    /// Requires that no call is among those made before, to which they are added.
    pub fn require_new_calls(&self, made: &mut HashSet<String>, sql: &str) -> Result<(), Fault> {
        let again = Vec::from_iter(self.calls.iter().filter(|&call| !made.insert(call.clone())));
        require!(
            again.is_empty(),
            "a call paid twice",
            "{sql}\n{} calls, such as {}",
            again.len(),
            again[0]
        );
        Ok(())
    }
}
