//! Registrations and samples under snapshots that are older than they are.

use postgres::error::SqlState;

use crate::concurrency::wait_until_blocking;
use crate::database::{Database, calls, number, rows};
use crate::prediction::calibrate;

/// The prefilter is declared lossless, and loses half of the 30 matches.
const SETUP: &str = "
    CREATE TABLE t AS SELECT generate_series(1, 90) id;
    CREATE FUNCTION cheap(x int) RETURNS boolean LANGUAGE sql RETURN x % 6 = 0;
    SELECT approx.add_prefilter('paid(int)', 'cheap(int)', lossless => true);";
const QUERY: &str = "SELECT count(*) FROM t WHERE approx.filter(paid(id))";
const OLD: &str = "BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT 1";

#[test]
fn an_old_snapshot_sees_the_registrations_of_now() {
    let database = Database::new("old_snapshot", "", SETUP);
    let (mut owner, mut reader) = (database.connect(), database.connect());
    reader.batch_execute(&format!("PREPARE q AS {QUERY}")).unwrap();
    assert_eq!(number(&mut reader, "EXECUTE q"), 15);
    reader.batch_execute(OLD).unwrap();
    owner
        .batch_execute(
            "CREATE FUNCTION all_paid(int[]) RETURNS boolean[] LANGUAGE sql AS 'SELECT ARRAY(SELECT paid(x) FROM unnest($1) x)';
             SELECT approx.drop_prefilter('paid(int)'), approx.set_batch('paid(int)', 'all_paid(int[])', 7), approx.remember('paid(int)');
             ALTER FUNCTION paid RENAME TO dear; CREATE OR REPLACE FUNCTION all_paid(int[]) RETURNS boolean[] LANGUAGE sql AS 'SELECT ARRAY(SELECT dear(x) FROM unnest($1) x)'",
        )
        .unwrap();
    reader
        .batch_execute(&format!("DEALLOCATE q; PREPARE q AS {}", QUERY.replace("paid", "dear")))
        .unwrap();
    assert!(rows(&mut reader, "EXPLAIN EXECUTE q").concat().contains("Batch Size: 7"));
    for statement in ["EXECUTE q", "COMMIT; EXECUTE q"] {
        assert_eq!(number(&mut reader, statement), 30);
    }
    assert_eq!(calls(&mut reader), 15 + 90);
}

#[test]
fn a_prefilter_that_is_dropped_during_planning_leaves_the_plan() {
    // The planner calls this function for an estimate, once the prefilter has been read.
    let setup = format!(
        "{SETUP} CREATE FUNCTION pause() RETURNS int STABLE LANGUAGE plpgsql AS $$
         BEGIN PERFORM pg_advisory_xact_lock_shared(1); PERFORM FROM pg_am; RETURN 0; END $$;"
    );
    let database = Database::new("while_planning", "", &setup);
    let (mut owner, mut reader) = (database.connect(), database.connect());
    owner.batch_execute("SELECT pg_advisory_lock(1)").unwrap();
    reader.batch_execute(&format!("PREPARE q AS {QUERY} AND id > pause()")).unwrap();
    std::thread::scope(|scope| {
        let planning = scope.spawn(|| number(&mut reader, "EXECUTE q"));
        wait_until_blocking(&mut owner);
        owner.batch_execute("SELECT approx.drop_prefilter('paid(int)')").unwrap();
        owner.batch_execute("SELECT pg_advisory_unlock(1)").unwrap();
        assert_eq!(planning.join().unwrap(), 15);
    });
    assert_eq!(number(&mut reader, "EXECUTE q"), 30);
}

#[test]
fn reading_what_is_stored_takes_no_predicate_lock() {
    let setup = format!("{SETUP} SELECT approx.sample_table('t'), approx.set_cost('paid(int)', 1)");
    let mut client = Database::new("serializable", "", &setup).connect();
    calibrate(&mut client);
    client.batch_execute("BEGIN ISOLATION LEVEL SERIALIZABLE").unwrap();
    assert_eq!(number(&mut client, QUERY), 15);
    let predicted = "SELECT notes FROM approx.predict('SELECT FROM t WHERE id < 9')";
    assert_eq!(rows(&mut client, predicted), ["{}"]);
    let locked = "SELECT DISTINCT relation::regclass FROM pg_locks WHERE mode = 'SIReadLock' AND pid = pg_backend_pid()";
    assert_eq!(rows(&mut client, locked), ["t"]);
}

