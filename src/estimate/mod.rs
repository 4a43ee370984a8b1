//! Online estimates: `approx.estimate`. `docs/estimate-model.md` describes the estimators.
//!
//! The function gives a row per call and works only when it has none left, so a cursor sets its pace.

mod arguments;
mod conditions;
mod extremes;
mod groups;
mod messages;
mod origin;
mod queries;
mod reader;
mod report;
mod sampler;
mod session;
mod sets;
mod shape;
mod table;

use std::time::Instant;

use pgrx::pg_sys;

use crate::pg::{self, Arena, SetReturning, Value, export_set};
use arguments::Arguments;
use session::Session;

export_set!("approx_estimate", Estimate);

/// Keeps the query's functions from writing, even those that are wrongly declared STABLE.
struct ReadOnly(bool);

impl ReadOnly {
    fn new() -> Self {
        // SAFETY: a backend has one thread, and any transaction may become read-only.
        Self(unsafe { (&raw mut pg_sys::XactReadOnly).replace(true) })
    }
}

impl Drop for ReadOnly {
    fn drop(&mut self) {
        // SAFETY: this puts back the value that the same transaction had.
        unsafe { pg_sys::XactReadOnly = self.0 }
    }
}

struct Estimate;

impl SetReturning for Estimate {
    type State<'a> = Session<'a>;

    fn refuse() -> ! {
        messages::internal_function().raise()
    }

    fn start<'a>(call: pg::Arguments, arena: Arena<'a>) -> Session<'a> {
        let (called, _read_only) = (Instant::now(), ReadOnly::new());
        Session::new(Arguments::new(call), arena, called)
    }

    fn next<'c>(session: &mut Session, arena: Arena<'c>) -> Option<Value<'c>> {
        let (called, _read_only) = (Instant::now(), ReadOnly::new());
        session.next(called).map(|row| arena.json_text(&row))
    }

    fn close(session: Session) {
        session.close();
    }
}
