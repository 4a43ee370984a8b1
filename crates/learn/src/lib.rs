//! Learns which rows are likely to match, from their features and the labels paid for so far.
//!
//! A [`Builder`] takes the rows' values and makes a [`Table`]. A [`Learner`] fits several kinds of
//! model to it, and scores every row with the one that best predicts labels it was not trained on.
//! Nothing here bears on a guarantee.
//!
//! Each module uses only those before it:
//!
//! - `store` keeps long arrays, in memory up to a limit and then in [`Storage`].
//! - `table` holds the encoded features. It reads a few rows for training, or passes over them all.
//! - `encode` makes a table from values. Neither it nor `table` knows of labels.
//! - `models` fits a table's labelled rows to two classes.

#![forbid(unsafe_code)]

mod encode;
mod float;
mod models;
mod store;
mod table;

pub use encode::{Builder, Kind, Value};
pub use float::print_float;
pub use models::{Example, Learner, Model, logistic_scores, sigmoid};
pub use store::{File, Storage};
pub use table::{Column, Table};

/// Called often during long work. It may unwind to cancel that work.
pub type Poll<'a> = &'a mut dyn FnMut();
