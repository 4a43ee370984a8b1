//! A table and its partitions, as one run of pages.

use std::collections::HashMap;
use std::ops::Range;

use pgrx::pg_sys::{Oid, RangeTblEntry};

use crate::pg::{Ref, TableFile};

/// A page that is added later has no row that the statement's snapshot sees, and its lock keeps pages from going.
#[derive(Default)]
pub struct Table {
    pub parts: HashMap<Oid, Range<u64>>,
    pub pages: u64,
    /// The planner's estimate.
    pub rows: f64,
}

impl Table {
    /// None if a part that is wanted has no heap.
    pub fn new(entry: Ref<RangeTblEntry>, is_wanted: impl Fn(Oid) -> bool) -> Option<Self> {
        let mut table = Self::default();
        for part in entry.tables().into_iter().filter(|&part| is_wanted(part)) {
            match TableFile::of(part) {
                TableFile::None => (),
                TableFile::Unreadable => return None,
                TableFile::Of { pages, rows } => {
                    table.parts.insert(part, table.pages..table.pages + pages);
                    table.pages += pages;
                    table.rows += rows;
                }
            }
        }
        Some(table)
    }
}
