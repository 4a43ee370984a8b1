//! Big generated tables: time and memory with a free predicate, and buffers under index sampling.

use std::time::Instant;

use anyhow::{Result, ensure};
use postgres::Client;

use crate::figures::median;
use crate::print_table;
use crate::session::Session;

const TRIES: usize = 5;
const WORK_MEM: f64 = 4.0 * 1024.0 * 1024.0;
/// What the predicate reads, and the predicate. Each is true of the same rows.
const PREDICATES: [(&str, &str); 4] = [
    ("a boolean", "label"),
    ("a boolean and a unique integer", "label AND id > 0"),
    ("two floats", "draw < score"),
    ("a boolean and unique text", "label AND body <> ''"),
];

pub fn run(session: &mut Session) -> Result<()> {
    free_predicate(session)?;
    index_sampling(&mut session.client)
}

fn seconds(client: &mut Client, query: &str) -> Result<f64> {
    let start = Instant::now();
    client.batch_execute(query)?;
    Ok(start.elapsed().as_secs_f64())
}

/// The most private memory that the backend has had, but for what it shares and what it has mapped.
pub fn peak_bytes(client: &mut Client) -> Result<f64> {
    let query = r"SELECT sum(substring(pg_read_file('/proc/self/status') FROM line || ':\s*(\d+)')::float8 * sign) * 1024
                  FROM (VALUES ('VmHWM', 1), ('RssShmem', -1), ('RssFile', -1)) lines (line, sign)";
    Ok(client.query_one(query, &[])?.get(0))
}

fn free_predicate(session: &mut Session) -> Result<()> {
    let heading = [
        "The predicate reads",
        "Rows",
        "Evaluated",
        "Plain, s",
        "Filter, s",
        "Ratio",
        "Bytes a row",
    ];
    let mut table = vec![heading.map(String::from).to_vec()];
    for rows in [1_000_000, 10_000_000] {
        session.client.batch_execute(&format!(
            "SELECT setseed(0); DROP TABLE IF EXISTS big;
             CREATE TABLE big AS SELECT id, score, draw, draw < score AS label, md5(id::text) AS body
             FROM (SELECT id, random() ^ 4 AS score, random() AS draw FROM generate_series(1, {rows}) id) scored"
        ))?;
        for command in ["VACUUM ANALYZE big", "CHECKPOINT"] {
            session.client.batch_execute(command)?;
        }
        for (reads, predicate) in PREDICATES {
            let mut client = Session::connect()?;
            client.batch_execute(
                "LOAD 'pg_approx'; SET max_parallel_workers_per_gather = 0; SET jit = off",
            )?;
            let plain = format!("SELECT count(id) FROM big WHERE {predicate}");
            let filtered = format!(
                "SELECT count(id) FROM big WHERE approx.filter({predicate}, 0.9, 0.9, proxy => score)"
            );
            seconds(&mut client, &plain)?;
            let (before, mut bytes) = (peak_bytes(&mut client)?, None);
            let mut times = [Vec::new(), Vec::new()];
            for seed in 1..=TRIES {
                times[0].push(seconds(&mut client, &plain)?);
                times[1]
                    .push(seconds(&mut client, &format!("SET approx.seed = {seed}; {filtered}"))?);
                bytes = bytes.or(Some(peak_bytes(&mut client)? - before));
            }
            let share: f64 = client
                .query_one("SELECT calls::float8 / rows_considered FROM approx.last_run", &[])?
                .get(0);
            let [plain, filtered] = times.map(median);
            table.push(vec![
                reads.to_owned(),
                rows.to_string(),
                format!("{:.0}%", 100.0 * share),
                format!("{plain:.3}"),
                format!("{filtered:.3}"),
                format!("{:.1}", filtered / plain),
                format!("{:.0}", (bytes.unwrap_or_default() - WORK_MEM) / f64::from(rows)),
            ]);
        }
    }
    print_table("A free predicate", &table);
    Ok(session.client.batch_execute("DROP TABLE big")?)
}

fn index_sampling(client: &mut Client) -> Result<()> {
    client.batch_execute(
        "SELECT setseed(0);
         CREATE TABLE wide AS SELECT id, label, label::int * 0.95 + random() AS blurred, label::int + random() AS sharp, repeat(md5(id::text), 32) AS body
         FROM (SELECT id, random() < 0.005 AS label FROM generate_series(1, 1000000) id) labelled;
         CREATE INDEX ON wide (blurred); CREATE INDEX ON wide (sharp);
         CREATE FUNCTION judge(body text, label boolean) RETURNS boolean LANGUAGE plpgsql AS 'BEGIN RETURN label; END';
         CREATE FUNCTION plan(query text) RETURNS jsonb LANGUAGE plpgsql AS $$
         DECLARE
             plan jsonb;
         BEGIN
             EXECUTE 'EXPLAIN (ANALYZE, BUFFERS, TIMING OFF, FORMAT JSON) ' || query INTO plan;
             RETURN plan -> 0 -> 'Plan';
         END $$;",
    )?;
    client.batch_execute("VACUUM ANALYZE wide")?;
    let measure = "SELECT (plan -> 'Shared Hit Blocks')::int8 + (plan -> 'Shared Read Blocks')::int8, (plan -> 'Calls')::int8,
                          plan ? 'Index Sampling' FROM plan($1)";
    let heading = ["Request", "Calls", "Sequential", "Index sampling", "Ratio"];
    let mut table = vec![heading.map(String::from).to_vec()];
    for (request, arguments) in [
        ("Both targets, sharp proxy", "0.9, 0.9, proxy => sharp"),
        ("Both targets, blurred proxy", "0.9, 0.9, proxy => blurred"),
        ("Precision in 5000 calls, blurred proxy", "0.9, budget => 5000, proxy => blurred"),
    ] {
        let query = format!(
            "SELECT id, body FROM wide WHERE approx.filter(judge(body, label), {arguments})"
        );
        let mut run = |is_enabled: bool| -> Result<(i64, i64)> {
            client.batch_execute(&format!(
                "SET approx.seed = 1; SET approx.enable_index_sampling = {is_enabled}"
            ))?;
            let row = client.query_one(measure, &[&query])?;
            ensure!(
                row.get::<_, bool>(2) == is_enabled,
                "the planner did not choose index sampling"
            );
            Ok((row.get(0), row.get(1)))
        };
        let ((sequential, _), (sampled, calls)) = (run(false)?, run(true)?);
        let ratio = format!("{:.1}", sequential as f64 / sampled as f64);
        table.push(vec![
            request.to_owned(),
            calls.to_string(),
            sequential.to_string(),
            sampled.to_string(),
            ratio,
        ]);
    }
    print_table("Index sampling: buffers", &table);
    Ok(client.batch_execute("DROP TABLE wide")?)
}
