//! Cancels, errors and concurrent updates.

use postgres::error::SqlState;

use crate::database::{Database, calls, number, rows};

const TABLE: &str = "CREATE TABLE t AS SELECT id, 0 AS n, repeat('x', 200) AS padding FROM generate_series(1, 3000) id;";

#[test]
fn a_cancel_or_a_timeout_stops_the_calls_and_leaks_nothing() {
    let mut client = Database::new("cancel", "", TABLE).connect();
    client.batch_execute("SET work_mem = '64kB'").unwrap();
    for method in ["auto", "supg", "groups", "exact"] {
        // Built-in functions alone, so that only the node can notice the cancel.
        let cancels = "id > 0 AND (nextval('calls') <> 10 OR pg_cancel_backend(pg_backend_pid()))";
        let query = format!(
            "SELECT setval('calls', 0); SELECT FROM t WHERE approx.filter({cancels}, 0.9, 0.9, method => '{method}')"
        );
        assert_eq!(
            client.batch_execute(&query).unwrap_err().code(),
            Some(&SqlState::QUERY_CANCELED)
        );
        assert_eq!(calls(&mut client), 10);
        assert_eq!(
            rows(&mut client, "SELECT status, calls FROM approx.last_run"),
            ["incomplete|10"]
        );
    }
    let query = "SET LOCAL statement_timeout = 50; SELECT FROM t WHERE approx.filter(pg_sleep(id) IS NULL, 0.9, 0.9)";
    assert_eq!(client.batch_execute(query).unwrap_err().code(), Some(&SqlState::QUERY_CANCELED));
    assert_eq!(
        number(
            &mut client,
            "SELECT count(*) FROM pg_ls_tmpdir() WHERE name LIKE 'pgsql_tmp' || pg_backend_pid() || '.%'"
        ),
        0
    );
    assert_eq!(number(&mut client, "SELECT count(*) FROM t WHERE approx.filter(paid(id))"), 1000);
}

#[test]
fn a_failing_proxy_or_scan_costs_no_call() {
    let mut client = Database::new("failing", "", TABLE).connect();
    for rest in ["proxy => 1.0 / (3000 - id))", "proxy => id) AND 1 / (3000 - id) >= 0"] {
        let error = client
            .batch_execute(&format!("SELECT FROM t WHERE approx.filter(paid(id), 0.9, 0.9, {rest}"))
            .unwrap_err();
        assert_eq!(error.code(), Some(&SqlState::DIVISION_BY_ZERO));
    }
    assert_eq!(calls(&mut client), 0);
}

#[test]
fn errors_keep_their_text_in_another_encoding() {
    let setup = "CREATE FUNCTION fails(x int) RETURNS boolean LANGUAGE plpgsql AS $$ BEGIN RAISE 'trop coûteux'; END $$;";
    let mut client = Database::new("latin", "ENCODING 'LATIN1'", setup).connect();
    let mut message = |call: &str| {
        let error =
            client.batch_execute(&format!("SELECT WHERE approx.filter({call})")).unwrap_err();
        error.as_db_error().unwrap().message().to_owned()
    };
    assert_eq!(message("fails(1)"), "trop coûteux");
    assert_eq!(message("true, method => 'à %s'"), "unknown method \"à %s\"");
}

#[test]
fn text_is_learned_from_in_other_encodings() {
    for encoding in ["EUC_JP", "LATIN1", "SQL_ASCII"] {
        let [name, spam, ham] = if encoding == "EUC_JP" {
            ["本文", "無料で当選", "明日の会議"]
        } else {
            ["côté", "gagné à coup sûr", "réunion à midi"]
        };
        let setup = format!(
            "CREATE TABLE t AS SELECT id, CASE id % 3 WHEN 0 THEN '{spam}' ELSE '{ham}' END AS {name} FROM generate_series(1, 3000) id;
             CREATE TABLE long AS SELECT id, repeat('.', id % 3) || repeat({name} || id, 500) AS body FROM t WHERE id <= 900;"
        );
        let mut client = Database::new(
            &encoding.to_lowercase().replace('_', "x"),
            &format!("ENCODING '{encoding}'"),
            &setup,
        )
        .connect();
        assert!(
            number(
                &mut client,
                "SELECT count(*) FROM long WHERE approx.filter(paid(id), 0.9, 0.9, features => body)"
            ) > 250
        );
        assert!(calls(&mut client) < 400, "{encoding}");
        client
            .batch_execute(
                "SELECT FROM t WHERE approx.filter(paid(id), 0.7, 0.7, method => 'groups')",
            )
            .unwrap();
        let report = format!(
            r#"SELECT model, jsonb_path_exists(groups, '$[*] ? (@.value == "{spam}" && @.size == 1000)') FROM approx.last_run"#
        );
        assert_eq!(rows(&mut client, &report), [format!("groups of {name}|t")]);
    }
}

