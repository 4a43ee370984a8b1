//! Features that spill, and features from both sides of a join.

use postgres::Client;
use postgres::error::SqlState;

use crate::database::{Database, calls, number, rows};

/// A third of the rows match, and each of the two features tells which.
const WIDE: &str = "
    SELECT setseed(0);
    CREATE TABLE t AS SELECT id,
        md5(id::text) || CASE id % 3 WHEN 0 THEN ' lost ' ELSE ' kept ' END || md5((-id)::text) AS body,
        ARRAY(SELECT random() + (id % 3 = 0)::int * (i % 2) FROM generate_series(1, 24) i)::real[] AS embedding
    FROM generate_series(1, 30000) id;";

/// Row `id` of `a` is row `id` of `b`, written a little differently.
const SIDES: &str = "
    SELECT setseed(0);
    CREATE TABLE a AS SELECT id, format('Acme %s widget %s', left(md5(id::text), 6), id % 7) AS name, 1000 * random() AS price,
        date '2020-01-01' + id * 3 AS day, ARRAY(SELECT random() - 0.5 + 0 * id FROM generate_series(1, 32)) AS embedding
    FROM generate_series(1, 300) id;
    CREATE TABLE b AS SELECT id, upper(replace(name, ' widget', ', gadget')) AS title, price + random() / 10 AS price, day + id % 2 AS day,
        ARRAY(SELECT x + (random() - 0.5) / 2 FROM unnest(embedding) x) AS embedding
    FROM a ORDER BY random();
    CREATE FUNCTION same(a int, b int) RETURNS boolean LANGUAGE plpgsql AS $$ BEGIN PERFORM nextval('calls'); RETURN a = b; END $$;";

/// The calls since this was last asked.
fn spent(client: &mut Client) -> i64 {
    let spent = calls(client);
    client.batch_execute("SELECT setval('calls', 0)").unwrap();
    spent
}

fn temporary_files(client: &mut Client) -> i64 {
    number(
        client,
        "SELECT count(*) FROM pg_ls_tmpdir() WHERE name LIKE 'pgsql_tmp' || pg_backend_pid() || '.%'",
    )
}

#[test]
fn features_that_spill_select_the_same_rows() {
    let (mut client, notices) = Database::new("spilled", "", WIDE).listen();
    for feature in ["body", "embedding"] {
        let query = format!(
            "SELECT count(*), sum(id) FROM t WHERE approx.filter(paid(id), 0.9, 0.9, features => {feature})"
        );
        let mut run = |memory: &str| {
            client.batch_execute(&format!("SET approx.max_feature_memory = '{memory}'")).unwrap();
            let plan = rows(&mut client, &format!("EXPLAIN (ANALYZE, BUFFERS) {query}")).concat();
            assert!(spent(&mut client) < 3000, "{feature}");
            (plan.contains("temp read"), rows(&mut client, &query), spent(&mut client))
        };
        let (kept, spilled) = (run("1GB"), run("4MB"));
        assert_eq!((kept.0, spilled.0), (false, true), "{feature}");
        assert_eq!((kept.1, kept.2), (spilled.1, spilled.2), "{feature}");
    }
    // PostgreSQL warns of a file that was left open.
    assert_eq!(Vec::from_iter(notices.try_iter().filter(|own| own.contains("leak"))), [""; 0]);
}

#[test]
fn no_file_outlasts_a_rescan_a_limit_or_an_error() {
    let (mut client, notices) = Database::new("tidy", "", WIDE).listen();
    client.batch_execute("SET approx.max_feature_memory = '1MB'").unwrap();
    let filter = |predicate| format!("approx.filter({predicate}, 0.9, 0.9, features => embedding)");
    let paid = filter("paid(id)");
    let rescans = format!(
        "SELECT (SELECT count(*) FROM t WHERE id > n AND {paid}) FROM generate_series(1, 2) n"
    );
    // Its limit is not known ahead, so the run keeps its features for more rows to be asked for.
    let unfinished = format!(
        "DECLARE c CURSOR FOR SELECT FROM (SELECT id FROM t WHERE {paid}) s WHERE id % 2 = 0 LIMIT 5; FETCH c"
    );
    for script in [
        rescans,
        format!("BEGIN; {unfinished}; COMMIT"),
        format!("BEGIN; {unfinished}; ROLLBACK"),
        format!("BEGIN; SAVEPOINT s; {unfinished}; ROLLBACK TO s; COMMIT"),
    ] {
        client.batch_execute(&script).unwrap();
        assert_eq!(temporary_files(&mut client), 0, "{script}");
    }
    for (script, code) in [
        (
            format!("SELECT FROM t WHERE {}", filter("1 / (id - id) > 0")),
            SqlState::DIVISION_BY_ZERO,
        ),
        (
            format!("SET temp_file_limit = '500kB'; SELECT FROM t WHERE {paid}"),
            SqlState::CONFIGURATION_LIMIT_EXCEEDED,
        ),
    ] {
        assert_eq!(client.batch_execute(&script).unwrap_err().code(), Some(&code));
        assert_eq!(temporary_files(&mut client), 0, "{script}");
    }
    assert_eq!(Vec::from_iter(notices.try_iter().filter(|own| own.contains("leak"))), [""; 0]);
}

#[test]
fn reading_and_encoding_report_their_progress() {
    let (mut client, notices) = Database::new("encoding", "", WIDE).listen();
    let query = "SELECT FROM t WHERE approx.filter(paid(id), 0.9, 0.9, features => t)";
    client.batch_execute(&format!("SET approx.progress_interval = 1; {query}")).unwrap();
    let notices = Vec::from_iter(notices.try_iter());
    for stage in ["has read the features of", "is encoding the features of 30000 rows", "has made"]
    {
        assert!(notices.iter().any(|notice| notice.contains(stage)), "{stage}");
    }
}

#[test]
fn a_join_is_ranked_by_the_likeness_of_its_sides() {
    let mut client = Database::new("pairs", "", SIDES).connect();
    let mut run = |from: &str, features: &str| {
        let query = format!(
            "SELECT count(*) FILTER (WHERE a.id = b.id) FROM {from} WHERE approx.filter(same(a.id, b.id), 0.9, 0.8, features => ROW({features}))"
        );
        assert!(number(&mut client, &query) >= 240, "{features}");
        spent(&mut client)
    };
    // Of the 90,000 pairs, any proof audits 3,500.
    for features in
        ["a.name, b.title", "b.price, a.price", "a.day, b.day", "a.embedding, b.embedding"]
    {
        let calls = run("a, b", features);
        assert!(calls < 12_000, "{features}: {calls}");
    }
    let nearest = "a, LATERAL (SELECT * FROM b ORDER BY abs(b.price - a.price) LIMIT 20) b";
    assert!(run(nearest, "a.name, b.title") < 1500);
}
