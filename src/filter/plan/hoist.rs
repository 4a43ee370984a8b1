//! Takes each call out of its WHERE clause, so that no scan or join evaluates it.
//!
//! On a connection's first statement the library is loaded only when the planner asks the support
//! function to simplify a call. By then subqueries have been flattened, and the clause is in the
//! middle of being rewritten. So that first request only appends an unused range table entry that
//! holds a trigger call. The planner simplifies the range table last, and when it reaches the
//! trigger, every clause is final and safe to change.
//!
//! The calls then wait in HAVING, which makes the planner carry their columns up through the joins,
//! until `hooks` takes them back out. That is before any grouping is planned.

use pgrx::pg_sys::{
    self, FromExpr, FuncExpr, JoinExpr, JoinType, Node, PlannerInfo, RTEKind, RangeTblEntry, Relids,
};

use super::call::{self, Call, FUNCTION};
use super::inlining;
use super::messages;
use super::prefilters;
use crate::pg;
use crate::rows::features;

/// Answers a request to simplify a call. Only the trigger gets a replacement.
///
/// # Safety
///
/// The arguments are those of a `SupportRequestSimplify`.
pub unsafe fn simplify(root: *mut PlannerInfo, function: *mut FuncExpr) -> Option<*mut Node> {
    // SAFETY: the request's nodes are valid, and a root that has a query is planning it.
    unsafe {
        FUNCTION.set((*function).funcid);
        if root.is_null() || (*root).parse.is_null() {
            messages::misplaced().raise();
        }
        if let Some(written) = trigger_load(function.cast()) {
            hoist(root, written);
            return Some(pg_sys::makeBoolConst(true, false));
        }
        let is_armed = |&entry: &*mut RangeTblEntry| {
            pg::contains((*entry).values_lists.cast(), |node| is_trigger(node))
        };
        if !pg::items((*(*root).parse).rtable).iter().any(is_armed) {
            let mut arguments = vec![pg_sys::makeBoolConst(false, true); call::ARGUMENTS];
            arguments[call::FEATURES] = call::internal(inlining::written_predicates(root).into());
            let trigger = pg::make(FuncExpr { args: pg::list(arguments), ..*function });
            add_values(root, &[trigger.cast()], false);
        }
        None
    }
}

unsafe fn is_trigger(node: *mut Node) -> bool {
    // SAFETY: the node is valid.
    unsafe { trigger_load(node).is_some() }
}

/// What a trigger carries: the predicates as they were written.
unsafe fn trigger_load(node: *mut Node) -> Option<*mut pg_sys::List> {
    // SAFETY: the arguments of a valid call are valid.
    unsafe {
        let features = pg::cast::<pg_sys::Const>(Call::from_node(node)?.features)?;
        (features.consttype == pg_sys::INTERNALOID && !features.constisnull)
            .then(|| features.constvalue.cast_mut_ptr())
    }
}

/// Appends a relation of one row to the range table, and gives its index.
unsafe fn add_values(root: *mut PlannerInfo, row: &[*mut Node], lateral: bool) -> i32 {
    // SAFETY: the entry has what the parser gives a VALUES list, and the planner's loop over the
    // range table tolerates appending.
    unsafe {
        let names = row.iter().map(|_| pg_sys::makeString(pg_sys::pstrdup(c"value".as_ptr())));
        let mut entry = RangeTblEntry {
            rtekind: RTEKind::RTE_VALUES,
            values_lists: pg::list([pg::list(row.iter().copied())]),
            eref: pg_sys::makeAlias(c"*approx*".as_ptr(), pg::list(names)),
            lateral,
            ..RangeTblEntry::default()
        };
        for &value in row {
            entry.coltypes = pg_sys::lappend_oid(entry.coltypes, pg_sys::exprType(value));
            entry.coltypmods = pg_sys::lappend_int(entry.coltypmods, pg_sys::exprTypmod(value));
            entry.colcollations =
                pg_sys::lappend_oid(entry.colcollations, pg_sys::exprCollation(value));
        }
        let query = (*root).parse;
        (*query).rtable = pg_sys::lappend((*query).rtable, pg::make(entry).cast());
        (*(*query).rtable).length
    }
}

