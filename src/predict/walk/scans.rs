//! Scans of tables.

use approx_predict::{Access, Count, Storage, Tuples, Unit};
use pgrx::pg_sys::{self, NodeTag, Oid};

use super::Walk;
use super::flow::{Basis, Context, Flow, Phase};
use super::scope::{CONDITION_DOUBT, JOIN_DOUBT, Scope, last_column};
use crate::pg::{Node, PlanNode};
use crate::predict::storage;

/// The rows of a table that a condition is tried on by itself.
const TRIED_ROWS: usize = 4000;

/// What a scan's index is asked.
struct Lookup<'a> {
    conditions: Vec<Node<'a>>,
    /// None for a bitmap, which may be of several.
    index: Option<Oid>,
    /// The index's columns, if the scan reads only those.
    columns: Vec<Node<'a>>,
}

fn lookup(plan: PlanNode) -> Option<Lookup> {
    if let Some(scan) = plan.cast::<pg_sys::IndexScan>() {
        Some(Lookup {
            conditions: scan.indexqualorig(),
            index: Some(scan.indexid),
            columns: Vec::new(),
        })
    } else if let Some(scan) = plan.cast::<pg_sys::IndexOnlyScan>() {
        let columns = scan.indextlist().into_iter().map(|entry| entry.expr()).collect();
        Some(Lookup { conditions: scan.indexqual(), index: Some(scan.indexid), columns })
    } else {
        let conditions = plan.cast::<pg_sys::BitmapHeapScan>()?.bitmapqualorig();
        Some(Lookup { conditions, index: None, columns: Vec::new() })
    }
}

impl<'a> Walk<'a> {
    /// `wanted` is the last column that the parent reads.
    pub fn scan(&mut self, plan: PlanNode<'a>, context: &Context<'a>, wanted: i16) -> Flow<'a> {
        let entry = plan.scanned_entry().expect("it scans a table");
        let (table, lookup) = (self.subject.table(entry), lookup(plan));
        let own =
            self.trial.samples.open(table, self.subject.named_table(entry), &mut self.trial.notes);
        let lane = own.as_ref().and_then(|own| own.lanes().next()).map(|lane| lane.id);
        let mut stored = self.subject.storages.get(table);
        let planned_share = self.planned(plan, plan.parallel_aware) / stored.rows.max(1.0);
        stored.rows =
            lane.and_then(|lane| self.trial.samples.table_rows(lane)).unwrap_or(stored.rows);
        let index_columns = lookup.as_ref().map_or(&[][..], |lookup| &lookup.columns);
        let scope =
            Scope { table: Some((table, lane)), index_columns, ..Scope::new(plan, context, &[]) };
        let mut flow = Flow {
            rows: &context.loops * stored.rows,
            basis: if own.is_some() { Basis::Sample } else { Basis::Planner },
            tuples: own.clone().filter(|_| !context.is_repeated),
            is_partial: plan.parallel_aware,
            order: (lookup.is_none() || plan.tag() == NodeTag::T_BitmapHeapScan).then_some(table),
            ..Flow::default()
        };
        let (filters, mut work) = (plan.qual(), self.work());
        let keys = lookup.as_ref().map_or(&[][..], |lookup| &lookup.conditions);
        // The planner gives only the share that passes both the index and the filter.
        let filtered_share = planned_share
            .powf(filters.len() as f64 / (filters.len() + 2 * keys.len()).max(1) as f64);
        let key_share = planned_share / filtered_share.max(1e-12);
        if context.is_repeated {
            self.probe(&mut flow, own.as_ref(), keys, &scope, key_share);
        } else {
            self.sift(&mut flow, keys, &scope, key_share, None);
            flow.terms.clear();
        }
        match &lookup {
            Some(lookup) => self.access(&mut flow, plan, lookup, &scope, &stored),
            None => work.scan(&stored, &context.loops),
        }

