//! The planner hooks. They have each level's relations joined by themselves, and put the filter on
//! top of the result.

use super::call::Call;
use super::{indexes, messages, order, path};
use crate::pg::{Planner, PlannerHooks, Rel, Relids};

pub fn install() {
    PlannerHooks { after_scan, before_joins: join_levels, after_query: check }.install();
    indexes::install();
}

fn after_scan<'a>(root: Planner<'a>, rel: Rel<'a>) {
    if waiting(root).is_empty() { order::push_down(root, rel) } else { apply(root, rel) }
}

/// The calls that `hoist` left in HAVING, innermost first.
fn waiting(root: Planner<'_>) -> Vec<Call<'_>> {
    root.parse().having().into_iter().filter_map(Call::of).collect()
}

/// The relations of a call's level that the planner has not removed as useless. A filter
/// that goes through the rows in the query's order stands over all of the query's relations.
fn relations<'a>(root: Planner<'a>, call: Call<'a>) -> Relids {
    match order::of(root, call) {
        Some(_) => root.all_baserels(),
        None => &call.level() & &root.all_baserels(),
    }
}

/// Those that a relation is made of. Its own set may also name the outer joins among them.
fn tables(root: Planner, rel: Rel) -> Relids {
    &rel.relids() & &root.all_baserels()
}

/// Puts the filters whose level is exactly this relation on top of it, and forgets those whose
/// level is gone.
fn apply<'a>(root: Planner<'a>, rel: Rel<'a>) {
    for call in waiting(root) {
        let level = relations(root, call);
        // A partition or a branch of a UNION ALL is made of no table, as a level that is gone is.
        let is_here = !level.is_empty() && level == tables(root, rel);
        if is_here {
            // SAFETY: the relation has just got all its paths, and it is the call's level.
            unsafe { path::cover(root, rel, call) };
            if call.is_optional() {
                // The plan cache then goes on planning for each execution's own parameters.
                rel.discourage();
            }
        }
        if is_here || level.is_empty() {
            let others = root.parse().having().into_iter().filter(|&own| own != call.node.node());
            // SAFETY: HAVING is not read while scans and joins are planned.
            unsafe { root.parse().set_having(others) };
        }
    }
}

/// Each input lies wholly inside a level, outside it or around it, because the inputs follow the
/// join tree. Joining a level's inputs first is the order as written, so it is legal.
fn join_levels<'a>(root: Planner<'a>, mut inputs: Vec<Rel<'a>>) -> Vec<Rel<'a>> {
    for call in waiting(root) {
        let level = relations(root, call);
        let (inside, outside): (Vec<_>, Vec<_>) =
            inputs.iter().partition(|&&rel| tables(root, rel).is_subset(&level));
        let covered: usize = inside.iter().map(|&rel| tables(root, rel).len()).sum();
        if inside.len() > 1 && covered == level.len() {
            let joined = root.join(&inside);
            apply(root, joined);
            inputs = outside;
            inputs.push(joined);
        }
    }
    inputs
}

fn check(root: Planner) {
    if !waiting(root).is_empty() {
        messages::bypassed().raise();
    }
}
