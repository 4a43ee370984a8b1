//! The planner's reasons for refusing a call of `approx.filter`.

use pgrx::PgSqlErrorCode::{self, *};
use pgrx::pg_sys::Oid;

use super::columns::Obstacle;
use crate::error::Message;
use crate::pg;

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

pub fn call_outside(function: Oid, obstacle: Obstacle) -> Message {
    let reason = match obstacle {
        Obstacle::ReadElsewhere => "the query also reads that call's result elsewhere",
        Obstacle::WholeRow => "the query reads that column's whole row",
        Obstacle::Barrier => "the column is behind a security barrier",
        Obstacle::Materialized => "the column's WITH query is MATERIALIZED",
        Obstacle::SharedCte => {
            "the column's WITH query is read twice, is recursive, or changes or locks rows"
        }
        Obstacle::Key => "the column's own query sorts, groups or compares rows by it",
        Obstacle::Nested => {
            "it is inside an aggregate, a subquery, a set-returning function or a like construct"
        }
    };
    let (signature, name) =
        (pg::signature(function), pg::function_name(function).unwrap_or_default());
    Message::new(
        UNSUPPORTED,
        format!("{signature} would be called outside approx.filter"),
        format!(
            "Select the function's arguments in place of that column, and write the call only in the filter: \
             approx.filter({name}(...), ...). If the function is cheap, register it with approx.set_cost and an ms of 0."
        ),
    )
    .detail(format!(
        "The predicate reads its result from a column or a subquery, where no budget bounds it. The call cannot be moved, because {reason}."
    ))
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
