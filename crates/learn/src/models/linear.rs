//! Logistic regression with an L2 penalty, fitted by dual coordinate ascent.
//!
//! That needs no step size, and a pass costs only the non-zero entries.

use std::array::from_fn;

use rand::rngs::StdRng;
use rand::seq::SliceRandom;

use super::problem::{Lanes, Problem};
use super::{FOLDS, sigmoid};
use crate::Poll;
use crate::table::Layout;

const PASSES: usize = 8;

/// The mean of the folds' fits.
pub struct Linear<'a> {
    layout: Layout<'a>,
    weights: Vec<f32>,
    /// Each example's log-odds by the fit that did not see it.
    pub held_out: Vec<f64>,
}

impl<'a> Linear<'a> {
    /// `freedom` is the inverse of the penalty. All folds are fitted in the same passes.
    pub fn fit(problem: &Problem<'a, '_>, freedom: f64, rng: &mut StdRng, poll: Poll) -> Self {
        let Problem { matrix, examples, leeways, squares } = problem;
        // A weight is its leeway times the sum of each example's entry times its dual.
        let mut weights: Vec<[Lanes; 2]> =
            leeways.iter().map(|&leeway| [[0.0; 4], leeway]).collect();
        let mut duals = vec![[0.0; FOLDS]; examples.len()];
        let predict = |weights: &[[Lanes; 2]], example| {
            matrix.row(example).iter().fold([0.0; 4], |sums: Lanes, &(column, value)| {
                let weight = weights[column as usize][0];
                from_fn(|fold| sums[fold] + weight[fold] * value)
            })
        };
        let mut order: Vec<usize> = (0..examples.len()).collect();
        for _ in 0..PASSES {
            order.shuffle(rng);
            for (done, &example) in order.iter().enumerate() {
                if done % 64 == 0 {
                    poll();
                }
                let (log_odds, mut steps) = (predict(&weights, example), [0.0; 4]);
                for fold in (0..FOLDS).filter(|&fold| fold != example % FOLDS) {
                    let (dual, square) =
                        (&mut duals[example][fold], f64::from(squares[example][fold]));
                    let without = f64::from(log_odds[fold]) - *dual * square;
                    let best = freedom * residual(without, freedom * square, examples[example].1);
                    steps[fold] = (best - std::mem::replace(dual, best)) as f32;
                }
                for &(column, value) in matrix.row(example) {
                    let [weight, leeway] = &mut weights[column as usize];
                    *weight = from_fn(|fold| weight[fold] + steps[fold] * value * leeway[fold]);
                }
            }
        }
        Self {
            layout: matrix.layout.clone(),
            held_out: (0..examples.len())
                .map(|example| predict(&weights, example)[example % FOLDS].into())
                .collect(),
            weights: weights.iter().map(|own| own[0].iter().sum::<f32>() / FOLDS as f32).collect(),
        }
    }

    /// Every row's log-odds.
    pub fn predict(&self, poll: Poll) -> Vec<f32> {
        self.layout.multiply(&self.weights, poll)
    }
}

/// The r at which r = label - sigmoid(log_odds + reach * r): an example's error after its own pull.
fn residual(log_odds: f64, reach: f64, matched: bool) -> f64 {
    let sign = if matched { 1.0 } else { -1.0 };
    let start = sign * log_odds;
    // Newton's method on the final margin cannot overshoot when it starts at the sigmoid's bend.
    let mut margin = 0.0_f64.clamp(start, start + reach);
    for _ in 0..20 {
        let error = sigmoid(-margin);
        let step = (start + reach * error - margin) / (1.0 + reach * error * (1.0 - error));
        margin += step;
        if step.abs() < 0.02 {
            break;
        }
    }
    sign * sigmoid(-margin)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_residual_solves_its_equation() {
        for log_odds in [-40.0, -3.0, 0.0, 0.5, 40.0] {
            for reach in [0.0, 0.3, 10.0, 3000.0] {
                for matched in [false, true] {
                    let r = residual(log_odds, reach, matched);
                    assert!(
                        (r - (f64::from(matched) - sigmoid(log_odds + reach * r))).abs() < 1e-3,
                        "{log_odds} {reach} {r}"
                    );
                }
            }
        }
    }
}
