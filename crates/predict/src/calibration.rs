//! What each unit costs on one machine, from timed queries whose work is known.

use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};
use statrs::statistics::{Data, Median, Statistics};

use crate::Unit;
use crate::least_squares::solve;

const RESAMPLES: u32 = 40;
/// A unit at twice its typical cost is as unlikely as a query that is off by this share.
const TYPICAL_WEIGHT: f64 = 0.15;
/// No unit is taken to cost less than this share of its typical cost.
const LEAST_SHARE: f64 = 0.2;
const FARTHEST_SHARE: f64 = 100.0;
const REFITS: u32 = 4;
/// Nor to be known better than to this share of its cost.
const LEAST_DOUBT: f64 = 0.01;
/// Real data adds this much to the logarithm of a time, which a minute on made-up tables cannot show.
const UNSEEN_ERROR: f64 = 0.22;
/// The power of a pace that a run's time follows, since the pace of one moment may not last.
const PACE_POWER: f64 = 0.5;
/// A pace further off than this factor is taken for a passing disturbance.
const PACE_RANGE: f64 = 2.0;

#[derive(Clone, Copy, Debug, Default)]
pub struct Spread {
    pub mean: f64,
    pub deviation: f64,
}

/// One run of a query.
#[derive(Clone, Debug)]
pub struct Observation {
    pub query: usize,
    /// By unit.
    pub amounts: Vec<f64>,
    pub ms: f64,
    /// The [`pace`](crate::pace) just before it and just after.
    pub paces: [f64; 2],
}

#[derive(Clone, Debug)]
pub struct Calibration {
    /// By unit, in milliseconds.
    pub units: Vec<Spread>,
    /// The standard deviation of the logarithm of a time over its prediction, beyond what the rows explain.
    pub model_error: f64,
    /// Numbers of processes, rising from 2, and how many times faster than one they were.
    pub speedups: Vec<(f64, f64)>,
    /// The [`pace`](crate::pace) at which the units hold.
    pub pace: f64,
}

impl Calibration {
    /// Fits the units to some runs, and measures the model's bias and spread on others.
    pub fn fit(runs: &[Observation], held_out: &[Observation], speedups: Vec<(f64, f64)>) -> Self {
        let pace = runs.iter().flat_map(|run| run.paces).geometric_mean();
        let steadied = |run: &Observation| Observation {
            ms: run.ms / slowdown(run.paces[0], pace) / slowdown(run.paces[1], pace),
            ..run.clone()
        };
        let runs: Vec<Observation> = runs.iter().map(steadied).collect();
        let time = |costs: &[f64], run: &Observation| {
            run.amounts.iter().zip(costs).map(|(amount, cost)| amount * cost).sum::<f64>()
        };
        let ratio = |costs: &[f64], run: &Observation| run.ms / time(costs, run);
        let typical = Unit::ALL.map(Unit::typical);
        let speed =
            Data::new(runs.iter().map(|run| ratio(&typical, run)).collect::<Vec<_>>()).median();
        let typical = typical.map(|cost| cost * speed);
        let queries: Vec<Vec<&Observation>> =
            (0..=runs.iter().map(|run| run.query).max().unwrap_or(0))
                .map(|query| runs.iter().filter(|run| run.query == query).collect())
                .filter(|own: &Vec<_>| !own.is_empty())
                .collect();

        // Each query's middle run stands for it, so that a disturbed one has no say.
        let middle = queries.iter().map(|own| {
            let mut own = own.clone();
            own.sort_by(|a, b| ratio(&typical, a).total_cmp(&ratio(&typical, b)));
            (own[(own.len() - 1) / 2], 1.0)
        });
        let alone = costs(middle, &typical);
        // Work costs more when it is mixed with other work, since the CPU's caches and guesses fail more.
        let mixed = held_out.iter().map(|run| ratio(&alone, &steadied(run))).geometric_mean();
        let means: Vec<f64> = alone.iter().map(|cost| mixed * cost).collect();
        // The Bayesian bootstrap, over the queries and over their runs.
        let rng = &mut StdRng::seed_from_u64(0);
        let mut resample = || {
            let drawn = queries.iter().map(|own| {
                (own[rng.random_range(0..own.len())], (-(1.0 - rng.random::<f64>()).ln()).sqrt())
            });
            costs(drawn, &typical)
        };
        let resamples: Vec<Vec<f64>> = (0..RESAMPLES).map(|_| resample()).collect();
        let spread = |unit: Unit| match unit.is_measured() {
            true => {
                let deviation =
                    resamples.iter().map(|costs| mixed * costs[unit as usize]).std_dev();
                Spread {
                    mean: means[unit as usize],
                    deviation: deviation.max(LEAST_DOUBT * means[unit as usize]),
                }
            }
            false => Spread { mean: 1.0, deviation: 0.0 },
        };
        let units: Vec<Spread> = Unit::ALL.map(spread).into();
        // A prediction counts the units' own errors apart.
        let unexplained = |run: &Observation| {
            let errors = run
                .amounts
                .iter()
                .zip(&units)
                .map(|(amount, unit)| (amount * unit.deviation).powi(2));
            (ratio(&means, run) / slowdown(run.paces[0], pace)).ln().powi(2)
                - errors.sum::<f64>() / time(&means, run).powi(2)
        };
        let seen = held_out.iter().map(unexplained).mean().max(0.0).sqrt();
        Self { units, model_error: seen.hypot(UNSEEN_ERROR), speedups, pace }
    }

