//! Takes each call out of its WHERE clause, so that no scan or join evaluates it.
//!
//! The planner has no hook for this that works on a connection's first statement, so the steps
//! below rest on the order of its own work. `docs/planning.md` gives each with its invariant.

use pgrx::pg_sys::{FuncExpr, Query, RTEKind};

use super::call::{Call, Extras, FUNCTION};
use super::level::{self, Found, Level};
use super::truth::Test;
use super::{columns, inlining, messages, prefilters};
use crate::pg::{Branch, Node, Planner, Ref};
use crate::rows::features;

/// Answers a request to simplify a call. Only the trigger gets a replacement.
pub fn simplify<'a>(root: Option<Planner<'a>>, function: Ref<'a, FuncExpr>) -> Option<Node<'a>> {
    FUNCTION.set(function.funcid);
    let call = Call::of(function.node()).filter(|call| !call.is_refusal())?;
    let root = root.unwrap_or_else(|| messages::misplaced().raise());
    if let Some(written) = call.trigger_load() {
        Hoisting(root).hoist(&written);
        return Some(root.arena().value(true).constant());
    }
    let rows = root.parse().rtable().into_iter().flat_map(|entry| entry.values_lists());
    if !rows.flatten().any(is_trigger) {
        let trigger = call.as_trigger(inlining::written_predicates(root.parse()));
        // SAFETY: the planner is simplifying the query's first call, which it does as it
        // preprocesses, and the trigger reads no column.
        unsafe { root.add_values(&[trigger.node.node()]) };
    }
    None
}

fn is_trigger(node: Node) -> bool {
    Call::of(node).and_then(Call::trigger_load).is_some()
}

/// A planner that has reached the trigger. Every clause is then a list of preprocessed conditions
/// that nothing is reading, and no relation has been built.
#[derive(Clone, Copy)]
struct Hoisting<'a>(Planner<'a>);

impl<'a> Hoisting<'a> {
    fn hoist(self, written: &[Node<'a>]) {
        let (root, query) = (self.0, self.0.parse());
        for [join, input] in level::enclosed_joins(query) {
            // SAFETY: the planner is at the trigger.
            unsafe { join.enclose(input) };
        }
        let mut found = level::find_calls(root);
        for Found { place, test, .. } in &found {
            let others = place.conditions().into_iter().filter(|&own| own != test.condition);
            // SAFETY: the planner is at the trigger, and these are the node's own conditions.
            unsafe { place.set_conditions(others) };
        }
        if query.walk().any(|node| Call::of(node).is_some() && !is_trigger(node)) {
            messages::misplaced().raise();
        }
        for (index, &Found { level, place, test: Test { call, .. }, .. }) in
            found.clone().iter().enumerate()
        {
            let mut inside = call.node.walk().skip(1);
            if found[..index].iter().any(|earlier| earlier.level.from == level.from)
                || inside.any(|node| Call::of(node).is_some())
            {
                messages::repeated().raise();
            }
            call.check_options();
            check_read_only(query, level);
            // SAFETY: the planner is at the trigger, which carried these.
            if let Some(predicate) = unsafe { inlining::restored(root, written, place) } {
                found[index].test.call = call.with_predicate(predicate);
            }
        }
        for (index, &Found { level, test, .. }) in found.iter().enumerate() {
            // The earlier calls are back in the query by now, and the later ones are still out of it.
            let later = found[index + 1..].iter().map(|own| own.test.call.node.node());
            let taken = Vec::from_iter(later.chain([test.call.proxy, test.call.features]));
            // SAFETY: the planner is at the trigger. Options and gates read no column.
            let pulled = unsafe { columns::pull_up(root, level, test.call, &taken) };
            let call = test.call.with_predicate(pulled.predicate);
            self.lift(level, Test { call, ..test }, pulled.visible);
        }
        // A table that was merged with one outside its level would take the filter away with it.
        found.iter().flat_map(|own| own.level.relations()).for_each(|own| root.keep_apart(own));
    }

    /// Leaves a call waiting in HAVING, with all that `path` will need of it. Default features
    /// come from the columns of `visible`.
    fn lift(
        self,
        level: Level<'a>,
        Test { call, gate, is_optional, .. }: Test<'a>,
        visible: Node<'a>,
    ) {
        let (root, query, from) = (self.0, self.0.parse(), Branch::From(level.from));
        let learns_by_default = call.proxy.is_null_constant()
            && call.features.is_null_constant()
            && call.fixed_request(root).is_none_or(|request| request.uses_features());
        let columns = match learns_by_default {
            true => features::by_default(root, visible, level.top),
            false => Vec::new(),
        };
        let placed = prefilters::place(root, from, call);
        let conditions = from.conditions().into_iter().chain(gate).chain(placed.conditions);
        // SAFETY: the planner is at the trigger. The new conditions are simplified parts and tests
        // of the call's own condition, so they read what a condition of this level may.
        unsafe { from.set_conditions(conditions) };
        let extras = Extras { prefilters: placed.prefilters, tests: placed.tests, columns };
        let call = self.anchor(level, call.with_predicate(placed.predicate).with_extras(extras));
        // The anchor may have added a relation.
        let call = call.with_level(&level.relations(), is_optional);
        // SAFETY: the planner is at the trigger, and the call was a condition of this query.
        unsafe { query.set_having(query.having().into_iter().chain([call.node.node()])) };
    }

    /// Makes sure that the planner will build the level's rows by themselves.
    ///
    /// A level with no table gets no paths, and a flattened LATERAL subquery's conditions would
    /// become conditions of the join above it. Both get a relation of one row. It holds the outer
    /// columns that the level reads, so the level is run anew for each outer row.
    fn anchor(self, level: Level<'a>, call: Call<'a>) -> Call<'a> {
        let (root, query, relations) = (self.0, self.0.parse(), level.relations());
        let (anchor, mut outer) = (query.rtable().len() as i32 + 1, Vec::<Node>::new());
        let mut localise = |node: Node<'a>| {
            if !node.is_column() {
                return None;
            }
            if !root.relations_read(node).is_disjoint(&relations) {
                return Some(node);
            }
            let position = outer.iter().position(|seen| seen.equals(node)).unwrap_or_else(|| {
                outer.push(node);
                outer.len() - 1
            });
            // SAFETY: the next relation is added below, with these values as its columns.
            Some(unsafe { root.arena().column_like(anchor, position as i16 + 1, node) })
        };
        // The joins stay the same nodes, since the levels inside and around this one point to them.
        for place in Branch::From(level.from).walk() {
            let local = place.conditions().into_iter().map(|own| own.replace(&mut localise));
            // SAFETY: the planner is at the trigger, and the conditions read only this level.
            unsafe { place.set_conditions(local) };
        }
        let call = Call::of(call.node.node().replace(&mut localise)).expect("it is still a call");

        let has_table =
            relations.iter().any(|&own| query.entry(own).rtekind != RTEKind::RTE_RESULT);
        if !outer.is_empty() || !has_table {
            outer.push(root.arena().value(true).constant());
            // SAFETY: the planner is at the trigger, and the level could already read these columns.
            unsafe { level.from.add_relation(root.add_values(&outer)) };
        }
        call
    }
}

fn check_read_only(query: Ref<Query>, level: Level) {
    let (relations, locked) = (level.relations(), query.rowMarks());
    let mut written = locked.iter().map(|mark| mark.rti as i32).chain([query.resultRelation]);
    if written.any(|index| relations.contains(&index)) {
        messages::modifies_rows().raise();
    }
}
