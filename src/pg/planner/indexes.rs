//! Indexes that give rows in the order of a distance.
//!
//! An approximate one, such as HNSW or IVFFlat, gives only the nearest rows that it finds. PostgreSQL
//! has no flag for that, so all but its own two kinds are taken to be approximate.

use std::sync::OnceLock;

use pgrx::pg_sys::{self, IndexOptInfo, Oid, PlannerInfo, RelOptInfo};

use super::{Planner, Rel};
use crate::error::boundary;
use crate::pg::{Arena, PlanNode, Ref, Relation};

type Test = fn(Planner) -> bool;

static INSTALLED: OnceLock<(Test, pg_sys::get_relation_info_hook_type)> = OnceLock::new();

fn is_exact(access_method: Oid) -> bool {
    [pg_sys::GIST_AM_OID, pg_sys::SPGIST_AM_OID].contains(&access_method)
}

/// Keeps ordered scans of approximate indexes out of the queries that pass a test. To drop their
/// paths later would not do, since they drive out the paths that give all the rows.
pub fn hide_approximate_indexes(needs_all_rows: Test) {
    // SAFETY: a backend has one thread, and the library is never unloaded.
    INSTALLED.get_or_init(|| unsafe {
        (needs_all_rows, (&raw mut pg_sys::get_relation_info_hook).replace(Some(after_table_info)))
    });
}

unsafe extern "C-unwind" fn after_table_info(
    root: *mut PlannerInfo,
    table: Oid,
    is_parent: bool,
    rel: *mut RelOptInfo,
) {
    let (needs_all_rows, earlier) = INSTALLED.get().expect("only the hook leads here");
    // SAFETY: the arguments are the planner's, which has just listed the indexes and has made no
    // path. This frame owns nothing that an error would skip.
    unsafe {
        if let Some(hook) = earlier {
            hook(root, table, is_parent, rel);
        }
        boundary(|| {
            let arena = Arena::current();
            let mut indexes = Rel::indexlist(arena.at(rel));
            let is_approximate =
                |index: &Ref<IndexOptInfo>| index.amcanorderbyop && !is_exact(index.relam);
            if indexes.iter().any(is_approximate) && needs_all_rows(arena.at(root)) {
                // One that can fill a bitmap also serves conditions, which it must do exactly.
                indexes.retain(|index| index.amhasgetbitmap || !is_approximate(index));
                for index in indexes.iter().filter(|index| is_approximate(index)) {
                    (*index.as_ptr()).amcanorderbyop = false;
                }
                (*rel).indexlist = arena.list(indexes);
            }
        });
    }
}

impl PlanNode<'_> {
    /// The index, if this is an ordered scan of an approximate one.
    pub fn approximate_index(self) -> Option<Oid> {
        let (index, order) = (self.cast::<pg_sys::IndexScan>())
            .map(|own| (own.indexid, own.indexorderby))
            .or(self.cast::<pg_sys::IndexOnlyScan>().map(|own| (own.indexid, own.indexorderby)))?;
        // SAFETY: an open relation has its row of `pg_class`.
        let access_method = || unsafe { (*Relation::open(index).data().rd_rel).relam };
        (!order.is_null() && !is_exact(access_method())).then_some(index)
    }
}
