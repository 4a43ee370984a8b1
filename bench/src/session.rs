//! Loads a set and runs queries on it. Only the predicate can read the labels, and it counts its
//! own calls.

use std::fs::File;
use std::io::{Read, Write};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use flate2::read::GzDecoder;
use postgres::{Client, Config, NoTls};

use crate::figures::Figures;

const SCHEMA: &str = "
    CREATE EXTENSION pg_approx;
    CREATE SEQUENCE calls;
    CREATE FUNCTION oracle(item_id int) RETURNS boolean LANGUAGE plpgsql AS $$
    DECLARE
        counted bigint := nextval('calls');
    BEGIN
        RETURN (SELECT label FROM truth WHERE id = item_id);
    END $$;";

#[derive(Clone, Copy)]
pub struct Query<'a> {
    pub precision: Option<f64>,
    pub recall: Option<f64>,
    pub confidence: f64,
    pub budget: Option<i64>,
    pub method: &'a str,
    /// Further arguments as SQL, each after a comma.
    pub evidence: &'a str,
}

pub struct Session {
    pub client: Client,
    pub data: PathBuf,
}

impl Session {
    pub fn connect() -> Result<Client> {
        let host = std::env::var("PGHOST").context("run this with `make bench`")?;
        Ok(Config::new().host_path(host).user("postgres").connect(NoTls)?)
    }

    pub fn open(data: &Path) -> Result<Self> {
        let mut client = Self::connect()?;
        client.batch_execute(SCHEMA)?;
        Ok(Self { client, data: data.to_owned() })
    }

    /// Makes a table of a file in the folder, and gives its number of rows.
    pub fn copy(&mut self, table: &str, file: &str) -> Result<u64> {
        let path = self.data.join(format!("{file}.csv.gz"));
        let mut load = || -> Result<u64> {
            let mut text = Vec::new();
            GzDecoder::new(File::open(&path)?).read_to_end(&mut text)?;
            self.client.batch_execute(&format!(
                "DROP TABLE IF EXISTS {table}; CREATE TABLE {table} ({})",
                columns(&text)?
            ))?;
            let mut copy =
                self.client.copy_in(&format!("COPY {table} FROM STDIN (FORMAT csv, HEADER)"))?;
            copy.write_all(&text)?;
            Ok(copy.finish()?)
        };
        let rows = load().with_context(|| format!("could not load {}", path.display()))?;
        eprintln!("{file}: {rows} rows");
        Ok(rows)
    }

    /// Makes `truth` of a set's `id` and `label`, and `item` of all its columns but the label.
    pub fn load(&mut self, set: &str) -> Result<u64> {
        let rows = self.copy("item", set)?;
        self.client.batch_execute(
            "DROP TABLE IF EXISTS truth;
             CREATE TABLE truth AS SELECT id, label::boolean FROM item; ALTER TABLE truth ADD PRIMARY KEY (id);
             ALTER TABLE item DROP COLUMN label; ANALYZE truth, item",
        )?;
        Ok(rows)
    }

    /// Runs a query with the seeds 1 to `runs`.
    pub fn measure(&mut self, query: &Query, runs: u32) -> Result<Figures> {
        let sql = format!(
            "WITH returned AS MATERIALIZED (SELECT id FROM item WHERE approx.filter(oracle(id), $1, $2, $3, $4, method => $5 {}))
             SELECT coalesce(avg(label::int) FILTER (WHERE returned.id IS NOT NULL), 1)::float8,
                    coalesce(avg((returned.id IS NOT NULL)::int) FILTER (WHERE label), 1)::float8
             FROM truth LEFT JOIN returned USING (id)",
            query.evidence
        );
        let mut mean = Figures { runs, ..Figures::default() };
        for seed in 1..=runs {
            let start = "SELECT nextval('calls'), set_config('approx.seed', $1, false)";
            let before: i64 = self.client.query_one(start, &[&seed.to_string()])?.get(0);
            let row = self.client.query_one(
                &sql,
                &[&query.precision, &query.recall, &query.confidence, &query.budget, &query.method],
            )?;
            let (precision, recall): (f64, f64) = (row.get(0), row.get(1));
            let counts = self.client.query_one(
                "SELECT currval('calls') - $1, calls FROM approx.last_run",
                &[&before],
            )?;
            let (calls, reported): (i64, i64) = (counts.get(0), counts.get(1));
            ensure!(calls == reported, "made {calls} calls and reported {reported}");
            ensure!(calls <= query.budget.unwrap_or(i64::MAX), "{calls} calls is over budget");
            mean.calls += calls as f64 / f64::from(runs);
            mean.precision += precision / f64::from(runs);
            mean.recall += recall / f64::from(runs);
            mean.misses +=
                u32::from(Some(precision) < query.precision || Some(recall) < query.recall);
        }
        Ok(mean)
    }
}

/// Column definitions for a CSV file, each with the narrowest type that all its values have.
fn columns(text: &[u8]) -> Result<String> {
    type Test = fn(&str) -> bool;
    const TYPES: [(&str, Test); 3] = [
        ("int", |value| value.parse::<i32>().is_ok()),
        ("float8", |value| value.parse::<f64>().is_ok()),
        ("timestamp", |value| {
            value.len() >= 10
                && value
                    .bytes()
                    .zip("0000-00-00".bytes())
                    .all(|(a, b)| a == b || a.is_ascii_digit() && b == b'0')
        }),
    ];
    let mut reader = csv::Reader::from_reader(text);
    let names = reader.headers()?.clone();
    let rows = reader.records().collect::<Result<Vec<_>, _>>()?;
    let define = |(column, name): (usize, &str)| {
        let fits = TYPES
            .iter()
            .find(|kind| rows.iter().all(|row| row[column].is_empty() || kind.1(&row[column])));
        format!("\"{}\" {}", name.replace('"', "\"\""), fits.map_or("text", |kind| kind.0))
    };
    Ok(names.iter().enumerate().map(define).collect::<Vec<_>>().join(", "))
}
