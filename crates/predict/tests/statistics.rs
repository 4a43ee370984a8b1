//! Estimated variances against those that many resamples show.

use approx_predict::{
    Calibration, Count, Lane, Observation, Prediction, Source, Spread, Term, Tuples, Unit,
};
use rand::rngs::StdRng;
use rand::seq::index;
use rand::{Rng, SeedableRng};
use statrs::distribution::{ContinuousCDF, Normal};
use statrs::statistics::Statistics;

const RESAMPLES: usize = 3000;

/// A table's rows, each with the row of the next table that it joins, if it passes the conditions.
struct Table {
    next: Vec<Option<usize>>,
    sampled: usize,
}

fn table(rows: usize, sampled: usize, next: impl FnMut(usize) -> Option<usize>) -> Table {
    Table { next: (0..rows).map(next).collect(), sampled }
}

/// The estimate after each table of a chain of joins.
fn estimates(tables: &[Table], rng: &mut StdRng) -> Vec<Count> {
    let (mut joined, mut wanted, mut counts) = (Tuples::unit(), Vec::<usize>::new(), Vec::new());
    for (id, table) in (0..).zip(tables) {
        let rows = index::sample(rng, table.next.len(), table.sampled).into_vec();
        let mut places = vec![None; table.next.len()];
        (0..).zip(&rows).for_each(|(place, &row)| places[row] = table.next[row].map(|_| place));
        let pairs: (Vec<u32>, Vec<u32>) = match id {
            0 => places.iter().flatten().map(|&place| (0, place)).unzip(),
            _ => (0..).zip(&wanted).filter_map(|(tuple, &row)| Some((tuple, places[row]?))).unzip(),
        };
        let lane =
            Lane { id, size: rows.len(), fraction: rows.len() as f64 / table.next.len() as f64 };
        joined =
            joined.join(&pairs.0, &Tuples::of(lane, (0..rows.len() as u32).collect()), &pairs.1);
        wanted = pairs.1.iter().filter_map(|&place| table.next[rows[place as usize]]).collect();
        counts.push(joined.extrapolate());
    }
    counts
}

fn check(tables: &[Table]) {
    let rng = &mut StdRng::seed_from_u64(1);
    let runs: Vec<Vec<Count>> = (0..RESAMPLES).map(|_| estimates(tables, rng)).collect();
    let mut reached: Vec<usize> = (0..tables[0].next.len()).collect();
    for (step, table) in tables.iter().enumerate() {
        reached = reached.iter().filter_map(|&row| table.next[row]).collect();
        let means = || runs.iter().map(|run| run[step].mean);
        let bias = (means().mean() - reached.len() as f64)
            / (means().variance() / RESAMPLES as f64).sqrt();
        let ratio =
            runs.iter().map(|run| run[step].covariance(&run[step])).mean() / means().variance();
        assert!(
            bias.abs() < 3.5 && (0.88..1.15).contains(&ratio),
            "{} tables: bias {bias}, ratio {ratio}",
            step + 1
        );
        for below in 0..step {
            let lower: Vec<f64> = runs.iter().map(|run| run[below].mean).collect();
            let seen = means().collect::<Vec<_>>().covariance(lower);
            let bound = runs.iter().map(|run| run[step].covariance(&run[below])).mean();
            assert!(seen > 0.0 && seen < bound * 1.1, "{seen} against a bound of {bound}");
        }
    }
}

#[test]
fn a_scan_and_two_and_three_way_joins_on_foreign_keys() {
    check(&[
        table(8000, 800, |row| (row % 3 > 0).then_some(row / 4)),
        table(2000, 400, |row| (row % 5 > 1).then_some(row * 7 % 300)),
        table(300, 100, |row| (row % 2 == 0).then_some(0)),
    ]);
}

#[test]
fn skewed_keys() {
    let rng = &mut StdRng::seed_from_u64(2);
    let mut skewed = |rows: f64| Some((rows * rng.random::<f64>().powi(2)) as usize);
    check(&[
        table(6000, 900, |row| skewed(1000.0).filter(|_| row % 5 > 0)),
        table(1000, 400, |_| skewed(200.0)),
        table(200, 120, Some),
    ]);
}

#[test]
fn one_to_one_joins_where_the_papers_variance_is_too_large() {
    check(&[
        table(4000, 1000, |row| (row % 4 > 0).then_some(row)),
        table(4000, 1000, Some),
        table(4000, 1000, Some),
    ]);
}

