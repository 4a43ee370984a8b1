//! What paying for calls says to a user.

use approx_select::Progress;
use pgrx::PgSqlErrorCode::*;
use pgrx::pg_sys::Oid;

use crate::error::Message;
use crate::messages::{bound, duration};
use crate::pg;

pub fn progress(calls: u64, progress: &Progress, calls_left: u64, seconds_left: f64) -> Message {
    let fact = format!(
        "approx.filter has made {calls} calls and proven precision {} and recall {}; about {calls_left} calls and {} are left",
        bound(progress.proven_precision),
        bound(progress.proven_recall),
        duration(seconds_left),
    );
    Message::new(ERRCODE_SUCCESSFUL_COMPLETION, fact, "")
}

pub fn bad_reply(twin: Oid, reply: &str, sent: usize) -> Message {
    Message::new(
        ERRCODE_ARRAY_ELEMENT_ERROR,
        format!(
            "batch function {} returned {reply} for a batch of length {sent}",
            pg::signature(twin)
        ),
        "It must return one element for each element of its arguments, in the same order. An element may be NULL.",
    )
}
