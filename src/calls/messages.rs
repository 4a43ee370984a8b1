//! What paying for calls says to a user.

use pgrx::PgSqlErrorCode::*;
use pgrx::pg_sys::Oid;

use super::Proven;
use crate::error::Message;
use crate::messages::{bound, duration};
use crate::pg;

pub fn progress(
    subject: &str,
    calls: u64,
    proven: Proven,
    calls_left: u64,
    seconds_left: f64,
) -> Message {
    let proven = proven.iter().flatten().map(|(name, share)| format!("{name} {}", bound(*share)));
    let fact = format!(
        "{subject} has made {calls} calls and proven {}; about {calls_left} calls and {} are left",
        Vec::from_iter(proven).join(" and "),
        duration(seconds_left),
    );
    Message::new(ERRCODE_SUCCESSFUL_COMPLETION, fact, "")
}

pub fn bad_reply(function: Oid, reply: &str, sent: usize) -> Message {
    Message::new(
        ERRCODE_ARRAY_ELEMENT_ERROR,
        format!(
            "batch function {} returned {reply} for a batch of length {sent}",
            pg::signature(function)
        ),
        "It must return one element for each element of its arguments, in the same order. An element may be NULL.",
    )
}

pub const REMEMBER_HINT: &str = "The answers that were paid for serve only a prompt retry on this connection, \
    with no setting changed and no row written. approx.remember keeps a function's answers through any failure.";

pub fn reusing() -> Message {
    Message::new(
        ERRCODE_SUCCESSFUL_COMPLETION,
        "reusing answers that a failed statement paid for",
        "If the function may answer differently by now, call approx.forget on it, and run the statement again.",
    )
}

/// `budget` is the node's, if that is what ran out, and not the cap.
pub fn no_calls_left(budget: Option<u64>, cap: u64) -> Message {
    let limit = budget.map_or(format!("{cap} calls that approx.max_calls allows"), |own| {
        format!("{own} calls of its budget")
    });
    Message::new(
        ERRCODE_CONFIGURATION_LIMIT_EXCEEDED,
        format!("the statement needs more than the {limit}"),
        "Raise the limit. Calls in the predicate's subqueries count, and so do its own calls where the proxy, the features or the select list repeat them.",
    )
}

pub fn scores_over_cap(cap: u64, rows: usize) -> Message {
    Message::new(
        ERRCODE_CONFIGURATION_LIMIT_EXCEEDED,
        format!("the statement needs more than the {cap} calls that approx.max_calls allows"),
        "Raise the limit, or filter fewer rows.",
    )
    .detail(format!(
        "A proxy or a feature that is paid for takes a call for each of the {rows} rows."
    ))
}
