//! The labelled rows that the models are fitted to. Only their features are held in memory.

use rand::rngs::StdRng;
use rand::seq::SliceRandom;

use super::{Example, total_loss};
use crate::Poll;
use crate::table::{Picks, Table};

/// More labels would cost time and memory, and teach little.
const MAX_EXAMPLES: usize = 30_000;

pub struct Pool {
    /// They go to the folds in turn. So they are shuffled, and then sorted by label to give each fold
    /// its share of both.
    pub examples: Vec<Example>,
    pub picks: Picks,
    /// How many have the rarer label.
    pub rarer: usize,
}

impl Pool {
    /// If there are too many labels, it leaves out those of the commoner kind first.
    pub fn new(table: &Table, all: &[Example], rng: &mut StdRng, poll: Poll) -> Self {
        let mut examples = all.to_vec();
        examples.shuffle(rng);
        let mut seen = [0_usize; 2];
        let turn = |example: Example| {
            seen[usize::from(example.1)] += 1;
            (seen[usize::from(example.1)], example)
        };
        let mut turns: Vec<(usize, Example)> = examples.into_iter().map(turn).collect();
        turns.retain(|turn| turn.0 <= MAX_EXAMPLES);
        turns.sort_by_key(|turn| turn.0);
        let mut examples: Vec<Example> =
            turns.iter().take(MAX_EXAMPLES).map(|turn| turn.1).collect();
        let rows: Vec<u32> = examples.iter().map(|example| example.0).collect();
        examples.truncate(table.fitting(&rows, poll));

        examples.sort_by_key(|example| example.1);
        let others = examples.partition_point(|example| !example.1);
        let picks = Picks::new(examples.iter().map(|example| example.0));
        Self { rarer: others.min(examples.len() - others), examples, picks }
    }

    /// The loss of a log-odds for each example.
    pub fn loss(&self, log_odds: &[f64]) -> f64 {
        total_loss(log_odds, &self.examples)
    }

    /// Every row's log-odds, with the examples' own from fits that did not see them.
    pub fn scores(&self, predicted: Vec<f32>, held_out: &[f64]) -> Vec<f64> {
        let mut scores: Vec<f64> = predicted.into_iter().map(f64::from).collect();
        for (example, &log_odds) in self.examples.iter().zip(held_out) {
            scores[example.0 as usize] = log_odds;
        }
        scores
    }
}
