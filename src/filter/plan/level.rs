//! Finds the query level that each call belongs to, in a join tree whose subqueries are flattened.

use pgrx::pg_sys::{CmdType, FromExpr, JoinExpr, JoinType, Query, RTEKind};

use super::call;
use super::messages;
use super::truth::Test;
use crate::pg::{self, Branch, Node, Planner, Ref, Relids};

/// A query level as it was written, which may since have been flattened into its parent.
#[derive(Clone, Copy)]
pub struct Level<'a> {
    pub from: Ref<'a, FromExpr>,
    /// The FROM clause with the joins that its IN and EXISTS conditions became.
    pub top: Branch<'a>,
}

impl Level<'_> {
    pub fn relations(self) -> Relids {
        self.top.relations()
    }

    /// Whether the level's filter will be the top of the query's plan but for a limit, and so will
    /// itself compute all of the select list. A condition that reads no column would be tested above it.
    pub fn computes_select_list(self, query: Ref<Query>) -> bool {
        let mut conditions = query.joins().walk().flat_map(Branch::conditions);
        let clauses =
            [query.sortClause, query.groupClause, query.groupingSets, query.distinctClause];
        query.commandType == CmdType::CMD_SELECT
            && self.relations() == query.joins().relations()
            && !(query.hasAggs || query.hasWindowFuncs || query.hasTargetSRFs)
            && clauses.iter().all(|clause| clause.is_null())
            && query.having().is_empty()
            && !query.targetList().iter().any(|own| own.expr().has_subquery())
            && conditions.all(|own| own.walk().any(Node::is_column))
    }
}

/// A call that is a condition of a level.
#[derive(Clone, Copy)]
pub struct Found<'a> {
    pub level: Level<'a>,
    /// The node whose WHERE or ON has the call.
    pub place: Branch<'a>,
    pub test: Test<'a>,
}

/// The joins that have a call and are levels of their own, each after the join that it is an input
/// of. WHERE cannot stand in for a condition there: their rows may be made NULL, or only be tested for.
pub fn enclosed_joins(query: Ref<'_, Query>) -> Vec<[Ref<'_, JoinExpr>; 2]> {
    let has_call = |side: Ref<JoinExpr>| {
        let conditions = Branch::Join(side).walk().flat_map(Branch::conditions);
        conditions.flat_map(Node::walk).any(|node| call::as_written(node).is_some())
    };
    let mut found = Vec::new();
    for join in query.joins().walk().filter_map(|own| own.node()?.cast::<JoinExpr>()) {
        let sides = [join.larg(), join.rarg()].into_iter().zip(preserved_sides(join));
        let sides = sides.filter_map(|(side, is_preserved)| side.cast().filter(|_| !is_preserved));
        found.extend(sides.filter(|&side| has_call(side)).map(|side| [join, side]));
    }
    found
}

/// For the left input and the right: whether a condition on it could as well stand above the join.
fn preserved_sides(join: Ref<JoinExpr>) -> [bool; 2] {
    match join.jointype {
        JoinType::JOIN_INNER => [true, true],
        JoinType::JOIN_LEFT | JoinType::JOIN_SEMI | JoinType::JOIN_ANTI => [true, false],
        JoinType::JOIN_RIGHT => [false, true],
        _ => [false, false],
    }
}

/// The calls that are conditions of a query's levels, innermost first.
pub fn find_calls(root: Planner<'_>) -> Vec<Found<'_>> {
    let mut found = Vec::new();
    collect(root, root.parse().joins(), None, None, &mut found);
    // A level's IN and EXISTS conditions stand above it in the join tree, but lie inside it.
    found.sort_by_cached_key(|found| found.level.relations().len());
    found
}

/// `level` is the one whose WHERE could hold this node's conditions, if any could. `top` is the
/// highest of the semi-joins and anti-joins that stand directly on this node.
fn collect<'a>(
    root: Planner<'a>,
    place: Branch<'a>,
    level: Option<Level<'a>>,
    top: Option<Branch<'a>>,
    found: &mut Vec<Found<'a>>,
) {
    pg::check_stack_depth();
    let tests = place.conditions().into_iter().filter_map(|own| Test::of(root, own));
    match place {
        Branch::From(from) => {
            let level = Level { from, top: top.unwrap_or(place) };
            for input in place.inputs() {
                collect(root, input, Some(level), None, found);
            }
            found.extend(tests.map(|test| Found { level, place, test }));
        }
        Branch::Join(join) => {
            let [left, right] = preserved_sides(join).map(|is_kept| level.filter(|_| is_kept));
            let is_test = matches!(join.jointype, JoinType::JOIN_SEMI | JoinType::JOIN_ANTI);
            let top = top.or(Some(place)).filter(|_| is_test);
            collect(root, Branch::of(join.larg()), left, top, found);
            collect(root, Branch::of(join.rarg()), right, None, found);
            for test in tests {
                let level = left.and(right).filter(|&level| belongs(root.parse(), join, level));
                let level = level.unwrap_or_else(|| messages::misplaced_in_join().raise());
                found.push(Found { level, place, test });
            }
        }
        Branch::Relation(_) => (),
    }
}

/// Whether a join surely selects from this level's rows. A flattened subquery with no WHERE leaves
/// no trace in the join tree, only an emptied entry before its own in the range table.
fn belongs(query: Ref<Query>, join: Ref<JoinExpr>, level: Level) -> bool {
    let earlier = &query.rtable()[..join.rtindex as usize];
    !earlier.iter().any(|own| own.rtekind == RTEKind::RTE_SUBQUERY && own.subquery().is_none())
        || Branch::Join(join).relations() == Branch::From(level.from).relations()
}
