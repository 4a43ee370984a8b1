//! A query's running time as a distribution, after Wu, Wu, Hacıgümüş and Naughton, "Uncertainty Aware
//! Query Execution Time Prediction" (2014).
//!
//! Rows are [`Count`]s, estimated from [`Tuples`] of samples. [`Work`] turns an operator's rows into
//! amounts of each [`Unit`], and a [`Calibration`] turns those into a [`Prediction`].

#![forbid(unsafe_code)]

mod access;
mod calibration;
mod count;
mod distinct;
mod fit;
mod least_squares;
mod pace;
mod prediction;
mod tuples;
mod unit;
mod work;

pub use access::{Access, Storage};
pub use calibration::{Calibration, Observation, Spread};
pub use count::{Count, Source};
pub use distinct::{Frequencies, distinct_among};
pub use pace::pace;
pub use prediction::{Prediction, Term};
pub use tuples::{Lane, Tuples};
pub use unit::Unit;
pub use work::{Price, Width, Work};
