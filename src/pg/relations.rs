//! Tables and indexes: what the catalogs say of them, and their rows.

use std::ptr::null_mut;

use pgrx::PgRelation;
use pgrx::pg_sys::{self, Oid};

use super::{Arena, Value, raw};
use crate::error::{check_for_interrupts, trap};

const READING: i32 = pg_sys::AccessShareLock as i32;

/// An open table or index, which is locked for reading until it is dropped.
pub struct Relation(PgRelation);

/// A relation's size, as the planner takes it to be.
#[derive(Default)]
pub struct RelationSize {
    pub pages: u32,
    pub rows: f64,
    /// The share of the pages that are all-visible.
    pub visible: f64,
}

/// The row that a scan of a table has come to.
#[derive(Clone, Copy)]
pub struct TableRow<'a> {
    slot: *mut pg_sys::TupleTableSlot,
    arena: Arena<'a>,
}

impl<'a> TableRow<'a> {
    /// The column with this number, from 1.
    pub fn value(self, number: i16) -> Value<'a> {
        // SAFETY: a slot has a descriptor.
        let column =
            &unsafe { super::attributes((*self.slot).tts_tupleDescriptor) }[number as usize - 1];
        let mut is_null = false;
        // SAFETY: the slot has that column, and holds this row during `'a`.
        unsafe {
            let datum = pg_sys::slot_getattr(self.slot, number.into(), &mut is_null);
            Value::new(self.arena, column.atttypid, (!is_null).then_some(datum))
        }
    }
}

impl Relation {
    /// Raises an error if there is no such relation. It checks no rights.
    pub fn open(relation: Oid) -> Self {
        // SAFETY: the lock keeps the relation's definition as it is.
        Self(unsafe { PgRelation::with_lock(relation, READING) })
    }

    /// The first of that name on the search path.
    pub fn named(name: &str) -> Self {
        // SAFETY: `encode` gives a C string.
        Self::open(unsafe { pg_sys::RelnameGetRelid(super::encode(name)) })
    }

    pub(super) fn as_ptr(&self) -> pg_sys::Relation {
        self.0.as_ptr()
    }

    pub(super) fn data(&self) -> &pg_sys::RelationData {
        &self.0
    }

    pub fn oid(&self) -> Oid {
        self.0.oid()
    }

    pub fn indexes(&self) -> Vec<Oid> {
        // SAFETY: the relation is open, and the result is a list of OIDs.
        unsafe { super::oids(pg_sys::RelationGetIndexList(self.as_ptr())) }
    }

    /// For an index: its table, and the column that it starts with, which is 0 for an expression.
    pub fn leading_column(&self) -> Option<(Oid, i16)> {
        // SAFETY: only an index has this row, and it has at least one key.
        unsafe {
            self.0.rd_index.as_ref().map(|index| (index.indrelid, *index.indkey.values.as_ptr()))
        }
    }

    /// The number and the type of each column that has stored values.
    pub fn column_types(&self) -> Vec<(i16, Oid)> {
        // SAFETY: an open relation has a descriptor.
        let columns = unsafe { super::columns(self.0.rd_att) };
        columns.into_iter().map(|column| (column.attnum, column.atttypid)).collect()
    }

    pub fn size(&self) -> RelationSize {
        let mut size = RelationSize::default();
        let RelationSize { pages, rows, visible } = &mut size;
        // SAFETY: it takes an open relation of any kind, and needs no cache of widths.
        unsafe { pg_sys::estimate_rel_size(self.as_ptr(), null_mut(), pages, rows, visible) };
        size
    }

    /// Visits a table's rows under the active snapshot, in an order that is the same each time.
    pub fn scan(&self, mut visit: impl FnMut(TableRow)) {
        assert!(!self.0.rd_tableam.is_null(), "only a table can be scanned");
        let (table, forward) = (self.as_ptr(), pg_sys::ScanDirection::ForwardScanDirection);
        // SAFETY: the table is open, and a row cannot leave its visit. After an error, the resource
        // owner releases what the scan holds.
        unsafe {
            assert!(pg_sys::ActiveSnapshotSet(), "a scan needs a snapshot");
            let (slot, snapshot) =
                (pg_sys::table_slot_create(table, null_mut()), pg_sys::GetActiveSnapshot());
            let scan = pg_sys::table_beginscan_strat(table, snapshot, 0, null_mut(), true, false);
            while pg_sys::table_scan_getnextslot(scan, forward, slot) {
                check_for_interrupts();
                visit(TableRow { slot, arena: Arena::current() });
            }
            pg_sys::ExecDropSingleTupleTableSlot(slot);
            pg_sys::table_endscan(scan);
        }
    }
}

pub fn is_temporary(relation: Oid) -> bool {
    // SAFETY: it only reads the catalogs, and raises an error for an unknown relation.
    unsafe { pg_sys::get_rel_persistence(relation) as u8 == pg_sys::RELPERSISTENCE_TEMP }
}

/// The number that a table's column has in another table, which goes by its name.
pub fn same_column((table, column): (Oid, i16), other: Oid) -> Option<i16> {
    // SAFETY: both only read the catalogs, and the inner one gives a name or raises an error.
    Some(unsafe { pg_sys::get_attnum(other, pg_sys::get_attname(table, column, false)) })
        .filter(|&number| number > 0)
}

/// A table and all those under it, which are locked for reading until the transaction ends.
pub fn lock_with_inheritors(root: Oid) -> Vec<Oid> {
    // SAFETY: it gives a list of OIDs, and the closure owns nothing.
    unsafe {
        pg_sys::LockRelationOid(root, READING);
        super::oids(trap(|| raw::find_all_inheritors(root, READING, null_mut())))
    }
}

/// Runs `work` so that it sees all that this transaction has done.
pub fn with_new_snapshot<T>(work: impl FnOnce() -> T) -> T {
    // SAFETY: the snapshot is a copy that nothing else uses, so it may be changed.
    unsafe {
        pg_sys::CommandCounterIncrement();
        pg_sys::PushCopiedSnapshot(pg_sys::GetTransactionSnapshot());
        pg_sys::UpdateActiveSnapshotCommandId();
    }
    let result = work();
    // SAFETY: it was pushed above. After an error, the abort pops it.
    unsafe { pg_sys::PopActiveSnapshot() };
    result
}
