//! A paid call that the predicate reads through a column is made by the filter, or else refused.

use postgres::Client;
use postgres::error::SqlState;

use crate::database::{Database, calls, number, rows};

const SETUP: &str = "
    CREATE TABLE a AS SELECT id, id % 7 AS k, nullif(id % 5, 0) AS n, md5(id::text) AS body FROM generate_series(1, 300) id;
    ALTER TABLE a ADD PRIMARY KEY (id);
    CREATE TABLE b AS SELECT id, id % 11 AS k FROM generate_series(100, 400, 2) id;
    ALTER TABLE b ADD PRIMARY KEY (id);
    ANALYZE;
    CREATE FUNCTION lax(x int) RETURNS boolean LANGUAGE plpgsql AS 'BEGIN RETURN paid(coalesce(x, 3)); END';
    CREATE FUNCTION rigid(x int) RETURNS boolean STRICT LANGUAGE plpgsql AS 'BEGIN RETURN paid(x); END';
    CREATE FUNCTION dear(x int, shift int DEFAULT 1) RETURNS boolean COST 5000 LANGUAGE plpgsql AS 'BEGIN RETURN paid(x + shift); END';
    CREATE FUNCTION label(x int) RETURNS text LANGUAGE plpgsql AS 'BEGIN RETURN paid(x); END';
    CREATE FUNCTION judged(x int, OUT verdict boolean, OUT why text) LANGUAGE plpgsql AS 'BEGIN verdict := paid(x); END';
    CREATE FUNCTION parts(x int) RETURNS SETOF boolean LANGUAGE plpgsql AS 'BEGIN RETURN NEXT paid(x); END';
    CREATE FUNCTION tidy(x int) RETURNS int LANGUAGE plpgsql AS 'BEGIN RETURN x / 2; END';
    CREATE FUNCTION odd(x int) RETURNS boolean LANGUAGE sql AS 'SELECT x % 2 = 1';
    CREATE VIEW labelled AS SELECT id, k, paid(id) AS c FROM a;
    CREATE VIEW twice AS SELECT id, paid(id) AS c, dear(id) AS d FROM a;
    CREATE VIEW both_tables AS SELECT id, paid(id) AS c FROM a UNION ALL SELECT id, paid(id + 1000) FROM b;
    CREATE VIEW guarded WITH (security_barrier) AS SELECT id, tidy(id) AS half, paid(id) AS c FROM a WHERE k > 0;
    CREATE VIEW tidied WITH (security_barrier) AS SELECT id, tidy(id) AS half FROM a WHERE k > 0;";