        let (read, tested) = (flow.rows.clone(), last_column(&filters, None));
        let targets = plan.targets();
        let is_whole = targets.iter().zip(1..).all(|(target, number)| {
            target.cast::<pg_sys::Var>().is_some_and(|column| column.varattno == number)
        });
        let given = last_column(&targets, None).min(if is_whole { wanted } else { i16::MAX });
        let alone = own.filter(|_| context.is_repeated).map(|own| {
            own.pick(&(0..own.len() as u32).step_by(own.len() / TRIED_ROWS + 1).collect::<Vec<_>>())
        });
        self.sift(&mut flow, &filters, &scope, filtered_share, alone.as_ref());
        work.add(Unit::Column, &read, tested.into());
        work.add(Unit::Column, &flow.rows, f64::from(given - tested));
        work.add(Unit::Operator, &read, f64::from(!filters.is_empty()));
        flow.add(scope.node, Phase::Streamed, work);
        if let Some(lane) = lane.filter(|_| !context.is_repeated) {
            self.trial.samples.keep(lane, flow.tuples.clone());
        }
        self.project(&mut flow, plan, &scope);
        flow
    }

    /// Joins a table's rows to the loops that scan it, by an index's conditions.
    fn probe(
        &mut self,
        flow: &mut Flow<'a>,
        own: Option<&Tuples>,
        keys: &[Node<'a>],
        scope: &Scope<'_, 'a>,
        planned: f64,
    ) {
        let values: Vec<_> = keys.iter().map(|&key| self.output(key, scope).value).collect();
        let per_key = own.and_then(|own| self.rows_per_key(keys, scope, own));
        let prior = self.share(
            per_key.unwrap_or(planned),
            if per_key.is_some() { JOIN_DOUBT } else { CONDITION_DOUBT },
        );
        let sampled =
            self.matches([scope.context.tuples.as_ref(), own], values.into_iter().collect());
        flow.basis = if own.is_some() { Basis::Sample } else { Basis::Planner };
        self.settle(flow, sampled, &prior);
    }

    /// The share of a table that has one value of the columns which some equalities start with.
    fn rows_per_key(
        &mut self,
        keys: &[Node<'a>],
        scope: &Scope<'_, 'a>,
        own: &Tuples,
    ) -> Option<f64> {
        // An index's condition has the index's column first.
        let column = |key: &Node<'a>| {
            let equality = key.cast::<pg_sys::OpExpr>().filter(|test| test.is_hashable())?;
            self.output(equality.args()[0], scope).value
        };
        let columns: Vec<Node<'a>> = keys.iter().map(column).collect::<Option<_>>()?;
        Some(1.0 / self.trial.distinct(&columns, own)?)
    }

    /// The pairs of two sides' tuples that meet all of some conditions.
    pub fn matches(
        &mut self,
        [left, right]: [Option<&Tuples>; 2],
        conditions: Option<Vec<Node<'a>>>,
    ) -> Option<Tuples> {
        let conditions = conditions?;
        let pairs = self.trial.pair(left?, right?, &conditions)?;
        conditions
            .into_iter()
            .try_fold(pairs, |pairs, condition| self.trial.filter(condition, &pairs))
    }

    /// The work of finding a flow's rows through indexes.
    fn access(
        &mut self,
        flow: &mut Flow<'a>,
        plan: PlanNode<'a>,
        lookup: &Lookup<'a>,
        scope: &Scope<'_, 'a>,
        table: &Storage,
    ) {
        let (context, mut work) = (scope.context, self.work());
        // Probes come in order if they are a column of the outer table that is stored in order.
        let ordered = |origin: storage::Origin| {
            if context.order == Some(origin.0) { storage::clustering(origin) } else { 0.0 }
        };
        let mut parameters =
            lookup.conditions.iter().rev().flat_map(|test| test.find::<pg_sys::Param>());
        let order =
            parameters.next().map(|own| self.output(own.node(), scope).origin.map_or(0.0, ordered));
        let entries = flow.rows.clone();
        let mut access = Access {
            probes: &context.loops,
            entries: &entries,
            order: order.unwrap_or(1.0),
            clustering: 0.0,
        };
        if let Some(index) = lookup.index {
            access.clustering = storage::clustering(storage::leading_column(index));
            work.probe(&self.subject.storages.get(index), &access);
            work.fetch(
                table,
                &access,
                if lookup.columns.is_empty() { 1.0 } else { 1.0 - table.visible },
            );
            flow.order = scope
                .table
                .map(|table| table.0)
                .filter(|_| access.clustering > 0.9 && !context.is_repeated);
        } else {
            let mut pending = vec![(plan.outer(), scope.node)];
            while let Some((part, parent)) = pending.pop() {
                let own = part.id();
                let found = match part == plan.outer() {
                    true => entries.clone(),
                    false => {
                        (&context.loops * part.plan_rows).doubted(self.guess(), CONDITION_DOUBT)
                    }
                };
                if let Some(scan) = part.cast::<pg_sys::BitmapIndexScan>() {
                    work.probe(
                        &self.subject.storages.get(scan.indexid),
                        &Access { entries: &found, ..access },
                    );
                    access.clustering = storage::clustering(storage::leading_column(scan.indexid));
                }
                let basis = if part == plan.outer() { flow.basis } else { Basis::Planner };
                self.record(
                    part,
                    parent,
                    &Flow { rows: found, basis, planned: part.plan_rows, ..Flow::default() },
                    context,
                );
                pending.extend(part.inputs().into_iter().map(|child| (child, own)));
            }

            let rechecked: Count = work.fetch_bitmap(table, &access, self.resources.bitmap_pages);
            work.evaluate(&self.price(&lookup.conditions, scope), &rechecked);
            work.add(Unit::Column, &rechecked, last_column(&lookup.conditions, None).into());
        }
        flow.add(scope.node, Phase::Streamed, work);
    }
}
