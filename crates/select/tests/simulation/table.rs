//! Tables whose true answers are known, and runs on them.

use approx_learn::{Builder, Kind, Value};
use approx_select::{Arguments, Oracle, Population, Report, Request, Shortfall, select};
use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};

pub struct Table {
    pub population: Population,
    pub truth: Vec<bool>,
}

pub struct Outcome {
    pub precision: f64,
    pub recall: f64,
    pub report: Report,
}

struct Truth<'a> {
    table: &'a Table,
    asked: Vec<bool>,
    calls: u64,
}

impl Oracle for Truth<'_> {
    fn evaluate(&mut self, row: u32, _: Option<usize>) -> bool {
        let first = self.table.population.first_twin[row as usize] as usize;
        assert!(!std::mem::replace(&mut self.asked[first], true), "paid twice for one answer");
        self.calls += 1;
        self.table.truth[row as usize]
    }
}

pub fn request(
    precision: Option<f64>,
    recall: Option<f64>,
    confidence: f64,
    budget: Option<i64>,
    method: &str,
) -> Request {
    let (confidence, method) = (Some(confidence), Some(method.to_owned()));
    Request::new(&Arguments {
        min_precision: precision,
        min_recall: recall,
        confidence,
        budget,
        method,
    })
    .unwrap()
}

impl Table {
    /// Scores fall from 1 to 0 along the rows.
    pub fn ranked(rows: usize, is_match: impl FnMut(usize) -> bool) -> Self {
        let scores = (0..rows).map(|row| 1.0 - row as f64 / rows as f64).collect();
        Self { population: Population::distinct(scores), truth: (0..rows).map(is_match).collect() }
    }

    /// Each row matches with the probability that is its score: a uniform draw to the given power.
    pub fn calibrated(rows: usize, power: i32) -> Self {
        let mut rng = StdRng::seed_from_u64(99);
        let scores: Vec<f64> = (0..rows).map(|_| rng.random::<f64>().powi(power)).collect();
        let truth = scores.iter().map(|&score| rng.random_bool(score)).collect();
        Self { population: Population::distinct(scores), truth }
    }

    /// Each row as many times as `copies` says, all sharing their arguments.
    pub fn repeated(&self, copies: impl Fn(usize) -> usize) -> Self {
        let mut table = Self { population: Population::default(), truth: Vec::new() };
        let mut sources = Vec::new();
        for (row, &matched) in self.truth.iter().enumerate() {
            let (first, end) = (table.truth.len() as u32, table.truth.len() + copies(row));
            table.truth.resize(end, matched);
            table.population.scores.resize(end, self.population.scores[row]);
            table.population.first_twin.resize(end, first);
            sources.resize(end, row);
        }
        if let Some(features) = &self.population.features {
            let mut builder = Builder::new(
                features.columns.iter().map(|column| (column.name.clone(), Kind::Number)),
            );
            for (index, column) in features.columns.iter().enumerate() {
                sources
                    .iter()
                    .for_each(|&row| builder.push(index, Value::Number(column.bins[row].into())));
            }
            table.population.features = Some(builder.finish(&table.population.scores, &mut || ()));
        }
        table
    }

    /// Runs once, and checks all that must hold on every run.
    pub fn run(&self, request: &Request, seed: u64) -> Result<Outcome, Shortfall> {
        let Population { first_twin, known, .. } = &self.population;
        let mut oracle = Truth { table: self, asked: vec![false; self.truth.len()], calls: 0 };
        known.iter().for_each(|&(row, _)| oracle.asked[first_twin[row as usize] as usize] = true);
        let selection = select(request, &self.population, &mut oracle, seed);
        assert!(oracle.calls <= request.budget.unwrap_or(u64::MAX), "over budget");
        let selection = selection?;
        let (mut returned, mut right, mut matches) = (0, 0, 0);
        for (row, (&kept, &matched)) in selection.returned.iter().zip(&self.truth).enumerate() {
            assert!(
                kept == matched || !oracle.asked[first_twin[row] as usize],
                "ignored an answer"
            );
            returned += u64::from(kept);
            right += u64::from(kept && matched);
            matches += u64::from(matched);
        }
        let report = selection.report;
        assert_eq!((report.calls, report.rows_returned), (oracle.calls, returned));
        assert!(report.proven_precision >= request.goal.precision().unwrap_or(0.0));
        assert!(report.proven_recall >= request.goal.recall().unwrap_or(0.0));
        let share = |of: u64| if of == 0 { 1.0 } else { right as f64 / of as f64 };
        Ok(Outcome { precision: share(returned), recall: share(matches), report })
    }

    pub fn runs(&self, request: &Request, runs: u64) -> Vec<Outcome> {
        (0..runs).map(|seed| self.run(request, seed).unwrap()).collect()
    }

    pub fn mean(&self, request: &Request, figure: fn(&Outcome) -> f64) -> f64 {
        self.runs(request, 20).iter().map(figure).sum::<f64>() / 20.0
    }
}
