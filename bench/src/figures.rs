//! Mean results of one system on one set, as `peers.csv` holds them.

use std::path::Path;

use anyhow::{Context, Result};
use serde::Deserialize;

/// The target and confidence that the peers were measured at.
pub const TARGET: f64 = 0.9;
pub const CONFIDENCE: f64 = 0.95;

#[derive(Clone, Copy, Debug, PartialEq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Query {
    Joint,
    Precision,
    Recall,
}

#[derive(Clone, Debug, Deserialize)]
pub struct Figures {
    pub set: String,
    pub query: Query,
    pub system: String,
    pub budget: Option<i64>,
    pub runs: u32,
    pub calls: f64,
    pub precision: f64,
    pub recall: f64,
    pub misses: u32,
}

impl Figures {
    pub fn find<'a>(all: &'a [Self], set: &str, query: Query, system: &str) -> Option<&'a Self> {
        all.iter().find(|figures| {
            figures.set == set && figures.query == query && figures.system == system
        })
    }
}

pub fn read_peers(path: &Path) -> Result<Vec<Figures>> {
    let read = || csv::Reader::from_path(path)?.deserialize().collect::<Result<_, _>>();
    read().with_context(|| format!("could not read {}", path.display()))
}
