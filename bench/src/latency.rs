//! What batches save against a slow endpoint, and what the library costs statements that do not use it.

use std::process::Command;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use approx_server_tests::Endpoint;
use postgres::Client;

use crate::figures::median;
use crate::print_table;
use crate::session::Session;

const ROUNDS: usize = 21;

pub fn run(session: &mut Session) -> Result<()> {
    batches(&mut session.client)?;
    other_statements()
}

fn batches(client: &mut Client) -> Result<()> {
    Endpoint::start(Duration::from_millis(50))?.install_example("postgres")?;
    client.batch_execute(
        "SELECT setseed(0); SET approx.seed = 1; SET approx.progress_interval = 0;
         CREATE TABLE mail AS SELECT score, CASE WHEN random() < score THEN 'prize ' ELSE 'note ' END || id AS body
         FROM (SELECT id, random() ^ 4 AS score FROM generate_series(1, 2000) id) scored",
    )?;
    let heading = [
        "Request",
        "Calls",
        "Row by row, s",
        "Calls in batches",
        "Batches",
        "In batches, s",
        "Ratio",
    ];
    let mut table = vec![heading.map(String::from).to_vec()];
    for (request, arguments) in
        [("Exact", "method => 'exact'"), ("Both targets", "0.9, 0.9, proxy => score")]
    {
        let mut run = |batch: &str| -> Result<(f64, i64, Option<i64>)> {
            client
                .batch_execute(&format!("SELECT approx.set_batch('llm_is_spam(text)', {batch})"))?;
            let start = Instant::now();
            client.batch_execute(&format!(
                "SELECT FROM mail WHERE approx.filter(llm_is_spam(body), {arguments})"
            ))?;
            let seconds = start.elapsed().as_secs_f64();
            let report = client.query_one("SELECT calls, batches FROM approx.last_run", &[])?;
            Ok((seconds, report.get(0), report.get(1)))
        };
        let (alone, together) = (run("NULL")?, run("'llm_is_spam_batch(text[])'")?);
        table.push(vec![
            request.to_owned(),
            alone.1.to_string(),
            format!("{:.1}", alone.0),
            together.1.to_string(),
            together.2.unwrap_or(0).to_string(),
            format!("{:.2}", together.0),
            format!("{:.0}", alone.0 / together.0),
        ]);
    }
    print_table("Batches, at 50 ms a request", &table);
    Ok(())
}

/// Runs pgbench with some libraries preloaded, and gives what it printed.
fn pgbench(libraries: &str, arguments: &[&str]) -> Result<String> {
    let options = format!("-c session_preload_libraries={libraries}");
    let output = Command::new("pgbench").env("PGOPTIONS", options).args(arguments).output()?;
    ensure!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    Ok(String::from_utf8(output.stdout)?)
}

fn other_statements() -> Result<()> {
    pgbench("", &["--initialize", "--quiet"])?;
    let rate = |libraries: &str| -> Result<f64> {
        let report = pgbench(
            libraries,
            &["--select-only", "--no-vacuum", "--time=1", "--client=8", "--jobs=2"],
        )?;
        let line = report.lines().find_map(|line| line.strip_prefix("tps = ")?.split(' ').next());
        Ok(line.context("pgbench printed no rate")?.parse()?)
    };
    let mut figures = [Vec::new(), Vec::new(), Vec::new()];
    for _ in 0..ROUNDS {
        // In this order, a drift of the machine's speed favours neither.
        let [a, b, c, d] = ["", "pg_approx", "pg_approx", ""].map(rate);
        let (loaded, bare) = ((b? + c?) / 2.0, (a? + d?) / 2.0);
        figures.iter_mut().zip([bare, loaded, loaded / bare]).for_each(|(all, one)| all.push(one));
    }
    let mut table = vec![["Library", "Median", "Lowest", "Highest"].map(String::from).to_vec()];
    for ((name, decimals), all) in
        [("Not loaded", 0), ("Loaded", 0), ("Ratio", 3)].into_iter().zip(figures)
    {
        let extremes = [f64::min, f64::max].map(|pick| all.iter().copied().fold(f64::NAN, pick));
        let cells =
            [median(all)].into_iter().chain(extremes).map(|one| format!("{one:.decimals$}"));
        table.push([name.to_owned()].into_iter().chain(cells).collect());
    }
    print_table("pgbench, read-only: transactions a second", &table);
    Ok(())
}
