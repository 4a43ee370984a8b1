//! Makes a table from the rows' values.

mod arrays;
mod builder;
mod categories;
mod comparisons;
mod counterparts;
mod distinct;
mod feature;
mod numbers;
mod pairs;
mod text;
mod tokens;

pub use builder::{Builder, Value};
pub use feature::Kind;
