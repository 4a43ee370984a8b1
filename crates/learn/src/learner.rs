//! Fits the candidate models, and scores the rows with the one that does best on held-out labels.

use std::fmt;

use rand::rngs::StdRng;
use rand::seq::SliceRandom;

use crate::linear::Matrix;
use crate::table::{BINS, Column, Table};
use crate::trees::Trees;
use crate::{Example, FOLDS, Poll, loss};

/// The linear model's freedom starts here, and moves by this factor when that fits better.
const FIRST_FREEDOM: f64 = 4.0;
const FREEDOM_STEP: f64 = 2.5;
const FREEDOMS: std::ops::RangeInclusive<f64> = 0.2..=200.0;
/// With fewer labels of a kind, the held-out losses are too noisy to choose by.
const FEW: usize = 6;
/// A model must lower the loss by this much to replace a simpler one.
const MARGIN: f64 = 2.0;
/// More labels would cost time and memory, and teach little.
const MAX_EXAMPLES: usize = 30_000;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Model {
    /// The proxy alone, or nothing if there is none.
    Proxy,
    /// The match rate of each of one column's values.
    Groups(String),
    Linear,
    Trees,
    LinearAndTrees,
}

impl fmt::Display for Model {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Proxy => out.write_str("proxy"),
            Self::Groups(column) => write!(out, "groups of {column}"),
            Self::Linear => out.write_str("linear"),
            Self::Trees => out.write_str("boosted trees"),
            Self::LinearAndTrees => out.write_str("linear and boosted trees"),
        }
    }
}

pub struct Learner<'a> {
    table: &'a Table,
    freedom: f64,
    /// The factor by which the next fit tries another freedom.
    step: f64,
    pub model: Model,
}

impl<'a> Learner<'a> {
    pub fn new(table: &'a Table) -> Self {
        Self { table, freedom: FIRST_FREEDOM, step: FREEDOM_STEP, model: Model::Proxy }
    }

    /// A score for every row, higher where a match is likelier, or None if nothing beats the proxy.
    /// A labelled row's score is as good as an unlabelled row's and no better.
    pub fn fit(&mut self, examples: &[Example], rng: &mut StdRng, poll: Poll) -> Option<Vec<f64>> {
        let table = self.table;
        let examples = &arranged(examples, rng)[..];
        let matches = examples.iter().filter(|example| example.1).count();
        let rarer = matches.min(examples.len() - matches);
        if rarer < if table.proxy_blocks > 0 { FEW } else { 1 } {
            return None;
        }
        let total = |held_out: &[f64]| {
            held_out
                .iter()
                .zip(examples)
                .map(|(&log_odds, example)| loss(log_odds, example.1))
                .sum::<f64>()
        };
        let matrix = Matrix::new(&table.blocks, examples, poll);
        let mut linear = matrix.fit(self.freedom, rng, poll);
        if rarer < FEW {
            self.model = Model::Linear;
            return Some(scores(linear.predict(table.rows, poll), &linear.held_out, examples));
        }
        let other = self.freedom * self.step;
        match FREEDOMS.contains(&other).then(|| matrix.fit(other, rng, poll)) {
            Some(fit) if total(&fit.held_out) < total(&linear.held_out) => {
                (linear, self.freedom) = (fit, other)
            }
            _ => self.step = 1.0 / self.step,
        }
        let trees = (!table.columns.is_empty()).then(|| Trees::fit(&table.columns, examples, poll));
        let groups = table
            .columns
            .iter()
            .map(|column| Groups::fit(column, examples))
            .min_by(|a, b| a.loss.total_cmp(&b.loss));
        let proxy = (table.proxy_blocks > 0).then(|| {
            Matrix::new(&table.blocks[..table.proxy_blocks], examples, poll).fit(
                self.freedom,
                rng,
                poll,
            )
        });

        let mut candidates = vec![(total(&linear.held_out), Model::Linear)];
        if let Some(trees) = &trees {
            candidates.push((total(&trees.held_out) + MARGIN, Model::Trees));
            candidates
                .push((total(&mean(&linear.held_out, &trees.held_out)), Model::LinearAndTrees));
        }
        // The best of many columns flatters itself.
        let luck = (table.columns.len() as f64).ln();
        candidates.extend(groups.as_ref().map(|groups| {
            (groups.loss + luck - MARGIN, Model::Groups(groups.column.name.clone()))
        }));
        candidates.extend(proxy.map(|proxy| (total(&proxy.held_out) - MARGIN, Model::Proxy)));
        self.model = candidates.into_iter().min_by(|a, b| a.0.total_cmp(&b.0))?.1;

        let of_linear =
            |poll: Poll| scores(linear.predict(table.rows, poll), &linear.held_out, examples);
        let of_trees = |poll: Poll| {
            trees
                .as_ref()
                .map(|trees| scores(trees.predict(table.rows, poll), &trees.held_out, examples))
        };
        match self.model {
            Model::Proxy => None,
            Model::Groups(_) => groups.map(|groups| {
                groups.column.bins.iter().map(|&bin| groups.log_odds[usize::from(bin)]).collect()
            }),
            Model::Linear => Some(of_linear(poll)),
            Model::Trees => of_trees(poll),
            Model::LinearAndTrees => of_trees(poll).map(|trees| mean(&trees, &of_linear(poll))),
        }
    }
}

/// Every row's log-odds by logistic regression alone, held out for the examples.
pub fn logistic_scores(
    table: &Table,
    examples: &[Example],
    rng: &mut StdRng,
    poll: Poll,
) -> Vec<f64> {
    let examples = &arranged(examples, rng);
    let fit = Matrix::new(&table.blocks, examples, poll).fit(FIRST_FREEDOM, rng, poll);
    scores(fit.predict(table.rows, poll), &fit.held_out, examples)
}

/// Examples go to the folds in turn. They are shuffled, and then sorted by label to give each fold
/// its share of both.
fn arranged(examples: &[Example], rng: &mut StdRng) -> Vec<Example> {
    let mut kept = examples.to_vec();
    kept.shuffle(rng);
    kept.truncate(MAX_EXAMPLES);
    kept.sort_by_key(|example| example.1);
    kept
}

fn scores(mut predicted: Vec<f64>, held_out: &[f64], examples: &[Example]) -> Vec<f64> {
    examples
        .iter()
        .zip(held_out)
        .for_each(|(example, &log_odds)| predicted[example.0 as usize] = log_odds);
    predicted
}

fn mean(a: &[f64], b: &[f64]) -> Vec<f64> {
    a.iter().zip(b).map(|(a, b)| (a + b) / 2.0).collect()
}

/// The match rate of each of a column's bins.
struct Groups<'a> {
    column: &'a Column,
    log_odds: [f64; BINS],
    /// On held-out labels.
    loss: f64,
}

impl<'a> Groups<'a> {
    fn fit(column: &'a Column, examples: &[Example]) -> Self {
        // By bin, fold and label.
        let mut counts = [[[0.0; 2]; FOLDS]; BINS];
        let mut overall = [0.0; 2];
        for (place, &(row, matched)) in examples.iter().enumerate() {
            counts[usize::from(column.bins[row as usize])][place % FOLDS][usize::from(matched)] +=
                1.0;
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
}
