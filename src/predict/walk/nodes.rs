//! What is done for every node, and which formula each kind has.

use approx_predict::Unit;
use pgrx::pg_sys::{self, NodeTag};

use super::Walk;
use super::flow::{Context, Flow, Phase, width};
use super::scope::{self, Scope, last_column};
use crate::error::check_for_interrupts;
use crate::filter;
use crate::pg::{self, PlanNode, Ref};

impl<'a> Walk<'a> {
    /// `wanted` is the last of its columns that the parent reads.
    pub fn visit(
        &mut self,
        plan: PlanNode<'a>,
        parent: usize,
        context: &Context<'a>,
        wanted: i16,
    ) -> Flow<'a> {
        check_for_interrupts();
        pg::check_stack_depth();
        let own = plan.id();
        if context.is_repeated && !self.is_driven(plan, context) {
            let first = self.nodes.len();
            let mut flow = self.visit(plan, parent, &Context::once(), wanted);
            self.nodes[first..]
                .iter_mut()
                .filter(|seen| seen.node == own)
                .for_each(|seen| seen.loops = context.loops.mean);
            flow.thin(&context.loops);
            flow.scale(Phase::Streamed, &context.loops);
            return flow;
        }
        let mut first = Flow::default();
        for subquery in plan.initPlan() {
            self.initial(subquery, own, context, &mut first);
        }
        let mut flow = self.node(plan, context, wanted);
        flow.planned = self.planned(plan, flow.is_partial);
        flow.terms.append(&mut first.terms);

        let (mut passing, mut starting) = (self.work(), self.work());
        passing.add(Unit::Row, &flow.rows, 1.0);
        passing.add(Unit::Clock, &flow.rows, f64::from(self.subject.is_timed));
        passing.add(Unit::Rescan, &context.loops, f64::from(context.is_repeated));
        self.start(plan, &mut starting);
        flow.add(own, Phase::Streamed, passing);
        flow.add(own, Phase::Fixed, starting);
        self.record(plan, parent, &flow, context);
        flow
    }

    fn node(&mut self, plan: PlanNode<'a>, context: &Context<'a>, wanted: i16) -> Flow<'a> {
        use NodeTag::*;

        let passes_bound =
            matches!(plan.tag(), T_Result | T_Append | T_MergeAppend | T_Gather | T_GatherMerge);
        let bound = self.bound;
        self.bound = if passes_bound { bound } else { f64::INFINITY };
        match plan.tag() {
            T_SeqScan | T_IndexScan | T_IndexOnlyScan | T_BitmapHeapScan => {
                self.scan(plan, context, wanted)
            }
            T_Append | T_MergeAppend => self.append(plan, context, wanted),
            _ if let Some(join) = plan.as_join() => self.join(join, context),
            _ if let Some(limit) = plan.cast() => self.limit(limit, context),
            _ if let Some(gather) = plan.cast::<pg_sys::Gather>() => {
                self.gather(plan, gather.num_workers, 0, context)
            }
            _ if let Some(gather) = plan.cast::<pg_sys::GatherMerge>() => {
                self.gather(plan, gather.num_workers, gather.numCols, context)
            }
            T_Agg => {
                let last =
                    last_column(&[plan.targets(), plan.qual()].concat(), Some(pg_sys::OUTER_VAR));
                let wanted = plan.key_columns().iter().copied().fold(last, i16::max);
                self.over_input(plan, context, wanted, bound)
            }
            T_Hash | T_Material | T_Memoize | T_Sort | T_IncrementalSort | T_Unique | T_Group
            | T_SetOp => self.over_input(plan, context, i16::MAX, bound),
            _ if plan.cast::<pg_sys::CustomScan>().is_some_and(filter::Forecast::is_filter) => {
                self.over_input(plan, context, i16::MAX, bound)
            }
            _ => self.other(plan, context, wanted),
        }
    }

    /// A node that works on the flow of its input. `bound` is the most rows that will be asked of it.
    fn over_input(
        &mut self,
        plan: PlanNode<'a>,
        context: &Context<'a>,
        wanted: i16,
        bound: f64,
    ) -> Flow<'a> {
        let mut flow = self.visit(plan.outer(), plan.id(), context, wanted);
        self.bound = bound;
        match plan.tag() {
            NodeTag::T_Hash => self.hash(plan, context, &mut flow),
            NodeTag::T_Material => self.material(plan, context, &mut flow),
            NodeTag::T_Unique => self.unique(plan, false, context, &mut flow),
            NodeTag::T_Group => {
                let inputs = flow.outputs.clone();
                self.unique(plan, false, context, &mut flow);
                self.project(&mut flow, plan, &Scope::new(plan, context, &inputs));
            }
            _ if let Some(aggregate) = plan.cast() => self.aggregate(aggregate, context, &mut flow),
            _ if let Some(memoize) = plan.cast() => self.memoize(memoize, context, &mut flow),
            _ if let Some(sort) = plan.as_sort() => {
                let presorted =
                    plan.cast::<pg_sys::IncrementalSort>().map_or(0, |own| own.nPresortedCols);
                self.sort(sort, presorted as usize, context, &mut flow);
            }
            _ if let Some(operation) = plan.cast::<pg_sys::SetOp>() => {
                // Where it has two sides, no Append stands under it.
                if let Some(right) = plan.righttree() {
                    let mut right = self.visit(right, plan.id(), context, wanted);
                    flow.terms.append(&mut right.terms);
                    flow.replace_rows(&flow.rows + &right.rows);
                }
                let is_hashed = operation.strategy == pg_sys::SetOpStrategy::SETOP_HASHED;
                self.unique(plan, is_hashed, context, &mut flow);
            }
            _ => self.filter(plan.cast().expect("only a filter is left"), context, &mut flow),
        }
        self.bound = f64::INFINITY;
        flow
    }

    /// A subquery that runs before a node, once or for each of its loops.
    fn initial(
        &mut self,
        subquery: Ref<'a, pg_sys::SubPlan>,
        node: usize,
        context: &Context<'a>,
        into: &mut Flow<'a>,
    ) {
        let bound = std::mem::replace(&mut self.bound, f64::INFINITY);
        let (plan, once) = (self.subject.plan.statement().plan_of(subquery), Context::once());
        let own_context = if self.is_driven(plan, context) { context } else { &once };
        let mut flow = self.visit(plan, node, own_context, i16::MAX);
        if subquery.subLinkType == pg_sys::SubLinkType::CTE_SUBLINK {
            let mut work = self.work();
            work.store(&flow.rows, width(plan), self.resources.work_memory);
            flow.add(node, Phase::Streamed, work);
            self.ctes
                .insert(subquery.plan_id, Flow { terms: Vec::new(), tuples: None, ..flow.clone() });
        } else if subquery.subLinkType == pg_sys::SubLinkType::EXISTS_SUBLINK {
            flow.scale(Phase::Cached, &flow.rows.map(scope::share_to_first));
        }
        self.block(&mut flow, context);
        into.terms.append(&mut flow.terms);
        self.bound = bound;
    }
}
