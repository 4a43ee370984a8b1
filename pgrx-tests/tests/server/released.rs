//! The two promises: what was released keeps working, and what it stored opens whole.

use std::collections::BTreeSet;
use std::time::Duration;

use crate::database::{Database, KILLED, KILLING, MAIN, number, rows, shell};

/// The releases that have a folder under `tests/released`.
fn releases() -> Vec<String> {
    let folders = shell("cd tests/released && ls -d */");
    folders.lines().map(|folder| folder.trim_end_matches('/').to_owned()).collect()
}

/// Roles belong to the whole server, so this runs in one test at a time.
fn add_roles(port: u16) {
    static TURN: std::sync::Mutex<()> = std::sync::Mutex::new(());
    let _turn = TURN.lock();
    shell(&format!("sql --port={port} --file=tests/stored/roles.sql"));
}

#[test]
fn no_released_script_has_changed() {
    for release in releases() {
        shell(&format!("sha256sum --check --quiet tests/released/{release}/scripts.sha256"));
    }
}

#[test]
fn the_sql_surface_has_lost_nothing() {
    Database::new("surface", "", "");
    let now = shell("sql --tuples-only --no-align --file=tests/released/surface.sql surface");
    for release in releases() {
        let then = shell(&format!("cat tests/released/{release}/surface.txt"));
        let lost = Vec::from_iter(then.lines().filter(|line| !now.lines().any(|own| own == *line)));
        assert!(then.lines().count() > 100 && lost.is_empty(), "{release} had {lost:#?}");
    }
}

/// Both into this version, and into its own, which is then updated.
#[test]
fn each_released_dump_restores_and_works() {
    add_roles(MAIN);
    for (index, release) in releases().iter().enumerate() {
        for (name, before) in [
            ("fresh", String::new()),
            ("updated", format!("CREATE EXTENSION pg_approx VERSION '{release}'")),
        ] {
            let name = format!("{name}_{index}");
            shell(&format!(
                "createdb {name}; sql --command=\"{before}\" --file=tests/released/{release}/dump.sql {name}
                 sql --command='ALTER EXTENSION pg_approx UPDATE' --file=tests/stored/check.sql {name}"
            ));
        }
    }
}

#[test]
fn the_update_scripts_lead_to_what_the_install_script_makes() {
    let members = "
        SELECT pg_describe_object(classid, objid, 0), obj_description(objid, classid::regclass::text), CASE classid
            WHEN 'pg_proc'::regclass THEN pg_get_functiondef(objid)
            WHEN 'pg_event_trigger'::regclass THEN (SELECT (evtevent, evtfoid::regproc, evttags)::text FROM pg_event_trigger WHERE oid = objid)
            WHEN 'pg_class'::regclass THEN (
                SELECT (pg_get_viewdef(oid), coalesce(relacl, acldefault('r', relowner)), reloptions, relrowsecurity, relreplident, extcondition[array_position(extconfig, oid)],
                        ARRAY(SELECT pg_get_indexdef(indexrelid) FROM pg_index WHERE indrelid = objid ORDER BY 1),
                        ARRAY(SELECT (attname, atttypid::regtype, attnotnull, attstorage, attcollation, pg_get_expr(adbin, adrelid))::text
                              FROM pg_attribute LEFT JOIN pg_attrdef ON (adrelid, adnum) = (attrelid, attnum) WHERE attrelid = objid ORDER BY attnum))::text
                FROM pg_class WHERE oid = objid) END
        FROM pg_depend JOIN (SELECT oid AS extension, extconfig, extcondition FROM pg_extension WHERE extname = 'pg_approx') own ON refobjid = extension
        WHERE deptype = 'e'";
    let made = |name, setup: &str| {
        let setup = format!("ALTER DEFAULT PRIVILEGES GRANT SELECT ON TABLES TO PUBLIC; {setup}");
        BTreeSet::from_iter(rows(&mut Database::on(MAIN, name, "", &setup).connect(), members))
    };
    let installed = made("installed", "CREATE EXTENSION pg_approx");
    let stepped = made(
        "stepped",
        "CREATE EXTENSION pg_approx VERSION '0.0.1'; ALTER EXTENSION pg_approx UPDATE",
    );
    let differing = Vec::from_iter(installed.symmetric_difference(&stepped));
    assert!(installed.len() > 40 && differing.is_empty(), "{differing:#?}");
}

