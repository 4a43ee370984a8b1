//! What is stored follows its objects through DDL, and DDL on other objects does not notice it.

use postgres::Client;

use crate::database::{Database, calls, number, rows, shell};

const LEVELS: [&str; 3] = ["READ COMMITTED", "REPEATABLE READ", "SERIALIZABLE"];
const KNOWN: &str = "
    CREATE TABLE t AS SELECT id, id AS other FROM generate_series(1, 30) id;
    SELECT approx.remember('paid(int)'), approx.sample_table('t');";
/// It makes its own objects, and some have a known object's name, or a part of it.
const UNRELATED: &str = "
    CREATE SCHEMA s; CREATE TABLE s.t (id int); CREATE FUNCTION s.paid(int) RETURNS int RETURN 1; CREATE TYPE pai AS (id int);
    CREATE FUNCTION paid(text) RETURNS int RETURN 1; DROP FUNCTION paid(text);
    ALTER TABLE s.t ADD other int; ALTER TABLE s.t RENAME id TO key; ALTER TABLE s.t DROP other; ALTER TABLE s.t RENAME TO u;
    ALTER TABLE s.u DISABLE TRIGGER ALL; ALTER TYPE pai RENAME ATTRIBUTE id TO key; ALTER TYPE pai SET SCHEMA s;
    ALTER FUNCTION s.paid RENAME TO free; ALTER SCHEMA s RENAME TO p; DROP SCHEMA p CASCADE;";
const HELD: &str = "
    SELECT relname, mode FROM pg_locks JOIN pg_class ON oid = relation
    WHERE relnamespace = 'approx'::regnamespace AND pid = pg_backend_pid()";

fn run(client: &mut Client, sql: &str) {
    client.batch_execute(sql).unwrap_or_else(|error| panic!("{sql}: {error:?}"));
}

#[test]
fn unrelated_ddl_neither_fails_nor_waits_nor_keeps_a_lock() {
    Database::new("ddl_source", "", KNOWN);
    // The OIDs are all wrong after pg_upgrade.
    let database = Database::new("ddl_copy", "", "DROP FUNCTION paid; DROP SEQUENCE calls");
    shell("pg_dump ddl_source | sql ddl_copy");
    let (mut owner, mut other) = (database.connect(), database.connect());
    run(&mut other, "SET lock_timeout = '10s'; SET client_min_messages = warning");
    for level in LEVELS {
        run(
            &mut owner,
            "UPDATE approx._functions SET last_oid = 1; UPDATE approx._sample_columns SET last_number = 9",
        );
        run(&mut other, &format!("BEGIN ISOLATION LEVEL {level}; SELECT 1"));
        run(&mut owner, "ALTER FUNCTION paid RENAME TO dear; ALTER TABLE t RENAME id TO key");
        run(
            &mut owner,
            "BEGIN; ALTER FUNCTION dear RENAME TO paid; ALTER TABLE t RENAME key TO id",
        );
        run(&mut other, UNRELATED);
        assert_eq!(rows(&mut other, HELD), [""; 0], "{level}");
        run(&mut other, "COMMIT");
        run(&mut owner, "COMMIT");
    }
    assert_eq!(
        rows(&mut owner, "SELECT signature FROM approx._functions"),
        ["public.paid(integer)"]
    );

    run(
        &mut other,
        "BEGIN; ALTER TABLE IF EXISTS absent RENAME TO paid; DROP TABLE IF EXISTS absent",
    );
    assert_eq!(rows(&mut other, "SELECT pg_current_xact_id_if_assigned(); COMMIT"), ["NULL"]);
    // These end their transaction on the way.
    run(
        &mut other,
        "CREATE TABLE whole (id int) PARTITION BY LIST (id); CREATE TABLE part PARTITION OF whole FOR VALUES IN (1); CREATE INDEX spare ON t (id)",
    );
    run(&mut other, "DROP INDEX CONCURRENTLY spare");
    run(&mut other, "ALTER TABLE whole DETACH PARTITION part CONCURRENTLY");
}

