//! Joins, and the nodes that serve as their inner sides.

use approx_predict::{Count, Unit};
use pgrx::pg_sys::{self, JoinType, NodeTag};

use super::Walk;
use super::flow::{Basis, Context, Flow, Phase, width};
use super::scope::{JOIN_DOUBT, Scope, last_column, share_to_first};
use crate::pg::{self, Node, PlanNode, Ref};
use crate::predict::price;

/// What a hash table's bucket adds to a stored row.
const BUCKET_BYTES: f64 = 16.0;

/// The share of each side that a merge reads before the other runs out. The planner knows it from
/// the keys' ranges, and it shows in a join that costs less than its sides.
fn merged_shares(join: PlanNode) -> [f64; 2] {
    let sides = [join.outer(), join.inner()];
    let saved = (sides[0].total_cost + sides[1].total_cost - join.total_cost).max(0.0);
    let runs = sides.map(|side| (side.total_cost - side.startup_cost).max(1e-9));
    let longer = usize::from(runs[1] > runs[0]);
    std::array::from_fn(
        |side| if side == longer { (1.0 - saved / runs[side]).max(0.0) } else { 1.0 },
    )
}

impl<'a> Walk<'a> {
    pub fn join(&mut self, join: Ref<'a, pg_sys::Join>, context: &Context<'a>) -> Flow<'a> {
        let (plan, own) = (join.plan(), join.plan().id());
        let looped = plan.cast::<pg_sys::NestLoop>();
        let keys = (plan.cast::<pg_sys::HashJoin>().map(|join| join.hashclauses()))
            .or_else(|| Some(plan.cast::<pg_sys::MergeJoin>()?.mergeclauses()))
            .unwrap_or_default();
        let (given, mut tests) =
            (looped.map_or(Vec::new(), |join| join.nestParams()), join.joinqual());
        let passed = Vec::from_iter(given.iter().map(|given| given.paramval()));
        let tested = last_column(&[&keys[..], &tests, &passed].concat(), Some(pg_sys::OUTER_VAR));
        let mut outer = self.visit(plan.outer(), own, context, tested);
        let outputs = outer.outputs.clone();
        let scope = Scope::new(plan, context, &outputs);
        let inner_context = match looped {
            Some(_) => {
                let parameters = given
                    .iter()
                    .map(|given| (given.paramno, self.output(given.paramval(), &scope)));
                context.within(&outer, parameters.collect())
            }
            None => context.clone(),
        };
        let mut inner = self.visit(plan.inner(), own, &inner_context, i16::MAX);
        let inner_outputs = inner.outputs.clone();
        let scope = Scope { inner: &inner_outputs, ..scope };

        let is_partial = outer.is_partial;
        let planned = (self.planned(plan, is_partial) / outer.planned / inner.planned).min(1.0);
        let is_driven = looped.is_some() && self.is_driven(plan.inner(), &inner_context);

        let mut flow = Flow {
            basis: outer.basis.and(inner.basis),
            is_partial,
            order: outer.order,
            ..Flow::default()
        };
        let mut work = self.work();
        if is_driven {
            (flow.rows, flow.tuples) = (inner.rows.clone(), inner.tuples.clone());
        } else {
            let each = inner.rows.over(&inner_context.loops);
            flow.rows = work.pairs(&outer.rows, &each);
            let conditions =
                if looped.is_some() { std::mem::take(&mut tests) } else { keys.clone() };
            if looped.is_some() {
                work.evaluate(
                    &self.price(conditions.get(..1).unwrap_or_default(), &scope),
                    &flow.rows,
                );
                work.add(Unit::Operator, &flow.rows, 2.0);
            }
            let values: Option<Vec<_>> =
                conditions.iter().map(|&condition| self.output(condition, &scope).value).collect();
            let by_keys = values
                .as_ref()
                .filter(|_| join.jointype != JoinType::JOIN_INNER)
                .and_then(|values| self.key_share(values, &outer, &inner));
            let mut sampled = self.matches([outer.tuples.as_ref(), inner.tuples.as_ref()], values);
            sampled
                .iter_mut()
                .for_each(|pairs| pairs.factor = pairs.factor.over(&inner_context.loops));
            let alone = planned.powf(if tests.is_empty() { 1.0 } else { 0.95 });
            let prior = self.share(
                if conditions.is_empty() { 1.0 } else { by_keys.unwrap_or(alone) },
                JOIN_DOUBT,
            );
            self.settle(&mut flow, sampled, &prior);
        }
        let matched = flow.rows.clone();
        let (is_blind, planned_rows) =
            (flow.tuples.is_none(), &context.loops * self.planned(plan, is_partial));
        let left_over = if is_blind && join.jointype == JoinType::JOIN_INNER {
            (planned_rows.mean / matched.mean.max(1e-9)).clamp(0.01, 1.0)
        } else {
            0.5
        };
        self.sift(&mut flow, &tests, &scope, left_over, None);

