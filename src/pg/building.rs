//! Query trees made by hand, as the parser would have made them.

use pgrx::pg_sys::{self, InvalidOid, Node, Query, RangeTblEntry};

use super::{items, list, make};

/// An entry of a query's range table.
pub unsafe fn entry(query: *mut Query, index: i32) -> *mut RangeTblEntry {
    // SAFETY: the caller's index is in range.
    unsafe { items((*query).rtable)[index as usize - 1] }
}

/// For values of one type that has no collation. With no `otherwise`, that is NULL.
pub unsafe fn case(
    condition: *mut Node,
    then: *mut Node,
    otherwise: Option<*mut Node>,
) -> *mut Node {
    // SAFETY: the caller's expressions are valid.
    unsafe {
        let casetype = pg_sys::exprType(then);
        let when = pg_sys::CaseWhen {
            expr: condition.cast(),
            result: then.cast(),
            location: -1,
            ..Default::default()
        };
        let defresult = otherwise.map_or_else(
            || pg_sys::makeNullConst(casetype, -1, InvalidOid).cast(),
            |value| value.cast(),
        );
        make(pg_sys::CaseExpr {
            casetype,
            args: list([make(when)]),
            defresult,
            location: -1,
            ..Default::default()
        })
        .cast()
    }
}

/// Adds conditions to a query's WHERE.
pub unsafe fn restrict(query: *mut Query, conditions: impl IntoIterator<Item = *mut Node>) {
    // SAFETY: the caller's conditions are of this query.
    unsafe {
        let all = &mut (*(*query).jointree).quals;
        *all = super::all_of(super::conjuncts(*all).into_iter().chain(conditions));
        (*query).hasSubLinks = true;
    }
}
