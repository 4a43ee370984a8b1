//! Fits the candidate models, and scores the rows with the one that does best on held-out labels.

use std::fmt;

use rand::rngs::StdRng;

use super::Example;
use super::groups::Groups;
use super::pool::Pool;
use super::schedule::Schedule;
use super::trees::Trees;
use super::tuner::Tuner;
use crate::Poll;
use crate::table::{Column, Prior, Table};

/// With fewer labels of a kind, the held-out losses are too noisy to choose by.
const FEW: usize = 6;
/// A model must lower the loss by this much to replace a simpler one.
const MARGIN: f64 = 2.0;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Model {
    /// The proxy alone, or nothing if there is none.
    Proxy,
    /// How alike the two sides of a join are, which stands in for a proxy.
    Likeness,
    /// The match rate of each of one column's values.
    Groups(String),
    Linear,
    Trees,
    LinearAndTrees,
}

impl Model {
    /// Whether labels made its score.
    pub fn is_learned(&self) -> bool {
        !matches!(self, Self::Proxy | Self::Likeness)
    }

    fn unlearned(table: &Table) -> Self {
        if table.prior == Some(Prior::Likeness) { Self::Likeness } else { Self::Proxy }
    }
}

impl fmt::Display for Model {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Proxy => out.write_str("proxy"),
            Self::Likeness => out.write_str("likeness"),
            Self::Groups(column) => write!(out, "groups of {column}"),
            Self::Linear => out.write_str("linear"),
            Self::Trees => out.write_str("boosted trees"),
            Self::LinearAndTrees => out.write_str("linear and boosted trees"),
        }
    }
}

pub struct Learner<'a> {
    table: &'a Table,
    tuner: Tuner<'a>,
    schedule: Schedule,
    pub model: Model,
}

impl<'a> Learner<'a> {
    pub fn new(table: &'a Table) -> Self {
        Self {
            table,
            tuner: Tuner::new(table),
            schedule: Schedule::new(table.size(), table.rows),
            model: Model::unlearned(table),
        }
    }

    /// Whether so many labels and matches are worth a fit, which the caller then makes.
    pub fn is_due(&mut self, labels: usize, matches: usize) -> bool {
        self.schedule.advance(labels, matches)
    }

    /// A score for every row, higher where a match is likelier, or None if nothing beats the proxy.
    /// A labelled row's score is as good as an unlabelled row's and no better.
    pub fn fit(&mut self, examples: &[Example], rng: &mut StdRng, poll: Poll) -> Option<Vec<f64>> {
        let (table, pool) = (self.table, &Pool::new(self.table, examples, rng, poll));
        if pool.rarer < if table.prior.is_some() { FEW } else { 1 } {
            self.model = Model::unlearned(table);
            return None;
        } else if pool.rarer < FEW {
            self.model = Model::Linear;
            let linear = self.tuner.fit(self.tuner.view(), pool, rng, poll);
            return Some(pool.scores(linear.predict(poll), &linear.held_out));
        }
        let linear = self.tuner.improve(pool, rng, poll);
        let (columns, examples) = (&table.columns, &pool.examples[..]);
        let bins_of = |column: &Column| {
            poll();
            column.bins_of(&pool.picks)
        };
        let bins: Vec<Vec<u8>> = columns.iter().map(bins_of).collect();
        let trees = (!columns.is_empty()).then(|| Trees::fit(columns, &bins, examples, poll));
        let groups = columns
            .iter()
            .zip(&bins)
            .map(|(column, bins)| Groups::fit(column, bins, examples))
            .min_by(|a, b| a.loss.total_cmp(&b.loss));
        let prior = table.prior.map(|_| self.tuner.fit(table.prior_view(), pool, rng, poll));

        let mut candidates = vec![(pool.loss(&linear.held_out), Model::Linear)];
        let both = trees.as_ref().map(|trees| mean(&linear.held_out, &trees.held_out));
        if let (Some(trees), Some(both)) = (&trees, &both) {
            candidates.push((pool.loss(&trees.held_out) + MARGIN, Model::Trees));
            candidates.push((pool.loss(both), Model::LinearAndTrees));
        }
        // The best of many columns flatters itself.
        let luck = (columns.len() as f64).ln();
        candidates.extend(groups.as_ref().map(|groups| {
            (groups.loss + luck - MARGIN, Model::Groups(groups.column.name.clone()))
        }));
        candidates
            .extend(prior.map(|fit| (pool.loss(&fit.held_out) - MARGIN, Model::unlearned(table))));
        self.model = candidates.into_iter().min_by(|a, b| a.0.total_cmp(&b.0))?.1;

        match self.model {
            Model::Proxy | Model::Likeness => None,
            Model::Groups(_) => groups.map(|groups| groups.predict()),
            Model::Linear => Some(pool.scores(linear.predict(poll), &linear.held_out)),
            Model::Trees => {
                trees.map(|fit| pool.scores(fit.predict(table.rows, poll), &fit.held_out))
            }
            Model::LinearAndTrees => {
                let mut sums = trees?.predict(table.rows, poll);
                sums.iter_mut().zip(linear.predict(poll)).for_each(|(a, b)| *a = (*a + b) / 2.0);
                Some(pool.scores(sums, &both?))
            }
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
    let pool = Pool::new(table, examples, rng, poll);
    let tuner = Tuner::new(table);
    let fit = tuner.fit(tuner.view(), &pool, rng, poll);
    pool.scores(fit.predict(poll), &fit.held_out)
}

fn mean(a: &[f64], b: &[f64]) -> Vec<f64> {
    a.iter().zip(b).map(|(a, b)| (a + b) / 2.0).collect()
}
