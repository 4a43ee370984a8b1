//! How near a filter keeps a model to its concurrency, and what the library costs statements that do not use it.

use std::process::Command;
use std::time::Instant;

use anyhow::{Context, Result, ensure};
use approx_server_tests::Endpoint;
use postgres::Client;

use crate::figures::median;
use crate::print_table;
use crate::session::Session;

const ROUNDS: usize = 21;
const LATENCY_MS: u64 = 100;
const SLOW_MS: u64 = 2000;
const CONCURRENCY: u32 = 64;
const SEEDS: u32 = 3;

pub fn run(session: &mut Session) -> Result<()> {
    models(&mut session.client)?;
    other_statements()
}

fn models(client: &mut Client) -> Result<()> {
    let endpoint = Endpoint::start(|request| {
        let is_slow = request.input().ends_with(" 1") && request.instructions().contains("Slowly");
        request.usual_reply().after_ms(if is_slow { SLOW_MS } else { LATENCY_MS })
    });
    client.batch_execute(&endpoint.server("mock", &format!(", concurrency '{CONCURRENCY}'")))?;
    client.batch_execute(
        "SELECT setseed(0); SET approx.progress_interval = 0;
         CREATE TABLE mail AS SELECT id, score, CASE WHEN random() < score THEN 'prize ' ELSE 'note ' END || id AS body
         FROM (SELECT id, random() ^ 4 AS score FROM generate_series(1, 20000) id) scored;
         ANALYZE mail",
    )?;
    let heading = ["Request", "Rows", "Calls", "Seconds", "Ideal, s", "Ratio", "Highest ratio"];
    let mut table = vec![heading.map(String::from).to_vec()];
    for (request, rows, question, arguments) in [
        ("Exact", 2000, "Spam?", ""),
        ("Exact, with one reply of 2 s", 2000, "Slowly: spam?", ""),
        ("Both targets, with a proxy", 20_000, "Spam?", ", 0.9, 0.9, proxy => score"),
        ("Both targets, from the text", 20_000, "Spam?", ", 0.9, 0.9, features => body"),
    ] {
        let mut runs = Vec::new();
        for seed in 1..=SEEDS {
            client.batch_execute(&format!(
                "SET approx.seed = {seed}; SELECT approx.forget_model('mock')"
            ))?;
            let start = Instant::now();
            client.batch_execute(&format!(
                "SELECT FROM mail WHERE id <= {rows} AND approx.filter(approx.ask('mock', '{question}', body){arguments})"
            ))?;
            let seconds = start.elapsed().as_secs_f64();
            let calls: i64 = client.query_one("SELECT calls FROM approx.last_run", &[])?.get(0);
            let ideal = (calls as u64 * LATENCY_MS) as f64 / 1e3 / f64::from(CONCURRENCY);
            runs.push([calls as f64, seconds, ideal, seconds / ideal]);
        }
        let middle = |column: usize| median(runs.iter().map(|run| run[column]).collect());
        let highest = runs.iter().map(|run| run[3]).fold(0.0, f64::max);
        let times = [middle(1), middle(2), middle(3), highest].map(|figure| format!("{figure:.2}"));
        table.push(
            [request.to_owned(), rows.to_string(), middle(0).to_string()]
                .into_iter()
                .chain(times)
                .collect(),
        );
    }
    print_table(
        &format!("A model, at {LATENCY_MS} ms a request and a concurrency of {CONCURRENCY}"),
        &table,
    );
    cancels(client)
}

/// How long after its timeout a statement ends, with its window full.
fn cancels(client: &mut Client) -> Result<()> {
    let mut delays = Vec::new();
    for timeout in (250..550).step_by(30) {
        client.batch_execute(&format!("SET statement_timeout = {timeout}"))?;
        let start = Instant::now();
        let outcome = client.batch_execute("SELECT FROM mail WHERE id <= 5000 AND approx.filter(approx.ask('mock', 'Junk?', body))");
        delays.push(start.elapsed().as_secs_f64() * 1e3 - f64::from(timeout));
        ensure!(outcome.is_err(), "the statement outlived its timeout");
    }
    client.batch_execute("RESET statement_timeout")?;
    let longest = delays.iter().copied().fold(0.0, f64::max);
    let figures = [median(delays), longest].map(|delay| format!("{delay:.1}"));
    print_table(
        "From a timeout to its error, in ms",
        &[["Median", "Longest"].map(String::from).to_vec(), figures.to_vec()],
    );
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
