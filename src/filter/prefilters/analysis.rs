//! `approx.analyze_prefilters`: tries a predicate and its prefilters on a uniform sample of a query's rows.

use std::collections::HashSet;
use std::ffi::CStr;
use std::time::Instant;

use approx_prefilters::Sample;
use pgrx::PgLogLevel;
use pgrx::pg_sys::{Oid, Query};
use rand::rngs::StdRng;
use rand::seq::SliceRandom;
use rand::{Rng, SeedableRng};

use super::messages;
use crate::calls::last_run;
use crate::catalog::prefilters::{self, Measurement};
use crate::filter::plan::prefilters::trials::Reading;
use crate::pg::{self, Arguments, Node, Ref, StoredRows, Timestamp, Value};
use crate::{catalog, settings};

const MAX_ROWS: usize = 1_000_000;
/// With fewer matches than this, no lossy prefilter can be trusted for a recall of 0.9.
const FEW_MATCHES: u64 = 20;
/// A prefilter is not applied to the predicate that it is being measured against.
const SETTINGS: [(&str, &str); 2] = [("approx.enable_prefilters", "off"), ("jit", "off")];

/// A uniform sample of some rows, by their places among those that were stored, counting from 1.
struct Reservoir {
    size: usize,
    places: Vec<i64>,
    seen: usize,
    stored: i64,
    rng: StdRng,
}

impl Reservoir {
    fn new(size: usize) -> Self {
        let rng = StdRng::seed_from_u64(settings::draw_seed() as u64);
        Self { size, places: Vec::new(), seen: 0, stored: 0, rng }
    }

    /// Whether the next row enters. A later one may take its place.
    fn admits(&mut self) -> bool {
        self.seen += 1;
        let is_full = self.seen > self.size;
        let slot = if is_full { self.rng.random_range(0..self.seen) } else { self.seen - 1 };
        if slot < self.size {
            self.stored += 1;
            self.places.resize(self.places.len().max(slot + 1), 0);
            self.places[slot] = self.stored;
        }
        slot < self.size
    }

    fn into_random_order(mut self) -> Vec<i64> {
        self.places.shuffle(&mut self.rng);
        self.places
    }
}

pub fn analyze(call: Arguments<'_>) -> Value<'_> {
    let ([predicate, arguments, budget], arena) = (call.values(), call.arena());
    let (predicate, text) =
        (catalog::owned_function(predicate.get()), arguments.query_text("arguments"));
    let budget = budget.get::<i64>().filter(|&calls| calls > 0);
    let budget = budget.unwrap_or_else(|| messages::invalid_budget().raise()) as usize;
    pg::require_writing(c"approx.analyze_prefilters");
    let entries = prefilters::usable(predicate);
    if entries.is_empty() {
        messages::none_registered(predicate).raise();
    }
    let query = arena.analyse(text).filter(|query| query.only_reads());
    let (query, text) =
        (query.unwrap_or_else(|| messages::not_a_select().raise()), arena.source_text(text));
    let types = pg::function_types(predicate).0;
    let values =
        values(query, &types).unwrap_or_else(|| messages::wrong_columns(predicate, &types).raise());
    let kinds =
        Vec::from_iter(entries.iter().map(|entry| is_access(query, text, entry.function, &values)));

    let measure = |rows: &StoredRows, reservoir: Reservoir| {
        let places = reservoir.into_random_order();
        if places.is_empty() {
            messages::no_rows().raise();
        }
        let evaluate = |function| evaluate(rows, &places, function, &types);
        // A prefilter that fails does so before the predicate is paid for.
        let outcomes = Vec::from_iter(entries.iter().map(|entry| evaluate(entry.function)));
        (outcomes, evaluate(predicate), places)
    };
    let reservoir = Reservoir::new(budget.min(MAX_ROWS));
    let (outcomes, (matches, predicate_ms), places) =
        query.with_stored_rows((c"sample", text), reservoir, Reservoir::admits, measure);

    let id = Timestamp::now().0;
    for ((entry, is_access), (passed, ms)) in entries.iter().zip(kinds).zip(outcomes) {
        let mut sample = Sample { id, ..Sample::default() };
        places
            .iter()
            .for_each(|place| sample.push(matches.contains(place), passed.contains(place)));
        let measured = Measurement { ms, predicate_ms, is_access, sample };
        if entry.is_lossless && measured.lost() > 0 {
            messages::loses_rows(entry.function, measured.lost(), matches.len())
                .emit(PgLogLevel::WARNING);
        }
        prefilters::store(predicate, entry, &measured);
    }
    if (matches.len() as u64) < FEW_MATCHES && entries.iter().any(|entry| !entry.is_lossless) {
        messages::few_matches(matches.len()).emit(PgLogLevel::NOTICE);
    }
    call.void()
}

/// The query's columns as the predicate's arguments, if they can be.
fn values<'a>(query: Ref<'a, Query>, types: &[Oid]) -> Option<Vec<Node<'a>>> {
    let columns = Some(query.outputs()).filter(|columns| columns.len() == types.len())?;
    columns.iter().zip(types).map(|(column, &kind)| column.expr().copy().coerced(kind)).collect()
}

/// Whether an index could serve the prefilter as a further condition of the query. None if it is
/// not a query that can take one.
fn is_access<'a>(
    query: Ref<'a, Query>,
    text: &CStr,
    prefilter: Oid,
    values: &[Node<'a>],
) -> Option<bool> {
    if query.hasAggs
        || query.hasWindowFuncs
        || query.hasTargetSRFs
        || query.setOperations().is_some()
        || !query.groupClause().is_empty()
    {
        return None;
    }
    let indexed = |test: Option<Node<'a>>| {
        let trial = query.restricted(test).without_order().without_distinct();
        Reading::of(trial.plan(text, false)).indexed
    };
    let test = query.arena().call(prefilter, values.iter().copied());
    Some(pg::with_settings([("enable_seqscan", "off")], || indexed(Some(test)) > indexed(None)))
}

/// The places at which a function is true, and the time of a call if any was made. A filter makes
/// the calls, so that they are shared, batched, remembered and capped as any others are.
fn evaluate(
    rows: &StoredRows,
    places: &[i64],
    function: Oid,
    types: &[Oid],
) -> (HashSet<i64>, Option<f64>) {
    let name = pg::qualified_function_name(function).expect("the function was just looked up");
    let cast = |(place, &kind): (usize, &Oid)| match pg::is_pseudo_type(kind) {
        true => format!("a{place}"),
        false => format!("a{place}::{}", pg::type_name_for_cast(kind)),
    };
    let mut arguments = Vec::from_iter(types.iter().enumerate().map(cast));
    if let Some(last) = arguments.last_mut().filter(|_| pg::is_variadic(function)) {
        last.insert_str(0, "VARIADIC ");
    }
    let columns: String = (0..types.len()).map(|place| format!(", a{place}")).collect();
    let text = format!(
        "SELECT place FROM (SELECT pg_catalog.row_number() OVER (), * FROM sample) numbered (place{columns})
         WHERE place OPERATOR(pg_catalog.=) ANY ($1) AND approx.filter({name}({}), method => 'exact')",
        arguments.join(", ")
    );
    rows.connect(|spi| {
        let (places, started) = (spi.value(places.to_vec()), Instant::now());
        let rows = pg::with_settings(SETTINGS, || spi.read::<1>(&text, &[places]));
        let (ms, calls) = (started.elapsed().as_secs_f64() * 1e3, last_run::calls());
        let found = rows.iter().flatten().filter_map(|place| place.get());
        (found.collect(), (calls > 0).then(|| ms / calls as f64))
    })
}