/// A query level as it was written, which may since have been flattened into its parent.
#[derive(Clone, Copy)]
struct Level {
    from: *mut FromExpr,
    /// The FROM clause with the joins that its IN and EXISTS conditions became.
    top: *mut Node,
}

unsafe fn hoist(root: *mut PlannerInfo, written: *mut pg_sys::List) {
    // SAFETY: all clauses are preprocessed, so each is a list of conditions and none is being read.
    unsafe {
        let query = (*root).parse;
        let mut found = Vec::new();
        collect(root, (*query).jointree.cast(), None, None, &mut found);
        if pg::contains(query.cast(), |node| Call::from_node(node).is_some() && !is_trigger(node)) {
            messages::misplaced().raise();
        }
        // A level's IN and EXISTS conditions stand above it in the join tree, but lie inside it.
        found.sort_by_cached_key(|found| pg_sys::bms_num_members(pg::relations_in(found.0.top)));
        for (index, &(level, place, mut call)) in found.iter().enumerate() {
            let arguments = (*call.node).args.cast();
            if found[..index].iter().any(|earlier| earlier.0.from == level.from)
                || pg::contains(arguments, |node| Call::from_node(node).is_some())
            {
                messages::repeated().raise();
            }
            call.check_options();
            if let Some(predicate) = inlining::restored(root, written, place) {
                call.set_predicate(predicate);
            }
            let relations = pg::relations_in(level.top);
            check_read_only(query, relations);
            let columns = features::by_default(root, &call, level.top);
            let (prefilters, tests) = prefilters::place(root, level.from, &mut call);
            call.extend(&prefilters, tests, columns);
            anchor(root, level, relations, call);
            // The anchor may have added a relation.
            call.set_level(pg::relations_in(level.top));
            (*query).havingQual =
                pg_sys::lappend((*query).havingQual.cast(), call.node.cast()).cast();
        }
        // A table that was merged with one outside its level would take the filter away with it.
        for (level, ..) in found {
            let relations = pg::relations_in(level.top);
            let entries = (1..).zip(pg::items::<RangeTblEntry>((*query).rtable));
            entries
                .filter(|own| pg_sys::bms_is_member(own.0, relations))
                .for_each(|own| pg::keep_apart(&mut *own.1));
        }
    }
}

/// Removes the calls that are conditions of a level, innermost first, and notes the node of each.
///
/// `level` is the one whose WHERE could hold this node's conditions, if any could. `top` is the
/// highest of the semi-joins and anti-joins that stand directly on this node.
unsafe fn collect(
    root: *mut PlannerInfo,
    node: *mut Node,
    level: Option<Level>,
    top: Option<*mut Node>,
    found: &mut Vec<(Level, *mut Node, Call)>,
) {
    // SAFETY: a join tree holds only these two kinds of node and range table references.
    unsafe {
        pg_sys::check_stack_depth();
        if let Some(from) = pg::cast::<FromExpr>(node) {
            let level = Level { from, top: top.unwrap_or(node) };
            for child in pg::items(from.fromlist) {
                collect(root, child, Some(level), None, found);
            }
            found.extend(take_calls(&mut from.quals).into_iter().map(|call| (level, node, call)));
        } else if let Some(join) = pg::cast::<JoinExpr>(node) {
            let (left, right, top) = match join.jointype {
                JoinType::JOIN_INNER => (level, level, None),
                JoinType::JOIN_LEFT => (level, None, None),
                JoinType::JOIN_RIGHT => (None, level, None),
                JoinType::JOIN_SEMI | JoinType::JOIN_ANTI => (level, None, top.or(Some(node))),
                _ => (None, None, None),
            };
            collect(root, join.larg, left, top, found);
            collect(root, join.rarg, right, None, found);
            for call in take_calls(&mut join.quals) {
                match left.and(right).filter(|level| belongs(root, join, level)) {
                    Some(level) => found.push((level, node, call)),
                    None => messages::misplaced_in_join().raise(),
                }
            }
        }
    }
}

/// Takes the calls out of a list of conditions.
unsafe fn take_calls(conditions: &mut *mut Node) -> Vec<Call> {
    // SAFETY: a preprocessed clause is a list of valid expressions.
    unsafe {
        let mut others = pg::items::<Node>(conditions.cast());
        let calls: Vec<Call> = others.iter().filter_map(|&node| Call::from_node(node)).collect();
        if !calls.is_empty() {
            others.retain(|&node| Call::from_node(node).is_none());
            *conditions = pg::list(others).cast();
        }
        calls
    }
}

