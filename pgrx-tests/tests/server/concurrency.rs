//! Other transactions at work on the rows that a filter samples, and on the answers that it stores.

use std::time::Duration;

use postgres::Client;

use crate::database::{Database, calls, number, rows};

pub fn wait_until_blocking(client: &mut Client) {
    let waiting =
        "SELECT count(*) FROM pg_locks WHERE pg_backend_pid() = ANY (pg_blocking_pids(pid))";
    assert!((0..3000).any(|_| {
        std::thread::sleep(Duration::from_millis(10));
        number(client, waiting) > 0
    }));
}

#[test]
fn index_sampling_sees_its_snapshot_through_updates_and_a_vacuum() {
    let setup = "
        CREATE TABLE t WITH (fillfactor = 70, autovacuum_enabled = off) AS
        SELECT id, 0 AS version, (id % 50 = 0)::int + id / 1e4::float8 AS score, repeat('x', 1000) AS padding FROM generate_series(1, 5000) id;
        CREATE INDEX ON t (score);
        CREATE FUNCTION waits(id int, version int) RETURNS boolean LANGUAGE plpgsql AS $$
        BEGIN PERFORM pg_advisory_xact_lock_shared(1); ASSERT version < 2; RETURN id % 50 = 0; END $$;";
    let database = Database::new("sampled", "", setup);
    let (mut writer, mut reader) = (database.connect(), database.connect());
    // Some rows are reached through a chain of updates, pruned or not, and one is not yet committed.
    for statement in [
        "UPDATE t SET version = 1 WHERE id % 200 = 0",
        "VACUUM ANALYZE t",
        "UPDATE t SET version = 1 WHERE id % 200 = 100",
        "SELECT pg_advisory_lock(1)",
    ] {
        writer.batch_execute(statement).unwrap();
    }
    let expected = rows(&mut writer, "SELECT id, version FROM t WHERE id % 50 = 0");
    let mut open = database.connect();
    open.batch_execute("BEGIN; INSERT INTO t VALUES (50, 2, 9, '')").unwrap();
    let query = "SELECT id, version FROM t WHERE approx.filter(waits(id, version), budget => 300, proxy => score)";
    reader.batch_execute("SET enable_seqscan = off").unwrap();
    assert!(rows(&mut reader, &format!("EXPLAIN {query}")).concat().contains("Index Sampling"));

    let selection = std::thread::spawn(move || (rows(&mut reader, query), reader));
    wait_until_blocking(&mut writer);
    open.batch_execute("COMMIT").unwrap();
    for statement in [
        "UPDATE t SET version = 2 WHERE id % 100 = 0",
        "UPDATE t SET version = 3, score = -score WHERE id % 150 = 0",
        "DELETE FROM t WHERE id % 7 = 0",
        "VACUUM t",
        "INSERT INTO t SELECT id, 4, 9, padding FROM t WHERE id < 500",
        "SELECT pg_advisory_unlock(1)",
    ] {
        writer.batch_execute(statement).unwrap();
    }
    let (returned, mut reader) = selection.join().unwrap();
    assert_eq!(returned, expected);
    assert_eq!(number(&mut reader, "SELECT rows_considered FROM approx.last_run"), 5000);
}

#[test]
fn remembering_makes_no_query_wait_or_fail() {
    let setup = "CREATE TABLE t AS SELECT generate_series(1, 90) AS id; SELECT approx.remember('paid(int)', '1 day');";
    let database = Database::new("racing", "", setup);
    let query = "SELECT count(*) FROM t WHERE approx.filter(paid(id))";
    let mut clients = [database.connect(), database.connect()];
    for level in ["READ COMMITTED", "REPEATABLE READ"] {
        clients[0]
            .batch_execute(
                "UPDATE approx._answers SET asked_at = '2000-01-01'; SELECT setval('calls', 0)",
            )
            .unwrap();
        for client in &mut clients {
            client
                .batch_execute(&format!("SET lock_timeout = '5s'; BEGIN ISOLATION LEVEL {level}"))
                .unwrap();
            assert_eq!(number(client, query), 30);
        }
        clients.iter_mut().for_each(|client| client.batch_execute("COMMIT").expect(level));
        assert_eq!((number(&mut clients[0], query), calls(&mut clients[1])), (30, 90));
    }
}

#[test]
fn a_table_that_is_sampled_twice_at_once_keeps_the_later_sample() {
    let database =
        Database::new("raced", "", "CREATE TABLE t AS SELECT generate_series(1, 1000) AS id");
    let (mut first, mut second) = (database.connect(), database.connect());
    first.batch_execute("BEGIN; SELECT approx.sample_table('t', 0.1)").unwrap();
    let waiting =
        std::thread::spawn(move || number(&mut second, "SELECT approx.sample_table('t', 0.2)"));
    wait_until_blocking(&mut first);
    first.batch_execute("COMMIT").unwrap();
    assert_eq!(
        (waiting.join().unwrap(), number(&mut first, "SELECT sample_rows FROM approx.samples")),
        (200, 200)
    );
}
