//! Tables whose true answers are known, and runs on them.

use approx_learn::{Builder, Kind, Value};
use approx_select::{
    Arguments, Duplicates, Oracle, Population, Report, Request, Shortfall, select,
};
use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};
use statrs::distribution::{ContinuousCDF, Normal};

#[derive(Default)]
pub struct Table {
    pub population: Population,
    pub truth: Vec<bool>,
    /// The rows that the oracle takes at once, if more than one.
    pub batch_size: Option<usize>,
}

pub struct Outcome {
    pub precision: f64,
    pub recall: f64,
    pub report: Report,
    /// The times that the oracle was waited for.
    pub batches: usize,
    pub is_unfinished: bool,
}

struct Truth<'a> {
    table: &'a Table,
    asked: Vec<bool>,
    calls: u64,
    batches: usize,
}

impl Truth<'_> {
    fn note(&mut self, row: u32) {
        self.table.population.duplicates.of(row).for_each(|row| self.asked[row as usize] = true);
    }
}

impl Oracle for Truth<'_> {
    fn evaluate(&mut self, rows: &[u32], _: Option<usize>, answers: &mut Vec<bool>) {
        assert!(rows.is_sorted());
        for &row in rows {
            assert!(!self.asked[row as usize], "paid twice for one answer");
            self.note(row);
            answers.push(self.table.truth[row as usize]);
        }
        self.calls += rows.len() as u64;
        self.batches += rows.len().div_ceil(self.batch_size());
    }

    fn batch_size(&self) -> usize {
        self.table.batch_size.unwrap_or(1)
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
        let truth = (0..rows).map(is_match).collect();
        Self { population: Population::distinct(scores), truth, batch_size: None }
    }

    /// Each row matches with the probability that is its score: a uniform draw to the given power.
    pub fn calibrated(rows: usize, power: i32) -> Self {
        let mut rng = StdRng::seed_from_u64(99);
        let scores: Vec<f64> = (0..rows).map(|_| rng.random::<f64>().powi(power)).collect();
        let truth = scores.iter().map(|&score| rng.random_bool(score)).collect();
        Self { population: Population::distinct(scores), truth, batch_size: None }
    }

    /// Normal scores, whose mean is so many standard deviations higher for the first rows, which match.
    pub fn separated(rows: usize, matches: usize, deviations: f64) -> Self {
        let (mut rng, normal) = (StdRng::seed_from_u64(98), Normal::standard());
        let mut table = Self::ranked(rows, |row| row < matches);
        for (score, &matched) in table.population.scores.iter_mut().zip(&table.truth) {
            *score = normal.inverse_cdf(rng.random()) + deviations * f64::from(matched);
        }
        table
    }

    /// Each row as many times as `copies` says, all sharing their arguments.
    pub fn repeated(&self, copies: impl Fn(usize) -> usize) -> Self {
        let (mut table, mut sources, mut firsts) = (Self::default(), Vec::new(), Vec::new());
        for (row, &matched) in self.truth.iter().enumerate() {
            let (first, end) = (table.truth.len() as u32, table.truth.len() + copies(row));
            table.truth.resize(end, matched);
            table.population.scores.resize(end, self.population.scores[row]);
            firsts.resize(end, first);
            sources.resize(end, row);
        }
        table.population.duplicates = Duplicates::new(firsts);
        if let Some(features) = &self.population.features {
            let mut builder = Builder::new(
                features.columns.iter().map(|column| (column.name.clone(), Kind::Number)),
            );
            for (index, column) in features.columns.iter().enumerate() {
                let bins = column.bins();
                sources
                    .iter()
                    .for_each(|&row| builder.push(index, Value::Number(bins[row].into())));
            }
            table.population.features = Some(builder.finish(&table.population.scores, &mut || ()));
        }
        table
    }

    /// Runs once, and checks all that must hold on every run.
    pub fn run(&self, request: &Request, seed: u64) -> Result<Outcome, Shortfall> {
        let asked = vec![false; self.truth.len()];
        let mut oracle = Truth { table: self, asked, calls: 0, batches: 0 };
        self.population.known.iter().for_each(|&(row, _)| oracle.note(row));
        let selection = select(request, &self.population, &mut oracle, seed);
        assert!(oracle.calls <= request.budget.unwrap_or(u64::MAX), "over budget");
        let selection = selection?;
        let (mut returned, mut right, mut matches) = (0, 0, 0);
        for (row, (&kept, &matched)) in selection.returned.iter().zip(&self.truth).enumerate() {
            assert!(kept == matched || !oracle.asked[row], "ignored an answer");
            returned += u64::from(kept);
            right += u64::from(kept && matched);
            matches += u64::from(matched);
        }
        let report = selection.report;
        assert_eq!((report.calls, report.rows_returned), (oracle.calls, returned));
        assert!(report.proven_precision >= request.goal.precision().unwrap_or(0.0));
        let is_unfinished = selection.unfinished.is_some();
        match self.population.limit.filter(|_| is_unfinished) {
            Some(limit) => assert!(right == returned && right >= limit.rows),
            None => assert!(report.proven_recall >= request.goal.recall().unwrap_or(0.0)),
        }
        let share = |of: u64| if of == 0 { 1.0 } else { right as f64 / of as f64 };
        let (precision, recall) = (share(returned), share(matches));
        Ok(Outcome { precision, recall, report, batches: oracle.batches, is_unfinished })
    }

    pub fn runs(&self, request: &Request, runs: u64) -> Vec<Outcome> {
        (0..runs).map(|seed| self.run(request, seed).unwrap()).collect()
    }

    pub fn mean(&self, request: &Request, figure: fn(&Outcome) -> f64) -> f64 {
        self.runs(request, 20).iter().map(figure).sum::<f64>() / 20.0
    }
}
