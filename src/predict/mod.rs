//! Runtime prediction: calibration, samples, `approx.predict` and `EXPLAIN (PREDICT)`.
//! `docs/prediction-model.md` describes the model.

mod calibrate;
pub mod explain;
mod messages;
mod notes;
mod price;
mod print;
mod report;
mod samples;
mod storage;
mod trial;
mod walk;

use std::time::Instant;

use approx_predict::{Calibration, pace};
use pgrx::pg_sys::{self, CmdType, Datum, FunctionCallInfo, PlannedStmt, Query};

use crate::catalog;
use crate::error::trap;
use crate::pg::{self, raw, sql_function};
use walk::Subject;

const MAX_QUERY_MB: usize = 16;

sql_function!("approx_predict", predict);
sql_function!("approx_check_calibrated", check_calibrated);

/// The units as they stand at this moment.
fn calibration() -> Calibration {
    catalog::calibration::load().unwrap_or_else(|| messages::not_calibrated().raise()).at(pace())
}

fn check_calibrated(_: FunctionCallInfo) -> Datum {
    calibration();
    true.into()
}

fn predict(call: FunctionCallInfo) -> Datum {
    let started = Instant::now();
    // SAFETY: the types are those of the SQL declaration, and planning has locked the tables.
    pg::json(&unsafe {
        let [query, needs_time] = pg::arguments(call);
        let query = pg::bytes(query.unwrap_or_else(|| messages::null("query").raise()));
        if query.len() > MAX_QUERY_MB << 20 {
            messages::query_too_long(MAX_QUERY_MB).raise();
        }
        let calibration = needs_time.is_some_and(|flag| flag.value() != 0).then(calibration);
        pg::in_passing_memory(|| {
            let subject = Subject::new(plan(query), std::ptr::null_mut(), false);
            match calibration {
                Some(calibration) => report::predict(subject, &calibration, started).fields,
                None => report::selectivities(subject),
            }
        })
    })
}

unsafe extern "C-unwind" fn move_position(text: *mut std::ffi::c_void) {
    // SAFETY: an error is being reported, and `plan` keeps the text alive.
    unsafe {
        if let position @ 1.. = pg_sys::geterrposition() {
            pg_sys::errposition(0);
            pg_sys::internalerrposition(position);
            pg_sys::internalerrquery(text.cast());
        }
    }
}

/// # Safety
///
/// `queries` is what the rewriter gave.
unsafe fn only_query(queries: *mut pg_sys::List) -> *mut Query {
    // SAFETY: as the caller promises.
    unsafe {
        match pg::items::<Query>(queries)[..] {
            [query] if (*query).commandType != CmdType::CMD_UTILITY => query,
            _ => messages::not_one_query().raise(),
        }
    }
}

/// Plans one statement as a client's would be, and checks the caller's rights to it.
fn plan(text: &[u8]) -> *mut PlannedStmt {
    let (text, none) = (pg::c_string(text), std::ptr::null_mut());
    // SAFETY: each step takes what the last one gave. The callback is on the stack only inside `trap`.
    unsafe {
        let mut callback = pg_sys::ErrorContextCallback {
            previous: pg_sys::error_context_stack,
            callback: Some(move_position),
            arg: text.cast(),
        };
        let mut step = |work: &dyn Fn() -> *mut pg_sys::List| {
            trap(|| {
                pg_sys::error_context_stack = &raw mut callback;
                work()
            })
        };
        let [statement] = pg::items::<pg_sys::RawStmt>(step(&|| {
            raw::raw_parser(text, pg_sys::RawParseMode::RAW_PARSE_DEFAULT)
        }))[..] else {
            messages::not_one_query().raise()
        };
        let queries = step(&|| {
            raw::pg_analyze_and_rewrite_fixedparams(statement, text, std::ptr::null(), 0, none)
        });
        let query = only_query(queries);
        let planned = trap(|| {
            raw::pg_plan_query(
                query,
                text,
                pg_sys::CURSOR_OPT_PARALLEL_OK as i32,
                std::ptr::null_mut(),
            )
        });
        pg::check_rights(planned);
        planned
    }
}