/// `@(` and `@)` enclose the predicate.
const MOVED: &[&str] = &[
    "WITH m AS (SELECT id, paid(id) AS c FROM a) SELECT id FROM m WHERE @(c@)",
    "WITH m (i, c) AS (SELECT id, paid(id), random() FROM a ORDER BY body) SELECT i FROM m WHERE i > 9 AND @(NOT c@)",
    "WITH m AS (SELECT id, paid(id) AS c FROM a), n AS (SELECT id, c, random() FROM m) SELECT id FROM n WHERE @(c@)",
    "WITH m AS (SELECT id, paid(id) AS c FROM a) SELECT * FROM (SELECT id FROM m WHERE @(c@) OFFSET 0) s",
    "WITH m AS (SELECT id, paid(id) AS c FROM a) SELECT id FROM b WHERE id IN (SELECT id FROM m WHERE @(c@))",
    "WITH m AS (SELECT id, paid(id) AS c FROM a) SELECT id FROM b WHERE k = 0 OR id IN (SELECT id FROM m WHERE @(c@))",
    "WITH m AS (SELECT id, paid(id) AS c FROM a), n AS MATERIALIZED (SELECT id FROM m WHERE @(c@)) TABLE n",
    "WITH o AS MATERIALIZED (TABLE b), m AS (SELECT id, paid(id) AS c FROM o) SELECT id FROM m JOIN o USING (id) WHERE @(c@)",
    "SELECT id FROM (WITH m AS (SELECT id, paid(id) AS c FROM a) TABLE m) s WHERE @(c@)",
    "SELECT (WITH m AS (SELECT id, paid(id + z) AS c FROM a) SELECT sum(id) FROM m WHERE @(c@)) FROM generate_series(1, 1) z",
    "SELECT id, k FROM labelled WHERE @(c@)",
    "SELECT id, upper(c) FROM (SELECT id, label(id) AS c FROM a OFFSET 0) s WHERE @(c = 'true' OR c = 'yes'@) LIMIT 999",
    "SELECT id FROM (SELECT id, paid(id)::int AS c FROM a) s WHERE @(c BETWEEN 1 AND 2@)",
    "SELECT b.id FROM b LEFT JOIN (SELECT id, lax(id) AS c FROM a) s USING (id) WHERE @(c IS NULL OR NOT c@)",
    "SELECT c FROM b LEFT JOIN (SELECT id, lax(id) AS c FROM a) s USING (id) WHERE @(c@)",
    "SELECT id, c FROM a, LATERAL paid(id) c WHERE @(c@)",
    "SELECT * FROM labelled WHERE @(c@)",
    "SELECT min(id), max(id) FROM labelled WHERE @(c OR k = 1@)",
    "SELECT id FROM twice WHERE @(c@)",
    "SELECT id FROM (SELECT id, c FROM twice OFFSET 0) s WHERE @(c@)",
    "SELECT id FROM labelled WHERE @(paid(id)@)",
    "SELECT id FROM (SELECT * FROM (SELECT * FROM labelled LIMIT 250) s ORDER BY k, id OFFSET 3) t WHERE @(c@)",
    "SELECT id FROM (SELECT id, CASE WHEN k <> 0 THEN paid(id / k) END AS c FROM a) s WHERE @(c@)",
    "SELECT id FROM (SELECT id, dear(shift => 2, x => id) AS c FROM a) s WHERE @(c@)",
    "SELECT id FROM (SELECT id, dear(id) AS c FROM a OFFSET 0) s WHERE @(tidy(c::int * 2) = 1@)",
    "SELECT id FROM (SELECT id, label(id) AS c FROM a OFFSET 0) s WHERE @(upper(c) > 'G'@)",
    "SELECT id FROM (SELECT id, paid(id + (SELECT max(k) FROM b WHERE b.id > a.id)) AS c FROM a OFFSET 0) s WHERE @(c@)",
    "SELECT g FROM (SELECT id / 2 AS g, paid(id / 2 + count(*)::int) AS c FROM a GROUP BY id / 2) s WHERE @(c@)",
    "SELECT id FROM (SELECT id, lax(id) AS c FROM a GROUP BY ROLLUP (id)) s WHERE @(c@)",
    "SELECT id, k FROM (SELECT id, k, paid(id) AS c FROM a OFFSET 0) s WHERE @(c@) GROUP BY ROLLUP (id, k)",
    "SELECT id FROM (SELECT id, paid(row_number() OVER (ORDER BY body)::int) AS c FROM a) s WHERE @(c@)",
    "SELECT id FROM (SELECT DISTINCT ON (id / 2) id, paid(id) AS c FROM a ORDER BY id / 2, id) s WHERE @(c@)",
    "SELECT id FROM (SELECT id, paid(generate_series(id * 2, id * 2 + 1)) AS c FROM a) s WHERE @(c@)",
    "SELECT id FROM (SELECT id, c FROM a JOIN (SELECT id, paid(id) AS c FROM b) s USING (id) OFFSET 0) t WHERE @(c@)",
    "SELECT id FROM both_tables WHERE @(c@)",
    "SELECT id FROM (SELECT id, paid(id) AS c FROM a UNION ALL SELECT id, paid(id) FROM b) s WHERE id > 50 AND @(c@)",
    "SELECT id FROM (SELECT id, k = 1 AS c FROM a UNION ALL SELECT id, paid(id) FROM b UNION ALL SELECT 0, true) s WHERE @(c@)",
    "SELECT id FROM (SELECT id, label(id) AS c FROM a UNION ALL (SELECT DISTINCT k, 'true' FROM b) ORDER BY 1 LIMIT 280) s WHERE @(c > 'g'@)",
    "WITH m AS (TABLE both_tables) SELECT b.id FROM b LEFT JOIN m ON m.id = b.id + 150 WHERE @(c IS NOT FALSE@)",
    "SELECT b.id FROM b LEFT JOIN (SELECT id, lax(id) AS c FROM a) s USING (id) WHERE @(c@)",
    "SELECT b.id FROM b LEFT JOIN (SELECT id, lax(id) AS c FROM a) s USING (id) WHERE @(c IS NOT TRUE@)",
    "SELECT b.id FROM b LEFT JOIN (SELECT id, rigid(id) AS c FROM a) s USING (id) WHERE @(coalesce(c, true)@)",
    "SELECT id FROM b FULL JOIN (SELECT id, lax(id * n) AS c FROM a) s USING (id) WHERE @(c@)",
    "SELECT id FROM (SELECT b.id, c FROM b LEFT JOIN (SELECT id, lax(id) AS c FROM a) s USING (id) OFFSET 0) t WHERE @(c@)",
    "SELECT b.id, s.id FROM b LEFT JOIN (SELECT id FROM labelled WHERE @(c@)) s USING (id)",
    "SELECT id FROM a, LATERAL paid(id) c WHERE @(c@)",
    "SELECT id FROM a, paid(id) WITH ORDINALITY p (c) WHERE @(c@)",
    "SELECT id FROM a, LATERAL (SELECT paid(id) AS c) s WHERE @(c@)",
    "SELECT id FROM a, LATERAL (SELECT paid(id) AS c OFFSET 0) s WHERE @(c@)",
    "SELECT id FROM a, LATERAL (VALUES (k, paid(id))) v (j, c) WHERE j > 0 AND @(c@)",
    "SELECT id FROM a, LATERAL judged(id) j WHERE @(j.verdict@)",
    "SELECT id FROM a, LATERAL tidy(id * 2) t, LATERAL paid(t) c WHERE @(c@)",
    "SELECT id FROM a LEFT JOIN LATERAL lax(id) c ON k > 0 WHERE @(c@)",
    "SELECT id FROM a LEFT JOIN LATERAL (SELECT lax(id) AS c) s ON k > 0 WHERE @(c IS NOT FALSE@)",
    "SELECT id FROM (SELECT id, c FROM a LEFT JOIN LATERAL lax(id) c ON k > 0 LIMIT 290) s WHERE @(c@)",
    "SELECT id FROM a, LATERAL (SELECT id AS other, paid(a.id * 1000 + b.id) AS c FROM b WHERE b.id < 104) s WHERE @(c@)",
    "WITH u AS (UPDATE b SET k = k WHERE id IN (SELECT id FROM labelled WHERE @(c@)) RETURNING id) TABLE u",
    "SELECT id FROM b WHERE id IN (SELECT id FROM both_tables WHERE @(c@)) FOR UPDATE",
];

