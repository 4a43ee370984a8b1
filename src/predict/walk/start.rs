//! The work of starting a node, which JIT can make the greater part of a query.

use approx_predict::{Count, Unit, Work};
use pgrx::pg_sys::{self, NodeTag};

use super::Walk;
use super::scope::last_column;
use crate::pg::{Node, PlanNode};

impl<'a> Walk<'a> {
    /// The work of starting a node and of compiling its expressions, in every process that runs it.
    pub fn start(&mut self, node: PlanNode<'a>, work: &mut Work) {
        let processes = Count::from(self.processes);
        work.add(Unit::NodeStart, &processes, 1.0);
        if self.jit & pg_sys::PGJIT_EXPR == 0 {
            return;
        }
        let (expressions, steps) = compiled(node);
        let is_optimized = self.jit & pg_sys::PGJIT_OPT3 != 0;
        let units = if is_optimized {
            [Unit::OptimizedExpression, Unit::OptimizedStep]
        } else {
            [Unit::JitExpression, Unit::JitStep]
        };
        work.add(units[0], &processes, expressions);
        work.add(units[1], &processes, steps);
        let is_top = node == self.subject.plan.statement().planTree();
        work.add(Unit::JitLoad, &1.0.into(), f64::from(is_top && !self.subject.has_loaded_jit));
        let is_gather = matches!(node.tag(), NodeTag::T_Gather | NodeTag::T_GatherMerge);
        work.add(
            Unit::JitInline,
            &1.0.into(),
            f64::from(self.jit & pg_sys::PGJIT_INLINE != 0 && (is_top || is_gather)),
        );
    }
}

/// The expressions that JIT compiles for a node, and their steps, with the columns that they unpack.
fn compiled(plan: PlanNode) -> (f64, f64) {
    use NodeTag::*;
    let (mut lists, mut own) = (vec![plan.qual()], 0);
    match plan.tag() {
        T_Sort | T_IncrementalSort | T_Material | T_Limit | T_Append | T_MergeAppend | T_Gather
        | T_GatherMerge => (),
        _ if let Some(hash) = plan.cast::<pg_sys::Hash>() => {
            lists.extend(hash.hashkeys().into_iter().map(|key| vec![key]))
        }
        T_Memoize | T_Unique => own = 1,
        _ => lists.push(plan.targets()),
    }
    lists.extend(plan.as_join().map(|join| join.joinqual()));
    let mut keys = 0;
    if let Some(join) = plan.cast::<pg_sys::HashJoin>() {
        lists.extend([join.hashclauses(), join.hashkeys()]);
    } else if let Some(scan) = plan.cast::<pg_sys::IndexScan>() {
        lists.push(scan.indexqualorig());
    } else if let Some(scan) = plan.cast::<pg_sys::BitmapHeapScan>() {
        lists.push(scan.bitmapqualorig());
    } else if let Some(aggregate) = plan.cast::<pg_sys::Agg>() {
        keys = aggregate.numCols;
        own = 1 + keys.min(1);
    }
    lists.retain(|list| !list.is_empty());
    let step = |node: Node| match node.tag() {
        T_List | T_TargetEntry | T_Const | T_RelabelType => 0.0,
        T_Var | T_Param => 0.25,
        T_Aggref => 2.0,
        _ => 1.0,
    };
    let unpacking: f64 = lists.iter().map(|list| f64::from(last_column(list, None)) / 2.0).sum();
    let steps: f64 = lists.iter().flatten().flat_map(|top| top.walk()).map(step).sum();
    (lists.len() as f64 + f64::from(own), unpacking + steps + f64::from(2 * keys))
}
