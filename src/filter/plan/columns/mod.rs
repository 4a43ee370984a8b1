//! Paid calls that a predicate reads through a column: of a subquery, a CTE, a view or a LATERAL item.
//!
//! Where it stands, such a call runs for every row, outside the filter's count and its budget. So
//! it is pulled up into the predicate, and where that would change the result the query is refused.

mod paid;
mod pull_up;
mod scope;

use pgrx::pg_sys::{FuncExpr, SubPlan, Var};

use super::call::Call;
use super::level::Level;
use super::messages;
use crate::pg::{Node, Planner};
use crate::settings;
use paid::Paid;
use pull_up::PullUp;
use scope::Scope;

pub struct Pulled<'a> {
    pub predicate: Node<'a>,
    /// The same, with NULL for each column that a view's definition alone could read.
    pub visible: Node<'a>,
}

/// Why a call must stay where it is.
#[derive(Clone, Copy)]
pub enum Obstacle {
    ReadElsewhere,
    WholeRow,
    Barrier,
    Materialized,
    SharedCte,
    Key,
    Nested,
}

/// A call's predicate, with the paid calls behind its columns written out in it.
///
/// # Safety
///
/// `root` is at the trigger. `taken` has all that has been taken out of its query and is still to
/// be evaluated, but for this predicate.
pub unsafe fn pull_up<'a>(
    root: Planner<'a>,
    level: Level<'a>,
    call: Call<'a>,
    taken: &[Node<'a>],
) -> Pulled<'a> {
    let paid = Paid::new(root, call.predicate);
    // A later filter of the same rows would stand above this one.
    let has_list = level.computes_select_list(root.parse())
        && taken.iter().all(|&own| Call::of(own).is_none());
    if !call.budget().is_null_constant() || settings::max_calls().is_some() {
        check_copies(root, &paid, call, has_list);
        check_subqueries(root, &paid, call.predicate);
    }
    // SAFETY: as the caller promises.
    unsafe { PullUp::new(root, paid) }.run(level, call.predicate, taken, has_list)
}

/// Refuses a call that the planner has itself pulled up, if it also put a copy where the filter
/// does not compute it. A copy differs from a call that was written twice by its positions
/// in the text. Those are lost if the filter is in a view.
fn check_copies<'a>(root: Planner<'a>, paid: &Paid<'a>, filter: Call<'a>, has_list: bool) {
    let positions = |call: Node| {
        let position = |node: Node| {
            let column = || Some(node.cast::<Var>()?.location);
            node.cast::<FuncExpr>().map(|call| call.location).or_else(column)
        };
        Vec::from_iter(call.walk().filter_map(position))
    };
    let query = root.parse();
    let listed = query.targetList().into_iter().filter(|_| has_list);
    let listed = Vec::from_iter(listed.flat_map(|own| own.walk()));
    let is_copied = |call: Node| {
        let is_copy = |other: Node| other.equals(call) && positions(other) == positions(call);
        query.walk().any(|other| is_copy(other) && !listed.contains(&other))
    };
    let calls = paid::outermost_calls(filter.predicate);
    let copied =
        Vec::from_iter(calls.iter().filter(|own| filter.node.location >= 0 && is_copied(own.1)));
    // Beside another call, one that is not known to be paid for is taken to be cheap.
    let mut refused =
        copied.iter().filter(|own| copied.len() == calls.len() || paid.is_declared(own.0));
    if let Some(&&(function, _)) = refused.find(|own| !paid.is_cheap(own.0, own.1)) {
        messages::call_outside(function, Obstacle::ReadElsewhere).raise();
    }
}

/// Refuses a paid call in a subquery that reads nothing of the filter's rows, as in `id IN (...)`.
/// The first evaluation would make all of its calls.
fn check_subqueries<'a>(root: Planner<'a>, paid: &Paid<'a>, predicate: Node<'a>) {
    for plan in predicate.find::<SubPlan>().filter(|own| own.args().is_empty()) {
        let deciders = Scope::of(root.planner_of(plan)).deciders();
        if let Some(function) =
            deciders.iter().find_map(|(scope, own)| paid.find(scope, *own, false))
        {
            messages::call_outside(function, Obstacle::Nested).raise();
        }
    }
}