#[test]
fn all_that_is_stored_survives_a_dump_and_a_killed_backend_and_goes_with_the_extension() {
    let _turn = KILLING.lock();
    add_roles(KILLED);
    let database = Database::on(KILLED, "doomed", "", "");
    let catalogs = [
        "class",
        "proc",
        "type",
        "namespace",
        "event_trigger",
        "depend",
        "description",
        "init_privs",
        "rewrite",
        "statistic",
    ];
    let objects = catalogs
        .map(|name| format!("SELECT '{name}', count(*) FROM pg_{name}"))
        .join(";")
        .replace("FROM pg_statistic", "FROM pg_statistic WHERE starelid > 16383");
    let empty = rows(&mut database.connect(), &objects);
    let check =
        |name: &str| shell(&format!("sql --port={KILLED} --file=tests/stored/check.sql {name}"));
    shell(&format!(
        "export PGPORT={KILLED}; sql --file=tests/stored/store.sql doomed
         createdb copied; pg_dump doomed | sql copied"
    ));
    check("copied");

    // Each of these has deleted or changed rows, and written the first of the new ones, when its backend dies.
    let spam = r#"'"Är ""spam""?"(text)'"#;
    let writes = [
        ("_cost_units", "SELECT approx.calibrate(seconds => 1)".to_owned()),
        ("_sample_columns", r#"SELECT approx.sample_table('"Post; --"', 0.9)"#.to_owned()),
        ("_functions", format!("SELECT approx.set_cost({spam}, 1, NULL)")),
        ("_functions", format!("SELECT approx.set_batch({spam}, NULL)")),
        ("_prefilters", format!("SELECT approx.analyze_prefilters({spam}, 'SELECT ''pris 4''')")),
        ("_memories", format!("SELECT approx.forget({spam}), approx.remember({spam})")),
    ];
    let mut client = database.connect();
    client
        .batch_execute("CREATE FUNCTION die() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN EXECUTE format('COPY (SELECT) TO PROGRAM %L', 'kill -9 ' || pg_backend_pid()); END $$")
        .unwrap();
    for (table, write) in writes {
        client.batch_execute(&format!("CREATE TRIGGER die AFTER INSERT OR UPDATE ON approx.{table} FOR EACH ROW EXECUTE FUNCTION die()")).unwrap();
        let mut bystander = database.connect();
        let error = client
            .batch_execute(&format!(r#"SET search_path = "Bäck ""end"""; {write}"#))
            .unwrap_err();
        assert!(error.as_db_error().is_none(), "{write}: {error:?}");
        while bystander.batch_execute("SELECT pg_sleep(1)").is_ok() {}
        client = (0..3000)
            .find_map(|_| {
                database
                    .try_connect()
                    .inspect_err(|_| std::thread::sleep(Duration::from_millis(20)))
                    .ok()
            })
            .unwrap();
        // A crash moves a sequence on.
        let undo = r#"SELECT setval('"Bäck ""end""".calls', calls) FROM "Bäck ""end""".before"#;
        client.batch_execute(&format!("DROP TRIGGER die ON approx.{table}; {undo}")).unwrap();
        check("doomed");
    }

    assert!(number(&mut client, "SELECT count(*) FROM approx._answers") > 100);
    client.batch_execute(r#"DROP FUNCTION die; DROP EXTENSION pg_approx CASCADE; DROP SCHEMA "Bäck ""end""" CASCADE"#).unwrap();
    assert_eq!(rows(&mut client, &objects), empty);
}
