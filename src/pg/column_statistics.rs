//! What ANALYZE found out about a table's column.

use pgrx::pg_sys::{self, Oid};

/// From -1 to 1, how far a column's order is its table's. None if the caller cannot read it.
pub fn correlation(column: (Oid, i16)) -> Option<f32> {
    // SAFETY: the slot has `nnumbers` numbers.
    let read = |slot: &pg_sys::AttStatsSlot| (slot.nnumbers > 0).then(|| unsafe { *slot.numbers });
    super::statistics(column, false, pg_sys::STATISTIC_KIND_CORRELATION, read)?
}

/// The mean bytes of a column's stored values.
pub fn mean_width((table, column): (Oid, i16)) -> Option<i32> {
    // SAFETY: it only reads the statistics, and gives 0 if there are none.
    Some(unsafe { pg_sys::get_attavgwidth(table, column) }).filter(|&bytes| bytes > 0)
}
