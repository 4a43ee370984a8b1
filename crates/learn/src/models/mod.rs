//! Models of whether a row matches, and the choice among them.

mod groups;
mod learner;
mod linear;
mod pool;
mod problem;
mod schedule;
mod trees;
mod tuner;

pub use learner::{Learner, Model, logistic_scores};

/// A row and whether it matched.
pub type Example = (u32, bool);

pub fn sigmoid(log_odds: f64) -> f64 {
    1.0 / (1.0 + (-log_odds).exp())
}

/// Each example is held out of one of this many fits.
const FOLDS: usize = 3;

/// The log loss of one prediction.
fn loss(log_odds: f64, matched: bool) -> f64 {
    let against = if matched { -log_odds } else { log_odds };
    against.max(0.0) + (-against.abs()).exp().ln_1p()
}

/// The log loss of a prediction for each example.
fn total_loss(log_odds: &[f64], examples: &[Example]) -> f64 {
    log_odds.iter().zip(examples).map(|(&log_odds, example)| loss(log_odds, example.1)).sum()
}
