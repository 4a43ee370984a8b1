//! A filter's input must be all of its level's rows, so no approximate index may feed it.

use pgrx::pg_sys::{FuncExpr, Query};

use crate::pg::{self, Planner, Ref};

pub fn install() {
    pg::hide_approximate_indexes(feeds_filter);
}

/// A subquery with a `LIMIT` of its own defines its rows, however it finds them.
fn feeds_filter(root: Planner) -> bool {
    let unlimited = root.outwards().take_while(|inner| !inner.parse().has_count());
    // A query's `WITH` is planned before its subqueries are flattened into it.
    let around = root.outwards().skip(1).zip(unlimited).flat_map(|own| own.0.parse().nested());
    has_call(root.parse()) || around.into_iter().any(|(query, _)| has_call(query))
}

/// By name, since the planner may not yet have told the function's support function its OID.
fn has_call(query: Ref<Query>) -> bool {
    query.find::<FuncExpr>().any(|call| {
        pg::is_defined_by_user(call.funcid)
            && pg::function_name(call.funcid).is_some_and(|name| name == "filter")
            && pg::function_schema(call.funcid)
                .and_then(pg::schema_name)
                .is_some_and(|name| name == "approx")
    })
}
