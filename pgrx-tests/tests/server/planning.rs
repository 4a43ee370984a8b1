//! What the planner accepts around a filter, and how it fails.

use postgres::Client;

use crate::database::{Database, calls, number, rows};

const SETUP: &str = "
    CREATE TABLE a AS SELECT id, id % 7 AS k, nullif(id, 3) AS n, point(id, id) AS spot FROM generate_series(1, 300) id;
    ALTER TABLE a ADD PRIMARY KEY (id);
    CREATE TABLE p (id int) PARTITION BY RANGE (id);
    CREATE TABLE p1 PARTITION OF p FOR VALUES FROM (1) TO (101);
    CREATE TABLE p2 PARTITION OF p FOR VALUES FROM (101) TO (301);
    INSERT INTO p SELECT id FROM a;
    ANALYZE;";

fn sqlstate(client: &mut Client, query: &str) -> String {
    client.simple_query(query).expect_err(query).code().unwrap().code().to_owned()
}

fn count(condition: &str) -> String {
    format!("SELECT count(*) FROM a WHERE {}", condition.replace('@', "approx.filter(paid(n))"))
}

#[test]
fn a_test_of_truth_means_the_filter_itself() {
    let database = Database::new("truth", "", SETUP);
    for condition in [
        "@ IS TRUE",
        "@ IS NOT FALSE",
        "coalesce(@, false)",
        "@ = true",
        "false <> @",
        "NOT (@ IS NOT TRUE)",
        "@ IS NOT DISTINCT FROM true",
        "@ IN (true, NULL)",
        "(coalesce(@, false) = true) IS TRUE AND id > 0",
        "CASE WHEN @ THEN 1 ELSE 0 END = 1",
        "@::int > 0",
    ] {
        assert_eq!(number(&mut database.connect(), &count(condition)), 99, "{condition}");
    }
    let client = &mut database.connect();
    let before = calls(client);
    for condition in [
        "@ IS FALSE",
        "@ = false",
        "@ IS NULL",
        "@ IS NOT NULL",
        "coalesce(@, true)",
        "@ = (k = 1)",
        "@ = @",
    ] {
        assert_eq!(sqlstate(client, &count(condition)), "0A000", "{condition}");
    }
    assert_eq!(calls(client), before);
}

#[test]
fn a_generic_plan_does_what_a_custom_one_does() {
    let client = &mut Database::new("truth_parameters", "", SETUP).connect();
    for mode in ["auto", "force_custom_plan", "force_generic_plan"] {
        for condition in
            ["@ = $1", "$1 = @", "coalesce(@, false) = $1", "(@ = $1) IS TRUE", "@ <> (NOT $1)"]
        {
            let query = count(condition);
            rows(
                client,
                &format!(
                    "SET plan_cache_mode = {mode}; DEALLOCATE ALL; PREPARE q(boolean) AS {query}"
                ),
            );
            for _ in 0..7 {
                assert_eq!(number(client, "EXECUTE q(true)"), 99, "{mode}: {condition}");
            }
            let before = calls(client);
            assert_eq!(number(client, "EXECUTE q(NULL)"), 0, "{mode}: {condition}");
            assert_eq!(sqlstate(client, "EXECUTE q(false)"), "0A000", "{mode}: {condition}");
            assert_eq!(calls(client), before, "{mode}: {condition}");
        }
    }
    rows(
        client,
        &format!(
            "RESET plan_cache_mode; PREPARE optional(boolean) AS {}",
            count("$1 IS NULL OR @ = $1")
        ),
    );
    for _ in 0..7 {
        assert_eq!(number(client, "EXECUTE optional(true)"), 99);
    }
    assert_eq!(number(client, "EXECUTE optional(NULL)"), 300);
}

#[test]
fn the_filter_of_a_removed_join_goes_with_it() {
    let client = &mut Database::new("removed_join", "", SETUP).connect();
    for kept in
        ["p", "(SELECT id FROM p1 UNION ALL SELECT id FROM p2) p", "p JOIN p q ON q.id = p.id"]
    {
        for predicate in ["false", "NULL", "paid(1)"] {
            let removed = format!("(SELECT id FROM a WHERE approx.filter({predicate})) s");
            let query = format!("SELECT count(*) FROM {kept} LEFT JOIN {removed} ON s.id = p.id");
            assert_eq!(number(client, &query), 300, "{query}");
        }
    }
}