const REFUSED: &[&str] = &[
    "SELECT * FROM labelled WHERE @(c@) ORDER BY 1",
    "SELECT c FROM labelled WHERE (SELECT true) AND @(c@)",
    "SELECT c FROM b, (SELECT * FROM labelled WHERE @(c@)) s",
    "SELECT id FROM labelled WHERE c IS NOT NULL AND @(c@)",
    "SELECT id FROM (TABLE labelled OFFSET 0) s WHERE @(c, proxy => c::int@)",
    "SELECT s FROM (SELECT id, paid(id) AS c FROM a OFFSET 0) s WHERE @(c@)",
    "SELECT id, (SELECT c) FROM (TABLE labelled OFFSET 0) s WHERE @(c@)",
    "SELECT id, c FROM a, LATERAL paid(id) c WHERE @(c@) ORDER BY 1",
    "SELECT why FROM a, LATERAL judged(id) j WHERE @(verdict@)",
    "SELECT c FROM b LEFT JOIN (SELECT id, lax(id) AS c FROM a) s USING (id) WHERE @(c@) ORDER BY 1",
    "SELECT id FROM guarded WHERE @(c@)",
    "WITH m AS (TABLE guarded OFFSET 0) SELECT id FROM m WHERE @(c@)",
    "WITH m AS MATERIALIZED (SELECT id, paid(id) AS c FROM a) SELECT id FROM m WHERE @(c@)",
    "WITH m AS (SELECT id, paid(id) AS c FROM a) SELECT m.id FROM m JOIN m n USING (id) WHERE @(m.c@)",
    "WITH m AS (UPDATE b SET k = k RETURNING id, paid(id) AS c) SELECT id FROM m WHERE @(c@)",
    "WITH RECURSIVE m AS (SELECT 1 AS id, true AS c UNION ALL SELECT id + 1, paid(id) FROM m WHERE id < 99) SELECT id FROM m WHERE @(c@)",
    "SELECT id FROM (SELECT DISTINCT id, paid(id) AS c FROM a) s WHERE @(c@)",
    "SELECT id FROM (SELECT id, paid(id) AS c FROM a ORDER BY 2 LIMIT 99) s WHERE @(c@)",
    "SELECT id FROM (SELECT id, NOT paid(id) AS c FROM a ORDER BY paid(id) LIMIT 99) s WHERE @(c@)",
    "SELECT 1 FROM (SELECT paid(id) AS c FROM a GROUP BY 1) s WHERE @(c@)",
    "SELECT id FROM (SELECT id, paid(id) AS c FROM a UNION SELECT id, true FROM b) s WHERE @(c@)",
    "SELECT k FROM (SELECT k, bool_or(paid(id)) AS c FROM a GROUP BY k) s WHERE @(c@)",
    "SELECT id FROM (SELECT id, (SELECT paid(id)) AS c FROM a OFFSET 0) s WHERE @(c@)",
    "SELECT id FROM (SELECT id, EXISTS (SELECT FROM b WHERE paid(a.id + b.k)) AS c FROM a OFFSET 0) s WHERE @(c@)",
    "SELECT id FROM b WHERE @(id IN (SELECT id FROM labelled WHERE c)@)",
    "SELECT id FROM b WHERE @(id IN (SELECT id FROM a WHERE paid(id) UNION SELECT 1)@)",
    "SELECT id FROM a, LATERAL parts(id) c WHERE @(c@)",
    "SELECT id FROM (SELECT id, c FROM labelled WHERE c OR k = 0 OFFSET 0) s WHERE @(c@)",
];

