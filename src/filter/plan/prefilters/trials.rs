//! PostgreSQL's planner as the wrappers' optimiser: what it costs to read a level's rows under
//! some further conditions.
//!
//! The planner cannot be run again on the query that it is in the middle of. So a trial is a new
//! query of the level's tables and conditions, in which all else has become a parameter.

use pgrx::pg_sys::{PlannedStmt, RTEKind};

use crate::calls::costs::UNITS_PER_MS;
use crate::pg::{Branch, Node, Planner, Ref};

#[derive(Clone, Copy)]
pub struct Reading {
    pub ms: f64,
    pub rows: f64,
    /// How many conditions indexes serve.
    pub indexed: usize,
}

impl Reading {
    pub fn of(statement: Ref<PlannedStmt>) -> Self {
        let plan = statement.planTree();
        let indexed = plan.nodes().into_iter().map(|node| node.index_conditions().len()).sum();
        Self { ms: plan.total_cost / UNITS_PER_MS, rows: plan.plan_rows, indexed }
    }
}

pub struct Trials<'a> {
    root: Planner<'a>,
    /// The level's plain tables, by their indexes in the range table.
    tables: Vec<i32>,
    /// All the level's conditions.
    condition: Node<'a>,
    /// The planner's guess at the rows of the level's other relations, for lack of a better one.
    other_rows: f64,
}

impl<'a> Trials<'a> {
    /// For the level that has this FROM clause.
    pub fn new(root: Planner<'a>, from: Branch<'a>) -> Self {
        let (mut tables, mut has_others) = (Vec::new(), false);
        for index in from.walk().filter_map(Branch::relation) {
            let entry = root.parse().entry(index);
            match entry.rtekind {
                RTEKind::RTE_RELATION if entry.tablesample.is_null() => tables.push(index),
                RTEKind::RTE_RESULT => (),
                _ => has_others = true,
            }
        }
        let other_rows = if has_others && tables.is_empty() { 1000.0 } else { 1.0 };
        let condition = root.arena().all_of(from.walk().flat_map(Branch::conditions));
        Self { root, tables, condition, other_rows }
    }

    pub fn is_join(&self) -> bool {
        self.tables.len() > 1
    }

    pub fn read(&self, conditions: impl Iterator<Item = Node<'a>>) -> Reading {
        let all = self.root.arena().all_of(conditions.chain([self.condition]));
        let reading = self.root.plan_trial(&self.tables, all, Reading::of);
        // A level that is proven empty has no rows to divide its expense among.
        Reading { rows: reading.rows.max(1.0) * self.other_rows, ..reading }
    }
}
