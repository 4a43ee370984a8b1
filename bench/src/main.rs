//! Runs labelled data sets through SQL, and prints the tables of `docs/benchmarks.md`.
//!
//! Usage: `approx-bench DATA RUNS [proxies|features]`, with `PGHOST` naming a throwaway cluster's
//! socket directory.

mod features;
mod figures;
mod proxies;
mod session;

use std::num::NonZeroU32;
use std::path::Path;

use anyhow::{Context, Result, bail};

use session::Session;

fn main() -> Result<()> {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    let (data, runs, part) = match arguments.iter().map(String::as_str).collect::<Vec<_>>()[..] {
        [data, runs] => (data, runs, None),
        [data, runs, part @ ("proxies" | "features")] => (data, runs, Some(part)),
        _ => bail!("usage: approx-bench DATA RUNS [proxies|features]"),
    };
    let runs = runs.parse::<NonZeroU32>().context("RUNS must be a positive number")?.get();
    let mut session = Session::open(Path::new(data))?;
    if part != Some("features") {
        proxies::run(&mut session, runs)?;
    }
    if part != Some("proxies") {
        // Each of these runs trains models, and so takes far longer.
        features::run(&mut session, runs.div_ceil(5))?;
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
