//! What users stored: through an update of the extension, and a dump and a restore.

use crate::database::{Database, MAIN, calls, number, rows, shell};

#[test]
fn version_0_0_1_works_with_this_library_and_updates() {
    let setup = "
        CREATE EXTENSION pg_approx VERSION '0.0.1';
        CREATE VIEW chosen AS SELECT id FROM generate_series(1, 90) id WHERE approx.filter(paid(id));
        CREATE VIEW spent AS SELECT calls, groups FROM approx.last_run;
        CREATE ROLE heir; ALTER DEFAULT PRIVILEGES GRANT ALL ON TABLES TO heir, PUBLIC;";
    let mut client = Database::on(MAIN, "older", "", setup).connect();
    for step in ["", "ALTER EXTENSION pg_approx UPDATE; SELECT approx.remember('paid(int)')"] {
        client.batch_execute(step).unwrap();
        assert_eq!(number(&mut client, "SELECT count(*) FROM chosen"), 30);
        assert_eq!(rows(&mut client, "TABLE spent"), ["90|NULL"]);
    }
    let readable = "SELECT count(*) FROM pg_class WHERE relname IN ('_functions', '_memories', '_answers') AND has_table_privilege('heir', oid, 'SELECT, INSERT')";
    assert_eq!(number(&mut client, readable), 0);
    client.batch_execute("DROP EXTENSION pg_approx CASCADE").unwrap();
    assert_eq!(number(&mut client, "SELECT count(*) FROM pg_event_trigger"), 0);
}

#[test]
fn registrations_and_answers_survive_a_dump() {
    // The order of the labels gives them each other's places after a restore.
    let setup = "
        CREATE TYPE colour AS ENUM ('blue'); ALTER TYPE colour ADD VALUE 'red' BEFORE 'blue';
        CREATE FUNCTION judge(c colour, body text) RETURNS text LANGUAGE plpgsql AS $$ BEGIN PERFORM nextval('calls'); RETURN c; END $$;
        CREATE FUNCTION judges(colour[], text[]) RETURNS text[] LANGUAGE sql AS 'SELECT ARRAY(SELECT judge(c, b) FROM unnest($1, $2) u (c, b))';
        SELECT approx.set_batch('judge(colour, text)', 'judges(colour[], text[])', 7), approx.set_cost('judge(colour, text)', 2, 0.5),
               approx.remember('judge(colour, text)', '1 day');";
    let mut client = Database::new("dumped", "", setup).connect();
    client.batch_execute("CREATE TABLE t AS SELECT c, id::text AS body FROM unnest(enum_range(NULL::colour)) c, generate_series(1, 10) id").unwrap();
    let query = "SELECT c, count(*) FROM t WHERE approx.filter(judge(c, body) = 'red') GROUP BY c";
    assert_eq!(rows(&mut client, query), ["red|10"]);

    let restored = Database::on(MAIN, "restored", "", "DROP FUNCTION paid; DROP SEQUENCE calls");
    shell("pg_dump dumped | sql restored");
    let mut client = restored.connect();
    client
        .batch_execute(
            "ALTER FUNCTION judge RENAME TO renamed; ALTER FUNCTION renamed RENAME TO judge",
        )
        .unwrap();
    assert_eq!((rows(&mut client, query), calls(&mut client)), (vec!["red|10".to_owned()], 20));
    let plan = rows(&mut client, &format!("EXPLAIN {query}")).concat();
    assert!(plan.contains("Batch Size: 7") && plan.contains("Price Range"), "{plan}");
}

#[test]
fn a_publication_of_all_tables_hinders_neither_a_drop_nor_an_owners_dump() {
    let setup = "CREATE ROLE landlord LOGIN; ALTER SEQUENCE calls OWNER TO landlord; CREATE PUBLICATION everything FOR ALL TABLES;
                 SELECT approx.remember('paid(int)'); DROP FUNCTION paid;";
    Database::new("owned", "", &format!("SET client_min_messages = error; {setup}"));
    let dump =
        |options| shell(&format!("pg_dump --username=landlord --no-subscriptions {options} owned"));
    assert!(dump("").contains("COPY approx."));
    let bare = dump("--exclude-table-data='approx._*'");
    assert!(bare.contains("CREATE EXTENSION") && !bare.contains("COPY approx."));
}

/// Answers that version 0.0.2 stored. Every later release must find them.
#[test]
fn stored_keys_are_still_found() {
    let setup = "
        CREATE TYPE colour AS ENUM ('red');
        CREATE FUNCTION judge(id int, body text, c colour, prompt text) RETURNS boolean LANGUAGE plpgsql AS 'BEGIN RETURN paid(id); END';
        CREATE TABLE t AS VALUES (-3, 'é', 'red'::colour), (4, NULL, NULL);
        SELECT approx.remember('judge(int, text, colour, text)');
        UPDATE approx._memories SET id = '00000000-0000-4000-8000-000000000001';
        SET TimeZone = 'UTC';
        SELECT FROM t WHERE approx.filter(NOT judge(column1, column2, column3, 'spam?'));";
    let mut client = Database::new("pinned", "", setup).connect();
    let stored =
        rows(&mut client, "SELECT definition, encode(key, 'hex'), matched FROM approx._answers");
    assert_eq!(
        stored,
        [
            "-8439092989677594839|0808caebc4a5ca1e7015bf44|t",
            "-8439092989677594839|52fada659e30dbc4321caf0a|f"
        ]
    );
}

