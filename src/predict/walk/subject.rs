//! What a prediction is made for.

use pgrx::pg_sys::{self, Oid, PlannedStmt};

use crate::pg::{self, BoundPlan, Ref};
use crate::predict::storage::{self, Storages};

/// A plan, and the state of the server that it is predicted for.
pub struct Subject<'a> {
    pub plan: BoundPlan<'a>,
    pub storages: Storages,
    /// EXPLAIN ANALYZE will time each row.
    pub(super) is_timed: bool,
    pub(super) has_loaded_jit: bool,
}

impl<'a> Subject<'a> {
    pub fn new(plan: BoundPlan<'a>, is_timed: bool) -> Self {
        Self { plan, storages: Storages::default(), is_timed, has_loaded_jit: pg::has_loaded_jit() }
    }

    /// The table at a place in the range table, from 1.
    pub(super) fn table(&self, entry: u32) -> Oid {
        self.plan.statement().entry(entry).relid
    }

    /// The table that the query names, of which this one may be a partition.
    pub(super) fn named_table(&self, mut entry: u32) -> Oid {
        let links = self.plan.statement().appendRelations();
        while let Some(link) = links
            .iter()
            .find(|link| link.child_relid == entry && link.parent_reloid != pg_sys::InvalidOid)
        {
            entry = link.parent_relid;
        }
        self.table(entry)
    }
}

/// The tables that a plan reads.
pub fn tables(statement: Ref<PlannedStmt>) -> Vec<Oid> {
    let relations = statement
        .rtable()
        .into_iter()
        .filter(|entry| entry.rtekind == pg_sys::RTEKind::RTE_RELATION);
    relations
        .filter(|entry| storage::has_rows(entry.relkind as u8))
        .map(|entry| entry.relid)
        .collect()
}
