//! The work of reading tables and indexes.

use crate::work::doublings;
use crate::{Count, Unit, Work, distinct_among, fit};

const PAGE_BYTES: f64 = 8192.0;
/// The share of shared buffers that one table's or index's pages can hold on to.
const BUFFER_SHARE: f64 = 0.7;
/// The parts of a page that a visit reads, beside those of fetching one row: a search, and a bitmap's pass.
const SEARCH_LINES: f64 = 2.5;
const BITMAP_LINES: f64 = 1.5;

/// A table or an index.
#[derive(Clone, Copy, Debug)]
pub struct Storage {
    pub pages: f64,
    pub rows: f64,
    /// The shares of its pages that are in shared buffers now, and that are all visible.
    pub resident: f64,
    pub visible: f64,
    /// The pages of shared buffers.
    pub buffers: f64,
}

impl Storage {
    fn pages_per_row(&self) -> f64 {
        (self.pages / self.rows.max(1.0)).min(1.0)
    }
}

/// Some descents of an index, and the entries that they find.
pub struct Access<'a> {
    pub probes: &'a Count,
    pub entries: &'a Count,
    /// From 0 to 1: how far the probes come in the index's order, and how far that is the table's.
    pub order: f64,
    pub clustering: f64,
}

impl Work {
    pub fn scan(&mut self, table: &Storage, loops: &Count) {
        // A large table is read through a ring, and so is no nearer the second time.
        let reads =
            if table.pages > table.buffers / 4.0 { loops.clone() } else { loops.min(&1.0.into()) };
        self.add(Unit::SeqPage, &reads, table.pages * (1.0 - table.resident));
        self.add(Unit::CachedPage, loops, table.pages);
        self.add(
            Unit::PageMiss,
            loops,
            table.pages * table.resident * doublings(table.pages * PAGE_BYTES),
        );
        self.add(Unit::Tuple, loops, table.rows);
        self.add(Unit::Visibility, loops, table.rows * (1.0 - table.visible));
    }

    pub fn probe(&mut self, index: &Storage, access: &Access) {
        self.add(Unit::IndexProbe, access.probes, index.rows.max(2.0).log2());
        self.add(Unit::IndexTuple, access.entries, 1.0);
        let ordered = &(access.probes * access.order) + &(access.entries * index.pages_per_row());
        self.visit(index, &ordered, &(access.probes * (1.0 - access.order)), SEARCH_LINES);
    }

    /// Fetches a share of the entries' rows, in the index's order.
    pub fn fetch(&mut self, table: &Storage, access: &Access, share: f64) {
        let (rows, clustering) = (access.entries * share, access.clustering);
        let firsts = &access.probes.min(access.entries) * (share * clustering);
        let ordered = &(&rows * (clustering * table.pages_per_row())) + &(&firsts * access.order);
        self.visit(
            table,
            &ordered,
            &(&(&rows * (1.0 - clustering)) + &(&firsts * (1.0 - access.order))),
            1.0,
        );
        self.add(Unit::HeapFetch, &rows, 1.0);
    }

    /// Fetches the rows of a bitmap that can name rows on `exact_pages` pages. Gives the rows that
    /// are checked again, as all those of the other pages are.
    pub fn fetch_bitmap(&mut self, table: &Storage, access: &Access, exact_pages: f64) -> Count {
        let loops = access.probes.mean.max(1.0);
        let touched = |rows: f64| {
            let (each, clustering) = (rows / loops, access.clustering);
            let packed = (each * table.pages_per_row() + 1.0).min(each);
            clustering * packed + (1.0 - clustering) * distinct_among(each, table.pages)
        };
        let pages = fit::unary(access.entries, self.source, |rows| loops * touched(rows));
        let lossy = |rows: f64| {
            if touched(rows) > exact_pages { touched(rows) - exact_pages / 2.0 } else { 0.0 }
        };
        let rechecked = fit::unary(access.entries, self.source, |rows| {
            loops * lossy(rows) / table.pages_per_row().max(1e-9)
        });
        let scattered =
            if loops > 1.0 { 1.0 } else { 1.0 - (pages.mean / table.pages.max(1.0)).min(1.0) };
        self.visit(table, &(&pages * (1.0 - scattered)), &(&pages * scattered), BITMAP_LINES);
        self.add(Unit::BitmapEntry, access.entries, 1.0);
        self.add(
            Unit::MemoryMiss,
            access.entries,
            (1.0 - access.clustering) * doublings(64.0 * touched(access.entries.mean)),
        );
        self.add(Unit::Tuple, &(access.entries + &rechecked), 1.0);
        rechecked
    }

    /// Visits pages, some in order and some at random.
    fn visit(&mut self, storage: &Storage, ordered: &Count, scattered: &Count, lines: f64) {
        let Storage { pages, resident, buffers, .. } = *storage;
        self.add(Unit::CachedPage, &(ordered + scattered), 1.0);
        let new = scattered + &ordered.min(&pages.into());
        self.add(Unit::PageMiss, &new, lines * doublings(pages * PAGE_BYTES));
        // What a long pass reads pushes out what it would have found.
        let absent =
            |touched: f64| 1.0 - resident * (BUFFER_SHARE * buffers / touched.max(1.0)).min(1.0);
        let passed = fit::unary(ordered, self.source, |visits| {
            visits.min(pages) * absent(visits.min(pages))
        });
        self.add(Unit::SeqPage, &passed, 1.0);
        let reads = |visits: f64| {
            let first = distinct_among(visits, pages);
            first * (1.0 - resident)
                + (visits - first) * (1.0 - BUFFER_SHARE * buffers / pages.max(1.0)).max(0.0)
        };
        self.add(Unit::RandomPage, &fit::unary(scattered, self.source, reads), 1.0);
    }
}