/// A memory from before version 0.1.0 has the first key, which only PostgreSQL 15 could make. A later one has the second.
#[test]
fn stored_keys_of_other_expressions_are_still_found() {
    let setup = "CREATE FUNCTION judge(id int) RETURNS boolean LANGUAGE plpgsql AS 'BEGIN RETURN id > 0; END'; SELECT approx.remember('judge(int)')";
    let mut client = Database::new("pinned_too", "", setup).connect();
    let is_15 = number(&mut client, "SHOW server_version_num") < 160_000;
    for (version, key) in [(4, "2a98c65419e72f2447f0e5c4"), (8, "6d0188df4b7b916de2b72d5a")]
        .into_iter()
        .skip(usize::from(!is_15))
    {
        let store = format!(
            "TRUNCATE approx._answers; UPDATE approx._memories SET id = '00000000-0000-{version}000-8000-000000000001';
             DO 'BEGIN PERFORM FROM generate_series(1, 1) id WHERE approx.filter(judge(id) OR coalesce(id IN (5, 6), false)); END';
             SELECT encode(key, 'hex') FROM approx._answers"
        );
        assert_eq!(rows(&mut client, &store), [key]);
    }
}

/// That is what a function leaves that is dropped while it is being registered.
#[test]
fn a_number_for_a_signature_blocks_no_ddl() {
    let setup = "INSERT INTO approx._functions (signature) VALUES ('4000000000'); SELECT approx.set_cost('paid(int)', 1)";
    let mut client = Database::new("numbered", "", setup).connect();
    client.batch_execute("ALTER FUNCTION paid RENAME TO renamed").unwrap();
    let renamed = "SELECT count(*) FROM approx._functions WHERE signature LIKE '%renamed%'";
    assert_eq!(number(&mut client, renamed), 1);
    client.batch_execute("DROP FUNCTION renamed").unwrap();
    assert_eq!(number(&mut client, renamed), 0);
}

const BODIES: [&str; 4] = [
    r"RETURN now() > '2020-01-02 00:00+00' AND now() - now() < '1 day' AND x > 0.1234567890123456::float8 AND '\x01'::bytea::text <> 'a\b'",
    "RETURN (SELECT x > n FROM prompt)",
    "BEGIN ATOMIC SELECT 1; SELECT x > n FROM prompt; END",
    "RETURN CASE WHEN x > 0 THEN f(x - 1) END",
];
const PRINTING: &str = "
    SET TimeZone = 'Asia/Tokyo'; SET DateStyle = German; SET IntervalStyle = iso_8601; SET extra_float_digits = -3;
    SET bytea_output = escape; SET standard_conforming_strings = off";

#[test]
fn a_definition_depends_on_its_body_but_on_no_setting_or_name() {
    let setup = "
        CREATE TABLE prompt (n int); CREATE SCHEMA other; CREATE FUNCTION f(x int) RETURNS boolean RETURN true;
        SELECT approx.add_prefilter('paid(int)', 'f(int)', lossless => true)";
    let mut client = Database::new("defined", "", setup).connect();
    let state = "SELECT lossless FROM approx.prefilters";
    for body in BODIES {
        client
            .batch_execute(&format!("CREATE OR REPLACE FUNCTION f(x int) RETURNS boolean {body}"))
            .unwrap();
        assert_eq!(rows(&mut client, state), ["f"], "{body}");
        client
            .batch_execute("SELECT approx.add_prefilter('paid(int)', 'f(int)', lossless => true)")
            .unwrap();
        let changed = format!(
            "BEGIN; {PRINTING}; ALTER FUNCTION f RENAME TO g; ALTER FUNCTION g SET SCHEMA other; {state}; ROLLBACK"
        );
        assert_eq!(rows(&mut client, &changed), ["t"], "{body}");
    }
}

/// The digest is the one that version 0.1.0 stored for these two functions, in this time zone.
#[test]
fn a_claim_under_the_legacy_digest_holds_and_is_renewed() {
    let setup = "
        CREATE FUNCTION dear(x int) RETURNS boolean LANGUAGE plpgsql AS 'BEGIN RETURN x > 0; END';
        CREATE FUNCTION f(x int) RETURNS boolean RETURN x > 0 AND now() > '2020-01-02 00:00+00';
        SELECT approx.add_prefilter('dear(int)', 'f(int)', lossless => true, selectivity => 0.3);
        UPDATE approx._prefilters SET lossless_for = -4803559767592646449, rated_for = -4803559767592646449";
    let mut client = Database::new("claimed", "", setup).connect();
    let state = |zone| {
        format!(
            "SET TimeZone = '{zone}'; SELECT lossless, status, selectivity FROM approx.prefilters"
        )
    };
    assert_eq!(rows(&mut client, &state("Asia/Tokyo")), ["t|declared|0.3"]);
    client
        .batch_execute("SELECT FROM generate_series(-9, 5) id WHERE approx.filter(dear(id))")
        .unwrap();
    assert_eq!(number(&mut client, "SELECT calls FROM approx.last_run"), 5);
    client
        .batch_execute("SELECT approx.add_prefilter('dear(int)', 'f(int)', lossless => true)")
        .unwrap();
    assert_eq!(rows(&mut client, &state("Europe/Paris")), ["t|declared|0.3"]);
}
