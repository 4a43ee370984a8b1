//! `approx.calibrate`: times queries on made-up tables, and fits the units to them.
//!
//! All happens in the caller's transaction, so an error or a cancel leaves nothing behind.

mod queries;
mod scratch;
mod workers;

use std::time::{Duration, Instant};

use approx_predict::{Calibration, Observation, Unit, pace};
use pgrx::PgLogLevel;
use pgrx::pg_sys::{self, PlannedStmt};

use super::walk::{self, Subject};
use super::{messages, plan};
use crate::catalog;
use crate::pg::{self, Arena, Arguments, BoundPlan, Ref, Value, export, with_new_snapshot};
use queries::{BASE, COLD, FITTED, HELD_OUT, Query, STARTS, TIMED};
use scratch::execute;
use workers::Speedups;

const MAX_SECONDS: f64 = 3600.0;
const LEAST_ROUNDS: usize = 2;
/// How often workers are timed before the first round.
const TRIES: usize = 4;

export!("approx_calibrate", calibrate);

struct Bench {
    from_disk: bool,
    speedups: Speedups,
    /// The bytes that cold queries were expected to read, and those that came from a disk.
    cold_bytes: (f64, f64),
}

fn calibrate(call: Arguments) -> Value {
    let started = Instant::now();
    if !pg::is_superuser() {
        messages::not_superuser().raise();
    }
    let [seconds, from_disk] = call.values();
    let from_disk =
        from_disk.get().unwrap_or_else(|| crate::messages::null_option("from_disk").raise());
    let seconds = seconds
        .get::<f64>()
        .filter(|seconds| (0.0..=MAX_SECONDS).contains(seconds))
        .unwrap_or_else(|| messages::invalid_seconds(MAX_SECONDS).raise());
    let schema = format!("approx_calibration_{}", std::process::id());
    let say = |step: &str| messages::calibrating(step).emit(PgLogLevel::NOTICE);
    let mut bench = Bench { from_disk, speedups: Speedups::new(), cold_bytes: (0.0, 0.0) };
    let path = format!("{schema},pg_catalog,pg_temp");
    let calibration = pg::with_settings(
        settings(BASE).chain([
            ("search_path", &*path),
            ("default_table_access_method", "heap"),
            (pg::FORCE_PARALLEL, "off"),
        ]),
        || {
            say("making the scratch tables");
            execute(&format!(
                "CREATE SCHEMA {schema}; CREATE FUNCTION procedural(x int) RETURNS boolean LANGUAGE plpgsql AS 'BEGIN RETURN x < 0; END'"
            ));
            scratch::create();
            say("timing parallel workers");
            (0..TRIES).for_each(|_| bench.speedups.measure());
            let starts = STARTS.iter().zip(FITTED.len()..).cycle().take(2 * TRIES * STARTS.len());
            let mut runs: Vec<_> =
                starts.map(|(query, index)| bench.observe(index, query)).collect();
            let (mut held_out, first) = (Vec::new(), started.elapsed().as_secs_f64());
            for round in 1.. {
                say(&format!(
                    "round {round} of {} queries, after {:.0} s",
                    FITTED.len() + HELD_OUT.len(),
                    started.elapsed().as_secs_f64()
                ));
                runs.extend(
                    FITTED.iter().enumerate().map(|(index, query)| bench.observe(index, query)),
                );
                held_out.extend(
                    HELD_OUT.iter().enumerate().map(|(index, query)| bench.observe(index, query)),
                );
                bench.speedups.measure();
                let now = started.elapsed().as_secs_f64();
                if round >= LEAST_ROUNDS && now + (now - first) / round as f64 / 2.0 > seconds {
                    break;
                }
            }
            pg::with_settings([("client_min_messages", "warning")], || {
                execute(&format!("DROP SCHEMA {schema} CASCADE"))
            });
            Calibration::fit(&runs, &held_out, bench.speedups.points())
        },
    );
    let pages_from = if bench.cold_bytes.1 > 0.5 * bench.cold_bytes.0 { "disk" } else { "cache" };
    catalog::calibration::store(&calibration, pages_from);
    messages::calibrated(pages_from, calibration.model_error).emit(PgLogLevel::NOTICE);
    call.void()
}

fn settings(text: &str) -> impl Iterator<Item = (&str, &str)> {
    text.split_whitespace().filter_map(|setting| setting.split_once('='))
}

impl Bench {
    fn observe(&mut self, query: usize, &(own, text): &Query) -> Observation {
        let has = |word| own.split_whitespace().any(|own| own == word);
        let observe = |arena: Arena| {
            let statement = plan(arena, text.as_bytes());
            for table in walk::tables(statement) {
                if has(COLD) { scratch::evict(table, self.from_disk) } else { scratch::warm(table) }
            }
            let subject = Subject::new(BoundPlan::without_parameters(statement), has(TIMED));
            let mut amounts = vec![0.0; Unit::ALL.len()];
            for term in
                walk::survey(subject, &self.speedups.points(), Duration::from_secs(60)).terms
            {
                amounts[term.unit as usize] += term.amount.mean;
            }
            let (before, first) = (scratch::bytes_from_disk(), pace());
            let ms = run(statement, has(TIMED));
            let paces = [first, pace()];
            if has(COLD) {
                self.cold_bytes.0 += (amounts[Unit::SeqPage as usize]
                    + amounts[Unit::RandomPage as usize])
                    * f64::from(pg_sys::BLCKSZ);
                self.cold_bytes.1 += (scratch::bytes_from_disk() - before) as f64;
            }
            Observation { query, amounts, ms, paces }
        };
        pg::with_settings(settings(own), || with_new_snapshot(|| pg::with_scratch(observe)))
    }
}

/// Runs a plan as EXPLAIN ANALYZE would, and gives its milliseconds.
fn run(statement: Ref<PlannedStmt>, is_timed: bool) -> f64 {
    let started = Instant::now();
    statement.execute(c"calibration", is_timed);
    started.elapsed().as_secs_f64() * 1e3
}
