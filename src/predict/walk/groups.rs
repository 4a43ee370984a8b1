//! Sorts, aggregates and the other nodes that go by the values of some keys.

use approx_predict::{Count, Price, Unit, Width, distinct_among};
use pgrx::pg_sys::{self, AggStrategy};

use super::Walk;
use super::flow::{Context, Flow, Output, Phase, width};
use super::scope::{CONDITION_DOUBT, Scope};
use crate::pg::{self, Node, PlanNode, Ref};
use crate::predict::price;

/// How far off a count of groups may be: from one table's sample, and after a join.
const SAMPLED_DOUBT: f64 = 0.15;
const JOINED_DOUBT: f64 = 0.4;
/// A sort of fewer rows is not worth asking the samples about its ties.
const SMALL_SORT: f64 = 5000.0;
/// The bytes of a hashed group, and those that each state of a numeric aggregate adds.
const GROUP_BYTES: f64 = 56.0;
const STATE_BYTES: f64 = 280.0;

fn outputs<'a>(flow: &Flow<'a>, keys: &[i16]) -> Vec<Output<'a>> {
    keys.iter()
        .map(|&key| flow.outputs.get(key as usize - 1).copied().unwrap_or_default())
        .collect()
}

/// The types of some of a node's columns.
fn types(plan: PlanNode, keys: &[i16]) -> Vec<pg_sys::Oid> {
    let targets = plan.targets();
    keys.iter().map(|&key| targets[key as usize - 1].kind()).collect()
}

