//! `approx.analyze_prefilters`: tries a predicate and its prefilters on a uniform sample of a query's rows.

use std::collections::HashSet;
use std::ffi::c_char;
use std::time::Instant;

use approx_prefilters::Sample;
use pgrx::PgLogLevel;
use pgrx::pg_sys::{self, Datum, FunctionCallInfo, Node, Oid, Query};
use rand::rngs::StdRng;
use rand::seq::SliceRandom;
use rand::{Rng, SeedableRng};

use super::messages;
use crate::calls::last_run;
use crate::catalog::prefilters::{self, Measurement};
use crate::error::trap;
use crate::filter::plan::prefilters::trials::Reading;
use crate::pg::{self, Spi, raw};
use crate::{catalog, settings};

const MAX_ROWS: usize = 1_000_000;
/// With fewer matches than this, no lossy prefilter can be trusted for a recall of 0.9.
const FEW_MATCHES: u64 = 20;
/// A prefilter is not applied to the predicate that it is being measured against.
const SETTINGS: [(&str, &str); 2] = [("approx.enable_prefilters", "off"), ("jit", "off")];

/// The sampled rows, as the relation `sample`. It holds more rows than are in the sample in the end.
struct Drawn {
    relation: pg_sys::EphemeralNamedRelation,
    /// The places of those that are, from 1, in random order.
    places: Vec<i64>,
}

