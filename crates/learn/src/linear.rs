//! Logistic regression with an L2 penalty, fitted by dual coordinate ascent.
//!
//! That needs no step size, and a pass costs only the non-zero entries.

use rand::rngs::StdRng;
use rand::seq::SliceRandom;

use crate::table::Block;
use crate::{Example, FOLDS, Poll, sigmoid};

const PASSES: usize = 8;
/// The value of the constant column, whose weight is the intercept.
const CONSTANT: f32 = 0.7;

/// The examples' rows of the matrix, copied out so that they are read in order.
pub struct Matrix<'a> {
    blocks: &'a [Block],
    examples: &'a [Example],
    starts: Vec<usize>,
    entries: Vec<(u32, f32)>,
}

/// The mean of the folds' fits.
pub struct Linear<'a> {
    blocks: &'a [Block],
    weights: Vec<f32>,
    /// Each example's log-odds by the fit that did not see it.
    pub held_out: Vec<f64>,
}

#[inline]
fn each(blocks: &[Block], row: usize, mut visit: impl FnMut(usize, f32)) {
    visit(0, CONSTANT);
    let mut offset = 1;
    for block in blocks {
        block.each(row, |column, value| visit(offset + column, value));
        offset += block.width();
    }
}

impl<'a> Matrix<'a> {
    pub fn new(blocks: &'a [Block], examples: &'a [Example], poll: Poll) -> Self {
        let (mut starts, mut entries) = (vec![0], Vec::new());
        for &(row, _) in examples {
            poll();
            each(blocks, row as usize, |column, value| entries.push((column as u32, value)));
            starts.push(entries.len());
        }
        Self { blocks, examples, starts, entries }
    }

    /// `freedom` is the inverse of the penalty. All folds are fitted in the same passes.
    pub fn fit(&self, freedom: f64, rng: &mut StdRng, poll: Poll) -> Linear<'a> {
        let width = 1 + self.blocks.iter().map(Block::width).sum::<usize>();
        let mut weights = vec![[0.0_f32; FOLDS]; width];
        // The weights are the sum of each example's entries times its dual.
        let mut duals = vec![[0.0; FOLDS]; self.examples.len()];
        let entries =
            |example: usize| &self.entries[self.starts[example]..self.starts[example + 1]];
        let predict = |weights: &[[f32; FOLDS]], example| {
            entries(example).iter().fold(([0.0; FOLDS], 0.0), |(sums, square), &(column, value)| {
                (
                    std::array::from_fn(|fold| sums[fold] + weights[column as usize][fold] * value),
                    square + value * value,
                )
            })
        };
        let mut order: Vec<usize> = (0..self.examples.len()).collect();
        for _ in 0..PASSES {
            order.shuffle(rng);
            for &example in &order {
                poll();
                let (log_odds, square) = predict(&weights, example);
                let steps: [f32; FOLDS] = std::array::from_fn(|fold| {
                    if fold == example % FOLDS {
                        return 0.0;
                    }
                    let (dual, square) = (&mut duals[example][fold], f64::from(square));
                    let without = f64::from(log_odds[fold]) - *dual * square;
                    let best =
                        freedom * residual(without, freedom * square, self.examples[example].1);
                    (best - std::mem::replace(dual, best)) as f32
                });
                for &(column, value) in entries(example) {
                    weights[column as usize]
                        .iter_mut()
                        .zip(steps)
                        .for_each(|(weight, step)| *weight += step * value);
                }
            }
        }
        Linear {
            blocks: self.blocks,
            held_out: (0..self.examples.len())
                .map(|example| predict(&weights, example).0[example % FOLDS].into())
                .collect(),
            weights: weights.iter().map(|folds| folds.iter().sum::<f32>() / FOLDS as f32).collect(),
        }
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

impl Linear<'_> {
    pub fn predict(&self, rows: usize, poll: Poll) -> Vec<f64> {
        let log_odds = |row| {
            poll();
            let mut sum = 0.0;
            each(self.blocks, row, |column, value| sum += self.weights[column] * value);
            f64::from(sum)
        };
        (0..rows).map(log_odds).collect()
    }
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
