//! `approx.ask` and its kin, against endpoints on loopback. `crates/model` tests the protocol.

mod filters;
mod llama;
mod memory;
mod own_function;
mod proxies;
mod rights;
mod rows;

use postgres::Client;
use postgres::error::DbError;

/// Every fourth has the word that the mock endpoint says yes to.
fn mail(rows: usize) -> String {
    format!(
        "CREATE TABLE mail AS SELECT id, CASE id % 4 WHEN 0 THEN 'prize ' ELSE 'note ' END || id AS body
         FROM generate_series(1, {rows}) id; ANALYZE mail;"
    )
}

fn error(client: &mut Client, sql: &str) -> DbError {
    let error = client.batch_execute(sql).expect_err(sql);
    let error = error.as_db_error().unwrap_or_else(|| panic!("{sql}: {error:?}")).clone();
    assert!(error.hint().is_some() || error.code().code() == "57014", "{sql}: {error:?}");
    error
}

fn code(client: &mut Client, sql: &str) -> String {
    error(client, sql).code().code().to_owned()
}

/// Some columns of `approx.last_run`.
fn report(client: &mut Client, columns: &str) -> String {
    crate::database::rows(client, &format!("SELECT {columns} FROM approx.last_run")).remove(0)
}

/// The number of rows that a filter with these arguments returns.
fn count(client: &mut Client, arguments: &str) -> i64 {
    crate::database::number(
        client,
        &format!("SELECT count(*) FROM mail WHERE approx.filter({arguments})"),
    )
}

const ASK: &str = "approx.ask('m', 'Spam?', body)";
