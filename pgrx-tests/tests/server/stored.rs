//! What users stored: through an update of the extension, and a dump and a restore.

use std::process::Command;

use crate::database::{Database, MAIN, calls, number, rows};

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
    let script =
        "set -o pipefail; pg_dump dumped | psql -X -q -v ON_ERROR_STOP=1 -o /dev/null restored";
    assert!(Command::new("bash").args(["-c", script]).status().unwrap().success());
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
fn an_owner_can_dump_all_but_the_registrations() {
    let setup = "CREATE ROLE landlord LOGIN; ALTER SEQUENCE calls OWNER TO landlord; CREATE PUBLICATION everything FOR ALL TABLES;
                 SELECT approx.remember('paid(int)'); DROP FUNCTION paid;";
    Database::new("owned", "", &format!("SET client_min_messages = error; {setup}"));
    let arguments =
        ["--username=landlord", "--exclude-table-data=approx._*", "--no-subscriptions", "owned"];
    let output = Command::new("pg_dump").args(arguments).output().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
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
