//! What a walk finds: the rows of each node, and the work of them all.

use approx_predict::{Count, Term};
use pgrx::pg_sys::{self, Oid};

use super::Walk;
use super::flow::{Basis, Context, Flow};
use crate::pg::PlanNode;
use crate::predict::notes::Notes;

/// One node's rows in one loop, over all processes.
pub struct NodeRows {
    pub node: usize,
    pub parent: Option<usize>,
    pub operator: &'static str,
    pub table: Option<Oid>,
    pub planned: f64,
    pub rows: Count,
    pub loops: f64,
    pub basis: Basis,
}

pub struct Survey {
    /// In the order of their numbers.
    pub nodes: Vec<NodeRows>,
    pub terms: Vec<Term>,
    pub notes: Notes,
}

impl<'a> Walk<'a> {
    pub fn record(
        &mut self,
        plan: PlanNode<'a>,
        parent: usize,
        flow: &Flow<'a>,
        context: &Context<'a>,
    ) {
        let node = plan.id();
        // The samples' own count is the unbiased one, which the planner's has no part in.
        let rows = flow
            .tuples
            .as_ref()
            .filter(|_| flow.basis == Basis::Sample)
            .map_or_else(|| flow.rows.clone(), |tuples| tuples.extrapolate());
        self.nodes.push(NodeRows {
            node,
            parent: (parent != node).then_some(parent),
            operator: plan.name(),
            table: plan
                .scanned_entry()
                .map(|entry| self.subject.table(entry))
                .filter(|&table| table != pg_sys::InvalidOid),
            planned: flow.planned,
            rows: rows.over(&context.loops),
            loops: context.loops.mean,
            basis: flow.basis,
        });
    }
}
