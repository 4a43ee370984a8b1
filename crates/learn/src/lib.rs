//! Learns which rows are likely to match, from their features and the labels paid for so far.
//!
//! A [`Builder`] takes the rows' values and makes a [`Table`]. A [`Learner`] fits several kinds of
//! model to it, and scores every row with the one that best predicts labels it was not trained on.
//! Nothing here bears on a guarantee.

#![forbid(unsafe_code)]

mod arrays;
mod builder;
mod categories;
mod float;
mod grams;
mod learner;
mod linear;
mod numbers;
mod table;
mod text;
mod trees;
mod vectors;

pub use builder::{Builder, Kind, Value};
pub use float::print_float;
pub use learner::{Learner, Model, logistic_scores};
pub use table::{Column, Table};

/// A row and whether it matched.
pub type Example = (u32, bool);

/// Called often during long work. It may unwind to cancel that work.
pub type Poll<'a> = &'a mut dyn FnMut();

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
