//! The distribution of a plan's time, and where its variance comes from (section 5).

use std::collections::BTreeMap;

use statrs::distribution::{ContinuousCDF, LogNormal};

use crate::{Calibration, Count, Unit};

/// Some of one node's work.
#[derive(Clone, Debug)]
pub struct Term {
    pub node: usize,
    pub unit: Unit,
    pub amount: Count,
}

/// The paper's mean and variance. The law is log-normal, not normal, since errors multiply and no
/// time is negative.
#[derive(Clone, Debug)]
pub struct Prediction {
    pub mean: f64,
    pub deviation: f64,
    /// The shares of the variance from the rows, the units and the model.
    pub causes: [f64; 3],
    /// Each one's mean time and its share of the variance, largest share first.
    pub nodes: Vec<(usize, f64, f64)>,
    pub units: Vec<(Unit, f64, f64)>,
    law: LogNormal,
}

impl Prediction {
    pub fn new(terms: &[Term], calibration: &Calibration) -> Self {
        let cost = |term: &Term| calibration.units[term.unit as usize];
        let mut amounts = vec![Count::default(); Unit::ALL.len()];
        terms.iter().for_each(|term| {
            amounts[term.unit as usize] = &amounts[term.unit as usize] + &term.amount
        });
        let parts: Vec<(f64, &Count)> =
            calibration.units.iter().map(|unit| unit.mean).zip(&amounts).collect();
        let total = Count::linear(parts.iter().map(|part| part.0 * part.1.mean).sum(), &parts);
        let (mean, model) = (total.mean.max(1e-6), calibration.model_error.powi(2).exp_m1());

        // Each term's covariance with the total, by cause. The model's error scales the whole.
        let (mut causes, mut nodes, mut units) = ([0.0; 3], BTreeMap::new(), BTreeMap::new());
        for term in terms {
            let (own, all, time) =
                (&term.amount, &amounts[term.unit as usize], cost(term).mean * term.amount.mean);
            let by_rows = cost(term).mean * own.covariance(&total);
            let by_unit =
                cost(term).deviation.powi(2) * (own.mean * all.mean + own.covariance(all));
            let parts = [by_rows, by_unit, model * (time * mean + by_rows + by_unit)];
            causes.iter_mut().zip(parts).for_each(|(sum, part)| *sum += part);
            for sums in [
                nodes.entry(term.node).or_insert((0.0, 0.0)),
                units.entry(term.unit).or_insert((0.0, 0.0)),
            ] {
                *sums = (sums.0 + time, sums.1 + parts.iter().sum::<f64>());
            }
        }
        let variance = causes.iter().sum::<f64>().max(1e-12 * mean * mean);
        let spread = (variance / (mean * mean)).ln_1p();
        Self {
            mean,
            deviation: variance.sqrt(),
            causes: causes.map(|cause| cause / variance),
            nodes: ranked(nodes, variance),
            units: ranked(units, variance),
            law: LogNormal::new(mean.ln() - spread / 2.0, spread.sqrt())
                .expect("the mean and the variance are positive"),
        }
    }

    pub fn quantile(&self, share: f64) -> f64 {
        self.law.inverse_cdf(share)
    }

    /// The probability of a time no longer than this.
    pub fn share_below(&self, ms: f64) -> f64 {
        self.law.cdf(ms)
    }
}

fn ranked<T>(sums: BTreeMap<T, (f64, f64)>, variance: f64) -> Vec<(T, f64, f64)> {
    let mut all: Vec<_> =
        sums.into_iter().map(|(key, sums)| (key, sums.0, sums.1 / variance)).collect();
    all.sort_by(|a, b| b.2.total_cmp(&a.2));
    all
}
