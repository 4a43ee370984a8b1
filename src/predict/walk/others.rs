//! The nodes that pass rows on, gather them, or get them from elsewhere than a table.

use approx_predict::{Calibration, Count, Unit};
use pgrx::pg_sys::{self, NodeTag};

use super::Walk;
use super::flow::{Basis, Context, Flow, Output, Phase, width};
use super::scope::{CONDITION_DOUBT, Scope};
use crate::filter;
use crate::pg::{self, PlanNode, Ref, Relation};
use crate::predict::notes::Note;

/// How far off the time of a node may be that is known only by the planner's cost.
const COST_DOUBT: f64 = 2.0;
/// How far the place of a limit's last row may be off, beyond chance, as rows are not in random order.
const LIMIT_DOUBT: f64 = 0.3;

impl<'a> Walk<'a> {
    pub fn limit(&mut self, node: Ref<'a, pg_sys::Limit>, context: &Context<'a>) -> Flow<'a> {
        let (plan, scope) = (node.plan(), Scope::new(node.plan(), context, &[]));
        let [count, offset] = [node.limitCount(), node.limitOffset()].map(|term| {
            let constant = self.output(term?, &scope).value?.cast::<pg_sys::Const>()?;
            Some(constant.value().get::<i64>()?.max(0) as f64)
        });
        let count = count.or(node.limitCount().map(|_| plan.plan_rows));
        let (needed, offset) = (
            count.map_or(f64::INFINITY, |count| count + offset.unwrap_or(0.0)),
            offset.unwrap_or(0.0),
        );
        self.bound = needed;
        let mut flow = self.visit(plan.outer(), scope.node, context, i16::MAX);
        self.bound = f64::INFINITY;
        let each = flow.rows.over(&context.loops);
        if needed < each.mean {
            let chance = (1.0 / needed.max(1.0) + LIMIT_DOUBT * LIMIT_DOUBT).sqrt()
                * (1.0 - needed / each.mean);
            flow.scale(
                Phase::Cached,
                &Count::from(needed).over(&each).doubted(self.guess(), chance),
            );
        }
        flow.replace_rows(&each.map(|rows| (rows.min(needed) - offset).max(0.0)) * &context.loops);
        flow
    }

    /// `merged` is the keys by which it keeps the workers' order.
    pub fn gather(
        &mut self,
        plan: PlanNode<'a>,
        workers: i32,
        merged: i32,
        context: &Context<'a>,
    ) -> Flow<'a> {
        let server = &self.resources;
        let workers = workers.min(server.max_parallel_workers).min(server.max_worker_processes);
        let (workers, leads) = (f64::from(workers), server.leader_participates || workers == 0);
        let (processes, own) = (workers + f64::from(leads), plan.id());
        let divisor = workers + f64::from(leads) * (1.0 - 0.3 * workers).max(0.0);
        let outer = (
            std::mem::replace(&mut self.processes, processes),
            std::mem::replace(&mut self.divisor, divisor),
        );
        let mut flow = self.visit(plan.outer(), own, context, i16::MAX);
        (self.processes, self.divisor) = outer;

        let (mut sharing, mut leading, mut starting) = (self.work(), self.work(), self.work());
        sharing.add(Unit::GatherRow, &flow.rows, workers / processes);
        sharing.add(Unit::CopyColumn, &flow.rows, width(plan).columns * workers / processes);
        flow.add(own, Phase::Streamed, sharing);
        let share = if flow.is_partial {
            1.0 / Calibration::speedup(&self.speedups, processes)
        } else {
            1.0
        };
        flow.scale(Phase::Fixed, &share.into());
        leading.add(Unit::MergeRow, &flow.rows, f64::from(merged).min(2.0));
        flow.add(own, Phase::Streamed, leading);
        starting.add(Unit::GatherStart, &context.loops, 1.0);
        starting.add(Unit::WorkerStart, &context.loops, workers);
        starting.add(
            Unit::JitLoad,
            &context.loops,
            f64::from(self.jit != 0 || self.subject.has_loaded_jit) * workers * share,
        );
        flow.add(own, Phase::Blocked, starting);
        (flow.is_partial, flow.order) = (false, None);
        flow
    }

    pub fn append(&mut self, plan: PlanNode<'a>, context: &Context<'a>, wanted: i16) -> Flow<'a> {
        let (own, bound) = (plan.id(), self.bound);
        let mut parts = Vec::new();
        for child in plan.inputs() {
            self.bound = bound;
            parts.push(self.visit(child, own, context, wanted));
        }
        let mut flow = Flow {
            is_partial: plan.parallel_aware || parts.iter().any(|part| part.is_partial),
            ..Flow::default()
        };
        flow.basis = parts.iter().map(|part| part.basis).reduce(Basis::and).unwrap_or_default();
        // A part with no sampled row adds no tuple, and one with no sample spoils them all.
        let sampled: Vec<&Flow<'a>> = parts.iter().filter(|part| part.tuples.is_some()).collect();
        let (all, seen) = (
            parts.iter().map(|part| part.rows.mean).sum::<f64>(),
            sampled.iter().map(|part| part.rows.mean).sum::<f64>(),
        );
        let tuples: Vec<_> = sampled.iter().filter_map(|part| part.tuples.as_ref()).collect();
        flow.tuples = (seen > 0.8 * all).then(|| self.trial.samples.append(&tuples)).flatten();
        let lane = flow.tuples.as_ref().and_then(|tuples| tuples.lanes().next());
        let column = |index: usize| {
            let values: Option<Vec<_>> =
                sampled.iter().map(|part| part.outputs.get(index)?.value).collect();
            let value = lane
                .zip(values)
                .and_then(|(lane, values)| self.trial.samples.append_columns(lane.id, &values));
            Output { value, origin: parts.first().and_then(|part| part.outputs.get(index)?.origin) }
        };
        flow.outputs = (0..width(plan).columns as usize).map(column).collect();
        // A parameter that picks a partition leaves the others unscanned.
        let is_pruned = context.is_repeated
            && plan.cast::<pg_sys::Append>().is_some_and(|append| pg::prunes_as_it_runs(&append));
        let (count, mut work) = (parts.len() as f64, self.work());
        for mut part in parts {
            flow.rows = &flow.rows + &part.rows;
            part.scale(Phase::Streamed, &if is_pruned { 1.0 / count } else { 1.0 }.into());
            flow.terms.append(&mut part.terms);
        }
        work.add(
            Unit::MergeRow,
            &flow.rows,
            if plan.tag() == NodeTag::T_MergeAppend { count.log2() } else { 0.0 },
        );
        flow.add(own, Phase::Streamed, work);
        flow
    }

    /// An `approx.filter`, whose calls are as uncertain as its forecast's range is wide.
    pub fn filter(
        &mut self,
        node: Ref<'a, pg_sys::CustomScan>,
        context: &Context<'a>,
        flow: &mut Flow<'a>,
    ) {
        let (plan, inputs) = (node.plan(), flow.outputs.clone());
        let (scope, mut work) = (Scope::new(plan, context, &inputs), self.work());
        let rows = flow.rows.mean / context.loops.mean.max(1e-9);
        let forecast = filter::Forecast::of(node, rows);
        let predicate = forecast.predicate;
        let per_row = Count::from(forecast.calls)
            .with_error(self.guess(), forecast.calls_deviation)
            .over(&rows.into());
        let calls = &flow.rows * &per_row;
        match forecast.ms {
            Some([least, most]) => {
                let each = Count::from((least * most).sqrt())
                    .doubted(self.guess(), (most / least.max(1e-9)).ln().min(8.0) / 4.0);
                work.add(Unit::Millisecond, &(&calls * &each), 1.0);
            }
            None => work.evaluate(&self.price(&[predicate], &scope), &calls),
        }
        work.add(Unit::SortRow, &flow.rows, 3.0 + 60.0 * forecast.features as f64);
        work.add(Unit::HeapFetch, &calls, 4.0);
        work.add(Unit::GatherStart, &context.loops, f64::from(!forecast.is_exact) * 5.0);
        flow.add(scope.node, Phase::Streamed, work);
        flow.hold(if self.bound.is_finite() { Phase::Cached } else { Phase::Blocked });
        let share = self.share(forecast.share_returned, CONDITION_DOUBT);
        flow.replace_rows(&flow.rows * &share);
        flow.outputs = Vec::new();
    }

    /// A node with no formula of its own. Its rows keep the planner's ratio to those of its children.
    pub fn other(&mut self, plan: PlanNode<'a>, context: &Context<'a>, wanted: i16) -> Flow<'a> {
        use NodeTag::*;
        let own = plan.id();
        let (children, mut work) = (plan.inputs(), self.work());
        let mut flow =
            match plan.cast::<pg_sys::CteScan>().and_then(|scan| self.ctes.get(&scan.ctePlanId)) {
                Some(cte) => Flow { rows: &cte.rows * &context.loops, ..cte.clone() },
                None => Flow { basis: Basis::Planner, ..Flow::default() },
            };
        for (index, &child) in children.iter().enumerate() {
            let mut part = self.visit(
                child,
                own,
                context,
                if plan.tag() == T_SubqueryScan { i16::MAX } else { wanted.max(64) },
            );
            match index {
                0 => flow = part,
                _ => flow.terms.append(&mut part.terms),
            }
        }
        let (inputs, planned) = (flow.outputs.clone(), self.planned(plan, flow.is_partial));
        let scope = Scope::new(plan, context, &inputs);
        let has_input = !children.is_empty() || flow.planned > 0.0;
        let ratio = if has_input { planned / flow.planned } else { 1.0 };
        if !has_input {
            let is_sure = matches!(plan.tag(), T_Result | T_ValuesScan | T_TidScan);
            flow.rows = (&context.loops * planned)
                .doubted(self.guess(), if is_sure { 0.0 } else { CONDITION_DOUBT });
        } else if plan.qual().is_empty()
            && (ratio - 1.0).abs() > 0.01
            && plan.tag() != T_ModifyTable
        {
            let rows = (&flow.rows * ratio).doubted(self.guess(), CONDITION_DOUBT);
            flow.replace_rows(rows);
        }
        match plan.tag() {
            T_Result | T_SubqueryScan | T_ProjectSet => (),
            T_CteScan | T_WorkTableScan | T_NamedTuplestoreScan | T_ValuesScan => {
                work.add(Unit::StoredRow, &flow.rows, 2.0)
            }
            T_FunctionScan | T_TableFuncScan => {
                if let Some(scan) = plan.cast::<pg_sys::FunctionScan>() {
                    work.evaluate(&self.price(&scan.functions(), &scope), &context.loops);
                }
                work.store(
                    &flow.rows,
                    width(plan),
                    self.resources.work_memory * context.loops.mean,
                );
                work.add(Unit::StoredRow, &flow.rows, 2.0);
            }
            T_WindowAgg => work.add(Unit::WindowRow, &flow.rows, 1.0),
            T_LockRows => work.add(Unit::WrittenRow, &flow.rows, 1.0),
            _ if let Some(writing) = plan.cast::<pg_sys::ModifyTable>() => {
                let indexes = Relation::open(self.subject.table(writing.nominalRelation)).indexes();
                work.add(Unit::WrittenRow, &flow.rows, 1.0 + indexes.len() as f64);
                self.trial.notes.add::<()>(Note::Unmodelled(plan.name()));
            }
            _ => {
                let cost =
                    plan.total_cost - children.iter().map(|child| child.total_cost).sum::<f64>();
                let tuples = (&context.loops
                    * (cost.max(0.0) / self.resources.cpu_tuple_cost.max(1e-9)))
                .doubted(self.guess(), COST_DOUBT);
                work.add(Unit::Tuple, &tuples, 1.0);
                self.trial.notes.add::<()>(Note::Unmodelled(plan.name()));
            }
        }
        flow.add(own, Phase::Streamed, work);
        if has_input {
            self.sift(&mut flow, &plan.qual(), &scope, ratio, None);
        } else {
            self.evaluate(&mut flow, &plan.qual(), &scope);
        }
        self.project(&mut flow, plan, &scope);
        flow
    }
}
