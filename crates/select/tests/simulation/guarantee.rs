//! Tables that sit just past a target: trusting the proxy gives 0.89 where 0.9 is asked.
//! `scripts/weaken.sh` shows that these tests fail when the certifier is weakened.

use approx_select::{Limit, Request};

use crate::table::{Outcome, Table, request};

const RUNS: u64 = 2000;
const TARGET: Option<f64> = Some(0.9);

fn check(
    table: &Table,
    precision: Option<f64>,
    recall: Option<f64>,
    confidence: f64,
    budget: Option<i64>,
) {
    check_runs(table, &request(precision, recall, confidence, budget, "auto"), RUNS);
}

/// Counts the runs in which a reported bound is false, which include all that miss a target.
pub fn check_runs(table: &Table, request: &Request, runs: u64) {
    let is_false = |run: &&Outcome| {
        run.precision < run.report.proven_precision || run.recall < run.report.proven_recall
    };
    let misses = table.runs(request, runs).iter().filter(is_false).count() as u64;
    let most = ((1.0 - request.confidence) * runs as f64).round() as u64;
    println!("{misses} misses in {runs} runs");
    assert!(misses <= most, "{misses} misses in {runs} runs; at most {most} are allowed");
    assert!(misses > 0, "this table no longer tempts the planner, so it tests nothing");
}

/// Matches on top, and then more of them hidden evenly among the lowest scores.
fn hidden_matches(rows: usize, on_top: usize, hidden: usize) -> Table {
    let step = rows / 2 / hidden;
    Table::ranked(rows, |row| {
        row < on_top || (rows - row) % step == step / 2 && (rows - row) / step < hidden
    })
}

/// One in nine of the top rows does not match, and nor does any row below them.
fn impostors(rows: usize, on_top: usize) -> Table {
    Table::ranked(rows, |row| row < on_top && row % 9 != 4)
}

#[test]
fn a_few_hidden_matches() {
    check(&hidden_matches(400, 20, 3), TARGET, TARGET, 0.95, None);
}

#[test]
fn many_hidden_matches() {
    check(&hidden_matches(1500, 200, 30), TARGET, TARGET, 0.95, None);
}

#[test]
fn impostors_on_top() {
    check(&impostors(500, 360), TARGET, Some(1.0), 0.95, None);
}

#[test]
fn both_at_once_share_the_risk() {
    let table = Table::ranked(1000, |row| if row < 450 { row % 6 != 4 } else { row % 8 == 5 });
    check(&table, TARGET, TARGET, 0.8, None);
}

#[test]
fn hidden_matches_that_share_one_call() {
    let table = hidden_matches(500, 60, 1);
    check(
        &table.repeated(|row| if row >= 60 && table.truth[row] { 7 } else { 1 }),
        TARGET,
        TARGET,
        0.95,
        None,
    );
}

#[test]
fn repeated_rows_everywhere() {
    check(&hidden_matches(300, 50, 7).repeated(|row| 1 + row % 4), TARGET, TARGET, 0.9, None);
}

#[test]
fn hidden_matches_with_no_score() {
    let mut table = hidden_matches(600, 60, 8);
    table.population.scores[300..].fill(f64::NAN);
    check(&table, TARGET, TARGET, 0.95, None);
}

#[test]
fn precision_under_a_budget() {
    check(&impostors(1500, 1200), TARGET, None, 0.95, Some(150));
}

#[test]
fn recall_under_a_budget() {
    check(&hidden_matches(1500, 400, 55), None, TARGET, 0.95, Some(200));
}

#[test]
fn recall_under_a_small_budget() {
    let table = Table::ranked(3000, |row| if row < 1500 { row % 10 != 3 } else { row % 3 == 0 });
    check(&table, None, Some(0.8), 0.7, Some(60));
}

#[test]
fn recall_under_a_budget_by_one_uniform_sample() {
    check(&Table::ranked(3000, |row| row % 5 == 2), None, Some(0.6), 0.9, Some(150));
}

#[test]
fn audits_paid_for_in_batches() {
    let table = Table::ranked(1000, |row| if row < 450 { row % 6 != 4 } else { row % 8 == 5 });
    check(&Table { batch_size: Some(40), ..table }, TARGET, TARGET, 0.8, None);
}

#[test]
fn batches_of_repeated_rows_under_a_budget() {
    let table = impostors(1500, 1200).repeated(|row| 1 + row % 2);
    check(&Table { batch_size: Some(40), ..table }, TARGET, None, 0.95, Some(150));
}

#[test]
fn a_limit_that_is_just_out_of_reach() {
    let mut table = hidden_matches(400, 20, 3);
    table.population.limit = Some(Limit { rows: 24, is_final: false });
    check(&table, TARGET, TARGET, 0.95, None);
}
