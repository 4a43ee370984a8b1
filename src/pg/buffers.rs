//! A relation's pages: which are in shared buffers, and putting them there or taking them out.

use std::ptr::{null, null_mut};

use pgrx::pg_sys;

use super::Relation;
use crate::error::check_for_interrupts;

/// The rows that are inserted at once.
const LOT: usize = 1000;

impl Relation {
    pub fn is_in_shared_buffers(&self, page: u32) -> bool {
        // SAFETY: this is the lookup of `PrefetchSharedBuffer`, under the lock of the page's partition.
        unsafe {
            let mut tag = super::buffer_tag(self.as_ptr(), page);
            let hash = pg_sys::BufTableHashCode(&mut tag);
            let partition =
                pg_sys::BUFFER_MAPPING_LWLOCK_OFFSET + hash % pg_sys::NUM_BUFFER_PARTITIONS;
            let lock = &raw mut (*pg_sys::MainLWLockArray.add(partition as usize)).lock;
            pg_sys::LWLockAcquire(lock, pg_sys::LWLockMode::LW_SHARED);
            let buffer = pg_sys::BufTableLookup(&mut tag, hash);
            pg_sys::LWLockRelease(lock);
            buffer >= 0
        }
    }

    /// Reads all its pages into shared buffers, for as far as they fit.
    pub fn prewarm(&self) {
        let fork = pg_sys::ForkNumber::MAIN_FORKNUM;
        // SAFETY: the relation is open.
        for page in 0..unsafe { pg_sys::RelationGetNumberOfBlocksInFork(self.as_ptr(), fork) } {
            check_for_interrupts();
            // SAFETY: the page exists, and its pin is given back at once.
            unsafe { pg_sys::ReleaseBuffer(pg_sys::ReadBuffer(self.as_ptr(), page)) };
        }
    }

    /// Panics unless this is a heap that the current subtransaction made, and is open only here.
    fn assert_is_private(&self) {
        // SAFETY: both only read the backend's own state.
        let (current, heap) =
            unsafe { (pg_sys::GetCurrentSubTransactionId(), pg_sys::GetHeapamTableAmRoutine()) };
        let own = self.data();
        assert!(
            own.rd_createSubid == current && own.rd_refcnt == 1 && own.rd_tableam == heap,
            "the table is not a new heap, or is in use"
        );
    }

    /// Takes the pages of a table that this subtransaction made out of shared buffers.
    pub fn evict(&self) {
        self.assert_is_private();
        // SAFETY: no other backend can see the table, no scan pins a page, and all are written first.
        unsafe {
            pg_sys::FlushRelationBuffers(self.as_ptr());
            super::drop_buffers(self.as_ptr());
        }
    }

    /// Its first file, from the data directory. None if it has no storage.
    pub fn file_path(&self) -> Option<String> {
        // SAFETY: the function takes a regclass.
        unsafe {
            pgrx::direct_function_call(pg_sys::pg_relation_filepath, &[Some(self.oid().into())])
        }
    }

    /// Loads a query's rows, as COPY FREEZE would, into a table that this subtransaction made and
    /// that has the query's columns and no index.
    pub fn load_frozen(&self, query: &str) {
        self.assert_is_private();
        assert!(self.indexes().is_empty(), "an index would miss the rows");
        // SAFETY: the text ends in a NUL and has no parameters. After an error, the abort cleans up.
        let (cursor, state) = unsafe {
            pg_sys::SPI_connect();
            let text = super::encode(query);
            let cursor = pg_sys::SPI_cursor_open_with_args(
                null(),
                text,
                0,
                null_mut(),
                null_mut(),
                null(),
                false,
                0,
            );
            (cursor, pg_sys::GetBulkInsertState())
        };
        let row_type = self.data().rd_att;
        // SAFETY: the table is open, and a cursor has a descriptor since it returns rows.
        let types = [row_type, unsafe { (*cursor).tupDesc }]
            .map(|own| unsafe { super::attributes(own) }.iter().map(|column| column.atttypid));
        let [stored, given] = types;
        assert!(stored.eq(given), "the query has other columns than the table");
        // SAFETY: the descriptor is the open table's.
        let slot =
            |_| unsafe { pg_sys::MakeSingleTupleTableSlot(row_type, &pg_sys::TTSOpsHeapTuple) };
        let mut slots: Vec<_> = (0..LOT).map(slot).collect();
        let options = (pg_sys::TABLE_INSERT_FROZEN | pg_sys::TABLE_INSERT_SKIP_FSM) as i32;
        // SAFETY: a fetch gives at most a row for each slot, and they are freed once they are stored.
        unsafe {
            loop {
                pg_sys::SPI_cursor_fetch(cursor, true, LOT as _);
                let rows = pg_sys::SPI_tuptable;
                let count = (*rows).numvals as usize;
                if count == 0 {
                    break;
                }
                for (index, &slot) in slots[..count].iter().enumerate() {
                    pg_sys::ExecStoreHeapTuple(*(*rows).vals.add(index), slot, false);
                }
                let (command, slots) = (pg_sys::GetCurrentCommandId(true), slots.as_mut_ptr());
                super::with_scratch(|_| {
                    pg_sys::heap_multi_insert(
                        self.as_ptr(),
                        slots,
                        count as i32,
                        command,
                        options,
                        state,
                    )
                });
                pg_sys::SPI_freetuptable(rows);
            }
        }
        // SAFETY: each was made above, and is not used again.
        unsafe {
            slots.into_iter().for_each(|slot| pg_sys::ExecDropSingleTupleTableSlot(slot));
            pg_sys::FreeBulkInsertState(state);
            pg_sys::SPI_cursor_close(cursor);
            pg_sys::SPI_finish();
        }
    }
}