/// Whether a join surely selects from this level's rows. A flattened subquery with no WHERE leaves
/// no trace in the join tree, only an emptied entry before its own in the range table.
unsafe fn belongs(root: *mut PlannerInfo, join: &mut JoinExpr, level: &Level) -> bool {
    // SAFETY: a join's index is within the range table.
    unsafe {
        let was_flattened = |&entry: &*mut RangeTblEntry| {
            (*entry).rtekind == RTEKind::RTE_SUBQUERY && (*entry).subquery.is_null()
        };
        let relations = |node: *mut Node| pg::relations_in(node);
        !pg::items((*(*root).parse).rtable)[..join.rtindex as usize].iter().any(was_flattened)
            || pg_sys::bms_equal(
                relations(std::ptr::from_mut(join).cast()),
                relations(level.from.cast()),
            )
    }
}

unsafe fn check_read_only(query: *mut pg_sys::Query, relations: Relids) {
    // SAFETY: a query's row marks are a list of these clauses.
    unsafe {
        let locked = pg::items::<pg_sys::RowMarkClause>((*query).rowMarks)
            .into_iter()
            .map(|mark| (*mark).rti as i32);
        if locked
            .chain([(*query).resultRelation])
            .any(|index| pg_sys::bms_is_member(index, relations))
        {
            messages::modifies_rows().raise();
        }
    }
}

/// Makes sure that the planner will build the level's rows by themselves.
///
/// A level with no table gets no paths, and a flattened LATERAL subquery's conditions would become
/// conditions of the join above it. Both get a relation of one row. It holds the outer columns that
/// the level reads, so the level is run anew for each outer row.
unsafe fn anchor(root: *mut PlannerInfo, level: Level, relations: Relids, call: Call) {
    // SAFETY: the rewritten conditions have the same types, and read a relation of their own level.
    unsafe {
        let entries = pg::items::<RangeTblEntry>((*(*root).parse).rtable);
        let mut outer: Vec<*mut Node> = Vec::new();
        let mut localise = |node: *mut Node| {
            if !pg::is_column(node) {
                return None;
            }
            if pg_sys::bms_overlap(pg_sys::pull_varnos(root, node), relations) {
                return Some(node);
            }
            let position = outer
                .iter()
                .position(|&seen| pg_sys::equal(seen.cast(), node.cast()))
                .unwrap_or_else(|| {
                    outer.push(node);
                    outer.len() - 1
                });
            let (kind, modifier, collation) =
                (pg_sys::exprType(node), pg_sys::exprTypmod(node), pg_sys::exprCollation(node));
            Some(
                pg_sys::makeVar(
                    entries.len() as i32 + 1,
                    position as i16 + 1,
                    kind,
                    modifier,
                    collation,
                    0,
                )
                .cast(),
            )
        };
        // The joins stay the same nodes, since the levels inside and around this one point to them.
        let mut pending = vec![level.from.cast::<Node>()];
        while let Some(node) = pending.pop() {
            if let Some(from) = pg::cast::<FromExpr>(node) {
                from.quals = pg::replace(from.quals, &mut localise);
                pending.extend(pg::items::<Node>(from.fromlist));
            } else if let Some(join) = pg::cast::<JoinExpr>(node) {
                join.quals = pg::replace(join.quals, &mut localise);
                pending.extend([join.larg, join.rarg]);
            }
        }
        (*call.node).args = pg::replace((*call.node).args.cast(), &mut localise).cast();

        let is_table = |(index, &entry): (usize, &*mut RangeTblEntry)| {
            (*entry).rtekind != RTEKind::RTE_RESULT
                && pg_sys::bms_is_member(index as i32 + 1, relations)
        };
        let lateral = !outer.is_empty();
        if lateral || !entries.iter().enumerate().any(is_table) {
            outer.push(pg_sys::makeBoolConst(true, false));
            let reference = pg::reference(add_values(root, &outer, lateral));
            (*level.from).fromlist = pg_sys::lappend((*level.from).fromlist, reference.cast());
            (*root).hasLateralRTEs |= lateral;
        }
    }
}
