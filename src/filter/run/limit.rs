//! Finds the `LIMIT` above a filter, if rows reach it as they come.

use approx_select::{Limit, Page};
use pgrx::pg_sys::{self, NodeTag, Plan};

use crate::calls::inputs;
use crate::filter::planned::Planned;
use crate::pg::{Expression, Node, Peers, Ref, ScanNode, Slot};

/// Who reads a node's rows as they come.
#[derive(Clone, Copy)]
struct Reader<'q> {
    /// None at the top of a subquery that is run as an expression.
    limit: Option<Ref<'q, pg_sys::Limit>>,
    /// No row is dropped on the way.
    is_direct: bool,
    /// No other node's rows are mixed with them.
    is_alone: bool,
}

/// How many rows a filter's parent will ask for.
pub struct Demand<'q> {
    /// Neither is given for an `EXISTS`, which asks for one row.
    count: Option<Expression<'q>>,
    offset: Option<Expression<'q>>,
    /// No more rows than those will ever be asked for.
    is_final: bool,
    /// The limit counts exactly the filter's rows, and is the same at each scan.
    is_own: bool,
    /// If such a limit is `WITH TIES`.
    pub peers: Option<Peers<'q>>,
}

impl<'q> Demand<'q> {
    pub fn on(node: ScanNode<'q>, planned: &Planned) -> Option<Self> {
        let reader = reader(node.statement(), node.plan().plan(), planned.is_ordered())?;
        let Some(limit) = reader.limit else {
            let first_row =
                Self { count: None, offset: None, is_final: false, is_own: false, peers: None };
            return planned.is_existence_test.then_some(first_row);
        };
        let terms = || [limit.limitCount(), limit.limitOffset()].into_iter().flatten();
        if terms().any(|term| term.has_volatile_function() || !inputs::is_built_in(term)) {
            return None;
        }
        let is_fixed =
            reader.is_direct && !terms().flat_map(Node::walk).any(inputs::is_outer_parameter);
        let is_own = is_fixed && reader.is_alone;
        let mut compiled = node.compile_limit(limit).into_iter();
        Some(Self {
            count: limit.limitCount().and_then(|_| compiled.next()),
            offset: compiled.next(),
            is_final: is_fixed && limit.limitOption != pg_sys::LimitOption::LIMIT_OPTION_WITH_TIES,
            is_own,
            peers: (is_own && planned.is_ordered()).then(|| Peers::new(node, limit)).flatten(),
        })
    }

    /// The count, if there is one, and the offset.
    fn values(&self, slot: &Slot) -> (Option<u64>, u64) {
        let value = |term: &Expression| Some(term.value(slot).get::<i64>()?.max(0) as u64);
        match (&self.count, &self.offset) {
            (None, None) => (Some(1), 0),
            (count, offset) => {
                (count.as_ref().and_then(value), offset.as_ref().and_then(value).unwrap_or(0))
            }
        }
    }

    /// For rows in no order.
    pub fn limit(&self, slot: &Slot) -> Option<Limit> {
        let (count, offset) = self.values(slot);
        Some(Limit { rows: (count? + offset).max(1), is_final: self.is_final })
    }

    /// For rows in the order asked.
    pub fn page(&self, slot: &Slot) -> Page {
        let (count, offset) = self.values(slot);
        let rows = count.map_or(u64::MAX, |count| count + offset);
        Page { rows, skipped: if self.is_own { offset } else { 0 }, ties: Vec::new() }
    }

    /// The most rows of which the limit is sure to keep every one.
    pub fn uncut_rows(&self, slot: &Slot) -> usize {
        match self.values(slot) {
            (count, 0) if self.is_own => count.map_or(usize::MAX, |count| count as usize),
            _ => 0,
        }
    }
}

fn reader<'q>(
    statement: Ref<'q, pg_sys::PlannedStmt>,
    wanted: Ref<'q, Plan>,
    is_ordered: bool,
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
                pending.extend(children(plan, reader, is_ordered));
            }
        }
        unvisited = unvisited.checked_sub(1)?;
        let reader = match scans[unvisited][..] {
            [] => Some(Reader { limit: None, is_direct: false, is_alone: false }),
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
    is_ordered: bool,
) -> impl Iterator<Item = (Ref<'q, Plan>, Option<Reader<'q>>)> {
    use NodeTag::*;
    let reader = through(plan, reader);
    let outer = match plan.tag() {
        _ if let Some(limit) = plan.cast::<pg_sys::Limit>()
            && (is_ordered || limit.limitCount().is_some()) =>
        {
            Some(Reader { limit: Some(limit), is_direct: true, is_alone: true })
        }
        T_SubqueryScan | T_Result | T_Material => reader,
        T_Append => reader.map(|reader| Reader { is_alone: false, ..reader }),
        T_NestLoop | T_HashJoin | T_ProjectSet | T_LockRows | T_Limit => {
            reader.map(|reader| Reader { is_direct: false, ..reader })
        }
        _ => None,
    };
    plan.inputs()
        .into_iter()
        .map(move |child| (child, outer.filter(|_| Some(child) != plan.righttree())))
}