#[test]
fn an_inner_join_holds_a_filter_wherever_it_stands() {
    let client = &mut Database::new("enclosed_join", "", SETUP).connect();
    for query in [
        "SELECT p.id, y.id FROM p LEFT JOIN (a x JOIN a y ON x.id = y.id AND @(paid(x.id))) ON p.id = x.id",
        "SELECT p.id, y.id FROM (a x JOIN a y ON x.id = y.id AND @(paid(x.id + y.k))) RIGHT JOIN p ON p.id = x.id",
        "SELECT p.id, y.id FROM p FULL JOIN (a x JOIN a y ON x.id = y.id AND @(paid(x.id))) ON p.id = x.id + 9",
        "SELECT p.id, z.id FROM p LEFT JOIN (a x JOIN a y ON x.id = y.id AND @(paid(x.id)) LEFT JOIN a z ON z.id = y.k) ON p.id = x.id WHERE @(paid(p.id + 3))",
        "SELECT p.id FROM p LEFT JOIN (a x JOIN a y ON x.id = y.id AND @(paid(x.id))) ON p.id = x.id WHERE y.k > 2",
        "SELECT id FROM p WHERE id IN (SELECT x.id FROM a x JOIN a y ON x.id = y.id AND @(paid(y.k)))",
        "SELECT id FROM p WHERE NOT EXISTS (SELECT FROM a x JOIN a y ON x.id = y.id AND @(paid(y.k)) WHERE x.id = p.id)",
    ] {
        let filtered = rows(client, &query.replace('@', "approx.filter"));
        assert_eq!(filtered, rows(client, &query.replace('@', "")), "{query}");
    }
}

#[test]
fn the_whole_row_of_any_relation_gives_its_usable_fields_as_features() {
    let client = &mut Database::new("whole_rows", "", SETUP).connect();
    for from in [
        "(SELECT k, spot, n FROM a ORDER BY id LIMIT 300) s",
        "(SELECT k, spot, n FROM a) s",
        "m s",
        "(SELECT k, spot, n FROM a WHERE id < 9 UNION ALL SELECT k, spot, n FROM a WHERE id >= 9) s",
        "p LEFT JOIN (SELECT k, spot, n FROM a) s ON n = p.id",
        "(SELECT t AS s, k FROM (SELECT k, spot, n FROM a OFFSET 0) t OFFSET 0) u",
        "ROWS FROM (generate_series(1, 300), generate_series(2, 301)) s (k, n)",
    ] {
        let query = format!(
            "WITH m AS MATERIALIZED (SELECT k, spot, n FROM a)
             SELECT count(*) FROM {from} WHERE approx.filter(k % 2 = 0, 0.8, 0.8, features => s)"
        );
        assert!((100..220).contains(&number(client, &query)), "{from}");
        let plan = rows(client, &format!("EXPLAIN (VERBOSE) {query}"));
        assert!(plan.iter().any(|line| line.ends_with("Features: k, n")), "{plan:#?}");
    }
}

#[test]
fn an_error_of_a_users_function_keeps_its_sqlstate_at_plan_time() {
    let setup = "
        CREATE FUNCTION fails(x int DEFAULT 0) RETURNS int STABLE LANGUAGE plpgsql AS $$BEGIN RAISE SQLSTATE 'U0001'; END$$;
        CREATE FUNCTION cheap(x int) RETURNS boolean LANGUAGE sql STABLE RETURN x > fails();
        SELECT approx.add_prefilter('paid(int)', 'cheap(int)', selectivity => 0.5, false_negative_rate => 0.01);";
    let client = &mut Database::new("plan_time_errors", "", &format!("{SETUP} {setup}")).connect();
    for arguments in [
        "id > 3, fails()",
        "id > 3, 0.9, fails()",
        "id > 3, confidence => fails()",
        "id > 3, budget => fails()",
        "id > 3, method => fails()::text",
        "paid(id), min_recall => 0.9, method => 'prefilters'",
    ] {
        let query = format!("EXPLAIN SELECT FROM a WHERE approx.filter({arguments})");
        assert_eq!(sqlstate(client, &query), "U0001", "{arguments}");
    }
}

#[test]
fn a_plan_holds_estimates_that_are_not_finite() {
    let setup = "
        CREATE FUNCTION cheap(x int) RETURNS boolean LANGUAGE sql RETURN x % 3 < 2;
        SELECT approx.add_prefilter('paid(int)', 'cheap(int)', selectivity => 0.5, false_negative_rate => 0.01);";
    let client = &mut Database::new("empty_levels", "", &format!("{SETUP} {setup}")).connect();
    for (settings, condition, least, most) in [
        ("", "id > 900", 0, 0),
        ("", "false", 0, 0),
        ("", "id = NULL", 0, 0),
        (
            "SET cpu_tuple_cost = 0; SET cpu_operator_cost = 0; SET seq_page_cost = 0;",
            "true",
            90,
            100,
        ),
        (
            "SET cpu_tuple_cost = 1e308; SET cpu_operator_cost = 1e308; SET jit = off;",
            "true",
            90,
            100,
        ),
    ] {
        rows(client, &format!("RESET ALL; {settings}"));
        for (predicate, method) in
            [("paid(id)", "prefilters"), ("paid(id)", "auto"), ("id % 3 = 0", "auto")]
        {
            let filter =
                format!("approx.filter({predicate}, min_recall => 0.9, method => '{method}')");
            let query = format!("SELECT count(*) FROM p WHERE {condition} AND {filter}");
            assert!((least..=most).contains(&number(client, &query)), "{settings} {query}");
            rows(client, &format!("EXPLAIN (ANALYZE, FORMAT JSON) {query}"));
        }
    }
}
