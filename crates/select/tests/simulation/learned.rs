//! Selection with features and no proxy.

use approx_learn::{Builder, Kind, Value};
use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};

use crate::guarantee::check_runs;
use crate::table::{Table, request};

/// Numeric features in [0, 1), from which `is_match` decides.
pub fn with_features(
    rows: usize,
    columns: usize,
    mut is_match: impl FnMut(&[f64], &mut StdRng) -> bool,
) -> Table {
    let mut rng = StdRng::seed_from_u64(5);
    let mut builder = Builder::new((0..columns).map(|column| (format!("x{column}"), Kind::Number)));
    let mut table = Table::ranked(rows, |_| {
        let values: Vec<f64> = (0..columns).map(|_| rng.random()).collect();
        values
            .iter()
            .enumerate()
            .for_each(|(column, &value)| builder.push(column, Value::Number(value)));
        is_match(&values, &mut rng)
    });
    table.population.scores.fill(f64::NAN);
    table.population.features = Some(builder.finish(&table.population.scores, &mut || ()));
    table
}

#[test]
fn the_guarantee_holds_when_matches_hide_from_the_features() {
    let table = with_features(500, 2, |x, rng| {
        if x[0] > 0.7 { rng.random_bool(0.88) } else { rng.random_bool(0.06) }
    });
    check_runs(&table, &request(Some(0.9), Some(0.9), 0.9, None, "auto"), 1000);
}

#[test]
fn the_guarantee_holds_on_pure_noise() {
    let table = with_features(400, 4, |_, rng| rng.random_bool(0.6));
    check_runs(&table, &request(Some(0.7), Some(0.7), 0.9, None, "auto"), 1000);
    check_runs(&table, &request(Some(0.7), None, 0.9, Some(100), "auto"), 1000);
}

#[test]
fn each_kind_of_model_is_chosen_where_it_is_right() {
    let run = |table: Table| {
        table.run(&request(Some(0.9), Some(0.9), 0.95, None, "auto"), 1).unwrap().report
    };
    let sum = run(with_features(8000, 8, |x, _| x.iter().sum::<f64>() > 4.5));
    assert!(sum.model.as_ref().unwrap().starts_with("linear") && sum.calls < 1300, "{sum:?}");
    let corners = run(with_features(8000, 4, |x, _| (x[0] > 0.3) != (x[1] > 0.3)));
    assert!(
        corners.model.as_ref().unwrap().ends_with("trees") && corners.calls < 1300,
        "{corners:?}"
    );
}

#[test]
fn noise_does_not_spoil_a_good_proxy() {
    let (mut table, request) =
        (Table::calibrated(5000, 6), request(Some(0.9), Some(0.9), 0.95, None, "auto"));
    let alone = table.mean(&request, |outcome| outcome.report.calls as f64);
    let (mut builder, mut rng) = (
        Builder::new((0..5).map(|_| ("noise".to_owned(), Kind::Number))),
        StdRng::seed_from_u64(6),
    );
    (0..25_000).for_each(|cell| builder.push(cell % 5, Value::Number(rng.random())));
    table.population.features = Some(builder.finish(&table.population.scores, &mut || ()));
    let with_noise = table.mean(&request, |outcome| outcome.report.calls as f64);
    assert!(with_noise < 1.08 * alone, "{with_noise} against {alone}");
}

#[test]
fn groups_keeps_its_promise_where_its_model_holds() {
    let table =
        with_features(10_000, 3, |x, rng| rng.random_bool(if x[1] > 0.7 { 0.85 } else { 0.05 }));
    for table in [&table, &table.repeated(|row| if row % 50 == 0 { 20 } else { 1 })] {
        for (precision, recall, budget) in [
            (Some(0.8), Some(0.8), None),
            (Some(0.8), None, Some(1500)),
            (None, Some(0.8), Some(1500)),
        ] {
            let outcomes = table.runs(&request(precision, recall, 0.8, budget, "groups"), 50);
            let misses = outcomes
                .iter()
                .filter(|run| Some(run.precision) < precision || Some(run.recall) < recall);
            assert!(misses.count() <= 10, "{precision:?} {recall:?}");
            let is_useful = |run: &&crate::table::Outcome| {
                run.report.calls < 4500 && run.precision > 0.45 && run.recall > 0.45
            };
            assert!(outcomes.iter().filter(is_useful).count() >= 45, "{precision:?} {recall:?}");
        }
    }
}