/// Their columns are cheap, and stay where they are.
const LEFT: &[&str] = &[
    "WITH m AS MATERIALIZED (SELECT id, tidy(id) AS half FROM a) SELECT * FROM m WHERE @(paid(half)@)",
    "SELECT * FROM tidied WHERE @(paid(half + 1)@)",
    "SELECT * FROM a, LATERAL tidy(id) half WHERE @(paid(half)@)",
    "SELECT * FROM (SELECT id, odd(id) AS is_odd FROM a OFFSET 0) s WHERE @(is_odd OR paid(id)@)",
    "SELECT * FROM (SELECT id, tidy(id) AS half FROM a OFFSET 0) s WHERE @(half < 9 OR dear(id)@)",
    "SELECT id FROM b WHERE @(id IN (SELECT id FROM a WHERE odd(k)) OR paid(id)@)",
    "SELECT * FROM a, (SELECT tidy(40) AS most OFFSET 0) s WHERE @(id < most OR paid(id)@)",
];

const BUDGET: i64 = 20;

fn filtered(query: &str, options: &str) -> String {
    query.replace("@(", "approx.filter(").replace("@)", &format!("{options})"))
}

fn with_budget(query: &str) -> String {
    filtered(query, &format!(", budget => {BUDGET}"))
}

/// The rows, and the real invocations of the paid function.
fn billed(client: &mut Client, query: &str) -> (Vec<String>, i64) {
    let before = calls(client);
    (rows(client, query), calls(client) - before)
}

/// A database for VOLATILE functions, and then one for STABLE ones, whose subqueries are flattened.
fn databases(name: &str) -> impl Iterator<Item = Database> {
    ["volatile", "stable"].into_iter().map(move |volatility| {
        let functions = ["paid", "lax", "rigid", "dear", "label", "judged", "parts", "tidy"];
        let altered = functions.map(|own| format!("ALTER FUNCTION {own} {volatility};")).concat();
        Database::new(&format!("{name}_{volatility}"), "", &format!("{SETUP} {altered}"))
    })
}