#[test]
fn unrelated_ddl_reads_no_sample() {
    let mut client = Database::new("ddl_reads", "", KNOWN).connect();
    let read = "
        SELECT sum(seq_scan + coalesce(idx_tup_fetch, 0)) FROM pg_stat_xact_user_tables
        WHERE schemaname = 'approx' AND relname LIKE '%sample%'";
    run(&mut client, &format!("BEGIN; {UNRELATED}"));
    assert_eq!(number(&mut client, read), 0);
    run(&mut client, "ALTER TABLE t DROP other");
    assert!(number(&mut client, read) > 0);
}

#[test]
fn registrations_follow_every_change_of_a_signature() {
    let setup = r#"
        CREATE SCHEMA a; CREATE SCHEMA b; CREATE EXTENSION citext; CREATE FOREIGN DATA WRAPPER nothing; CREATE SERVER nowhere FOREIGN DATA WRAPPER nothing;
        CREATE TYPE a."E ""1""" AS ENUM (); CREATE DOMAIN a.d AS int; CREATE TABLE a.t (); CREATE VIEW a.v AS SELECT;
        CREATE MATERIALIZED VIEW a.m AS SELECT; CREATE FOREIGN TABLE a.ft () SERVER nowhere;
        CREATE FUNCTION a.f(a."E ""1"""[], a.d, a.t, a.v, a.m, a.ft, citext, text) RETURNS boolean RETURN true;
        SELECT approx.set_cost('a.f'::regproc, 7), approx.set_cost('citext_eq'::regproc, 7);"#;
    let mut client = Database::new("ddl_followed", "", setup).connect();
    let found = "SET search_path = ''; SET quote_all_identifiers = off;
                 SELECT count(*) FROM approx._functions WHERE signature = approx._resolve(signature)::regprocedure::text AND ms = 7";
    let changes = [
        r#"TYPE a."E ""1""" RENAME TO e"#,
        "TYPE a.e SET SCHEMA b",
        "DOMAIN a.d RENAME TO d2",
        "DOMAIN a.d2 SET SCHEMA b",
        "TABLE a.t RENAME TO t2",
        "INDEX a.t2 RENAME TO t3",
        "TABLE a.t3 SET SCHEMA b",
        "VIEW a.v RENAME TO v2",
        "MATERIALIZED VIEW a.m RENAME TO m2",
        "MATERIALIZED VIEW a.m2 SET SCHEMA b",
        "FOREIGN TABLE a.ft RENAME TO ft2",
        "EXTENSION citext SET SCHEMA b",
        "FUNCTION a.f RENAME TO g",
        "ROUTINE a.g SET SCHEMA b",
        "SCHEMA b RENAME TO c",
    ];
    for change in changes {
        run(
            &mut client,
            "UPDATE approx._functions SET last_oid = 1; SET quote_all_identifiers = on; SET session_replication_role = replica",
        );
        run(&mut client, &format!("ALTER {change}"));
        assert_eq!(number(&mut client, found), 2, "{change}");
    }
    run(&mut client, "SET quote_all_identifiers = on; DROP EXTENSION citext CASCADE");
    assert_eq!(number(&mut client, "SELECT count(*) FROM approx._functions"), 0);
}

#[test]
fn ddl_follows_what_was_stored_after_its_snapshot() {
    let database = Database::new("ddl_late", "", "");
    let (mut owner, mut late) = (database.connect(), database.connect());
    run(&mut owner, "CREATE TABLE t AS SELECT generate_series(1, 30) id");
    run(&mut late, "BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT 1");
    run(&mut owner, "SELECT approx.remember('paid(int)'), approx.sample_table('t')");
    run(&mut late, "ALTER FUNCTION paid RENAME TO dear; ALTER TABLE t RENAME id TO key; COMMIT");
    let stored = "SELECT signature FROM approx._functions; SELECT name FROM approx._sample_columns";
    assert_eq!(rows(&mut owner, stored), ["key", "public.dear(integer)"]);

    run(&mut late, "BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT 1");
    run(
        &mut owner,
        "SELECT FROM t WHERE approx.filter(dear(key)); SELECT approx.sample_table('t')",
    );
    assert_eq!(number(&mut owner, "SELECT count(*) FROM approx._answers"), 30);
    run(&mut late, "DROP FUNCTION dear; DROP TABLE t; COMMIT");
    for table in ["functions", "memories", "answers", "samples", "sample_columns"] {
        assert_eq!(
            number(&mut owner, &format!("SELECT count(*) FROM approx._{table}")),
            0,
            "{table}"
        );
    }
}

