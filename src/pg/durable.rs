//! Adds rows to a table outside any transaction, as a sequence is advanced.
//!
//! A row is inserted and indexed as usual, and then frozen in place. A frozen row is visible to all
//! whatever becomes of the transaction that wrote it, and every step is in the WAL, so it reaches
//! standbys and outlives a crash. A crash before the last step leaves an ordinary dead row. No other
//! process is needed, and no lock is taken that another writer would wait for.

use std::cell::Cell;
use std::time::{Duration, Instant};

use pgrx::pg_sys::{self, Datum, LOCKMODE, Oid};

use super::{Relation, Value};

/// A longer row would be moved to a TOAST table, whose rows would not be frozen.
pub const MAX_DURABLE_ROW_BYTES: usize = 1900;
/// The WAL writer flushes what is written in between.
const FLUSH_INTERVAL: Duration = Duration::from_millis(500);

thread_local! {
    static FLUSHED: Cell<Option<Instant>> = const { Cell::new(None) };
}

const WRITING: LOCKMODE = pg_sys::RowExclusiveLock as LOCKMODE;

/// A heap and its indexes, which are locked for writing until the transaction ends.
pub struct DurableTable {
    table: Relation,
    /// Each with the places of its columns, from 0.
    indexes: Vec<(Relation, Vec<usize>)>,
}

/// Whether the lock was free.
fn lock(relation: Oid) -> bool {
    // SAFETY: any number makes a lock's tag.
    unsafe { pg_sys::ConditionalLockRelationOid(relation, WRITING) }
}

impl DurableTable {
    /// None if rows cannot be added now: on a standby, or while a command such as REINDEX holds the
    /// table, which is not waited for. None too unless it is a heap with plain B-trees.
    pub fn new(table: Relation) -> Option<Self> {
        // SAFETY: all three only read the server's state.
        let is_writable = unsafe {
            !pg_sys::RecoveryInProgress()
                && !pg_sys::IsInParallelMode()
                && table.data().rd_tableam == pg_sys::GetHeapamTableAmRoutine()
        };
        if !is_writable || !lock(table.oid()) {
            return None;
        }
        let mut indexes = Vec::new();
        for index in table.indexes() {
            let index = lock(index).then(|| Relation::open(index))?;
            // SAFETY: an open index has these, and a number for each of its columns.
            let (is_ready, is_plain, columns) = unsafe {
                let own = &*index.data().rd_index;
                let is_plain = (*index.data().rd_rel).relam == pg_sys::BTREE_AM_OID
                    && pg_sys::RelationGetIndexPredicate(index.as_ptr()).is_null();
                (own.indisready, is_plain, own.indkey.values.as_slice(own.indnatts as usize))
            };
            let place = |&number: &i16| usize::try_from(number - 1).ok().filter(|_| is_plain);
            let columns = columns.iter().map(place).collect::<Option<_>>()?;
            indexes.extend(is_ready.then_some((index, columns)));
        }
        Some(Self { table, indexes })
    }

    /// Adds a row for good. A name that the table lacks is passed over, and a column that is not
    /// named is NULL. No trigger fires, and no constraint is checked.
    pub fn insert(&self, row: &[(&str, Value)]) {
        let (table, row_type) = (self.table.as_ptr(), self.table.data().rd_att);
        // SAFETY: an open table has a descriptor.
        let cells = unsafe { super::attributes(row_type) }.iter().map(|column| {
            let given = row.iter().find(|own| own.0 == pgrx::name_data_to_str(&column.attname));
            let datum = given.and_then(|own| own.1.datum());
            assert!(given.is_none_or(|own| own.1.is_passed_as(column.atttypid)));
            (datum.unwrap_or(Datum::null()), datum.is_none())
        });
        let (mut values, mut nulls): (Vec<Datum>, Vec<bool>) = cells.unzip();
        // SAFETY: each value has its column's type, and each index gets its own columns. A cancel
        // waits until the row is whole, and an error resets that count. The command is not marked
        // as having written, since no snapshot is to tell the row's age.
        super::with_scratch(|_| unsafe {
            let tuple = pg_sys::heap_form_tuple(row_type, values.as_mut_ptr(), nulls.as_mut_ptr());
            assert!((*tuple).t_len as usize <= MAX_DURABLE_ROW_BYTES);
            pg_sys::InterruptHoldoffCount += 1;
            pg_sys::heap_insert(
                table,
                tuple,
                pg_sys::GetCurrentCommandId(false),
                0,
                std::ptr::null_mut(),
            );
            for (index, columns) in &self.indexes {
                let (mut values, mut nulls): (Vec<_>, Vec<_>) =
                    columns.iter().map(|&at| (values[at], nulls[at])).unzip();
                let (values, nulls, place) =
                    (values.as_mut_ptr(), nulls.as_mut_ptr(), &raw mut (*tuple).t_self);
                let (check, about) = (
                    pg_sys::IndexUniqueCheck::UNIQUE_CHECK_NO,
                    pg_sys::BuildIndexInfo(index.as_ptr()),
                );
                pg_sys::index_insert(
                    index.as_ptr(),
                    values,
                    nulls,
                    place,
                    table,
                    check,
                    false,
                    about,
                );
            }
            flush_soon(freeze(table, (*tuple).t_self));
            pg_sys::InterruptHoldoffCount -= 1;
        });
    }
}

/// Gives the end of the WAL record.
///
/// # Safety
///
/// The heap has a row at that place, which is in all its indexes.
unsafe fn freeze(table: pg_sys::Relation, place: pg_sys::ItemPointerData) -> pg_sys::XLogRecPtr {
    let (page, line) = pgrx::itemptr::item_pointer_get_both(place);
    // SAFETY: as the caller promises. The page is changed under its lock, through the WAL's copy.
    unsafe {
        let buffer = pg_sys::ReadBuffer(table, page);
        pg_sys::LockBuffer(buffer, pg_sys::BUFFER_LOCK_EXCLUSIVE as i32);
        let record = pg_sys::GenericXLogStart(table);
        let page = pg_sys::GenericXLogRegisterBuffer(record, buffer, 0);
        let row: pg_sys::HeapTupleHeader =
            pg_sys::PageGetItem(page, pg_sys::PageGetItemId(page, line)).cast();
        (*row).t_infomask |= pg_sys::HEAP_XMIN_FROZEN as u16;
        let end = pg_sys::GenericXLogFinish(record);
        pg_sys::UnlockReleaseBuffer(buffer);
        end
    }
}

fn flush_soon(end: pg_sys::XLogRecPtr) {
    if FLUSHED.get().is_some_and(|last| last.elapsed() < FLUSH_INTERVAL) {
        // SAFETY: this is what a commit does under `synchronous_commit = off`.
        unsafe { pg_sys::XLogSetAsyncXactLSN(end) };
    } else {
        // SAFETY: the WAL reaches that far.
        unsafe { pg_sys::XLogFlush(end) };
        FLUSHED.set(Some(Instant::now()));
    }
}