pub fn analyze(call: FunctionCallInfo) -> Datum {
    // SAFETY: the types are those of the SQL declaration, and the query's columns are checked against the predicate's.
    unsafe {
        let [predicate, arguments, budget] = pg::arguments(call);
        let (predicate, text) = (
            catalog::owned_function(predicate.map(|own| Oid::from(own.value() as u32))),
            pg::query_text(arguments, "arguments"),
        );
        let budget = budget.map(|calls| calls.value() as i64).filter(|&calls| calls > 0);
        let budget = budget.unwrap_or_else(|| messages::invalid_budget().raise()) as usize;
        trap(|| raw::PreventCommandIfReadOnly(c"approx.analyze_prefilters".as_ptr()));
        let entries = prefilters::usable(predicate);
        if entries.is_empty() {
            messages::none_registered(predicate).raise();
        }
        let query = pg::analyse(text).filter(|&query| pg::only_reads(query));
        let (query, text) =
            (query.unwrap_or_else(|| messages::not_a_select().raise()), pg::c_string(text));
        let mut types = catalog::types(predicate).unwrap_or_default();
        types.pop();
        let values = values(query, &types)
            .unwrap_or_else(|| messages::wrong_columns(predicate, &types).raise());
        let kinds: Vec<_> =
            entries.iter().map(|entry| is_access(query, text, entry.function, &values)).collect();

        let drawn = draw(query, text, budget.min(MAX_ROWS));
        if drawn.places.is_empty() {
            messages::no_rows().raise();
        }
        // A prefilter that fails does so before the predicate is paid for.
        let outcomes: Vec<_> =
            entries.iter().map(|entry| drawn.evaluate(entry.function, &types)).collect();
        let (matches, predicate_ms) = drawn.evaluate(predicate, &types);
        pg_sys::tuplestore_end((*drawn.relation).reldata.cast());

        let id = pg_sys::GetCurrentTimestamp();
        for ((entry, is_access), (passed, ms)) in entries.iter().zip(kinds).zip(outcomes) {
            let mut sample = Sample { id, ..Sample::default() };
            drawn
                .places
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
    }
    Datum::null()
}

/// The query's columns as the predicate's arguments, if they can be.
unsafe fn values(query: *mut Query, types: &[Oid]) -> Option<Vec<*mut Node>> {
    // SAFETY: the query is valid.
    unsafe {
        let columns = pg::outputs(query);
        let value = |(&column, &kind): (&*mut pg_sys::TargetEntry, &Oid)| {
            pg::coerced(pg::copy((*column).expr).cast(), kind)
        };
        columns
            .iter()
            .zip(types)
            .map(value)
            .collect::<Option<_>>()
            .filter(|_| columns.len() == types.len())
    }
}

/// Whether an index could serve the prefilter as a further condition of the query. None if it is
/// not a query that can take one.
unsafe fn is_access(
    query: *mut Query,
    text: *const c_char,
    prefilter: Oid,
    values: &[*mut Node],
) -> Option<bool> {
    // SAFETY: the values are expressions of the query's own tables, and the planner gets copies.
    unsafe {
        let own = &*query;
        if own.hasAggs
            || own.hasWindowFuncs
            || own.hasTargetSRFs
            || !own.setOperations.is_null()
            || !own.groupClause.is_null()
        {
            return None;
        }
        let indexed = |test: Option<*mut Node>| {
            let copy = pg::copy(query);
            pg::restrict(copy, test);
            ((*copy).sortClause, (*copy).distinctClause) =
                (std::ptr::null_mut(), std::ptr::null_mut());
            Reading::of(pg::plan(copy, text, false)).indexed
        };
        let test = pg::copy(pg::function_call(prefilter, pg_sys::BOOLOID, values.iter().copied()));
        Some(pg::with_settings([("enable_seqscan", "off")], || indexed(Some(test)) > indexed(None)))
    }
}

/// Keeps a reservoir of places. Each row that enters it is written to a store that spills to disk.
unsafe fn draw(query: *mut Query, text: *const c_char, size: usize) -> Drawn {
    let rng = &mut StdRng::seed_from_u64(settings::draw_seed() as u64);
    let (mut places, mut seen, mut stored) = (Vec::new(), 0_usize, 0);
    // SAFETY: the store has the query's rows, and lasts as long as the current memory and resource owner.
    unsafe {
        let (columns, store) = (
            pg_sys::ExecCleanTypeFromTL((*query).targetList),
            pg_sys::tuplestore_begin_heap(true, false, pg_sys::work_mem),
        );
        pg::for_each_row(pg::plan(query, text, false), text, &mut |row| {
            seen += 1;
            let place = if seen <= size { seen - 1 } else { rng.random_range(0..seen) };
            if place < size {
                pg_sys::tuplestore_puttupleslot(store, row.0);
                stored += 1;
                places.resize(places.len().max(place + 1), 0);
                places[place] = stored;
            }
            true
        });
        places.shuffle(rng);
        let relation: pg_sys::EphemeralNamedRelation =
            pg_sys::palloc0(size_of::<pg_sys::EphemeralNamedRelationData>()).cast();
        let about = &mut (*relation).md;
        (about.name, about.tupdesc, about.enrtuples) =
            (c"sample".as_ptr().cast_mut(), columns, stored as f64);
        (*relation).reldata = store.cast();
        Drawn { relation, places }
    }
}

impl Drawn {
    /// The places at which a function is true, and the time of a call if any was made. A filter
    /// makes the calls, so that they are shared, batched, remembered and capped as any others are.
    unsafe fn evaluate(&self, function: Oid, types: &[Oid]) -> (HashSet<i64>, Option<f64>) {
        // SAFETY: the names come quoted from the catalogs, and the relation outlives the connection.
        Spi::connect(|spi| unsafe {
            let schema = pg_sys::get_namespace_name(pg_sys::get_func_namespace(function));
            let name = pg::decode_c(pg_sys::quote_qualified_identifier(
                schema,
                pg_sys::get_func_name(function),
            ));
            let cast = |(place, &kind): (usize, &Oid)| match pg_sys::get_typtype(kind) as u8 {
                pg_sys::TYPTYPE_PSEUDO => format!("a{place}"),
                _ => format!(
                    "a{place}::{}",
                    pg::decode_c(pg_sys::format_type_with_typemod(kind, -1))
                ),
            };
            let mut arguments: Vec<String> = types.iter().enumerate().map(cast).collect();
            if let Some(last) = arguments
                .last_mut()
                .filter(|_| pg_sys::get_func_variadictype(function) != pg_sys::InvalidOid)
            {
                last.insert_str(0, "VARIADIC ");
            }
            let columns: String = (0..types.len()).map(|place| format!(", a{place}")).collect();
            let text = format!(
                "SELECT place FROM (SELECT pg_catalog.row_number() OVER (), * FROM sample) numbered (place{columns})
                 WHERE place OPERATOR(pg_catalog.=) ANY ($1) AND approx.filter({name}({}), method => 'exact')",
                arguments.join(", ")
            );
            pg_sys::SPI_register_relation(self.relation);
            let (places, started) = (spi.value(self.places.clone()), Instant::now());
            let rows = pg::with_settings(SETTINGS, || spi.read::<1>(&text, &[places]));
            let (ms, calls) = (started.elapsed().as_secs_f64() * 1e3, last_run::calls());
            (
                rows.iter().flatten().filter_map(|place| place.get()).collect(),
                (calls > 0).then(|| ms / calls as f64),
            )
        })
    }
}
