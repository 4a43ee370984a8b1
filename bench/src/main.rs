//! Runs the benchmarks through SQL, and prints the tables of `docs/benchmarks.md`.
//!
//! Usage: `approx-bench DATA RUNS [PART]`, with `PGHOST` naming a throwaway cluster's
//! socket directory.

mod estimates;
mod features;
mod figures;
mod floor;
mod joins;
mod latency;
mod learning;
mod plot;
mod prediction;
mod prefilters;
mod proxies;
mod scale;
mod session;
mod timing;
mod tpch;

use std::num::NonZeroU32;
use std::path::Path;

use anyhow::{Context, Result, bail};

use session::Session;

const PARTS: [&str; 10] = [
    "proxies",
    "features",
    "joins",
    "learning",
    "floor",
    "scale",
    "latency",
    "prediction",
    "prefilters",
    "estimates",
];

fn main() -> Result<()> {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    let (data, runs, parts) = match arguments.iter().map(String::as_str).collect::<Vec<_>>()[..] {
        [data, runs] => (Path::new(data), runs, PARTS.to_vec()),
        [data, runs, part] if PARTS.contains(&part) => (Path::new(data), runs, vec![part]),
        _ => bail!("usage: approx-bench DATA RUNS [{}]", PARTS.join("|")),
    };
    let runs = runs.parse::<NonZeroU32>().context("RUNS must be a positive number")?.get();
    let mut session = Session::open(data)?;
    for part in parts {
        match part {
            "floor" => floor::run(runs.div_ceil(20))?,
            "scale" => scale::run(&mut session)?,
            "learning" => learning::run(&mut session)?,
            "prediction" => prediction::run(&mut session)?,
            "prefilters" => prefilters::run(&mut session.client, runs)?,
            "estimates" => estimates::run(&mut session.client)?,
            "latency" => latency::run(&mut session)?,
            _ if !data.join("peers.csv").exists() => {
                bail!("set DATA to the folder that holds peers.csv and the data sets")
            }
            "proxies" => proxies::run(&mut session, runs)?,
            "joins" => joins::run(&mut session, runs.div_ceil(20))?,
            // Each of these runs trains models, and so takes far longer.
            _ => features::run(&mut session, runs.div_ceil(5))?,
        }
    }
    Ok(())
}

/// Prints a Markdown table whose first row is its heading.
fn print_table(title: &str, rows: &[Vec<String>]) {
    let widths: Vec<usize> = (0..rows[0].len())
        .map(|column| rows.iter().map(|row| row[column].len()).fold(4, usize::max))
        .collect();
    let rule: Vec<String> = (0..widths.len())
        .map(|column| if column == 0 { "---" } else { "---:" }.to_owned())
        .collect();
    println!("\n{title}\n");
    for row in [&rows[0], &rule].into_iter().chain(&rows[1..]) {
        let cells: Vec<String> = row
            .iter()
            .zip(&widths)
            .skip(1)
            .map(|(cell, width)| format!("{cell:>width$}"))
            .collect();
        println!("| {:<2$} | {} |", row[0], cells.join(" | "), widths[0]);
    }
}
