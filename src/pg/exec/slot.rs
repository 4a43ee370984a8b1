//! A custom scan's current row.

use std::slice::{from_raw_parts, from_raw_parts_mut};

use pgrx::pg_sys::{self, Datum, ExprContext, Oid, PlanState, TupleTableSlot};

use super::ScanNode;
use crate::error::{check_for_interrupts, trap};
use crate::pg::{self, Arena, Value, raw};

/// How the values of a type are passed, as `pg_type` has it.
#[derive(Clone, Copy)]
pub struct Layout {
    kind: Oid,
    length: i16,
    by_value: bool,
}

impl Layout {
    pub fn of(kind: Oid) -> Self {
        let (length, by_value) = pg::type_layout(kind);
        Self { kind, length, by_value }
    }

    #[inline]
    pub fn kind(self) -> Oid {
        self.kind
    }

    /// In bytes. It is -1 for a value with a header, and -2 for a C string.
    #[inline]
    pub fn length(self) -> i16 {
        self.length
    }

    #[inline]
    pub fn by_value(self) -> bool {
        self.by_value
    }

    /// The size of a value that is passed by value.
    #[inline]
    pub fn bits(self) -> Option<usize> {
        self.by_value.then(|| 8 * self.length as usize)
    }
}

/// The node's virtual scan slot, with the memory that lasts for one row. A node has only one, so
/// a value that borrows it keeps the row and that memory in place.
pub struct Slot<'q> {
    pub(super) node: ScanNode<'q>,
    pub(super) context: *mut ExprContext,
    pub(super) tuple: *mut TupleTableSlot,
    child: *mut PlanState,
    columns: Vec<Layout>,
    /// The child has those columns.
    is_child_whole: bool,
}

/// A slot's values and null flags.
///
/// # Safety
///
/// The slot is valid, and nothing else uses its arrays while these are borrowed.
#[inline]
pub(super) unsafe fn cells<'a>(slot: *mut TupleTableSlot) -> (&'a mut [Datum], &'a mut [bool]) {
    // SAFETY: both arrays have a member for each column.
    unsafe {
        let count = (*(*slot).tts_tupleDescriptor).natts as usize;
        (
            from_raw_parts_mut((*slot).tts_values, count),
            from_raw_parts_mut((*slot).tts_isnull, count),
        )
    }
}

/// This is `ExecStoreVirtualTuple`.
///
/// # Safety
///
/// The slot is virtual, and every column has been given a value or a NULL.
#[inline]
pub(super) unsafe fn mark_full(slot: *mut TupleTableSlot) {
    // SAFETY: as the caller promises.
    unsafe {
        (*slot).tts_flags &= !(pg_sys::TTS_FLAG_EMPTY as u16);
        (*slot).tts_nvalid = (*(*slot).tts_tupleDescriptor).natts as i16;
    }
}

impl<'q> Slot<'q> {
    /// # Safety
    ///
    /// This is the node's only one.
    pub(super) unsafe fn new(node: ScanNode<'q>) -> Self {
        let (state, tuple) = (node.state, node.state.ss_ScanTupleSlot);
        // SAFETY: a begun node's slot has a descriptor, and a plan's has no dropped columns.
        let all = unsafe { pg::attributes((*tuple).tts_tupleDescriptor) }.iter();
        let columns = all.map(|own| Layout {
            kind: own.atttypid,
            length: own.attlen,
            by_value: own.attbyval,
        });
        let (context, child) = (state.ps.ps_ExprContext, state.ps.lefttree);
        let given = node.plan().plan().lefttree().into_iter().flat_map(|child| child.targetlist());
        let columns = Vec::from_iter(columns);
        let is_child_whole =
            given.map(|own| own.expr().kind()).eq(columns.iter().map(|own| own.kind));
        Self { node, context, tuple, child, columns, is_child_whole }
    }

    pub fn columns(&self) -> &[Layout] {
        &self.columns
    }

