//! Loads a set and runs queries on it. Only the predicate can read the labels, and it counts its
//! own calls.

use std::fs::File;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use flate2::read::GzDecoder;
use postgres::{Client, Config, NoTls};

use crate::figures::{CONFIDENCE, Figures, Query, TARGET};

const SCHEMA: &str = "
    CREATE EXTENSION pg_approx;
    CREATE TABLE truth (id int PRIMARY KEY, label boolean NOT NULL, proxy_score float8);
    CREATE TABLE item (id int, proxy_score float8);
    CREATE SEQUENCE calls;
    CREATE FUNCTION oracle(item_id int) RETURNS boolean LANGUAGE plpgsql AS $$
    DECLARE
        counted bigint := nextval('calls');
    BEGIN
        RETURN (SELECT label FROM truth WHERE id = item_id);
    END $$;";

const QUERY: &str = "
    WITH returned AS MATERIALIZED (
        SELECT id FROM item WHERE approx.filter(oracle(id), $1, $2, $3, $4, proxy => proxy_score, method => $5)
    )
    SELECT coalesce(avg(label::int) FILTER (WHERE returned.id IS NOT NULL), 1)::float8,
           coalesce(avg((returned.id IS NOT NULL)::int) FILTER (WHERE label), 1)::float8
    FROM truth LEFT JOIN returned USING (id)";

pub struct Session(Client);

impl Session {
    pub fn open() -> Result<Self> {
        let host = std::env::var("PGHOST").context("run this with `make bench`")?;
        let mut client = Config::new().host_path(host).user("postgres").connect(NoTls)?;
        client.batch_execute(SCHEMA)?;
        Ok(Self(client))
    }

    /// Replaces the loaded set with a gzipped CSV of `id,label,proxy_score`. Gives its row count.
    pub fn load(&mut self, path: &Path) -> Result<u64> {
        let mut load = || -> Result<u64> {
            self.0.batch_execute("TRUNCATE truth, item")?;
            let mut copy = self.0.copy_in("COPY truth FROM STDIN (FORMAT csv, HEADER MATCH)")?;
            std::io::copy(&mut GzDecoder::new(File::open(path)?), &mut copy)?;
            let rows = copy.finish()?;
            self.0.batch_execute(
                "INSERT INTO item SELECT id, proxy_score FROM truth; ANALYZE truth, item",
            )?;
            Ok(rows)
        };
        load().with_context(|| format!("could not load {}", path.display()))
    }

    /// Runs a query with the seeds 1 to `runs`.
    pub fn measure(
        &mut self,
        set: &str,
        query: Query,
        method: &str,
        budget: Option<i64>,
        runs: u32,
    ) -> Result<Figures> {
        let min_precision = (query != Query::Recall).then_some(TARGET);
        let min_recall = (query != Query::Precision).then_some(TARGET);
        let (set, system) = (set.to_owned(), format!("our {method}"));
        let mut mean = Figures {
            set,
            query,
            system,
            budget,
            runs,
            calls: 0.0,
            precision: 0.0,
            recall: 0.0,
            misses: 0,
        };
        for seed in 1..=runs {
            let start = "SELECT nextval('calls'), set_config('approx.seed', $1, false)";
            let before: i64 = self.0.query_one(start, &[&seed.to_string()])?.get(0);
            let row = self
                .0
                .query_one(QUERY, &[&min_precision, &min_recall, &CONFIDENCE, &budget, &method])?;
            let (precision, recall): (f64, f64) = (row.get(0), row.get(1));
            let counts = self.0.query_one(
                "SELECT currval('calls') - $1, calls FROM approx.last_run",
                &[&before],
            )?;
            let (calls, reported): (i64, i64) = (counts.get(0), counts.get(1));
            ensure!(calls == reported, "{}: made {calls} calls and reported {reported}", mean.set);
            ensure!(
                calls <= budget.unwrap_or(i64::MAX),
                "{}: {calls} calls is over budget",
                mean.set
            );
            mean.calls += calls as f64 / f64::from(runs);
            mean.precision += precision / f64::from(runs);
            mean.recall += recall / f64::from(runs);
            mean.misses += u32::from(Some(precision) < min_precision || Some(recall) < min_recall);
        }
        Ok(mean)
    }
}
