//! The planner saves what can be saved, on tables whose least cost is easy to reason about.

use crate::table::{Outcome, Table, request};

fn calls(table: &Table) -> f64 {
    table.mean(&request(Some(0.9), Some(0.9), 0.95, None, "auto"), |outcome| {
        outcome.report.calls as f64
    })
}

#[test]
fn a_perfect_proxy_needs_few_calls() {
    let cost = calls(&Table::ranked(100_000, |row| row < 30_000));
    assert!(cost < 1500.0, "{cost}");
}

#[test]
fn rare_matches_cost_little_more_than_their_floor() {
    // The allowance steps up at 54 matches. A planner that counts on the step too soon pays for all rows.
    for matches in 50..=56 {
        let floor = 20_000.0 * (1.0 - 0.05_f64.powf(1.0 / (matches / 9 + 1) as f64));
        for run in Table::ranked(20_000, |row| row < matches)
            .runs(&request(Some(0.9), Some(0.9), 0.95, None, "auto"), 5)
        {
            assert!(
                (floor..floor * 1.3).contains(&(run.report.calls as f64)),
                "{matches}: {}",
                run.report.calls
            );
            assert!(run.report.near_recall_floor);
        }
    }
}

#[test]
fn a_reversed_proxy_is_as_good() {
    let mut table = Table::calibrated(5000, 4);
    let forward = calls(&table);
    table.population.scores.iter_mut().for_each(|score| *score = -*score);
    assert!(calls(&table) < 1.1 * forward, "{} against {forward}", calls(&table));
}

#[test]
fn matches_at_both_ends_are_both_found() {
    let cost = calls(&Table::ranked(10_000, |row| !(1500..9500).contains(&row)));
    assert!(cost < 3000.0, "{cost}");
}

#[test]
fn a_useless_proxy_still_saves_the_tolerance() {
    let cost = calls(&Table::ranked(10_000, |row| row % 3 == 0));
    assert!(cost < 9100.0, "{cost}");
}

#[test]
fn repeating_every_row_costs_little_more() {
    let table = Table::calibrated(2000, 4);
    let (once, often) = (calls(&table), calls(&table.repeated(|_| 20)));
    assert!(often < 1.2 * once, "{often} against {once}");
}

#[test]
fn a_budget_for_one_target_goes_to_the_other() {
    let table = Table::ranked(20_000, |row| row < 5000);
    let recall = table
        .mean(&request(Some(0.9), None, 0.95, Some(400), "auto"), |outcome: &Outcome| {
            outcome.recall
        });
    assert!(recall > 0.97, "{recall}");
    let precision =
        table.mean(&request(None, Some(0.9), 0.95, Some(600), "auto"), |outcome| outcome.precision);
    assert!(precision > 0.9, "{precision}");
}

#[test]
fn an_ample_budget_for_recall_is_not_used_up() {
    let table = Table::calibrated(5000, 6);
    let ample = request(None, Some(0.9), 0.95, Some(5000), "auto");
    let needed = table
        .mean(&request(None, Some(0.9), 0.95, None, "auto"), |outcome| outcome.report.calls as f64);
    let spent = table.mean(&ample, |outcome| outcome.report.calls as f64);
    assert_eq!(table.mean(&ample, |outcome| outcome.precision), 1.0);
    assert!(spent < 1.1 * needed, "{spent} against {needed}");
}
