//! Beside other extensions, on a standby, and where the extension or the library is absent.

use std::time::Duration;

use postgres::error::SqlState;

use crate::database::{Database, MAIN, PEERS, STANDBY, calls, number, rows};

const TABLE: &str =
    "CREATE TABLE t AS SELECT id, id % 3 = 0 AS label FROM generate_series(1, 300) id;";
const HINTED: &str = "SELECT count(*) FROM t WHERE id > 0 AND paid(id) /*+ APPROX WITH PRECISION 100% BUDGET 50 USING label::int * 2 */";

#[test]
fn pg_stat_statements_and_auto_explain_work_in_either_order() {
    for port in PEERS {
        let setup =
            format!("CREATE EXTENSION pg_approx; CREATE EXTENSION pg_stat_statements; {TABLE}");
        let (mut client, notices) = Database::on(port, "watched", "", &setup).listen();
        client
            .batch_execute(
                "SET auto_explain.log_min_duration = 0; SET auto_explain.log_analyze = on; SET auto_explain.log_level = notice;
                 SET auto_explain.log_nested_statements = on; SET pg_stat_statements.track = 'all';
                 SELECT approx.remember('paid(int)')",
            )
            .unwrap();
        for _ in 0..2 {
            assert!(number(&mut client, HINTED) > 40);
        }
        assert_eq!(calls(&mut client), 50);
        let logged: Vec<String> = notices.try_iter().collect();
        assert!(
            logged.iter().any(|plan| plan.contains("ApproxFilter") && plan.contains("Calls: 50"))
        );
        assert!(
            !logged.iter().any(|plan| plan.contains("approx._answers")),
            "a secret may have been shown"
        );

        let plain = HINTED.split("/*").next().unwrap();
        assert_eq!(number(&mut client, plain), 100);
        let counted = "SELECT calls, query LIKE '%APPROX WITH%' FROM pg_stat_statements WHERE query LIKE 'SELECT count(*) FROM t WHERE id > $1 AND paid%'";
        assert_eq!(rows(&mut client, counted), ["1|f", "2|t"]);
        for statement in
            ["EXPLAIN ANALYZE", "EXPLAIN CREATE TABLE c AS", "CREATE VIEW v AS", "PREPARE p AS"]
        {
            client
                .batch_execute(&format!("SELECT 'é'; {statement} {HINTED} AND id <> 1 + 2"))
                .unwrap();
        }
        assert!(number(&mut client, "EXECUTE p") > 40);
    }
}

#[test]
fn a_database_without_the_extension_runs_exactly() {
    let (mut client, notices) = Database::on(PEERS[0], "bare", "", TABLE).listen();
    let query = "SELECT count(*) FROM t JOIN t u USING (id) WHERE paid(id) /*+ APPROX WITH RECALL 0.5 */ GROUP BY () HAVING true";
    assert_eq!(number(&mut client, query), 100);
    assert!(notices.try_recv().unwrap().contains("APPROX WITH is ignored"));
    let error = client.batch_execute(HINTED).unwrap_err();
    assert_eq!(error.code(), Some(&SqlState::OBJECT_NOT_IN_PREREQUISITE_STATE));
    assert_eq!(calls(&mut client), 300);
}

#[test]
fn the_clause_needs_the_library_but_its_views_do_not() {
    let database = Database::new("unloaded", "", &format!("{TABLE} LOAD 'pg_approx';"));
    let mut client = database.connect();
    assert_eq!((number(&mut client, HINTED), calls(&mut client)), (100, 300));
    client
        .batch_execute("ALTER DATABASE unloaded SET session_preload_libraries = pg_approx")
        .unwrap();
    database.connect().batch_execute(&format!("CREATE VIEW v AS {HINTED}")).unwrap();
    assert!(number(&mut client, "TABLE v") > 40);
    assert_eq!(calls(&mut client), 350);

    // By the extended protocol, past the switch to a generic plan.
    let mut client = database.connect();
    let statement = client
        .prepare("SELECT count(*) FROM t WHERE paid(id + $1) /*+ APPROX WITH BUDGET $2 */")
        .unwrap();
    for budget in 1..=12_i64 {
        client.query_one(&statement, &[&7, &budget]).unwrap();
        assert_eq!(number(&mut client, "SELECT calls FROM approx.last_run"), budget);
    }
}

#[test]
fn a_standby_selects_and_recalls_but_stores_nothing() {
    let setup = format!(
        "{TABLE} CREATE FUNCTION pure(x int) RETURNS boolean LANGUAGE plpgsql AS 'BEGIN RETURN x % 3 = 0; END';
         SELECT approx.remember('pure(int)'); SELECT FROM t WHERE id <= 100 AND approx.filter(pure(id));"
    );
    let database = Database::new("replicated", "", &setup);
    let mut primary = database.connect();
    let written = rows(&mut primary, "SELECT pg_current_wal_lsn()").remove(0);
    let behind =
        format!("SELECT count(*) FROM pg_stat_replication WHERE replay_lsn >= '{written}'");
    assert!((0..3000).any(|_| {
        std::thread::sleep(Duration::from_millis(20));
        number(&mut primary, &behind) == 1
    }));
    for (port, is_standby) in [(STANDBY, "t"), (MAIN, "f")] {
        let mut client = database.reached(port, "postgres").connect();
        client
            .batch_execute("SET default_transaction_read_only = on; SET work_mem = '64kB'")
            .unwrap();
        // A read-only transaction on the primary does store them.
        for reused in [100, if port == MAIN { 300 } else { 100 }] {
            assert_eq!(
                number(&mut client, "SELECT count(*) FROM t WHERE approx.filter(pure(id))"),
                100
            );
            let report = rows(
                &mut client,
                "SELECT calls, answers_reused, pg_is_in_recovery() FROM approx.last_run",
            );
            assert_eq!(report, [format!("{}|{reused}|{is_standby}", 300 - reused)]);
        }
        let spilled = "SELECT count(padding) FROM (SELECT id, repeat('x', 1000 + id) AS padding FROM t OFFSET 0) t WHERE approx.filter(id % 3 = 0)";
        assert_eq!(number(&mut client, spilled), 100);
    }
}
