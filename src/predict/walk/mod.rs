//! Goes through a plan from its leaves up, for the rows of each node and the work that they take.
//!
//! A node that a nested loop or a subquery gives parameters to is a join with the rows that give
//! them, so its rows and work are totals over all its loops.

mod flow;
mod groups;
mod joins;
mod nodes;
mod others;
mod scans;
mod scope;
mod start;
mod subject;
mod survey;

use std::collections::HashMap;
use std::time::Duration;

use approx_predict::Term;
use pgrx::pg_sys;

use super::samples::Samples;
use super::trial::Trial;
use crate::pg::{PlanNode, Resources};
pub use flow::Basis;
use flow::{Context, Flow, Phase};
pub use subject::{Subject, tables};
pub use survey::{NodeRows, Survey};

struct Walk<'a> {
    subject: Subject<'a>,
    resources: Resources,
    trial: Trial<'a>,
    speedups: Vec<(f64, f64)>,
    jit: u32,
    nodes: Vec<NodeRows>,
    /// The rows of each CTE, by its plan.
    ctes: HashMap<i32, Flow<'a>>,
    guesses: u32,
    /// The processes that share the current node, and what the planner divided its rows by.
    processes: f64,
    divisor: f64,
    /// The most rows that will be asked of the next node.
    bound: f64,
}

/// What it makes, with the sampled values that it reads, stays in the memory of the subject's plan.
pub fn survey(subject: Subject, speedups: &[(f64, f64)], limit: Duration) -> Survey {
    let (statement, resources) = (subject.plan.statement(), Resources::now());
    let mut walk = Walk {
        subject,
        trial: Trial::new(Samples::new(statement.arena(), &tables(statement)), limit),
        speedups: speedups.to_vec(),
        jit: if resources.is_jit_enabled { statement.jitFlags as u32 } else { 0 },
        resources,
        nodes: Vec::new(),
        ctes: HashMap::new(),
        guesses: 0,
        processes: 1.0,
        divisor: 1.0,
        bound: f64::INFINITY,
    };
    let top = statement.planTree();
    let flow = walk.visit(top, top.id(), &Context::once(), 0);
    let is_optimized = walk.jit & pg_sys::PGJIT_OPT3 != 0;
    let term = |(_, term): (Phase, Term)| Term {
        unit: if is_optimized { term.unit.optimized() } else { term.unit },
        ..term
    };
    walk.nodes.sort_by_key(|seen| seen.node);
    walk.nodes.dedup_by_key(|seen| seen.node);
    Survey {
        nodes: walk.nodes,
        terms: flow.terms.into_iter().map(term).collect(),
        notes: walk.trial.notes,
    }
}

impl<'a> Walk<'a> {
    /// Whether a node reads any of the parameters that change between its loops.
    fn is_driven(&self, plan: PlanNode<'a>, context: &Context<'a>) -> bool {
        let read = plan.extParam();
        context.parameters.iter().any(|given| read.contains(&given.0))
    }

    /// The work so far is done before the first row. With new parameters it is done in every loop.
    fn block(&self, flow: &mut Flow<'a>, context: &Context<'a>) {
        if !context.is_repeated {
            flow.hold(Phase::Blocked);
        }
    }

    /// The processes that each repeat what is built for a flow's rows.
    fn copies(&self, flow: &Flow<'a>) -> f64 {
        if flow.is_partial { self.processes } else { 1.0 }
    }

    fn planned(&self, plan: PlanNode<'a>, is_partial: bool) -> f64 {
        plan.plan_rows.max(1e-3) * if is_partial { self.divisor } else { 1.0 }
    }
}