    /// The memory that lasts until the next row.
    #[inline]
    pub fn arena(&self) -> Arena<'_> {
        // SAFETY: only `clear` resets it, and the executor between two rows that it is given.
        unsafe { Arena::new((*self.context).ecxt_per_tuple_memory) }
    }

    #[inline]
    pub(super) fn has_row(&self) -> bool {
        // SAFETY: the slot lasts as long as the node.
        u32::from(unsafe { (*self.tuple).tts_flags }) & pg_sys::TTS_FLAG_EMPTY == 0
    }

    /// A column of the row, counting from 0.
    #[inline]
    pub fn value(&self, column: usize) -> Value<'_> {
        let kind = self.columns[column].kind;
        assert!(self.has_row());
        // SAFETY: a full slot has a value of each column's type, until it is cleared.
        unsafe {
            let slot = &*self.tuple;
            let datum = (!*slot.tts_isnull.add(column)).then(|| *slot.tts_values.add(column));
            Value::new(self.arena(), kind, datum)
        }
    }

    /// The row's datums and null flags, for a loop over its columns.
    #[inline]
    pub fn datums(&self) -> (&[Datum], &[bool]) {
        assert!(self.has_row());
        let count = self.columns.len();
        // SAFETY: both arrays have a member for each column, and change only with the row.
        unsafe {
            let slot = &*self.tuple;
            (from_raw_parts(slot.tts_values, count), from_raw_parts(slot.tts_isnull, count))
        }
    }

    /// Takes the next row of a child that gives whole rows. False if there is none.
    #[inline]
    pub fn pull(&mut self) -> bool {
        assert!(self.is_child_whole);
        check_for_interrupts();
        self.clear();
        let Some(row) = self.next_of_child() else { return false };
        // SAFETY: the slot was made for the child's columns, whose values last until its next row.
        unsafe {
            let (to, from) = (cells(self.tuple), cells(row));
            for column in 0..to.0.len() {
                (to.0[column], to.1[column]) = (from.0[column], from.1[column]);
            }
            mark_full(self.tuple);
        }
        true
    }

    /// The child's next row, with all its values at hand.
    #[inline]
    fn next_of_child(&mut self) -> Option<*mut TupleTableSlot> {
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

    /// Has the child give its rows from the start.
    pub fn rescan_child(&mut self) {
        self.clear();
        let child = self.child;
        // SAFETY: the child is begun. One with changed parameters rescans itself when it is next run.
        unsafe {
            if (*child).chgParam.is_null() {
                trap(|| raw::ExecReScan(child));
            }
        }
    }

    /// Makes a row of the values and null flags that `write` sets.
    ///
    /// # Safety
    ///
    /// It sets every column, to NULL or to a value of its type that lasts until the slot is cleared.
    #[inline]
    pub unsafe fn fill(&mut self, write: impl FnOnce(&mut [Datum], &mut [bool])) {
        self.clear();
        // SAFETY: the slot is this node's own, and the caller sets every column.
        unsafe {
            let (values, nulls) = cells(self.tuple);
            write(values, nulls);
            mark_full(self.tuple);
        }
    }

    pub fn fill_with_nulls(&mut self) {
        // SAFETY: every column is NULL.
        unsafe { self.fill(|_, nulls| nulls.fill(true)) }
    }

    /// Lets go of the current row, and of all that was computed from it.
    #[inline]
    pub fn clear(&mut self) {
        // SAFETY: the slot owns memory only if a parent has materialised it, and otherwise clearing
        // it is no more than this.
        unsafe {
            let memory = &*(*self.context).ecxt_per_tuple_memory;
            let is_materialised =
                u32::from((*self.tuple).tts_flags) & pg_sys::TTS_FLAG_SHOULDFREE != 0;
            if is_materialised || !memory.isReset || !memory.firstchild.is_null() {
                self.free_row();
            }
            (*self.tuple).tts_flags |= pg_sys::TTS_FLAG_EMPTY as u16;
            (*self.tuple).tts_nvalid = 0;
            (*self.context).ecxt_scantuple = self.tuple;
        }
    }

    #[inline(never)]
    fn free_row(&mut self) {
        // SAFETY: no value borrows the slot, and the closure owns nothing.
        unsafe {
            let clear = (*(*self.tuple).tts_ops).clear.expect("every slot can be cleared");
            trap(|| {
                clear(self.tuple);
                raw::MemoryContextReset((*self.context).ecxt_per_tuple_memory);
            });
        }
    }
}
