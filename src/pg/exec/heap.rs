//! Rows that an index-only scan has listed, fetched from their table only when they are needed.
//!
//! The scan gives just the rows that the statement's snapshot sees. That snapshot keeps each in
//! place until the statement ends, whatever others update, delete or vacuum meanwhile.

use pgrx::pg_sys::{self, CustomScan, ItemPointerData, TupleTableSlot};

use super::Slot;
use super::index::Index;
use crate::error::check_for_interrupts;
use crate::pg;

/// Rows are sorted by their place in runs of this many pages.
const RUN_PAGES: u64 = 1024;

/// The pointers are to the memory of the node that owns this.
pub struct Heap<'q> {
    index: Index<'q>,
    /// The node's scan slot, which the projection writes to.
    target: *mut TupleTableSlot,
    /// It keeps the last page pinned. Ended by `clear`, or by the resource owner after an error.
    fetch: *mut pg_sys::IndexFetchTableData,
    /// From a slot of the table's columns to the node's scan slot.
    projection: *mut pg_sys::ProjectionInfo,
    tuple: *mut TupleTableSlot,
    places: Vec<ItemPointerData>,
}

fn order(place: &ItemPointerData) -> u64 {
    u64::from(place.ip_blkid.bi_hi) << 32
        | u64::from(place.ip_blkid.bi_lo) << 16
        | u64::from(place.ip_posid)
}

impl<'q> Heap<'q> {
    /// The node's child is an index-only scan of the scores, and its own columns are the table's.
    pub fn new(slot: &Slot<'q>) -> Self {
        let (arena, node) = (slot.node.state.arena(), slot.node.state.as_ptr());
        // SAFETY: the node's child is begun.
        let index = Index::new(unsafe { arena.at((*node).ps.lefttree) });
        // SAFETY: the child has opened the table, and the scan slot was made for the target list,
        // whose columns the executor checks against the table's.
        arena.run(|| unsafe {
            let estate = (*node).ps.state;
            let tuple = pg_sys::table_slot_create(
                (*index.scan).ss.ss_currentRelation,
                &raw mut (*estate).es_tupleTable,
            );
            let context = pg_sys::CreateExprContext(estate);
            (*context).ecxt_scantuple = tuple;
            let projection = pg_sys::ExecBuildProjectionInfo(
                (*(*node).ps.plan.cast::<CustomScan>()).custom_scan_tlist,
                context,
                (*node).ss_ScanTupleSlot,
                std::ptr::null_mut(),
                (*tuple).tts_tupleDescriptor,
            );
            let (target, fetch) = (slot.tuple, std::ptr::null_mut());
            Self { index, target, fetch, projection, tuple, places: Vec::new() }
        })
    }

    /// Lists the rows in the table's order, and gives their scores. `admit` is told the rows so far
    /// before each one.
    pub fn list(&mut self, admit: impl Fn(usize)) -> Vec<f64> {
        let (mut runs, mut rows): (Vec<Vec<(ItemPointerData, f64)>>, usize) = Default::default();
        self.index.read(|place, score| {
            admit(rows);
            rows += 1;
            let run = ((order(&place) >> 16) / RUN_PAGES) as usize;
            runs.resize_with(runs.len().max(run + 1), Vec::new);
            runs[run].push((place, score));
        });
        let mut listed = (Vec::with_capacity(rows), Vec::with_capacity(rows));
        for mut run in runs {
            check_for_interrupts();
            run.sort_unstable_by_key(|entry| order(&entry.0));
            listed.extend(run);
        }
        self.places = listed.0;
        listed.1
    }

    pub fn places(&self) -> impl Iterator<Item = u64> {
        self.places.iter().map(order)
    }

    /// Empties the node's slot, so that no value points into the row that was last fetched.
    fn release(&self, slot: &mut Slot) {
        assert!(slot.tuple == self.target, "the slot is another node's");
        slot.clear();
    }

    /// Puts a row in the node's scan slot, where it lasts until the next call.
    pub fn read(&mut self, row: usize, slot: &mut Slot) {
        self.release(slot);
        // SAFETY: the table is open, and the snapshot is the one that the scan used.
        unsafe {
            let (table, estate) =
                ((*self.index.scan).ss.ss_currentRelation, (*self.index.scan).ss.ps.state);
            if self.fetch.is_null() {
                self.fetch = pg::in_memory((*estate).es_query_cxt, || {
                    pg_sys::table_index_fetch_begin(table)
                });
            }
            // The place is the head of a chain of updates, or else the visible row within one.
            let ([mut head, mut member], snapshot) = ([self.places[row]; 2], (*estate).es_snapshot);
            let is_found = pg_sys::table_index_fetch_tuple(
                self.fetch, &mut head, snapshot, self.tuple, &mut false, &mut false,
            ) || pg_sys::table_tuple_fetch_row_version(
                table,
                &mut member,
                snapshot,
                self.tuple,
            );
            assert!(is_found, "a row that the index showed is not in its table");
            pg_sys::MemoryContextReset((*(*self.projection).pi_exprContext).ecxt_per_tuple_memory);
            pg_sys::ExecProject(self.projection);
        }
    }

    pub fn clear(&mut self, slot: &mut Slot) {
        self.release(slot);
        self.places = Vec::new();
        // SAFETY: the slot is valid, and this was the last pointer to the fetch.
        unsafe {
            pg_sys::ExecClearTuple(self.tuple);
            if let Some(fetch) = std::mem::take(&mut self.fetch).as_mut() {
                pg_sys::table_index_fetch_end(fetch);
            }
        }
    }
}