#[test]
fn a_call_behind_a_column_is_counted_and_capped() {
    for database in databases("moved") {
        let client = &mut database.connect();
        for query in MOVED.iter().chain(LEFT) {
            // The first statement of a connection loads the library in the middle of planning.
            let first = rows(&mut database.connect(), &filtered(query, ""));
            assert_eq!(first, rows(client, &query.replace('@', "")), "{query}");
            let (_, paid) = billed(client, &with_budget(query));
            let counted = number(client, "SELECT sum(calls) FROM approx.last_run");
            assert!(0 < paid && paid <= counted && counted <= BUDGET, "{query}: {paid}, {counted}");
            rows(client, &format!("EXPLAIN (VERBOSE) {}", filtered(query, ", 0.9, 0.9")));
        }
    }
}

#[test]
fn a_call_that_cannot_be_moved_is_refused_before_it_is_made() {
    for database in databases("refused") {
        let client = &mut database.connect();
        for query in REFUSED {
            let error = client.simple_query(&with_budget(query)).expect_err(query);
            let error = error.as_db_error().unwrap();
            assert_eq!(error.code(), &SqlState::FEATURE_NOT_SUPPORTED, "{query}: {error}");
            assert!(error.message().ends_with("would be called outside approx.filter"), "{query}");
        }
        assert_eq!(calls(client), 0);
    }
}

#[test]
fn several_columns_are_moved_and_the_plan_keeps_no_unused_copy() {
    let client = &mut Database::new("several_columns", "", SETUP).connect();
    let query = "WITH m AS (SELECT id, paid(id) AS c, dear(id) AS d, random() FROM a) SELECT id FROM m WHERE @(c OR d@)";
    assert_eq!(rows(client, &filtered(query, "")), rows(client, &query.replace('@', "")));
    assert!(billed(client, &with_budget(query)).1 <= BUDGET);
    let plan = rows(client, &format!("EXPLAIN (VERBOSE, COSTS OFF) {}", with_budget(query)));
    assert_eq!(plan.iter().filter(|line| line.contains("paid(")).count(), 1, "{plan:#?}");
}

#[test]
fn what_is_registered_decides_which_calls_are_paid_for() {
    let client = &mut Database::new("registered_columns", "", SETUP).connect();
    let query =
        "WITH m AS MATERIALIZED (SELECT tidy(id) AS half FROM a) SELECT FROM m WHERE approx.filter";
    let [argument, alone] = ["(paid(half))", "(half > 9)"].map(|own| format!("{query}{own}"));
    assert!(client.simple_query(&argument).is_ok() && client.simple_query(&alone).is_err());
    rows(client, "SELECT approx.set_cost('tidy(int)', 0)");
    assert!(client.simple_query(&argument).is_ok() && client.simple_query(&alone).is_ok());
    rows(client, "SELECT approx.set_cost('tidy(int)', 200)");
    assert!(client.simple_query(&argument).is_err() && client.simple_query(&alone).is_err());

    // A moved call has the answers of one that was written in the filter.
    rows(client, "SELECT approx.remember('paid(int)')");
    assert_eq!(billed(client, "SELECT FROM a WHERE approx.filter(paid(id))").1, 300);
    assert_eq!(billed(client, "SELECT FROM labelled WHERE approx.filter(c)").1, 0);
}

#[test]
fn a_moved_call_shows_nothing_that_its_view_hides() {
    let setup = "
        CREATE VIEW veiled AS SELECT k, paid(id) AS c FROM a;
        CREATE ROLE onlooker; GRANT SELECT ON veiled TO onlooker; GRANT ALL ON calls TO onlooker;";
    let client = &mut Database::new("veiled_columns", "", &format!("{SETUP} {setup}")).connect();
    let features = |client: &mut Client, from: &str| {
        let query = format!("EXPLAIN SELECT k FROM {from} WHERE approx.filter(c, 0.9, 0.9)");
        rows(client, &query)
            .into_iter()
            .filter(|line| line.contains("Features"))
            .collect::<String>()
    };
    assert!(features(client, "(SELECT k, paid(id) AS c FROM a) s").contains("id"));
    rows(client, "SET ROLE onlooker");
    for from in ["veiled", "(TABLE veiled OFFSET 0) s"] {
        assert!(!features(client, from).contains("id"), "{from}");
    }
    assert_eq!(number(client, "SELECT count(*) FROM veiled WHERE approx.filter(c)"), 100);
    let denied = client.simple_query("SELECT FROM labelled WHERE approx.filter(c)").unwrap_err();
    assert_eq!(denied.code(), Some(&SqlState::INSUFFICIENT_PRIVILEGE));
}
