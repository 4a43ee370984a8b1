//! The match rate of each of a column's bins.

use super::{Example, FOLDS, loss};
use crate::table::{BINS, Column};

pub struct Groups<'a> {
    pub column: &'a Column,
    log_odds: [f64; BINS],
    /// On held-out labels.
    pub loss: f64,
}

impl<'a> Groups<'a> {
    /// `bins` has each example's.
    pub fn fit(column: &'a Column, bins: &[u8], examples: &[Example]) -> Self {
        // By bin, fold and label.
        let mut counts = [[[0.0; 2]; FOLDS]; BINS];
        let mut overall = [0.0; 2];
        for (place, (&bin, &(_, matched))) in bins.iter().zip(examples).enumerate() {
            counts[usize::from(bin)][place % FOLDS][usize::from(matched)] += 1.0;
            // Each bin is shrunk towards the overall rate, by the weight of one label.
            overall[usize::from(matched)] += 1.0 / examples.len() as f64;
        }
        let log_odds = |folds: &[[f64; 2]; FOLDS], without: [f64; 2]| {
            let count = |label: usize| {
                folds.iter().map(|fold| fold[label]).sum::<f64>() - without[label] + overall[label]
            };
            (count(1) / count(0)).ln()
        };
        let losses = counts.iter().flat_map(|folds| {
            folds.iter().map(|&fold| {
                fold[0] * loss(log_odds(folds, fold), false)
                    + fold[1] * loss(log_odds(folds, fold), true)
            })
        });
        Self {
            column,
            loss: losses.sum(),
            log_odds: counts.each_ref().map(|folds| log_odds(folds, [0.0; 2])),
        }
    }

    pub fn predict(&self) -> Vec<f64> {
        self.column.bins().iter().map(|&bin| self.log_odds[usize::from(bin)]).collect()
    }
}
