//! The TABLESAMPLE method that reads a draw's units, and the function that ranks a row's unit.
//!
//! The same draw gives the same rows in every scan, so a plan may rescan it. SQL can name both functions, so
//! they take no pointer: the draw is set around the planning and the running of each step.

use std::cell::{Cell, RefCell};
use std::rc::Rc;

use approx_estimate::{Layout, Sample};
use pgrx::pg_sys::{self, BlockNumber, OffsetNumber, Oid, Query};

use super::messages;
use super::table::Table;
use crate::pg::{self, Node, Ref, SampleScan, ScanHints, export_sample_scan};

export_sample_scan!("approx_sample", "approx_rank", Cursor);

#[derive(Clone, Copy)]
pub enum Side {
    Outer,
    Inner,
}

pub struct Drawn {
    table: Rc<Table>,
    sample: Sample,
    /// The last unit that was ranked, and its rank.
    last: Cell<Option<(u64, u64)>>,
}

thread_local! {
    /// By side.
    static DRAWN: RefCell<Vec<Drawn>> = const { RefCell::new(Vec::new()) };
}

/// Puts back the draw of an estimate that called this one, also after an error.
struct Restore(Vec<Drawn>);

impl Drop for Restore {
    fn drop(&mut self) {
        DRAWN.set(std::mem::take(&mut self.0));
    }
}

pub fn with_samples<T>(
    samples: impl IntoIterator<Item = (Rc<Table>, Sample)>,
    work: impl FnOnce() -> T,
) -> T {
    let drawn =
        samples.into_iter().map(|(table, sample)| Drawn { table, sample, last: Cell::new(None) });
    let _restore = Restore(DRAWN.replace(drawn.collect()));
    work()
}

fn drawn<T>(side: Option<i32>, read: impl FnOnce(&Drawn) -> T) -> T {
    DRAWN
        .with_borrow(|all| all.get(usize::try_from(side?).ok()?).map(read))
        .unwrap_or_else(|| messages::internal_function().raise())
}

/// The extension's two functions, for queries to use.
#[derive(Clone, Copy)]
pub struct Sampler {
    handler: Oid,
    rank: Oid,
}

impl Sampler {
    pub fn new() -> Self {
        Self {
            handler: pg::lookup_function(c"approx", c"_sample", &[pg_sys::INTERNALOID]),
            rank: pg::lookup_function(c"approx", c"_rank", &pg::RANK_ARGUMENTS),
        }
    }

    /// The query with a sample of the table that an origin's path leads to.
    pub fn sample<'a>(self, side: Side, query: Ref<'a, Query>, path: &[i32]) -> Ref<'a, Query> {
        match *path {
            [] => unreachable!("a path ends at a table"),
            [index] => {
                query.sampled(index, self.handler, query.arena().value(side as i32).constant())
            }
            [ref rest @ .., index] => {
                query.with_subquery(index, self.sample(side, query.subquery_at(index), rest))
            }
        }
    }

    /// The rank of the unit of a row with this `tableoid` and `ctid`.
    pub fn rank(self, side: Side, [table, place]: [Node; 2]) -> Node {
        let arena = table.arena();
        arena.call(self.rank, [arena.value(side as i32).constant(), table, place])
    }
}

/// Where a scan has got to.
#[derive(Clone, Copy)]
struct Cursor {
    side: i32,
    layout: Layout,
    position: u64,
    unit: u64,
    place: u64,
}

impl SampleScan for Cursor {
    fn size(side: Option<i32>, pages: f64, rows: f64) -> (f64, f64) {
        let (fraction, slices) =
            drawn(side, |drawn| (drawn.sample.fraction(), drawn.sample.layout.slices));
        (pages * fraction * slices as f64, rows * fraction)
    }

    fn begin(side: i32) -> (Self, ScanHints) {
        let (layout, is_dense) =
            drawn(Some(side), |drawn| (drawn.sample.layout, drawn.sample.is_dense()));
        let hints = ScanHints { reads_whole_pages: layout.slices == 1, is_dense };
        (Self { side, layout, position: 0, unit: 0, place: 0 }, hints)
    }

    fn next_page(&mut self, table: Oid, all: BlockNumber) -> Option<BlockNumber> {
        drawn(Some(self.side), |drawn| {
            let pages = drawn.table.parts.get(&table)?;
            let pages = pages.start..pages.end.min(pages.start + u64::from(all));
            (self.unit, self.place) = (drawn.sample.next(&pages, &mut self.position)?, 0);
            Some((drawn.sample.layout.page(self.unit) - pages.start) as BlockNumber)
        })
    }

    fn next_place(&mut self) -> u64 {
        self.place = self.layout.next_place(self.unit, self.place) + 1;
        self.place
    }

    /// None for a row of a partition that was attached after the run began.
    fn rank(side: i32, table: Oid, page: BlockNumber, place: OffsetNumber) -> Option<u64> {
        drawn(Some(side), |drawn| {
            let pages = drawn.table.parts.get(&table)?;
            let page = Some(pages.start + u64::from(page)).filter(|page| pages.contains(page))?;
            let unit = drawn.sample.layout.unit(page, u64::from(place).checked_sub(1)?);
            let known = drawn.last.get().filter(|last| last.0 == unit);
            let ranked = known.unwrap_or_else(|| (unit, drawn.sample.rank(unit)));
            drawn.last.set(Some(ranked));
            Some(ranked.1)
        })
    }
}
