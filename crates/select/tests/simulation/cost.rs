//! The planner saves what can be saved, on tables whose least cost is easy to reason about.

use approx_select::Limit;

use crate::learned::with_features;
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
fn a_good_proxy_costs_little_more_than_the_floor_on_a_large_table() {
    let request = request(Some(0.9), Some(0.9), 0.95, None, "auto");
    for (matches, deviations) in [(300, 50.0), (3000, 50.0), (300, 5.0), (30_000, 5.0)] {
        let floor = 300_000.0 * (1.0 - 0.05_f64.powf(1.0 / (matches / 9 + 1) as f64));
        let runs = Table::separated(300_000, matches, deviations).runs(&request, 4);
        let cost = runs.iter().map(|run| run.report.calls as f64).sum::<f64>() / 4.0;
        assert!(cost < 1.5 * floor + 1500.0, "{matches} at {deviations}: {cost} against {floor}");
    }
}

/// The first sweep counts on clean rows. If it were kept, its first catches would leave most of
/// the table to be evaluated.
#[test]
fn a_few_scattered_matches_cost_a_second_sweep_and_not_the_table() {
    let cost = calls(&Table::ranked(200_000, |row| row < 2000 || row % 4000 == 2345));
    assert!(cost < 20_000.0, "{cost}");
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
    assert!(cost < 9200.0, "{cost}");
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

#[test]
fn batches_are_full_and_add_few_calls() {
    let mut table = Table::calibrated(10_000, 4);
    for (precision, recall, budget, method) in [
        (Some(0.9), Some(0.9), None, "auto"),
        (Some(0.9), None, Some(2000), "auto"),
        (None, Some(0.9), Some(2000), "auto"),
        (Some(0.9), Some(0.9), None, "supg"),
        (None, None, None, "exact"),
    ] {
        let request = request(precision, recall, 0.95, budget, method);
        let mut calls = |batch_size| {
            table.batch_size = batch_size;
            table.mean(&request, |outcome| outcome.report.calls as f64)
        };
        let (alone, together) = (calls(None), calls(Some(64)));
        let waits = table.mean(&request, |outcome| outcome.batches as f64);
        assert!(together < 1.03 * alone + 64.0, "{request:?}: {together} against {alone}");
        assert!(waits < alone / 40.0, "{request:?}: {waits} batches for {alone} calls");
    }
}

/// The time of a run is its rounds, of which each waits for one batch.
#[test]
fn both_targets_take_few_more_rounds_than_their_calls_fill() {
    let request = request(Some(0.9), Some(0.9), 0.95, None, "auto");
    let tables = [
        Table::ranked(20_000, |row| row < 6000),
        Table::ranked(20_000, |row| row < 100),
        Table::separated(20_000, 10_000, 3.0),
        Table::calibrated(20_000, 4),
        Table::calibrated(4000, 4).repeated(|_| 5),
        with_features(20_000, 4, |x, _| x[0] + x[1] > 1.3),
    ];
    for (index, table) in tables.into_iter().enumerate() {
        for run in (Table { batch_size: Some(64), ..table }).runs(&request, 5) {
            let (rounds, calls) = (run.batches as f64, run.report.calls as f64);
            assert!(rounds <= 1.35 * calls / 64.0, "table {index}: {rounds} for {calls} calls");
        }
    }
}

#[test]
fn batches_add_few_calls_to_a_small_table() {
    for rows in [500, 2000] {
        let mut table = Table::calibrated(rows, 4);
        let alone = calls(&table);
        table.batch_size = Some(64);
        assert!(calls(&table) < alone + 0.07 * rows as f64, "{} against {alone}", calls(&table));
    }
}

#[test]
fn a_limit_costs_about_its_rows_over_the_best_match_rate() {
    let mut reversed = Table::calibrated(20_000, 4);
    reversed.population.scores.iter_mut().for_each(|score| *score = -*score);
    for (mut table, most) in [
        (Table::calibrated(20_000, 4), 11.0),
        (reversed, 70.0),
        (Table::ranked(20_000, |row| row % 50 == 7), 800.0),
    ] {
        table.population.limit = Some(Limit { rows: 10, is_final: false });
        for method in ["auto", "supg", "groups", "exact"] {
            let outcome = table.run(&request(Some(0.9), Some(0.9), 0.95, None, method), 1).unwrap();
            assert!(outcome.is_unfinished && outcome.report.rows_returned == 10);
            assert!(outcome.report.calls as f64 <= most, "{method}: {}", outcome.report.calls);
        }
    }
}

#[test]
fn a_limit_that_is_never_met_adds_little() {
    let mut table = Table::calibrated(20_000, 4);
    let free = calls(&table);
    table.population.limit = Some(Limit { rows: 10_000, is_final: true });
    assert!(calls(&table) < 1.05 * free, "{} against {free}", calls(&table));
}

#[test]
fn a_long_tie_of_non_matches_is_swept_like_any_rows() {
    let mut table = Table::ranked(160_000, |row| row < 400);
    let spread = calls(&table);
    for (row, score) in table.population.scores.iter_mut().enumerate() {
        *score = [400, 420, 1000, 12_000].iter().filter(|&&end| row < end).count() as f64;
    }
    assert!(calls(&table) < 1.25 * spread, "{} against {spread}", calls(&table));
}
