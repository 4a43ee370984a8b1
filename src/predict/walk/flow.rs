//! The rows that come out of a node, and the work that has gone into them.

use approx_predict::{Count, Term, Tuples, Width, Work};
use pgrx::pg_sys::Oid;

use crate::pg::{Node, PlanNode};
use crate::predict::storage::Origin;

/// A column of a node's output.
#[derive(Clone, Copy, Default)]
pub struct Output<'a> {
    /// As an expression of the samples, if it is one.
    pub value: Option<Node<'a>>,
    pub origin: Option<Origin>,
}

/// When some work is done, which decides what a limit or a rescan does to it.
#[derive(Clone, Copy, PartialEq, PartialOrd)]
pub enum Phase {
    /// As rows are asked for, in each scan.
    Streamed,
    /// As rows are asked for, in the first scan.
    Cached,
    /// Before the first row of the first scan.
    Blocked,
    /// Once in each process.
    Fixed,
}

/// What a node's rows rest on.
#[derive(Clone, Copy, Default, PartialEq, PartialOrd)]
pub enum Basis {
    #[default]
    Sample,
    /// The samples, and a guess at some step or for want of any row.
    Mixed,
    Planner,
}

impl Basis {
    pub fn and(self, other: Self) -> Self {
        if self == other { self } else { Self::Mixed }
    }
}

#[derive(Clone, Default)]
pub struct Flow<'a> {
    /// Over all loops and processes, were they all read.
    pub rows: Count,
    pub tuples: Option<Tuples>,
    pub basis: Basis,
    pub outputs: Vec<Output<'a>>,
    /// The planner's rows for one loop, over all processes.
    pub planned: f64,
    /// Each process gets a part of the rows.
    pub is_partial: bool,
    /// The table in whose stored order the rows come.
    pub order: Option<Oid>,
    /// The groups that a partial aggregate's rows will end in.
    pub groups: Option<Count>,
    pub terms: Vec<(Phase, Term)>,
}

impl Flow<'_> {
    pub fn add(&mut self, node: usize, phase: Phase, work: Work) {
        self.terms.extend(
            work.amounts.into_iter().map(|(unit, amount)| (phase, Term { node, unit, amount })),
        );
    }

    /// Multiplies the work of the phases up to one.
    pub fn scale(&mut self, last: Phase, factor: &Count) {
        for (_, term) in self.terms.iter_mut().filter(|term| term.0 <= last) {
            term.amount = &term.amount * factor;
        }
    }

    /// Moves all earlier work to a phase.
    pub fn hold(&mut self, phase: Phase) {
        self.terms.iter_mut().filter(|term| term.0 < phase).for_each(|term| term.0 = phase);
    }

    /// Multiplies the rows by a share that the samples do not show.
    pub fn thin(&mut self, share: &Count) {
        self.rows = &self.rows * share;
        if let Some(tuples) = &mut self.tuples {
            tuples.factor = &tuples.factor * share;
        }
    }

    /// Rows that are no longer those of any sample.
    pub fn replace_rows(&mut self, rows: Count) {
        (self.rows, self.tuples, self.basis) = (rows, None, self.basis.and(Basis::Planner));
    }
}

/// The loops in which a node runs, and the parameters that it gets in each.
#[derive(Clone)]
pub struct Context<'a> {
    pub loops: Count,
    pub tuples: Option<Tuples>,
    pub parameters: Vec<(i32, Output<'a>)>,
    pub order: Option<Oid>,
    pub is_repeated: bool,
}

impl<'a> Context<'a> {
    pub fn once() -> Self {
        Self {
            loops: 1.0.into(),
            tuples: Some(Tuples::unit()),
            parameters: Vec::new(),
            order: None,
            is_repeated: false,
        }
    }

    /// A loop for each row of a flow.
    pub fn within(&self, flow: &Flow<'a>, parameters: Vec<(i32, Output<'a>)>) -> Self {
        Self {
            loops: flow.rows.clone(),
            tuples: flow.tuples.clone(),
            parameters: [parameters, self.parameters.clone()].concat(),
            order: flow.order,
            is_repeated: true,
        }
    }
}

pub fn width(plan: PlanNode) -> Width {
    Width { columns: plan.targetlist().len() as f64, bytes: plan.plan_width.into() }
}
