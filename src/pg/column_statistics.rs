//! What ANALYZE found out about a table's column.

use pgrx::pg_sys::{self, Oid};

use super::{Ref, Relation, Value};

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

impl Ref<'_, pg_sys::RangeTblEntry> {
    /// Shows the bounds of a column's histogram and its most common values, if the caller may read
    /// all its rows. Gives the rows that ANALYZE found in the table, which is below 0 if it never ran.
    pub fn analyzed_values(self, column: i16, mut visit: impl FnMut(Value)) -> f32 {
        let table = Relation::open(self.relid);
        // SAFETY: an open relation has its row of `pg_class`.
        let class = unsafe { *table.data().rd_rel };
        for kind in [pg_sys::STATISTIC_KIND_HISTOGRAM, pg_sys::STATISTIC_KIND_MCV] {
            super::statistics(
                (self.relid, column),
                self.inh && class.relhassubclass,
                kind,
                |slot| {
                    for index in 0..slot.nvalues as usize {
                        // SAFETY: the slot has so many values of its type, and `visit` keeps none.
                        visit(unsafe {
                            Value::new(self.arena(), slot.valuetype, Some(*slot.values.add(index)))
                        });
                    }
                },
            );
        }
        class.reltuples
    }
}

/// The bytes that a table's TOAST table has for each row, which no column's width includes.
pub fn toasted_bytes_per_row(table: Oid) -> f64 {
    let table = Relation::open(table);
    // SAFETY: an open relation has its row of `pg_class`.
    let toast = unsafe { (*table.data().rd_rel).reltoastrelid };
    let pages = (toast != pg_sys::InvalidOid).then(|| Relation::open(toast).size().pages);
    f64::from(pages.unwrap_or(0)) * f64::from(pg_sys::BLCKSZ) / table.size().rows.max(1.0)
}
