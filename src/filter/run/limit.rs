//! Finds the `LIMIT` above a filter, if rows reach it as they come.

use approx_select::Limit;
use pgrx::pg_sys::{self, NodeTag, Plan};

use crate::calls::inputs;
use crate::pg::{Expression, Node, Ref, ScanNode, Slot};

/// Who reads a node's rows as they come.
#[derive(Clone, Copy)]
struct Reader<'q> {
    /// None at the top of a subquery that is run as an expression.
    limit: Option<Ref<'q, pg_sys::Limit>>,
    /// No row is dropped on the way.
    is_direct: bool,
}

/// How many rows a filter's parent will ask for.
pub enum Demand<'q> {
    /// The sum of a count and any offset.
    Limit {
        terms: Vec<Expression<'q>>,
        is_final: bool,
    },
    FirstRow,
}

impl<'q> Demand<'q> {
    /// `is_existence_test` is whether the planner was told that one row will do.
    pub fn on(node: ScanNode<'q>, is_existence_test: bool) -> Option<Self> {
        let reader = reader(node.statement(), node.plan().plan())?;
        let Some(limit) = reader.limit else { return is_existence_test.then_some(Self::FirstRow) };
        let terms = || [limit.limitCount(), limit.limitOffset()].into_iter().flatten();
        if terms().any(|term| term.has_volatile_function() || !inputs::is_built_in(term)) {
            return None;
        }
        let is_final = reader.is_direct
            && limit.limitOption != pg_sys::LimitOption::LIMIT_OPTION_WITH_TIES
            && !terms().flat_map(Node::walk).any(inputs::is_outer_parameter);
        Some(Self::Limit { terms: node.compile_limit(limit), is_final })
    }

    pub fn limit(&self, slot: &Slot) -> Option<Limit> {
        let Self::Limit { terms, is_final } = self else {
            return Some(Limit { rows: 1, is_final: false });
        };
        let mut values =
            terms.iter().map(|term| Some(term.value(slot).get::<i64>()?.max(0) as u64));
        let rows = values.next()?? + values.flatten().sum::<u64>();
        Some(Limit { rows: rows.max(1), is_final: *is_final })
    }
}

fn reader<'q>(
    statement: Ref<'q, pg_sys::PlannedStmt>,
    wanted: Ref<'q, Plan>,
) -> Option<Reader<'q>> {
    let subplans = statement.subplans();
    // The readers of each CTE. A CTE comes before all the subplans that read it.
    let mut scans: Vec<Vec<Option<Reader>>> = vec![Vec::new(); subplans.len()];
    let (mut pending, mut unvisited) = (vec![(statement.planTree(), None)], subplans.len());
    loop {
        while let Some((plan, reader)) = pending.pop() {
            if plan == wanted {
                return reader;
            } else if let Some(scan) = plan.cast::<pg_sys::CteScan>() {
                scans[scan.ctePlanId as usize - 1].push(through(plan, reader));
            } else {
                pending.extend(children(plan, reader));
            }
        }
        unvisited = unvisited.checked_sub(1)?;
        let reader = match scans[unvisited][..] {
            [] => Some(Reader { limit: None, is_direct: false }),
            [only] => only,
            _ => None,
        };
        pending.extend(subplans[unvisited].map(|plan| (plan, reader)));
    }
}

/// The reader of the rows that a node passes on if they meet its conditions.
fn through<'q>(plan: Ref<'q, Plan>, reader: Option<Reader<'q>>) -> Option<Reader<'q>> {
    reader.map(|reader| Reader { is_direct: reader.is_direct && plan.qual().is_empty(), ..reader })
}

fn children<'q>(
    plan: Ref<'q, Plan>,
    reader: Option<Reader<'q>>,
) -> impl Iterator<Item = (Ref<'q, Plan>, Option<Reader<'q>>)> {
    use NodeTag::*;
    let reader = through(plan, reader);
    let outer = match plan.tag() {
        _ if let Some(limit) = plan.cast::<pg_sys::Limit>()
            && limit.limitCount().is_some() =>
        {
            Some(Reader { limit: Some(limit), is_direct: true })
        }
        T_Append | T_SubqueryScan | T_Result | T_Material => reader,
        T_NestLoop | T_HashJoin | T_ProjectSet | T_LockRows | T_Limit => {
            reader.map(|reader| Reader { is_direct: false, ..reader })
        }
        _ => None,
    };
    plan.inputs()
        .into_iter()
        .map(move |child| (child, outer.filter(|_| Some(child) != plan.righttree())))
}
