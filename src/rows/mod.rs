//! A level's rows: read once from the child, and then shown in the node's scan slot in any order.

pub mod expression;
pub mod features;
mod heap;
mod index;
mod messages;
mod spool;
mod store;

use pgrx::pg_sys::{self, Node, PlanState, ScanState, TupleTableSlot};

use crate::error::{check_for_interrupts, trap};
use crate::pg::{self, raw};
pub use heap::Heap;
use store::{Store, cells};

pub enum Source {
    /// The child gives whole rows.
    Store(Store),
    /// The child is an index-only scan of the scores.
    Heap(Heap),
}

/// The pointers are to the node that owns this, and to that node's virtual slot and child.
pub struct Rows {
    context: *mut pg_sys::ExprContext,
    slot: *mut TupleTableSlot,
    child: *mut PlanState,
    pub source: Source,
    /// The node's parent reads no column, as when it only counts.
    is_blank: bool,
}

impl Rows {
    /// Only the node's output and `predicate` will be computed from rows that are shown.
    ///
    /// # Safety
    ///
    /// `node` is a filter's node that is being begun, whose child is, and outlives the result's use.
    pub unsafe fn new(node: *mut ScanState, is_indexed: bool, predicate: *mut Node) -> Self {
        // SAFETY: as the caller promises. The plan's columns are all the scan slot's.
        unsafe {
            let (slot, child) = ((*node).ss_ScanTupleSlot, (*node).ps.lefttree);
            let (mut kept, output) = (Vec::new(), (*(*node).ps.plan).targetlist);
            pg::contains(
                pg_sys::lcons(predicate.cast(), pg_sys::list_copy(output)).cast(),
                |node| {
                    kept.extend(
                        pg::cast::<pg_sys::Var>(node).map(|column| column.varattno as usize - 1),
                    );
                    false
                },
            );
            kept.sort_unstable();
            kept.dedup();
            let source = match is_indexed {
                true => Source::Heap(Heap::new(node, child)),
                false => Source::Store(Store::new(slot, &kept)),
            };
            Self {
                context: (*node).ps.ps_ExprContext,
                slot,
                child,
                source,
                is_blank: output.is_null(),
            }
        }
    }

    /// The child's next row, with all its values at hand.
    #[inline]
    fn next_of_child(&mut self) -> Option<*mut TupleTableSlot> {
        check_for_interrupts();
        self.hide();
        let child = self.child;
        // SAFETY: this is `ExecProcNode` and `slot_getallattrs`, and the closure owns nothing.
        unsafe {
            let produce = (*child).ExecProcNode.expect("a begun node can be run");
            trap(|| {
                if !(*child).chgParam.is_null() {
                    raw::ExecReScan(child);
                }
                let row = produce(child);
                if row.is_null() || u32::from((*row).tts_flags) & pg_sys::TTS_FLAG_EMPTY != 0 {
                    return None;
                }
                let columns = (*(*row).tts_tupleDescriptor).natts;
                if i32::from((*row).tts_nvalid) < columns {
                    raw::slot_getsomeattrs_int(row, columns);
                }
                Some(row)
            })
        }
    }

    /// Shows the next row of a child that gives whole rows. False if there is none.
    #[inline]
    pub fn pull(&mut self) -> bool {
        let Some(row) = self.next_of_child() else { return false };
        // SAFETY: the scan slot has the child's columns, whose values last until its next row.
        unsafe {
            let (to, from) = (cells(self.slot), cells(row));
            for column in 0..to.0.len() {
                (to.0[column], to.1[column]) = (from.0[column], from.1[column]);
            }
        }
        // SAFETY: every column has been set.
        unsafe { mark_full(self.slot) };
        true
    }

    /// Keeps the row that was just pulled.
    #[inline]
    pub fn keep(&mut self) {
        if let Source::Store(store) = &mut self.source {
            // SAFETY: the store was made for this slot, which holds a row.
            unsafe {
                pg::in_memory((*self.context).ecxt_per_tuple_memory, || store.push(self.slot))
            }
        }
    }

    pub fn show(&mut self, row: u32) {
        self.hide();
        match &mut self.source {
            // SAFETY: the store was made for this slot.
            Source::Store(store) => unsafe { store.read(row as usize, self.slot) },
            Source::Heap(heap) => heap.read(row as usize),
        }
        // SAFETY: every column has been set.
        unsafe { mark_full(self.slot) };
    }

    /// Shows as much of a row as the node's parent reads.
    pub fn give(&mut self, row: u32) {
        if !self.is_blank {
            return self.show(row);
        }
        self.hide();
        // SAFETY: the slot is this node's own.
        unsafe { cells(self.slot) }.1.fill(true);
        // SAFETY: every column has been set.
        unsafe { mark_full(self.slot) };
    }

    /// Lets go of the current row, and of all that was computed from it.
    #[inline]
    pub fn hide(&mut self) {
        // SAFETY: the slot owns memory only if a parent has materialised it, and otherwise clearing
        // it is no more than this.
        unsafe {
            let memory = &*(*self.context).ecxt_per_tuple_memory;
            let is_materialised =
                u32::from((*self.slot).tts_flags) & pg_sys::TTS_FLAG_SHOULDFREE != 0;
            if is_materialised || !memory.isReset || !memory.firstchild.is_null() {
                self.free_row();
            }
            (*self.slot).tts_flags |= pg_sys::TTS_FLAG_EMPTY as u16;
            (*self.slot).tts_nvalid = 0;
            (*self.context).ecxt_scantuple = self.slot;
        }
    }

    #[inline(never)]
    fn free_row(&mut self) {
        // SAFETY: no value from the per-row memory is held across rows, and the closure owns nothing.
        unsafe {
            let clear = (*(*self.slot).tts_ops).clear.expect("every slot can be cleared");
            trap(|| {
                clear(self.slot);
                raw::MemoryContextReset((*self.context).ecxt_per_tuple_memory);
            });
        }
    }

    pub fn clear(&mut self) {
        self.hide();
        match &mut self.source {
            Source::Store(store) => store.clear(),
            Source::Heap(heap) => heap.clear(),
        }
    }
}

/// This is `ExecStoreVirtualTuple`.
///
/// # Safety
///
/// The slot is virtual, and every column has been given a value or a NULL.
unsafe fn mark_full(slot: *mut TupleTableSlot) {
    // SAFETY: as the caller promises.
    unsafe {
        (*slot).tts_flags &= !(pg_sys::TTS_FLAG_EMPTY as u16);
        (*slot).tts_nvalid = (*(*slot).tts_tupleDescriptor).natts as i16;
    }
}
