//! A level's rows: read once from the child, and then shown in the node's slot in any order.

pub mod features;
pub mod messages;
mod spool;
mod store;

use pgrx::pg_sys;

use crate::pg::{Heap, Node, ScanNode, Slot};
use crate::settings;
use features::Files;
use store::Store;

/// The most that a row takes, and how often it is checked that so much is there.
const BYTES_PER_ROW: usize = 48;
const CHECKED_ROWS: usize = 1 << 16;

enum Source<'q> {
    /// The child gives whole rows.
    Store(Store),
    /// The child is an index-only scan of the scores.
    Heap(Heap<'q>),
}

pub struct Rows<'q> {
    slot: Slot<'q>,
    source: Source<'q>,
    /// The node's parent reads no column, as when it only counts.
    is_blank: bool,
    /// Where the rows' features spill to.
    pub files: Files,
}

impl<'q> Rows<'q> {
    /// Only the node's output and `paid` will be computed from rows that are shown.
    pub fn new(node: ScanNode<'q>, slot: Slot<'q>, is_indexed: bool, paid: &[Node<'q>]) -> Self {
        let output = node.plan().plan().targetlist();
        let read = output.iter().map(|entry| entry.expr()).chain(paid.iter().copied());
        let columns = read.flat_map(Node::find::<pg_sys::Var>);
        let mut kept = Vec::from_iter(columns.map(|column| column.varattno as usize - 1));
        kept.sort_unstable();
        kept.dedup();
        let source = match is_indexed {
            true => Source::Heap(Heap::new(&slot)),
            false => Source::Store(Store::new(&slot, &kept)),
        };
        Self { slot, source, is_blank: output.is_empty(), files: Files::default() }
    }

    /// The row that is shown.
    #[inline]
    pub fn slot(&self) -> &Slot<'q> {
        &self.slot
    }

    /// Keeps all the rows of a child that gives whole rows, and shows each to `visit` as it comes.
    #[inline]
    pub fn read_all(&mut self, mut visit: impl FnMut(&Slot<'q>)) {
        let Source::Store(store) = &mut self.source else { panic!("the child gives only scores") };
        let (mut rows, max_rows) = (0, settings::max_rows());
        while self.slot.pull() {
            check_rows(rows, max_rows);
            rows += 1;
            visit(&self.slot);
            store.push(&self.slot);
        }
    }

    /// If the child is an index-only scan: the scores, and each row's place in its table, where it stays.
    pub fn list(&mut self) -> Option<(Vec<f64>, impl Iterator<Item = u64>)> {
        let Source::Heap(heap) = &mut self.source else { return None };
        let max_rows = settings::max_rows();
        Some((heap.list(|rows| check_rows(rows, max_rows)), heap.places()))
    }

    pub fn show(&mut self, row: u32) {
        match &mut self.source {
            // SAFETY: the store gives back each value that it took from this slot, and keeps it in
            // place until it is read again or cleared, before which the slot is.
            Source::Store(store) => unsafe {
                self.slot.fill(|values, nulls| store.read(row as usize, values, nulls));
            },
            Source::Heap(heap) => heap.read(row as usize, &mut self.slot),
        }
    }

    /// Shows as much of a row as the node's parent reads.
    pub fn give(&mut self, row: u32) {
        if self.is_blank { self.slot.fill_with_nulls() } else { self.show(row) }
    }

    /// Lets go of the current row, and of all that was computed from it.
    #[inline]
    pub fn hide(&mut self) {
        self.slot.clear();
    }

    pub fn clear(&mut self) {
        self.slot.clear();
        self.files.close_dropped();
        match &mut self.source {
            Source::Store(store) => store.clear(),
            Source::Heap(heap) => heap.clear(&mut self.slot),
        }
    }

    /// Lets go of all the rows, and has the child give them anew.
    pub fn rescan(&mut self) {
        self.clear();
        self.slot.rescan_child();
    }
}

#[inline]
fn check_rows(before: usize, max_rows: usize) {
    if before == max_rows {
        messages::too_many_rows(max_rows).raise();
    } else if before % CHECKED_ROWS == CHECKED_ROWS - 1 {
        check_memory(before);
    }
}

/// Rust aborts the process if an allocation fails, and PostgreSQL would then restart. So this asks
/// ahead for as much as these rows can still take, and gives it back untouched.
#[cold]
fn check_memory(rows: usize) {
    let mut probe: Vec<u8> = Vec::new();
    if probe.try_reserve_exact(BYTES_PER_ROW * (rows + CHECKED_ROWS)).is_err() {
        messages::out_of_memory(rows).raise();
    }
    std::hint::black_box(probe);
}
