//! Some of a query's rows, kept so that SQL can read them under a name.

use std::ffi::CStr;

use pgrx::pg_sys::{self, EphemeralNamedRelationData, Query};

use super::{Arena, Ref, Spi};

/// They spill to disk when they outgrow `work_mem`.
pub struct StoredRows<'a>(Ref<'a, EphemeralNamedRelationData>);

impl<'a> Ref<'a, Query> {
    /// Runs the query, stores each row for which `keeps` says so, and lends them to `work` with
    /// what `keeps` has made of `state`. After an error, the abort frees them.
    pub fn with_stored_rows<S, T>(
        self,
        (name, text): (&'static CStr, &CStr),
        mut state: S,
        mut keeps: impl FnMut(&mut S) -> bool,
        work: impl FnOnce(&StoredRows, S) -> T,
    ) -> T {
        let (arena, plan, mut count) = (self.arena(), self.plan(text, false), 0.0);
        // SAFETY: both are made in the arena, and the descriptor is that of the query's rows.
        let (columns, store) = arena.run(|| unsafe {
            let store = pg_sys::tuplestore_begin_heap(true, false, pg_sys::work_mem);
            (pg_sys::ExecCleanTypeFromTL(self.targetList), store)
        });
        plan.for_each_row(text, |row| {
            if keeps(&mut state) {
                // SAFETY: the slot holds a row, which the store copies into its own memory.
                unsafe { pg_sys::tuplestore_puttupleslot(store, row.slot.as_ptr()) };
                count += 1.0;
            }
            true
        });
        let mut relation = EphemeralNamedRelationData::default();
        let about = &mut relation.md;
        (about.name, about.tupdesc, about.enrtuples) = (name.as_ptr().cast_mut(), columns, count);
        relation.reldata = store.cast();
        // SAFETY: the relation and its store outlast `work`, which cannot keep them.
        let result = work(&StoredRows(unsafe { Arena::at(arena, &raw mut relation) }), state);
        // SAFETY: every connection that knew of the store has ended.
        unsafe { pg_sys::tuplestore_end(store) };
        result
    }
}

impl StoredRows<'_> {
    /// A connection whose queries can read the rows.
    pub fn connect<T>(&self, work: impl for<'s> FnOnce(Spi<'s>) -> T) -> T {
        Spi::connect(|spi| {
            // SAFETY: the relation outlasts the connection.
            unsafe { pg_sys::SPI_register_relation(self.0.as_ptr()) };
            work(spi)
        })
    }
}
