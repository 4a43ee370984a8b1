//! pgvector's indexes give only some rows, so they must not feed a filter.

use std::io::Write;

use crate::database::{Database, number, rows};

const SETUP: &str = "
    CREATE EXTENSION vector;
    SELECT setseed(0.1);
    CREATE TABLE doc AS SELECT id, id % 2 AS kind, ARRAY[random(), random(), random()]::vector(3) AS point
    FROM generate_series(1, 600) id;
    CREATE TABLE kind AS SELECT generate_series(0, 1) AS kind;
    CREATE TABLE parts (LIKE doc) PARTITION BY LIST (kind);
    CREATE TABLE even PARTITION OF parts FOR VALUES IN (0);
    CREATE TABLE odd PARTITION OF parts FOR VALUES IN (1);
    INSERT INTO parts TABLE doc;
    CREATE INDEX ON doc USING hnsw (point vector_l2_ops);
    CREATE INDEX ON even USING hnsw (point vector_l2_ops) WHERE id > 0;
    CREATE INDEX ON odd USING ivfflat (point vector_l2_ops) WITH (lists = 5);
    CREATE VIEW branches AS TABLE even UNION ALL TABLE odd;
    ANALYZE;
    ALTER DATABASE vectors SET enable_seqscan = off;";

#[test]
fn no_approximate_index_feeds_a_filter() {
    let client = &mut Database::new("vectorless", "", "").connect();
    if number(client, "SELECT count(*) FROM pg_available_extensions WHERE name = 'vector'") == 0 {
        // Not `eprintln`, which the harness would swallow.
        return writeln!(std::io::stderr(), "skipped: this server has no build of pgvector")
            .unwrap();
    }
    let database = Database::new("vectors", "", SETUP);
    let client = &mut database.connect();
    let written =
        |query: &str, test| query.replace('@', test).replace('#', "ORDER BY point <-> '[0,0,0]'");
    let considered = "SELECT rows_considered FROM approx.last_run";
    for query in [
        "SELECT id FROM doc WHERE @ #",
        "SELECT id FROM doc JOIN kind USING (kind) WHERE @ #",
        "SELECT id FROM parts WHERE id > 0 AND @ #",
        "SELECT id FROM branches WHERE id > 0 AND @ #",
        "SELECT id FROM (SELECT * FROM doc WHERE @) s #",
        "SELECT id FROM (SELECT * FROM doc #) s WHERE @",
        "SELECT id FROM (SELECT * FROM (SELECT * FROM doc #) a OFFSET 0) s JOIN kind USING (kind) WHERE @",
        "WITH s AS MATERIALIZED (SELECT * FROM doc #) SELECT id FROM s WHERE @",
    ] {
        for (limit, count) in [("", 200), (" LIMIT 150", 150)] {
            let query = format!("{query}{limit}");
            assert!(rows(client, &written(&query, "id % 3 = 0")).len() < count, "{query}");
            let returned = rows(client, &written(&query, "approx.filter(paid(id))")).len();
            assert_eq!((returned, number(client, considered)), (count, 600), "{query}");
        }
    }

    let nearest = written(
        "SELECT id FROM (SELECT * FROM doc # LIMIT 30) s WHERE @",
        "approx.filter(paid(id))",
    );
    assert!(rows(client, &format!("EXPLAIN {nearest}")).concat().contains("doc_point_idx"));
    rows(client, &nearest);
    assert_eq!(number(client, considered), 30);

    // A connection's first statement has planned its WITH queries before the library is loaded.
    let early = "WITH s AS MATERIALIZED (SELECT * FROM doc #) SELECT id FROM s WHERE @";
    let error = database.connect().batch_execute(&written(early, "approx.filter(paid(id))"));
    assert_eq!(error.unwrap_err().code().unwrap().code(), "0A000");
}