    /// What the units are expected to cost in a run that starts at some pace.
    pub fn at(mut self, pace: f64) -> Self {
        let factor = slowdown(pace, self.pace);
        for (unit, cost) in Unit::ALL.into_iter().zip(&mut self.units) {
            if unit.is_measured() {
                *cost = Spread { mean: factor * cost.mean, deviation: factor * cost.deviation };
            }
        }
        self
    }

    /// How many times faster than one these processes share some work.
    pub fn speedup(speedups: &[(f64, f64)], processes: f64) -> f64 {
        let mut last = (1.0, 1.0);
        for &next in speedups {
            if processes <= next.0 {
                return last.1 + (next.1 - last.1) * (processes - last.0) / (next.0 - last.0);
            }
            last = next;
        }
        last.1
    }
}

fn slowdown(pace: f64, usual: f64) -> f64 {
    (pace / usual).clamp(1.0 / PACE_RANGE, PACE_RANGE).powf(PACE_POWER)
}

/// The costs with the least squared relative error over some weighted runs.
fn costs<'a>(runs: impl Iterator<Item = (&'a Observation, f64)>, typical: &[f64]) -> Vec<f64> {
    // The unknowns are what each unit costs above its least, as a share of its typical cost.
    let run = |(run, weight): (&Observation, f64)| {
        let shares =
            run.amounts.iter().zip(typical).map(|(amount, cost)| weight * amount * cost / run.ms);
        (shares.clone().collect(), weight - LEAST_SHARE * shares.sum::<f64>())
    };
    let runs: Vec<(Vec<f64>, f64)> = runs.map(run).collect();
    // The pull of a typical cost weakens with distance, so that a disk's pages can cost far more.
    let mut shares = vec![FARTHEST_SHARE; typical.len()];
    for _ in 0..REFITS {
        let prior = |(unit, share): (usize, &f64)| {
            let weight = TYPICAL_WEIGHT / share.max(1.0);
            let row = (0..typical.len()).map(|other| weight * f64::from(other == unit));
            (row.collect(), weight * (1.0 - LEAST_SHARE))
        };
        let rows: Vec<_> =
            runs.iter().cloned().chain(shares.iter().enumerate().map(prior)).collect();
        shares = solve(&rows).iter().map(|above| LEAST_SHARE + above).collect();
    }
    shares.iter().zip(typical).map(|(share, typical)| share * typical).collect()
}
