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
use pgrx::pg_sys::PlannedStmt;

use crate::catalog;
use crate::pg::{self, Arena, Arguments, BoundPlan, Ref, Value, export};
use walk::Subject;

export!("approx_predict", predict);
export!("approx_check_calibrated", check_calibrated);

/// The units as they stand at this moment.
fn calibration() -> Calibration {
    catalog::calibration::load().unwrap_or_else(|| messages::not_calibrated().raise()).at(pace())
}

fn check_calibrated(call: Arguments) -> Value {
    calibration();
    call.arena().value(true)
}

fn predict(call: Arguments) -> Value {
    let started = Instant::now();
    let [query, needs_time] = call.values();
    let query = query.query_text("query");
    let calibration = (needs_time.get() == Some(true)).then(calibration);
    call.json(&pg::with_scratch(|arena| {
        let subject = Subject::new(BoundPlan::without_parameters(plan(arena, query)), false);
        match calibration {
            Some(calibration) => report::predict(subject, &calibration, started).fields,
            None => report::selectivities(subject),
        }
    }))
}

/// Plans one statement as a client's would be, and checks the caller's rights to it.
fn plan<'a>(arena: Arena<'a>, text: &[u8]) -> Ref<'a, PlannedStmt> {
    let query = arena.analyse(text).unwrap_or_else(|| messages::not_one_query().raise());
    let planned = query.plan(arena.source_text(text), true);
    planned.check_rights();
    planned
}
