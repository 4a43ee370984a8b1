//! The guarantee, through SQL, on a table that sits just past both targets.

use statrs::distribution::{Binomial, DiscreteCDF};

use crate::database::{Database, calls};

const RUNS: u64 = 300;

/// Non-matches hide among the highest scores and matches among the lowest. The join repeats rows.
const SETUP: &str = "
    CREATE TABLE t AS SELECT id, -id AS score, CASE WHEN id <= 360 THEN id % 8 <> 4 ELSE id % 19 = 5 END AS label
    FROM generate_series(1, 1200) id;
    CREATE VIEW skewed AS SELECT t.* FROM t JOIN generate_series(1, 6) copy ON copy = 1 OR id % 13 = 5;
    CREATE FUNCTION ask(id int, label boolean) RETURNS boolean LANGUAGE plpgsql AS $$
    BEGIN PERFORM nextval('calls'); RETURN label; END $$;";

fn check(
    name: &str,
    table: &str,
    precision: Option<f64>,
    recall: Option<f64>,
    budget: Option<i64>,
) {
    let mut client = Database::new(name, "", SETUP).connect();
    let query = format!(
        "SELECT count(*) FILTER (WHERE label) < coalesce($1, 0::float8) * count(*)
             OR count(*) FILTER (WHERE label) < coalesce($2, 0::float8) * (SELECT count(*) FROM {table} WHERE label)
         FROM {table} WHERE approx.filter(ask(id, label), $1, $2, budget => $3, proxy => score)"
    );
    let mut misses = 0;
    for seed in 0..RUNS {
        client
            .batch_execute(&format!("SET approx.seed = {seed}; SELECT setval('calls', 0)"))
            .unwrap();
        misses += u64::from(
            client.query_one(&query, &[&precision, &recall, &budget]).unwrap().get::<_, bool>(0),
        );
        assert!(calls(&mut client) <= budget.unwrap_or(1200));
    }
    let most = Binomial::new(0.05, RUNS).unwrap().inverse_cdf(0.999);
    println!("{misses} misses in {RUNS} runs");
    assert!(
        (1..=most).contains(&misses),
        "{misses} misses in {RUNS} runs; 1 to {most} are plausible"
    );
}

#[test]
fn both_targets() {
    check("joint", "t", Some(0.9), Some(0.9), None);
}

#[test]
fn both_targets_on_joined_rows() {
    check("joined", "skewed", Some(0.9), Some(0.9), None);
}

#[test]
fn precision_under_a_budget() {
    check("budget_precision", "t", Some(0.9), None, Some(120));
}

#[test]
fn recall_under_a_budget() {
    check("budget_recall", "t", None, Some(0.9), Some(400));
}
