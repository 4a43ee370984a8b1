//! Statements that wait for a concurrent update, after which PostgreSQL rechecks their rows.

use std::time::Duration;

use rand::Rng;
use rand::seq::IndexedRandom;

use super::grammar::{self, Generator, Sql};
use super::session::{Outcome, Session, planner_settings};
use super::{Fault, for_each_seed, require};
use crate::template::expand;

const TARGET: &str = "
    CREATE TABLE d (id int PRIMARY KEY, k int, touched int) PARTITION BY RANGE (id);
    CREATE TABLE d1 PARTITION OF d FOR VALUES FROM (0) TO (4);
    CREATE TABLE d2 PARTITION OF d DEFAULT;
    INSERT INTO d SELECT id, id, 0 FROM generate_series(0, 9) id;
    ANALYZE d;";

/// Each locks rows of `d` by a query `?`, and comes with a query of the rows that it may return.
/// `@` is a column of `s`.
const STATEMENTS: [[&str; 2]; 7] = [
    ["SELECT d.id, s.* FROM d JOIN ? ON @ = d.k FOR «UPDATE|SHARE» OF d", JOINED],
    ["UPDATE d SET touched = s.id FROM ? WHERE @ = d.k RETURNING d.id, s.*", JOINED],
    ["DELETE FROM d USING ? WHERE @ = d.k RETURNING d.id, s.*", JOINED],
    [
        "SELECT d.id, s.* FROM d LEFT JOIN ? ON @ = d.k FOR UPDATE OF d",
        "SELECT d.id, s.* FROM d LEFT JOIN ? ON @ = d.k",
    ],
    ["UPDATE d SET touched = 0 WHERE «|d.id < 0 OR» k IN (SELECT @ FROM ?) RETURNING id", FOUND],
    [
        "WITH c AS «|MATERIALIZED» (SELECT @ FROM ?) DELETE FROM d WHERE k IN (TABLE c) RETURNING id",
        FOUND,
    ],
    [
        "UPDATE d SET touched = 0 WHERE NOT EXISTS (SELECT FROM ? WHERE @ = d.k) RETURNING id",
        "SELECT id FROM d WHERE NOT EXISTS (SELECT FROM ? WHERE @ = d.k)",
    ],
];
const JOINED: &str = "SELECT d.id, s.* FROM d JOIN ? ON @ = d.k";
const FOUND: &str = "SELECT id FROM d WHERE k IN (SELECT @ FROM ?)";

struct Race {
    writer: Session,
    waiter: Session,
}

impl Race {
    /// Runs a statement that starts before `update` commits, and rolls it back.
    fn run(&mut self, update: &str, statement: &str) -> Outcome {
        let Self { writer, waiter } = self;
        writer.must("UPDATE d SET k = id WHERE k <> id");
        writer.must(&format!("BEGIN; {update}"));
        let is_waiting = format!(
            "SELECT WHERE pg_blocking_pids({}) <> '{{}}'",
            waiter.must("BEGIN; SELECT pg_backend_pid()")[0]
        );
        let outcome = std::thread::scope(|scope| {
            let running = scope.spawn(|| waiter.run(statement));
            while !running.is_finished() && writer.must(&is_waiting).is_empty() {
                std::thread::sleep(Duration::from_millis(1));
            }
            writer.must("COMMIT");
            running.join().unwrap()
        });
        waiter.must("ROLLBACK");
        outcome
    }
}

/// A row whose key moved is returned or not as the plan has it, but never with what it does not match.
fn check(outcome: &Outcome, allowed: &[String], moved: &[String], sql: &str) -> Result<(), Fault> {
    let id = |row: &String| row.split('|').next().unwrap().to_owned();
    let rows = outcome.rows(sql)?;
    let is_unjoined = |row: &String| moved.contains(&id(row)) && row.ends_with("|NULL|NULL");
    let wrong = rows.iter().find(|row| !allowed.contains(row) && !is_unjoined(row));
    require!(wrong.is_none(), "a recheck passed a wrong row", "{sql}\ngave {wrong:?}");
    let returned = Vec::from_iter(rows.iter().map(id));
    let lost = allowed.iter().map(id).find(|own| !moved.contains(own) && !returned.contains(own));
    require!(lost.is_none(), "a recheck lost a row", "{sql}\nlost {lost:?}");
    Ok(())
}

#[test]
fn a_recheck_passes_the_rows_that_match_and_no_others() {
    let database = grammar::database("generated_rechecks", TARGET);
    let mut race = Race { writer: Session::new(&database), waiter: Session::new(&database) };
    for_each_seed(300, |rng| {
        let depth = u32::from(rng.random_bool(0.3));
        let is_over_union = rng.random_bool(0.3);
        let mut generator = Generator::new(rng);
        let Sql([plain, filtered]) =
            if is_over_union { generator.over_union() } else { generator.query(&[], depth) };
        let [statement, allowed] = STATEMENTS.choose(rng).unwrap();
        let (statement, column) = (expand(statement, rng), expand("s.«id|k»", rng));
        let with = |outer: &str, query: &str| {
            outer.replace('@', &column).replace('?', &format!("({query}) s (id, k)"))
        };
        // PostgreSQL itself does not recheck that a row which has moved still has no partner.
        let may_move = !statement.contains("NOT EXISTS");
        let step = if may_move { expand("«0|0|id % 2|id % 3»", rng) } else { "0".to_owned() };
        let update = expand(&format!("UPDATE d SET k = k + {step} «|WHERE id > 2»"), rng);
        let settings = planner_settings(rng);
        let sql = format!("{settings}\n{}\nwaiting for {update}", with(&statement, &filtered));

        race.waiter.must(&settings);
        let outcome = race.run(&update, &with(&statement, &filtered));
        let (made, reported) = (outcome.calls.len(), race.waiter.reported_calls());
        let allowed = race.writer.must(&with(allowed, &plain));
        let moved = race.writer.must("SELECT id FROM d WHERE k <> id");
        if let Err(fault) = check(&outcome, &allowed, &moved, &sql) {
            // Some plans of the plain statement lose rows in a recheck too.
            let outcome = race.run(&update, &with(&statement, &plain));
            return check(&outcome, &allowed, &moved, &sql).map_or(Ok(false), |()| Err(fault));
        }
        require!(made <= reported, "miscounted calls", "{sql}\nmade {made}, reported {reported}");
        Ok(!allowed.is_empty() && plain != filtered)
    });
}
