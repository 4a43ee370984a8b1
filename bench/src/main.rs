//! Runs the data sets that `peers.csv` names through SQL, and prints the results beside the peers'.
//!
//! Usage: `approx-bench DATA RUNS`, with `PGHOST` naming a throwaway cluster's socket directory.

mod figures;
mod measure;
mod tables;

use std::path::Path;

use anyhow::{Context, Result, bail};

use figures::{Figures, Query};
use measure::Session;

fn main() -> Result<()> {
    let arguments: Vec<String> = std::env::args().collect();
    let [_, data, runs] = &arguments[..] else { bail!("usage: approx-bench DATA RUNS") };
    let (data, runs) = (
        Path::new(data),
        runs.parse::<std::num::NonZeroU32>().context("RUNS must be a positive number")?.get(),
    );
    let mut figures = figures::read_peers(&data.join("peers.csv"))?;
    let mut sets: Vec<String> = Vec::new();
    for peer in &figures {
        if !sets.contains(&peer.set) {
            sets.push(peer.set.clone());
        }
    }

    let mut session = Session::open()?;
    for set in &sets {
        let rows = session.load(&data.join(format!("{set}.csv.gz")))?;
        eprintln!("{set}: {rows} rows, {runs} runs of each query");
        for query in [Query::Joint, Query::Precision, Query::Recall] {
            let Some(peer) = Figures::find(&figures, set, query, "bargain") else { continue };
            let budget = peer.budget;
            for method in ["auto", "supg"] {
                figures.push(session.measure(set, query, method, budget, runs)?);
            }
        }
    }
    tables::print(&figures, &sets);
    Ok(())
}
