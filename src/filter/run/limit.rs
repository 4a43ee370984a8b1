//! Finds the `LIMIT` above a filter, if rows reach it as they come.

use approx_select::Limit;
use pgrx::pg_sys::{self, Node, NodeTag, Plan, PlanState};

use crate::calls::inputs;
use crate::pg;
use crate::rows::expression::Expression;

/// Who reads a node's rows as they come.
#[derive(Clone, Copy)]
struct Reader {
    /// None at the top of a subquery that is run as an expression.
    limit: Option<*mut pg_sys::Limit>,
    /// No row is dropped on the way.
    is_direct: bool,
}

/// How many rows a filter's parent will ask for.
pub enum Demand {
    /// The sum of a count and any offset.
    Limit {
        terms: Vec<Expression>,
        is_final: bool,
    },
    FirstRow,
}

impl Demand {
    /// `is_existence_test` is whether the planner was told that one row will do.
    ///
    /// # Safety
    ///
    /// `node` is being begun.
    pub unsafe fn on(node: *mut PlanState, is_existence_test: bool) -> Option<Self> {
        // SAFETY: a limit's expressions read no column, so they can be computed in any node.
        unsafe {
            let reader = reader((*(*node).state).es_plannedstmt, (*node).plan)?;
            let Some(limit) = reader.limit else {
                return is_existence_test.then_some(Self::FirstRow);
            };
            let terms = [(*limit).limitCount, (*limit).limitOffset]
                .into_iter()
                .filter(|term| !term.is_null());
            let all: *mut Node = pg::list(terms.clone()).cast();
            if pg_sys::contain_volatile_functions(all) || !inputs::is_built_in(all) {
                return None;
            }
            let is_final = reader.is_direct
                && (*limit).limitOption != pg_sys::LimitOption::LIMIT_OPTION_WITH_TIES
                && !pg::contains(all, |node| inputs::is_outer_parameter(node));
            Some(Self::Limit {
                terms: terms.map(|term| Expression::new(term, node)).collect(),
                is_final,
            })
        }
    }

    pub fn limit(&self) -> Option<Limit> {
        let Self::Limit { terms, is_final } = self else {
            return Some(Limit { rows: 1, is_final: false });
        };
        // SAFETY: the terms are bigints that read no column.
        let mut values = terms
            .iter()
            .map(|term| unsafe { term.value() }.map(|value| (value.value() as i64).max(0) as u64));
        let rows = values.next()?? + values.flatten().sum::<u64>();
        Some(Limit { rows: rows.max(1), is_final: *is_final })
    }
}

unsafe fn reader(statement: *mut pg_sys::PlannedStmt, wanted: *mut Plan) -> Option<Reader> {
    // SAFETY: the statement's plans are valid, but for unused subplans, which are null.
    unsafe {
        let subplans = pg::items::<Plan>((*statement).subplans);
        // The readers of each CTE. A CTE comes before all the subplans that read it.
        let mut scans: Vec<Vec<Option<Reader>>> = vec![Vec::new(); subplans.len()];
        let (mut pending, mut unvisited) = (vec![((*statement).planTree, None)], subplans.len());
        loop {
            while let Some((plan, reader)) = pending.pop() {
                if plan == wanted {
                    return reader;
                } else if let Some(scan) = pg::cast::<pg_sys::CteScan>(plan.cast()) {
                    scans[scan.ctePlanId as usize - 1].push(through(plan, reader));
                } else if !plan.is_null() {
                    pending.extend(children(plan, reader));
                }
            }
            unvisited = unvisited.checked_sub(1)?;
            let reader = match scans[unvisited][..] {
                [] => Some(Reader { limit: None, is_direct: false }),
                [only] => only,
                _ => None,
            };
            pending.push((subplans[unvisited], reader));
        }
    }
}

/// The reader of the rows that a node passes on if they meet its conditions.
unsafe fn through(plan: *mut Plan, reader: Option<Reader>) -> Option<Reader> {
    // SAFETY: the plan is valid.
    let has_conditions = unsafe { !(*plan).qual.is_null() };
    reader.map(|reader| Reader { is_direct: reader.is_direct && !has_conditions, ..reader })
}

unsafe fn children(plan: *mut Plan, reader: Option<Reader>) -> Vec<(*mut Plan, Option<Reader>)> {
    use NodeTag::*;
    // SAFETY: the plan is valid.
    unsafe {
        let reader = through(plan, reader);
        if let Some(append) = pg::cast::<pg_sys::Append>(plan.cast()) {
            return pg::items(append.appendplans)
                .into_iter()
                .map(|child| (child, reader))
                .collect();
        } else if let Some(merge) = pg::cast::<pg_sys::MergeAppend>(plan.cast()) {
            return pg::items(merge.mergeplans).into_iter().map(|child| (child, None)).collect();
        } else if let Some(scan) = pg::cast::<pg_sys::SubqueryScan>(plan.cast()) {
            return vec![(scan.subplan, reader)];
        }
        let outer = match (*plan).type_ {
            _ if let Some(limit) = pg::cast::<pg_sys::Limit>(plan.cast())
                && !limit.limitCount.is_null() =>
            {
                Some(Reader { limit: Some(limit), is_direct: true })
            }
            T_Result | T_Material => reader,
            T_NestLoop | T_HashJoin | T_ProjectSet | T_LockRows | T_Limit => {
                reader.map(|reader| Reader { is_direct: false, ..reader })
            }
            _ => None,
        };
        vec![((*plan).lefttree, outer), ((*plan).righttree, None)]
    }
}