        // Some joins go on to the next outer row at the first match.
        let stops =
            join.inner_unique || matches!(join.jointype, JoinType::JOIN_SEMI | JoinType::JOIN_ANTI);
        let per_row = flow.rows.over(&outer.rows);
        let read = match stops {
            true if looped.is_some() && !is_driven => {
                per_row.map(|rows| 1.0 - rows.min(1.0) * (1.0 - 1.0 / (1.0 + rows.max(1.0))))
            }
            true if !join.inner_unique => per_row.map(share_to_first),
            _ => 1.0.into(),
        };
        flow.scale(Phase::Streamed, &read);
        if looped.is_some() {
            work.amounts.iter_mut().for_each(|amount| amount.1 = &amount.1 * &read);
            inner.scale(Phase::Streamed, &read);
            work.add(Unit::Rescan, &outer.rows, 0.25);
        } else {
            let compare = |key: &Node| {
                price::comparison(key.children()[0].kind(), plan.tag() == NodeTag::T_MergeJoin)
            };
            let comparison: Vec<_> = keys.iter().map(compare).collect();
            let found = &matched * &read;
            if plan.tag() == NodeTag::T_MergeJoin {
                let [left, right] =
                    merged_shares(plan).map(|share| self.share(share, JOIN_DOUBT * (1.0 - share)));
                outer.scale(Phase::Streamed, &left);
                inner.scale(Phase::Streamed, &right);
                let steps = &(&(&outer.rows * &left) + &(&inner.rows * &right)) + &found;
                work.add(Unit::MergeRow, &steps, 1.0);
                work.evaluate(&comparison, &steps);
            } else {
                let (hash, built) = (plan.inner(), inner.rows.over(&context.loops));
                let table = (&built, width(hash).stored() + BUCKET_BYTES);
                work.hash(
                    (&outer.rows, width(plan.outer())),
                    table,
                    self.hash_memory(hash),
                    hash.parallel_aware,
                );
                work.add(Unit::HashProbe, &outer.rows, 1.0);
                work.add(Unit::HashMatch, &found, 1.0);
                work.evaluate(&comparison, &(&outer.rows + &found));
            }
        }
        if is_partial && !inner.is_partial && !is_driven {
            // Each process builds the inner side for itself.
            let once = if looped.is_some() { Phase::Cached } else { Phase::Streamed };
            let copied =
                inner.terms.iter_mut().filter(|term| term.0 >= once && term.0 < Phase::Fixed);
            copied.for_each(|term| term.1.amount = &term.1.amount * self.processes);
        }
        self.unmatched(&mut flow, join, [&outer, &inner]);
        let last = last_column(&plan.targets(), Some(pg_sys::OUTER_VAR));
        work.add(Unit::Column, &flow.rows, f64::from((last - tested).max(0)) + width(plan).columns);
        flow.add(own, Phase::Streamed, work);
        flow.terms.append(&mut outer.terms);
        flow.terms.append(&mut inner.terms);
        let left_over = (planned_rows.mean / flow.rows.mean.max(1e-9)).min(1.0);
        self.sift(&mut flow, &plan.qual(), &scope, left_over, None);
        self.project(&mut flow, plan, &scope);
        flow
    }

    /// The share of pairs whose keys agree, were the side with fewer keys to have only the other's.
    fn key_share(
        &mut self,
        conditions: &[Node<'a>],
        outer: &Flow<'a>,
        inner: &Flow<'a>,
    ) -> Option<f64> {
        let sides = [outer.tuples.as_ref()?, inner.tuples.as_ref()?];
        let keys = conditions.iter().find_map(|&condition| self.trial.sides(condition, sides))?;
        let values = keys.map(|(key, _)| {
            let [lane] = self.trial.lanes(key)[..] else { return None };
            let kept = self.trial.samples.kept(lane)?.clone();
            self.trial.distinct(&[key], &kept)
        });
        Some(1.0 / values[0]?.max(values[1]?))
    }

    /// Turns the pairs into the rows of a join that is not an inner one.
    ///
    /// A sample of the other side cannot show that a row has no match. So matches are taken to fall
    /// at random, and the planner gets half a say unless each row can have only one.
    fn unmatched(
        &mut self,
        flow: &mut Flow<'a>,
        join: Ref<'a, pg_sys::Join>,
        [outer, inner]: [&Flow<'a>; 2],
    ) {
        let pairs = flow.rows.clone();
        let lonely = |side: &Flow<'a>, is_unique: bool| {
            pairs
                .over(&side.rows)
                .map(|each| if is_unique { 1.0 - each.min(1.0) } else { (-each).exp() })
        };
        let missed = lonely(outer, join.inner_unique);
        if let Some((is_anti, keeps_inner)) = pg::existence_join(join.jointype) {
            let (kept, is_unique) =
                if keeps_inner { (inner, false) } else { (outer, join.inner_unique) };
            let own =
                lonely(kept, is_unique).map(|missed| if is_anti { missed } else { 1.0 - missed });
            let planned = (self.planned(join.plan(), outer.is_partial) / kept.planned).min(1.0);
            let say = if is_unique { 0.0 } else { 0.5 };
            let share = Count::linear(own.mean + say * (planned - own.mean), &[(1.0 - say, &own)]);
            let doubt = say * ((planned - own.mean).abs() + 0.2 * share.mean);
            (flow.rows, flow.tuples, flow.basis) =
                (kept.rows.clone(), kept.tuples.clone(), flow.basis.and(Basis::Planner));
            return flow.thin(&share.with_error(self.guess(), doubt));
        }
        let rows = match join.jointype {
            JoinType::JOIN_INNER => return,
            JoinType::JOIN_LEFT => &outer.rows * &missed,
            JoinType::JOIN_RIGHT => &inner.rows * &lonely(inner, false),
            _ => &(&outer.rows * &missed) + &(&inner.rows * &lonely(inner, false)),
        };
        let all = &pairs + &rows.doubted(self.guess(), 0.3);
        if join.plan().qual().is_empty() && pairs.mean > 0.8 * all.mean {
            flow.thin(&all.over(&pairs));
            flow.basis = flow.basis.and(Basis::Planner);
        } else {
            flow.replace_rows(all);
        }
    }

    fn hash_memory(&self, hash: PlanNode<'a>) -> f64 {
        self.resources.hash_memory * if hash.parallel_aware { self.processes } else { 1.0 }
    }

    pub fn hash(&mut self, plan: PlanNode<'a>, context: &Context<'a>, flow: &mut Flow<'a>) {
        let (mut work, built) = (self.work(), flow.rows.over(&context.loops));
        let table = (&built, width(plan).stored() + BUCKET_BYTES);
        work.hash((&flow.rows, width(plan)), table, self.hash_memory(plan), plan.parallel_aware);
        work.add(Unit::HashInsert, &flow.rows, 1.0);
        work.add(Unit::CopyColumn, &flow.rows, width(plan).columns);
        flow.add(plan.id(), Phase::Streamed, work);
        self.block(flow, context);
    }

    pub fn material(&mut self, plan: PlanNode<'a>, context: &Context<'a>, flow: &mut Flow<'a>) {
        let (own, mut storing, mut reading) = (plan.id(), self.work(), self.work());
        storing.store(&flow.rows, width(plan), self.resources.work_memory * context.loops.mean);
        flow.add(own, Phase::Streamed, storing);
        flow.hold(if context.is_repeated { Phase::Streamed } else { Phase::Cached });
        reading.add(Unit::StoredRow, &flow.rows, 1.0);
        flow.add(own, Phase::Streamed, reading);
    }

    pub fn memoize(
        &mut self,
        node: Ref<'a, pg_sys::Memoize>,
        context: &Context<'a>,
        flow: &mut Flow<'a>,
    ) {
        let (plan, loops) = (node.plan(), &context.loops);
        let (scope, memory) = (Scope::new(plan, context, &[]), self.resources.hash_memory);
        let keys =
            Vec::from_iter(node.param_exprs().into_iter().map(|key| self.output(key, &scope)));
        let asking =
            Flow { rows: loops.clone(), tuples: context.tuples.clone(), ..Flow::default() };
        let values = self.groups(&keys, &asking).unwrap_or_else(|| {
            loops.min(&f64::from(node.est_entries).into()).doubted(self.guess(), JOIN_DOUBT)
        });
        let bytes = 100.0 + flow.rows.mean / loops.mean.max(1e-9) * width(plan).stored();
        let first = (&values * self.processes).min(loops);
        let lost = (1.0 - memory / (values.mean * bytes).max(1.0)).max(0.0);
        let misses = &(&first * (1.0 - lost)) + &(loops * lost);
        flow.scale(Phase::Streamed, &misses.over(loops));
        let mut work = self.work();
        work.group(
            (loops, width(plan)),
            keys.len() as f64,
            &misses,
            (&values.min(&(memory / bytes).into()), bytes),
            2.0 * memory,
        );
        work.add(Unit::StoredRow, &flow.rows, 1.0);
        flow.add(plan.id(), Phase::Streamed, work);
    }
}