#[test]
fn a_drop_deletes_the_answers_that_a_function_shares_with_another() {
    let setup = "
        CREATE FUNCTION second(x int) RETURNS boolean LANGUAGE plpgsql AS 'BEGIN RETURN x > 2; END';
        SELECT approx.remember('paid(int)'), approx.remember('second(int)');";
    let mut client = Database::new("ddl_shared", "", setup).connect();
    let stored = "SELECT count(*) FROM approx._answers";
    for predicate in ["paid(id) <> second(id)", "second(id) <> paid(id)", "paid(id)"] {
        run(
            &mut client,
            &format!("SELECT FROM generate_series(1, 10) id WHERE approx.filter({predicate})"),
        );
    }
    assert_eq!(number(&mut client, stored), 30);
    run(&mut client, "DROP FUNCTION second");
    assert_eq!(number(&mut client, stored), 10);
}

#[test]
fn a_rename_replaces_a_registration_that_was_left_over() {
    let setup = "SELECT approx.set_cost('paid(int)', 1); INSERT INTO approx._functions (signature, ms) VALUES ('public.dear(integer)', 2)";
    let mut client = Database::new("ddl_left", "", setup).connect();
    run(&mut client, "ALTER FUNCTION paid RENAME TO dear");
    assert_eq!(
        rows(&mut client, "SELECT signature, ms FROM approx._functions"),
        ["public.dear(integer)|1"]
    );
}

#[test]
fn a_temporary_function_inherits_nothing_from_an_earlier_one() {
    let mut client = Database::new("ddl_temporary", "", "").connect();
    let create = "DISCARD TEMP; CREATE FUNCTION pg_temp.f(x int) RETURNS boolean LANGUAGE plpgsql AS 'BEGIN RETURN paid(x); END'";
    let query = "SELECT FROM generate_series(1, 10) id WHERE approx.filter(pg_temp.f(id))";
    for statement in
        [create, "SELECT approx.remember('pg_temp.f(int)')", query, query, create, query]
    {
        run(&mut client, statement);
    }
    assert_eq!(calls(&mut client), 20);
    run(&mut client, "SELECT approx.set_cost('pg_temp.f(int)', 1)");
    assert_eq!(number(&mut client, "SELECT count(*) FROM approx._memories"), 0);
}

#[test]
fn samples_follow_columns_through_partitions_and_types() {
    let setup = "
        CREATE TYPE pair AS (a int, b int); CREATE TABLE whole OF pair PARTITION BY LIST (a);
        CREATE TABLE part (b int, a int); ALTER TABLE whole ATTACH PARTITION part DEFAULT; INSERT INTO whole VALUES (1, 2);
        SELECT approx.sample_table('whole');";
    let mut client = Database::new("ddl_columns", "", setup).connect();
    let stored = "SELECT root, string_agg(name, ' ' ORDER BY name) FROM approx._samples LEFT JOIN approx._sample_columns USING (relation) GROUP BY 1";
    for (change, expected) in [
        ("ALTER TYPE pair RENAME ATTRIBUTE b TO c CASCADE", "whole|a c"),
        ("ALTER TABLE whole NOT OF; ALTER TABLE whole RENAME c TO d", "whole|a d"),
        ("ALTER TABLE whole DROP d, ADD d int", "whole|a"),
        ("ALTER TABLE whole DETACH PARTITION part; DROP TABLE whole", "part|a"),
    ] {
        run(&mut client, change);
        assert_eq!(rows(&mut client, stored), [expected], "{change}");
    }
}