#[test]
fn a_concurrent_update_is_rechecked_without_paying_again() {
    let database = Database::new("recheck", "", TABLE);
    let chosen = "SELECT id FROM t WHERE id <= 30 AND approx.filter(paid(id))";
    for condition in [format!("id IN ({chosen})"), format!("id < 0 OR id IN ({chosen})")] {
        let (mut first, mut second) = (database.connect(), database.connect());
        first.batch_execute("UPDATE t SET n = 0; SELECT setval('calls', 0)").unwrap();
        first.batch_execute("BEGIN; UPDATE t SET n = 10 WHERE id IN (3, 4, 6)").unwrap();
        let update = std::thread::spawn(move || {
            second.execute(&format!("UPDATE t SET n = n + 1 WHERE {condition}"), &[]).unwrap()
        });
        let waiting =
            "SELECT count(*) FROM pg_locks WHERE pg_backend_pid() = ANY (pg_blocking_pids(pid))";
        while number(&mut first, waiting) == 0 && !update.is_finished() {
            std::thread::sleep(std::time::Duration::from_millis(10));
        }
        first.batch_execute("COMMIT").unwrap();
        assert_eq!(update.join().unwrap(), 10);
        assert_eq!(rows(&mut first, "SELECT id, n FROM t WHERE n >= 10"), ["3|11", "4|10", "6|11"]);
        assert_eq!(calls(&mut first), 30);
    }
}

#[test]
fn the_extension_can_be_dropped_and_created_again() {
    let mut client = Database::new("again", "", TABLE).connect();
    let query = "SELECT count(*) FROM t WHERE approx.filter(paid(id))";
    assert_eq!(number(&mut client, query), 1000);
    client.batch_execute("DROP EXTENSION pg_approx").unwrap();
    assert_eq!(
        number(
            &mut client,
            "SELECT count(*) FROM pg_namespace a, pg_namespace b WHERE a.nspname = 'approx' HAVING count(*) >= 0"
        ),
        0
    );
    client.batch_execute("CREATE EXTENSION pg_approx").unwrap();
    assert_eq!(number(&mut client, query), 1000);
}

#[test]
fn a_full_temporary_file_is_an_error_before_any_call() {
    let mut client = Database::new("spilling", "", TABLE).connect();
    let query = "SET LOCAL work_mem = '64kB'; SET LOCAL temp_file_limit = '100kB'; SELECT padding FROM t WHERE approx.filter(paid(id))";
    assert_eq!(
        client.batch_execute(query).unwrap_err().code(),
        Some(&SqlState::CONFIGURATION_LIMIT_EXCEEDED)
    );
    assert_eq!(calls(&mut client), 0);
}

#[test]
fn values_of_every_kind_come_back_from_a_temporary_file() {
    let setup = "
        CREATE TABLE t AS SELECT id, (-id)::int2 AS small, id % 2 = 0 AS flag, nullif(-id / 3.0, -1)::real AS fraction, -id * 1e12::int8 AS big,
            md5(id::text)::uuid AS key, id::text::name AS label, nullif(repeat(md5(id::text), id % 9), '') AS short, ARRAY[id, NULL] AS list,
            CASE WHEN id % 500 = 0 THEN (SELECT string_agg(md5(n::text), '') FROM generate_series(id, id + 9000) n) END AS toasted
        FROM generate_series(1, 6000) id;
        CREATE FUNCTION expanded(id int) RETURNS int[] LANGUAGE plpgsql AS $$ DECLARE a int[]; BEGIN a[id % 5] := id; RETURN a; END $$;";
    let mut client = Database::new("kinds", "", setup).connect();
    client.batch_execute("SET work_mem = '64kB'").unwrap();
    for columns in ["*", "small, flag, fraction, big", "small"] {
        let query = |condition| {
            format!(
                "SELECT {columns} FROM (SELECT *, expanded(id), textout(id::text) FROM t OFFSET 0) t WHERE {condition}"
            )
        };
        let filtered =
            query("approx.filter(paid(id), 0.999999, 0.999999, 1, proxy => id * 7919 % 101)");
        assert_eq!(rows(&mut client, &filtered), rows(&mut client, &query("paid(id)")));
    }
}