#[test]
fn the_total_has_the_moments_of_a_simulation() {
    let rows = Count::from(1000.0).with_error(Source::Sample(0), 200.0);
    let term = |node, unit, amount| Term { node, unit, amount };
    let terms = [
        term(0, Unit::Tuple, 5000.0.into()),
        term(1, Unit::Tuple, rows.clone()),
        term(1, Unit::Operator, &rows * 3.0),
    ];
    let mut calibration = Calibration {
        units: vec![Spread::default(); Unit::ALL.len()],
        model_error: 0.1,
        speedups: Vec::new(),
        pace: 1.0,
    };
    calibration.units[Unit::Tuple as usize] = Spread { mean: 1.0, deviation: 0.15 };
    calibration.units[Unit::Operator as usize] = Spread { mean: 2.0, deviation: 0.4 };
    let prediction = Prediction::new(&terms, &calibration);

    let rng = &mut StdRng::seed_from_u64(3);
    let mut normal =
        |mean, deviation| Normal::new(mean, deviation).unwrap().inverse_cdf(rng.random());
    let mut time = || {
        let rows = normal(1000.0, 200.0);
        (normal(1.0, 0.15) * (5000.0 + rows) + normal(2.0, 0.4) * 3.0 * rows)
            * normal(-0.005, 0.1).exp()
    };
    let times: Vec<f64> = (0..200_000).map(|_| time()).collect();
    assert!((prediction.mean / times.iter().mean() - 1.0).abs() < 0.002);
    assert!((prediction.deviation / times.iter().std_dev() - 1.0).abs() < 0.006);
    let inside = times
        .iter()
        .filter(|&&time| (prediction.quantile(0.05)..prediction.quantile(0.95)).contains(&time));
    assert!((inside.count() as f64 / 200_000.0 - 0.9).abs() < 0.01);
    assert_eq!((prediction.nodes[0].0, prediction.units[0].0), (1, Unit::Operator));
    assert!((prediction.nodes.iter().map(|node| node.2).sum::<f64>() - 1.0).abs() < 1e-9);

    let wild = Prediction::new(
        &[term(0, Unit::Tuple, Count::from(1.0).doubted(Source::Guess(0), 50.0))],
        &calibration,
    );
    assert!(wild.quantile(0.001) > 0.0);
}

#[test]
fn calibration_recovers_units_from_noisy_mixtures() {
    let rng = &mut StdRng::seed_from_u64(4);
    let truth = [(Unit::SeqPage, 0.2), (Unit::Tuple, 2e-5), (Unit::Operator, 9e-6)];
    let mut runs = |noise: f64| -> Vec<Observation> {
        let run = |index: usize| {
            let (mut amounts, query) = (vec![0.0; Unit::ALL.len()], index % 27);
            for (place, (unit, cost)) in truth.into_iter().enumerate() {
                amounts[unit as usize] =
                    [0.1, 1.0, 10.0][query / 3_usize.pow(place as u32) % 3] / cost;
            }
            let ms: f64 = truth.iter().map(|&(unit, cost)| amounts[unit as usize] * cost).sum();
            // The processor is at half its speed in every other run.
            let pace = 1.0 + (index % 2) as f64;
            let ms = ms * pace / 2_f64.sqrt() * rng.random_range(-noise..noise).exp();
            Observation { query, amounts, ms, paces: [pace; 2] }
        };
        (0..135).map(run).collect()
    };
    let (quiet, loud) = (runs(0.02), runs(0.6));
    let [steady, shaky] = [&quiet, &loud].map(|runs| Calibration::fit(runs, runs, Vec::new()));
    for (unit, cost) in truth {
        let (steady, shaky) = (steady.units[unit as usize], shaky.units[unit as usize]);
        assert!(
            (steady.mean / cost - 1.0).abs() < 0.02 && shaky.deviation > 5.0 * steady.deviation,
            "{unit:?}"
        );
    }
    assert!(shaky.model_error > 1.2 * steady.model_error);
    let [usual, slow] = [1.0, 100.0].map(|factor| steady.clone().at(factor * steady.pace).units);
    let growth = |unit: Unit| slow[unit as usize].mean / usual[unit as usize].mean;
    assert!((growth(Unit::Tuple) - 2_f64.sqrt()).abs() < 1e-9 && growth(Unit::Millisecond) == 1.0);
    assert_eq!(
        [1.0, 2.5, 9.0].map(|processes| Calibration::speedup(&[(2.0, 2.0), (3.0, 2.5)], processes)),
        [1.0, 2.25, 2.5]
    );
}
