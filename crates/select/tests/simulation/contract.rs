//! What holds on every run, for random requests on random untidy tables.

use approx_learn::{Builder, Kind, Value};
use approx_select::{Duplicates, Goal, Limit, Method, Prospect, forecast, range_of_calls};
use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};

use crate::table::{Table, request};

fn untidy_table(rng: &mut StdRng) -> Table {
    let rows = *[0, 1, 2, 3, 10, 60, 400, 1500].choose(rng).unwrap();
    let rate = *[0.0, 0.02, 0.3, 0.9, 1.0].choose(rng).unwrap();
    let (signal, scale) =
        (*[-2.0, 0.0, 0.5, 3.0].choose(rng).unwrap(), *[1.0, 1e-310, 1e307].choose(rng).unwrap());
    let (odd, tied, duplicates) = (
        *[0.0, 0.2, 1.0].choose(rng).unwrap(),
        rng.random_bool(0.3),
        *[0.0, 0.0, 0.5, 0.99].choose(rng).unwrap(),
    );
    let known = *[0.0, 0.0, 0.0, 0.3].choose(rng).unwrap();
    let (mut table, mut firsts) = (Table::default(), Vec::new());
    table.batch_size = *[None, None, Some(3), Some(64)].choose(rng).unwrap();
    let limit = Limit { rows: *[1, 5, 100].choose(rng).unwrap(), is_final: rng.random() };
    table.population.limit = rng.random_bool(0.2).then_some(limit);
    for row in 0..rows {
        let first = if row > 0 && rng.random_bool(duplicates) {
            firsts[rng.random_range(0..row)]
        } else {
            row as u32
        };
        let matched =
            table.truth.get(first as usize).copied().unwrap_or_else(|| rng.random_bool(rate));
        let score = rng.random::<f64>() + signal * f64::from(matched);
        table.population.scores.push(match rng.random_bool(odd) {
            true => {
                *[f64::NAN, f64::NAN, f64::INFINITY, f64::NEG_INFINITY, -0.0].choose(rng).unwrap()
            }
            false => scale * if tied { score.round() } else { score },
        });
        firsts.push(first);
        table.population.known.extend(rng.random_bool(known).then_some((row as u32, matched)));
        table.truth.push(matched);
    }
    table.population.duplicates = Duplicates::new(firsts);
    if rng.random_bool(0.4) {
        let kinds = [Kind::Number, Kind::Time, Kind::Category, Kind::Text, Kind::Vector];
        let kind = *kinds.choose(rng).unwrap();
        let mut builder = Builder::new([("feature".to_owned(), kind)]);
        let (length, words) =
            (*[0, 3, 30].choose(rng).unwrap(), ["", " ", "ab", "É", "漢字", "1 2", "İ"]);
        for &score in &table.population.scores {
            let vector = vec![score as f32; rng.random_range(0..=length)];
            let text: String = vector.iter().map(|_| *words.choose(rng).unwrap()).collect();
            builder.push(
                0,
                *[Value::Null, Value::Number(score), Value::Text(&text), Value::Vector(&vector)]
                    .choose(rng)
                    .unwrap(),
            );
        }
        if rng.random() {
            table.population.scores.fill(f64::NAN);
        }
        table.population.features = Some(builder.finish(&table.population.scores, &mut || ()));
    }
    table
}

#[test]
fn random_requests_keep_the_contract() {
    let targets = [
        None,
        None,
        Some(0.0),
        Some(1e-9),
        Some(0.3),
        Some(0.9),
        Some(0.9),
        Some(0.999),
        Some(1.0),
    ];
    let budgets =
        [None, None, None, Some(0), Some(1), Some(7), Some(100), Some(500), Some(i64::MAX)];
    for seed in 0..5000 {
        let rng = &mut StdRng::seed_from_u64(seed);
        let table = untidy_table(rng);
        let method = *["auto", "auto", "auto", "supg", "groups", "exact"].choose(rng).unwrap();
        let confidence = *[1e-300, 0.5, 0.95, 1.0 - 1e-11, 1.0 - 1e-16, 1.0]
            [..5 + usize::from(method != "supg")]
            .choose(rng)
            .unwrap();
        let request = request(
            *targets.choose(rng).unwrap(),
            *targets.choose(rng).unwrap(),
            confidence,
            *budgets.choose(rng).unwrap(),
            method,
        );
        println!("seed {seed}: {} rows, {request:?}", table.truth.len());
        match table.run(&request, seed) {
            Ok(outcome) => {
                let is_certain = request.method != Method::Supg && confidence > 0.999;
                let holds = |target: Option<f64>, actual: f64, proven: f64| {
                    actual >= proven || !is_certain && target != Some(1.0)
                };
                assert!(holds(
                    request.goal.precision(),
                    outcome.precision,
                    outcome.report.proven_precision
                ));
                assert!(holds(request.goal.recall(), outcome.recall, outcome.report.proven_recall));
            }
            Err(shortfall) => {
                assert!(
                    matches!(request.goal, Goal::Joint { .. }) || request.method == Method::Exact
                );
                assert!(request.budget.is_some() && shortfall.calls_needed > 0);
            }
        }
        let rows = *[0.0, 1.0, 1e3, 1e15].choose(rng).unwrap();
        let prospect = Prospect {
            evaluated: 1.0,
            rows,
            distinct: rows.sqrt(),
            selectivity: rng.random_range(0..3) as f64 / 2.0,
            has_proxy: rng.random(),
        };
        let expected = forecast(&request, &prospect);
        if seed % 10 == 0 {
            let [least, most] = range_of_calls(&request, &prospect);
            assert!(0.0 <= least && least <= most.min(expected.calls) && most <= prospect.distinct);
        }
        assert!(
            (0.0..=prospect.distinct).contains(&expected.calls)
                && (0.0..=rows).contains(&expected.rows_returned)
        );
    }
}

#[test]
fn a_seed_repeats_a_run() {
    let (table, request) =
        (Table::calibrated(2000, 2), request(Some(0.9), Some(0.9), 0.95, None, "auto"));
    let report = |seed| table.run(&request, seed).unwrap().report;
    assert_eq!(report(1), report(1));
    assert_ne!(report(1), report(2));
}

#[test]
fn a_shortfall_forecasts_the_rest() {
    let table = Table::calibrated(5000, 3);
    let needed = table.mean(&request(Some(0.9), Some(0.9), 0.95, None, "auto"), |outcome| {
        outcome.report.calls as f64
    });
    for budget in [200, 800, 1400] {
        let shortfall =
            table.run(&request(Some(0.9), Some(0.9), 0.95, Some(budget), "auto"), 1).err().unwrap();
        let total = (budget as u64 + shortfall.calls_needed) as f64;
        assert!((0.75..1.33).contains(&(total / needed)), "{total} against {needed}");
        assert!(shortfall.proven_precision < 0.9 || shortfall.proven_recall < 0.9);
    }
}

/// Long sweeps, which the small tables above never reach. Each run checks its proven bounds.
#[test]
fn one_target_is_proven_at_every_budget() {
    for power in [1, 4] {
        let table = Table::calibrated(10_000, power);
        for budget in [500, 1000, 2000, 4000] {
            table.runs(&request(None, Some(0.9), 0.95, Some(budget), "auto"), 5);
            table.runs(&request(Some(0.9), None, 0.95, Some(budget), "auto"), 5);
        }
    }
}