#[test]
fn a_write_after_anothers_succeeds_or_can_be_retried() {
    let database = Database::new("two_writers", "", SETUP);
    let (mut first, mut second) = (database.connect(), database.connect());
    let clear = "TRUNCATE approx._functions, approx._memories, approx._prefilters, approx._samples, approx._sample_columns";
    let writes = [
        "SELECT approx.sample_table('t')",
        "SELECT approx.set_cost('paid(int)', 1)",
        "SELECT approx.remember('paid(int)')",
        "SELECT approx.add_prefilter('paid(int)', 'cheap(int)')",
    ];
    for write in writes {
        for level in ["READ COMMITTED", "REPEATABLE READ", "SERIALIZABLE"] {
            first.batch_execute(clear).unwrap();
            first.batch_execute(&format!("BEGIN; {write}")).unwrap();
            second
                .batch_execute(&format!("SET default_transaction_isolation = '{level}'"))
                .unwrap();
            let outcome = std::thread::scope(|scope| {
                let waiting = scope.spawn(|| second.batch_execute(write));
                wait_until_blocking(&mut first);
                first.batch_execute("COMMIT").unwrap();
                waiting.join().unwrap()
            });
            if let Err(error) = outcome {
                assert_eq!(error.code(), Some(&SqlState::T_R_SERIALIZATION_FAILURE), "{write}");
                assert_ne!(level, "READ COMMITTED", "{write}");
                second.batch_execute(write).unwrap();
            }
        }
    }
}

#[test]
fn a_calibration_after_anothers_can_be_retried() {
    let database = Database::new("two_calibrations", "", "");
    let (mut first, mut second) = (database.connect(), database.connect());
    second.batch_execute(OLD).unwrap();
    calibrate(&mut first);
    let error = second.batch_execute("SELECT approx.calibrate(seconds => 1)").unwrap_err();
    assert_eq!(error.code(), Some(&SqlState::T_R_SERIALIZATION_FAILURE));
}

#[test]
fn a_function_that_is_dropped_while_it_is_registered_leaves_nothing() {
    let database = Database::new("dropped_meanwhile", "", "");
    let (mut first, mut second) = (database.connect(), database.connect());
    first.batch_execute("BEGIN; SELECT approx.remember('paid(int)')").unwrap();
    std::thread::scope(|scope| {
        scope.spawn(|| second.batch_execute("DROP FUNCTION paid").unwrap());
        wait_until_blocking(&mut first);
        first.batch_execute("COMMIT").unwrap();
    });
    assert_eq!(number(&mut first, "SELECT count(*) FROM approx._memories"), 0);
}

#[test]
fn a_statement_that_waits_behind_a_drop_of_the_extension_says_so() {
    let database = Database::new("dropped_extension", "", SETUP);
    let (mut first, mut second) = (database.connect(), database.connect());
    let refused = Some(SqlState::OBJECT_NOT_IN_PREREQUISITE_STATE);
    for (statement, expected) in [
        (QUERY, &refused),
        ("SELECT approx.remember('paid(int)')", &refused),
        ("SELECT approx.sample_table('t')", &refused),
        ("DROP TABLE t", &None),
    ] {
        first.batch_execute("BEGIN; DROP EXTENSION pg_approx; CREATE EXTENSION pg_approx").unwrap();
        let outcome = std::thread::scope(|scope| {
            let waiting = scope.spawn(|| second.batch_execute(statement));
            wait_until_blocking(&mut first);
            first.batch_execute("COMMIT").unwrap();
            waiting.join().unwrap()
        });
        assert_eq!(&outcome.err().and_then(|error| error.code().cloned()), expected, "{statement}");
    }
}
