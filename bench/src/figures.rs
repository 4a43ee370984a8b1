//! Mean results of one system on one set.

use serde::Deserialize;

#[derive(Clone, Copy, Debug, Default, Deserialize)]
pub struct Figures {
    pub runs: u32,
    pub calls: f64,
    pub precision: f64,
    pub recall: f64,
    /// The runs that fell short of a target.
    pub misses: u32,
}

impl Figures {
    /// A figure, with the share of misses in brackets.
    pub fn cell(&self, figure: f64, decimals: usize) -> String {
        format!(
            "{figure:.decimals$} ({:.0}%)",
            100.0 * f64::from(self.misses) / f64::from(self.runs)
        )
    }
}

/// The middle one of an odd number of values.
pub fn median(mut values: Vec<f64>) -> f64 {
    values.sort_by(f64::total_cmp);
    values[values.len() / 2]
}
