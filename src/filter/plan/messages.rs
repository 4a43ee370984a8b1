//! The planner's reasons for refusing a call of `approx.filter`.

use pgrx::PgSqlErrorCode::{self, *};

use crate::error::Message;

const UNSUPPORTED: PgSqlErrorCode = ERRCODE_FEATURE_NOT_SUPPORTED;

pub fn misplaced() -> Message {
    Message::new(
        UNSUPPORTED,
        "approx.filter must be a condition of WHERE, joined to the others by AND",
        "Write WHERE ... AND approx.filter(...), with any OR or NOT inside the predicate: approx.filter(NOT f(x) OR y, 0.9, 0.9). \
         To use the answer elsewhere, write id IN (SELECT id FROM t WHERE approx.filter(...)).",
    )
    .detail("It selects a set of rows, so it has no value of its own under OR, NOT or CASE, in a select list or in any other clause.")
}

pub fn misplaced_in_join() -> Message {
    Message::new(
        UNSUPPORTED,
        "approx.filter cannot be a condition of this join",
        "Move it to WHERE, or join to a subquery: LEFT JOIN (SELECT * FROM t WHERE approx.filter(...)) s ON ...",
    )
}

pub fn repeated() -> Message {
    Message::new(
        UNSUPPORTED,
        "approx.filter can appear only once in a query level",
        "Combine the predicates: approx.filter(f(x) AND g(x), 0.9, 0.9).",
    )
    .detail("Two selections that each meet the targets need not meet them together.")
}

pub fn modifies_rows() -> Message {
    Message::new(
        UNSUPPORTED,
        "approx.filter cannot select rows that its own query level updates, deletes or locks",
        "Select them in a subquery: ... WHERE id IN (SELECT id FROM t WHERE approx.filter(...)).",
    )
}

pub fn bypassed() -> Message {
    Message::new(
        UNSUPPORTED,
        "approx.filter could not be planned",
        "Another extension has taken over the planner's hooks. Load pg_approx after it.",
    )
}

pub fn varies_by_row(name: &str) -> Message {
    Message::new(
        ERRCODE_INVALID_PARAMETER_VALUE,
        format!("{name} must be the same for all rows"),
        "Give a constant or a parameter. A score goes by name: proxy => score.",
    )
}
