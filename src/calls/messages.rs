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
