//! Paid calls under cancels, timeouts and a role's cap, and the notices of a long run.

use postgres::error::SqlState;

use crate::database::{Database, MAIN, calls, number, rows};

const TABLE: &str = "
    CREATE TABLE t AS SELECT id, (id % 3 = 0)::int + id * 7919 % 100 / 50.0 AS score FROM generate_series(1, 600) id;
    CREATE FUNCTION slow(x int) RETURNS boolean LANGUAGE plpgsql AS $$ BEGIN PERFORM pg_sleep(0.001); RETURN paid(x); END $$;";

#[test]
fn a_statement_that_keeps_timing_out_still_gets_done() {
    let mut client = Database::new("timeouts", "", TABLE).connect();
    let query = "SELECT id FROM t WHERE approx.filter(slow(id), 0.9, 0.9, proxy => score)";
    let whole = rows(&mut client, query);
    let (needed, mut timeouts) = (calls(&mut client), 0);
    // Inside a transaction block, by the extended protocol, as a driver would send it.
    let resumed = loop {
        let mut transaction = client.transaction().unwrap();
        transaction
            .batch_execute(&format!("SET LOCAL statement_timeout = {}", 100 + 10 * timeouts))
            .unwrap();
        match transaction.query(query, &[]) {
            Ok(resumed) => break resumed,
            Err(error) => assert_eq!(error.code(), Some(&SqlState::QUERY_CANCELED)),
        }
        timeouts += 1;
    };
    assert_eq!(resumed.len(), whole.len());
    // A timeout can strike between a call's count and its return.
    let paid = calls(&mut client) - needed;
    assert!(timeouts > 0 && (needed..=needed + timeouts).contains(&paid), "{paid} for {needed}");
}

#[test]
fn a_cancelled_cursor_leaves_its_answers() {
    let mut client = Database::new("cancelled", "", TABLE).connect();
    let query = "SELECT count(*) FROM t WHERE approx.filter(paid(id) IS NOT NULL AND (currval('calls') <> 250 OR pg_cancel_backend(pg_backend_pid())))";
    let error =
        client.batch_execute(&format!("BEGIN; DECLARE c CURSOR FOR {query}; FETCH c")).unwrap_err();
    assert_eq!(error.code(), Some(&SqlState::QUERY_CANCELED));
    client.batch_execute("ROLLBACK").unwrap();
    assert_eq!((number(&mut client, query), calls(&mut client)), (600, 600));
}

#[test]
fn a_role_cannot_lift_its_cap() {
    let setup = format!(
        "{TABLE} CREATE ROLE capped LOGIN; GRANT ALL ON t, calls TO capped; ALTER ROLE capped SET approx.max_calls = 100;"
    );
    let mut client = Database::new("capped", "", &setup).reached(MAIN, "capped").connect();
    // Before the library is loaded, the server cannot tell that this is not allowed.
    client.batch_execute("SET approx.max_calls = -1").unwrap();
    let query = "SELECT FROM t WHERE approx.filter(paid(id), 0.9, 0.9, proxy => score)";
    assert_eq!(
        client.batch_execute(query).unwrap_err().code(),
        Some(&SqlState::CONFIGURATION_LIMIT_EXCEEDED)
    );
    assert_eq!(calls(&mut client), 100);
}

#[test]
fn a_cap_covers_a_portal_that_is_read_in_steps() {
    let setup = format!(
        "{TABLE} CREATE FUNCTION above(n int) RETURNS bigint LANGUAGE plpgsql AS $$
         DECLARE own record; total bigint := 0;
         BEGIN
             FOR own IN SELECT FROM t WHERE id BETWEEN n AND n + 9 AND approx.filter(paid(-id)) LOOP total := total + 1; END LOOP;
             RETURN total;
         END $$;"
    );
    let mut client = Database::new("stepped_cap", "", &setup).connect();
    client.batch_execute("SET approx.max_calls = 100").unwrap();
    let mut transaction = client.transaction().unwrap();
    let query = "SELECT above(id) FROM t WHERE id <= 60 AND approx.filter(paid(id))";
    let portal = transaction.bind(query, &[]).unwrap();
    let error = transaction.query_portal(&portal, 10).unwrap_err();
    assert_eq!(error.code(), Some(&SqlState::CONFIGURATION_LIMIT_EXCEEDED));
    drop((portal, transaction));
    assert_eq!(calls(&mut client), 100);
}

#[test]
fn a_long_run_reports_its_progress() {
    let (mut client, notices) = Database::new("progress", "", TABLE).listen();
    for method in ["auto", "exact"] {
        let query = format!(
            "SELECT FROM t WHERE approx.filter(slow(id), 0.9, 0.9, proxy => score, method => '{method}')"
        );
        client.batch_execute(&format!("SET approx.progress_interval = 0; {query}")).unwrap();
        assert_eq!(notices.try_iter().count(), 0);
        client.batch_execute(&format!("SET approx.progress_interval = '20ms'; {query}")).unwrap();
        let total = number(&mut client, "SELECT calls FROM approx.last_run") as f64;
        // The calls, the two bounds, the calls left and the time left.
        let figures: Vec<Vec<f64>> = notices
            .try_iter()
            .map(|notice| notice.split([' ', ';']).filter_map(|word| word.parse().ok()).collect())
            .collect();
        assert!(figures.len() > 3 && figures.iter().all(|notice| notice.len() == 5), "{figures:?}");
        assert!(figures.is_sorted_by_key(|notice| notice[0] as u64));
        let (first, middle, last) =
            (&figures[0], &figures[figures.len() / 2], &figures[figures.len() - 1]);
        assert!(last[2] > first[2] + 0.3, "{figures:?}");
        assert!((0.6..1.6).contains(&((middle[0] + middle[3]) / total)), "{total} {figures:?}");
    }
}
