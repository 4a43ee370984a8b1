//! Makes sure that no approximate index feeds a filter.
//!
//! The planner keeps them out, but on a connection's first statement it has planned the `WITH`
//! queries and some subqueries before the library is loaded.

use pgrx::PgSqlErrorCode::ERRCODE_FEATURE_NOT_SUPPORTED;
use pgrx::pg_sys;

use crate::error::Message;
use crate::pg::{self, ScanNode};

pub fn check(node: ScanNode) {
    let (subplans, mut pending) = (node.statement().subplans(), node.plan().plan().inputs());
    let mut is_seen = vec![false; subplans.len()];
    while let Some(plan) = pending.pop() {
        if let Some(index) = plan.approximate_index() {
            partial_input(&pg::relation_name(index).unwrap_or_default()).raise();
        } else if let Some(scan) = plan.cast::<pg_sys::CteScan>() {
            let place = scan.ctePlanId as usize - 1;
            pending
                .extend(subplans[place].filter(|_| !std::mem::replace(&mut is_seen[place], true)));
        } else if plan.cast::<pg_sys::Limit>().is_none_or(|limit| !has_count(limit)) {
            pending.extend(plan.inputs());
        }
    }
}

fn has_count(limit: pg::Ref<pg_sys::Limit>) -> bool {
    limit.limitCount().is_some_and(|count| !count.is_null_constant())
}

fn partial_input(index: &str) -> Message {
    Message::new(
        ERRCODE_FEATURE_NOT_SUPPORTED,
        format!("approx.filter cannot take its rows from an ordered scan of index \"{index}\""),
        "Take the ORDER BY out of the WITH query, or give that query a LIMIT.",
    )
    .detail(
        "The index gives only the nearest rows that it finds, and the targets are for all of them.",
    )
}
