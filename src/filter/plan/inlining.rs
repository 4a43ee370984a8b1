//! Undoes the inlining of registered SQL functions, which would hide their calls from the filter.
//!
//! The planner inlines a call's arguments before it asks about the call, and on a connection's first
//! statement that is before this library is loaded. So the predicates are noted as they were
//! written, and one that needs it is preprocessed again.

use pgrx::pg_sys::{FuncExpr, NamedArgExpr, Oid, Query};

use super::call;
use crate::catalog::{self, Registration};
use crate::pg::{self, Branch, Node, Planner, Ref};

pub fn is_sql(function: Oid) -> bool {
    pg::is_written_in(function, pg::Language::Sql)
}

fn must_stay(function: Oid) -> bool {
    pg::is_defined_by_user(function) && is_sql(function) && Registration::of(function).is_some()
}

/// As the planner would simplify it, but with each registered function still a call.
pub fn simplified<'a>(root: Planner<'a>, expression: Node<'a>) -> Node<'a> {
    root.simplified_keeping(expression, must_stay).0
}

/// For each call that uses a SQL function: the node of the join tree that has it, then its predicate.
/// It is asked before the planner has finished with any clause that has a call.
pub fn written_predicates(query: Ref<'_, Query>) -> Vec<Node<'_>> {
    let mut found = Vec::new();
    for place in query.joins().walk() {
        let calls =
            place.conditions().into_iter().flat_map(Node::walk).filter_map(call::as_written);
        if let [predicate] = Vec::from_iter(calls.filter_map(first_argument))[..]
            && predicate.user_functions().into_iter().any(is_sql)
        {
            found.extend(place.node().into_iter().chain([predicate]));
        }
    }
    found
}

/// Arguments without names come first.
fn first_argument(call: Ref<'_, FuncExpr>) -> Option<Node<'_>> {
    call.args().into_iter().find_map(|argument| match argument.cast::<NamedArgExpr>() {
        Some(named) => (named.argnumber == 0).then(|| named.arg()),
        None => Some(argument),
    })
}

/// The predicate of the call in a node of the join tree, if a registered function was inlined in it.
///
/// # Safety
///
/// `root` is at the trigger, and `written` came from [`written_predicates`] for its query.
pub unsafe fn restored<'a>(
    root: Planner<'a>,
    written: &[Node<'a>],
    place: Branch<'a>,
) -> Option<Node<'a>> {
    let written = written.chunks(2).find(|pair| Some(pair[0]) == place.node())?[1];
    catalog::depend_on(root);
    // SAFETY: the predicate is of this query, whose joins lose their columns only after the trigger.
    let written = unsafe { root.without_join_aliases(written) };
    let (predicate, has_kept) = root.simplified_keeping(written, must_stay);
    // SAFETY: it is as it was written, but for the steps that the planner too takes first.
    has_kept.then(|| unsafe { root.with_subplans(predicate) })
}
