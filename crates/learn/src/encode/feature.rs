//! A feature's values, as they were read.

use super::distinct::Distinct;
use crate::store::Series;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Number,
    /// A number of days from a Saturday, 1 January, at midnight. Its cycles are features too.
    Time,
    /// Text that is only compared for equality.
    Category,
    Text,
    Vector,
}

pub enum Values {
    /// NaN is NULL.
    Numbers(Series<f64>),
    Strings(Distinct<u8>),
    Vectors(Distinct<f32>),
}

pub struct Feature {
    pub name: String,
    pub kind: Kind,
    /// The side of a join that it comes from, if it reads only one.
    pub side: Option<usize>,
    pub values: Values,
}