impl<'a> Walk<'a> {
    /// The distinct values of some keys among a flow's rows, if each is of one table's sample.
    pub fn groups(&mut self, keys: &[Output<'a>], flow: &Flow<'a>) -> Option<Count> {
        let mut by_lane: Vec<(u32, Vec<Node<'a>>)> = Vec::new();
        for key in keys {
            match self.trial.lanes(key.value?)[..] {
                [] => (),
                [lane] if let Some(own) = by_lane.iter_mut().find(|own| own.0 == lane) => {
                    own.1.extend(key.value)
                }
                [lane] => by_lane.push((lane, key.value.into_iter().collect())),
                _ => return None,
            }
        }
        // For each table: its values, and the rows that have them.
        let mut tables = Vec::new();
        for (lane, keys) in by_lane {
            let kept = self.trial.samples.kept(lane)?.clone();
            tables.push((self.trial.distinct(&keys, &kept)?, kept.len() as f64 * kept.weight()));
        }
        let is_alone = flow.tuples.as_ref().is_some_and(|tuples| tuples.lanes().count() == 1);
        let groups = |rows: f64| match tables[..] {
            [(values, all)] if is_alone => {
                values * (1.0 - (1.0 - (rows / all).min(1.0)).powf((all / values).max(1.0)))
            }
            _ => distinct_among(rows, tables.iter().map(|table| table.0).product()),
        };
        Some(
            flow.rows
                .map(groups)
                .doubted(self.guess(), if is_alone { SAMPLED_DOUBT } else { JOINED_DOUBT })
                .min(&flow.rows),
        )
    }

    /// The groups that a node makes of a flow, over all loops, where the planner expects `planned` in one.
    fn groups_or_planned(
        &mut self,
        keys: &[i16],
        flow: &Flow<'a>,
        planned: f64,
        context: &Context<'a>,
    ) -> Count {
        if keys.is_empty() {
            return context.loops.clone();
        }
        let sampled = flow
            .groups
            .clone()
            .or_else(|| (!context.is_repeated).then(|| self.groups(&outputs(flow, keys), flow))?);
        sampled.unwrap_or_else(|| {
            // Many groups grow with the rows, and a few do not.
            let grown = if planned > 0.3 * flow.planned {
                &flow.rows * (planned / flow.planned)
            } else {
                &context.loops * planned
            };
            grown.doubted(self.guess(), CONDITION_DOUBT).min(&flow.rows)
        })
    }

    /// The work of comparing rows by keys of these types, of which the later ones are seldom reached.
    fn comparison(types: &[pg_sys::Oid], is_order: bool) -> Price {
        let reached = |index: usize| if is_order { 0.6_f64.powi(index as i32) } else { 1.0 };
        types
            .iter()
            .enumerate()
            .map(|(index, &kind)| (price::comparison(kind, is_order).0, reached(index)))
            .collect()
    }

    /// `presorted` is the number of first keys that the rows already come in the order of.
    pub fn sort(
        &mut self,
        node: Ref<'a, pg_sys::Sort>,
        presorted: usize,
        context: &Context<'a>,
        flow: &mut Flow<'a>,
    ) {
        let (plan, bound) = (node.plan(), std::mem::replace(&mut self.bound, f64::INFINITY));
        let (keys, is_abbreviated) =
            (plan.key_columns(), node.first_collation().is_none_or(pg::is_bytewise));
        let types = types(plan.outer(), keys);
        let sorts = context.loops.mean * if flow.is_partial { self.processes } else { 1.0 };
        let mut values = |count: usize| {
            let keys = outputs(flow, &keys[..count.min(keys.len())]);
            (flow.rows.mean > SMALL_SORT)
                .then(|| self.groups(&keys, flow))
                .flatten()
                .map_or(flow.rows.mean, |groups| groups.mean)
        };
        let (first, all) = (values(1), if keys.len() > 1 { Some(values(3)) } else { None });
        let runs = if presorted > 0 { values(presorted).min(flow.rows.mean / 32.0) } else { 1.0 };
        let mut tie = Self::comparison(&types, true);
        if let [(Unit::Operator, _)] = tie[..] {
            tie.clear();
        }
        let mut work = self.work();
        let values =
            [if is_abbreviated && presorted == 0 { first } else { 1.0 }, all.unwrap_or(first)];
        work.sort(
            (&flow.rows, width(plan)),
            sorts.max(runs),
            bound,
            values,
            &tie,
            self.resources.work_memory,
        );
        flow.add(plan.id(), Phase::Streamed, work);
        flow.order = None;
        if presorted == 0 {
            self.block(flow, context);
        }
    }

    pub fn aggregate(
        &mut self,
        node: Ref<'a, pg_sys::Agg>,
        context: &Context<'a>,
        flow: &mut Flow<'a>,
    ) {
        let (plan, inputs) = (node.plan(), flow.outputs.clone());
        let (scope, mut work) = (Scope::new(plan, context, &inputs), self.work());
        let (is_partial, is_final) = (
            node.aggsplit & pg_sys::AGGSPLITOP_SKIPFINAL != 0,
            node.aggsplit & pg_sys::AGGSPLITOP_COMBINE != 0,
        );
        let keys = plan.key_columns();
        let whole =
            self.groups_or_planned(keys, flow, plan.plan_rows.max(node.numGroups as f64), context);
        let tables = context.loops.mean * if flow.is_partial { self.processes } else { 1.0 };
        let groups = match flow.is_partial && is_partial {
            true => whole.map(|groups| {
                self.processes
                    * distinct_among(flow.rows.mean / self.processes, groups)
                        .max(groups / self.processes)
            }),
            false => whole.clone(),
        };
        let passes = &flow.rows * (1.0 + node.chain().len() as f64);

        let (mut states, mut bytes, mut finishing) = (Vec::new(), GROUP_BYTES, self.work());
        // Within each list, the last call comes first.
        let expressions =
            [plan.targets(), plan.qual()].into_iter().flat_map(|list| list.into_iter().rev());
        for call in expressions.flat_map(Node::find::<pg_sys::Aggref>) {
            let is_summed = call.aggtranstype == pg_sys::INTERNALOID;
            finishing.add(Unit::NumericArithmetic, &groups, 2.0 * f64::from(is_summed));
            finishing.add(
                Unit::NumericDivide,
                &groups,
                f64::from(
                    !is_partial
                        && pg::function_name(call.aggfnoid).is_some_and(|name| name == "avg"),
                ),
            );
            if states.contains(&call.aggtransno) {
                continue;
            }
            states.push(call.aggtransno);
            bytes += if is_summed { STATE_BYTES } else { 16.0 };
            self.evaluate(flow, &Vec::from_iter(call.args().into_iter().map(Ref::node)), &scope);
            self.evaluate(flow, call.aggfilter().as_slice(), &scope);
            let argument = call.aggargtypes().first().copied();
            match argument.map(|kind| price::comparison(kind, true).0) {
                _ if is_summed && is_final => work.add(Unit::NumericArithmetic, &passes, 4.0),
                Some(Unit::NumericCompare) if is_summed => work.add(Unit::NumericSum, &passes, 1.0),
                Some(unit @ (Unit::NumericCompare | Unit::TextOrder))
                    if call.aggtranstype != pg_sys::INT8OID =>
                {
                    work.add(unit, &passes, 1.0)
                }
                _ => work.add(Unit::Transition, &passes, 1.0),
            }
            if !call.aggdistinct.is_null() || !call.aggorder.is_null() {
                let mut tie = Self::comparison(argument.as_slice(), true);
                tie.retain(|part| part.0 != Unit::Operator);
                let one = Width { columns: 0.0, bytes: 8.0 };
                work.sort(
                    (&flow.rows, one),
                    groups.mean,
                    f64::INFINITY,
                    [flow.rows.mean; 2],
                    &tie,
                    self.resources.work_memory,
                );
                work.add(Unit::Rescan, &groups, 4.0);
            }
        }
        work.evaluate(&Self::comparison(&types(plan.outer(), keys), false), &passes);
        if node.aggstrategy == AggStrategy::AGG_HASHED || node.aggstrategy == AggStrategy::AGG_MIXED
        {
            let memory = self.resources.hash_memory;
            let rows = Width {
                columns: (keys.len() + states.len()) as f64,
                bytes: f64::from(plan.plan_width).min(width(plan.outer()).bytes),
            };
            work.group(
                (&passes, rows),
                keys.len() as f64,
                &groups,
                (&(&groups * (1.0 / tables)), bytes + rows.bytes),
                memory,
            );
        } else if !keys.is_empty() {
            work.add(Unit::MergeRow, &flow.rows, 0.5);
            work.add(Unit::GroupInsert, &groups, 0.3);
        }
        flow.add(scope.node, Phase::Streamed, work);
        if node.aggstrategy != AggStrategy::AGG_SORTED {
            self.block(flow, context);
        }
        flow.add(scope.node, Phase::Streamed, finishing);
        let sets = (&context.loops * plan.plan_rows).doubted(self.guess(), CONDITION_DOUBT);
        let (was_sampled, basis) = (keys.is_empty(), flow.basis);
        flow.replace_rows(if node.groupingSets.is_null() { groups } else { sets });
        flow.basis = if was_sampled { basis } else { flow.basis };
        (flow.groups, flow.order) = (is_partial.then_some(whole), None);
        self.sift(
            flow,
            &plan.qual(),
            &scope,
            plan.plan_rows / (node.numGroups as f64).max(1.0),
            None,
        );
        self.project(flow, plan, &scope);
    }

    /// Keeps one row of each run of equal keys, or of each hashed group.
    pub fn unique(
        &mut self,
        plan: PlanNode<'a>,
        is_hashed: bool,
        context: &Context<'a>,
        flow: &mut Flow<'a>,
    ) {
        let keys = plan.key_columns();
        let (groups, mut work) =
            (self.groups_or_planned(keys, flow, plan.plan_rows, context), self.work());
        work.evaluate(&Self::comparison(&types(plan.outer(), keys), false), &flow.rows);
        match is_hashed {
            true => work.group(
                (&flow.rows, width(plan)),
                keys.len() as f64,
                &groups,
                (&groups, width(plan).stored()),
                f64::INFINITY,
            ),
            false => work.add(Unit::MergeRow, &flow.rows, 0.5),
        }
        work.add(Unit::CopyColumn, &groups, width(plan).columns);
        flow.add(plan.id(), Phase::Streamed, work);
        flow.replace_rows(groups);
    }
}
