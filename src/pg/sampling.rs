//! `TABLESAMPLE` methods that take one integer, and the tables that they can read.

use std::ffi::c_int;
use std::ptr::null_mut;

use pgrx::pg_sys::{
    self, BlockNumber, Datum, FunctionCallInfo, OffsetNumber, Oid, Query, RangeTblEntry,
    SampleScanState,
};

use super::{Arena, Link, Node, Ref, Relation, raw};
use crate::error::{boundary, trap};

/// A scan by a method that gives the same rows in every rescan.
pub trait SampleScan: Copy + 'static {
    /// The pages and the rows that the planner should expect, of a table that has so many. The
    /// argument is None unless it is a constant.
    fn size(argument: Option<i32>, pages: f64, rows: f64) -> (f64, f64);

    fn begin(argument: i32) -> (Self, ScanHints);

    /// The next page to read, of a table that has so many.
    fn next_page(&mut self, table: Oid, pages: BlockNumber) -> Option<BlockNumber>;

    /// The next place on the page, counting from 1. One beyond the page's last ends the page. The
    /// scan itself skips the rows that its snapshot does not see.
    fn next_place(&mut self) -> u64;

    /// Where a row comes in the method's order.
    fn rank(argument: i32, table: Oid, page: BlockNumber, place: OffsetNumber) -> Option<u64>;
}

pub struct ScanHints {
    /// Whether most of a page's rows are read.
    pub reads_whole_pages: bool,
    /// Whether most of the table's pages are.
    pub is_dense: bool,
}

/// Exports a [`SampleScan`]'s handler as the symbol `$handler`, and its rank as `$rank`, which is a
/// strict function from `(integer, oid, tid)` to `bigint`.
macro_rules! export_sample_scan {
    ($handler:literal, $rank:literal, $scan:ty) => {
        $crate::pg::sql_function!($handler, |_| $crate::pg::sample_handler::<$scan>());
        $crate::pg::sql_function!($rank, |call| {
            // SAFETY: only PostgreSQL calls the symbol.
            unsafe { $crate::pg::serve_rank::<$scan>(call) }
        });
    };
}
pub(crate) use export_sample_scan;

pub const RANK_ARGUMENTS: [Oid; 3] = [pg_sys::INT4OID, pg_sys::OIDOID, pg_sys::TIDOID];

/// This runs for every sampled row, so it checks the declaration only in a query's first call.
///
/// # Safety
///
/// PostgreSQL is making this call.
pub unsafe fn serve_rank<S: SampleScan>(call: FunctionCallInfo) -> Datum {
    // SAFETY: `fn_extra` is this function's to use, and is never followed.
    let function = unsafe { &mut *(*call).flinfo };
    if function.fn_extra.is_null() {
        let declared = super::function_types(function.fn_oid);
        assert!(declared == (RANK_ARGUMENTS.to_vec(), pg_sys::INT8OID), "a rank has other types");
        function.fn_extra = std::ptr::dangling_mut();
    }
    // SAFETY: the arguments have those types.
    unsafe {
        let [argument, table, address] =
            super::arguments(call).map(|own| own.expect("it is strict"));
        let (page, place) = pgrx::itemptr::item_pointer_get_both(*address.cast_mut_ptr());
        let rank = S::rank(argument.value() as i32, Oid::from(table.value() as u32), page, place);
        (*call).isnull = rank.is_none();
        rank.unwrap_or(0).into()
    }
}

pub fn sample_handler<S: SampleScan>() -> Datum {
    const { assert!(align_of::<S>() <= pg_sys::MAXIMUM_ALIGNOF as usize) };
    super::make(pg_sys::TsmRoutine {
        // SAFETY: it only makes a list.
        parameterTypes: unsafe { pg_sys::lappend_oid(null_mut(), pg_sys::INT4OID) },
        repeatable_across_scans: true,
        SampleScanGetSampleSize: Some(size::<S>),
        BeginSampleScan: Some(begin::<S>),
        NextSampleBlock: Some(next_page::<S>),
        NextSampleTuple: Some(next_row::<S>),
        ..Default::default()
    })
    .into()
}

unsafe extern "C-unwind" fn size<S: SampleScan>(
    _: *mut pg_sys::PlannerInfo,
    table: *mut pg_sys::RelOptInfo,
    arguments: *mut pg_sys::List,
    pages: *mut BlockNumber,
    rows: *mut f64,
) {
    // SAFETY: the pointers are the planner's, and the list holds expressions.
    boundary(|| unsafe {
        let arguments: Vec<Node> = Link::follow(Arena::current(), arguments.cast());
        let argument = arguments[0].cast::<pg_sys::Const>().and_then(|own| own.value().get());
        let size = S::size(argument, f64::from((*table).pages), (*table).tuples);
        (*pages, *rows) = (size.0.round() as BlockNumber, pg_sys::clamp_row_est(size.1));
    });
}

unsafe extern "C-unwind" fn begin<S: SampleScan>(
    scan: *mut SampleScanState,
    arguments: *mut Datum,
    _: c_int,
    _: u32,
) {
    // SAFETY: the method has one parameter, and the state is this method's to set.
    boundary(|| unsafe {
        let (scan, (state, hints)) = (&mut *scan, S::begin((*arguments).value() as i32));
        if scan.tsm_state.is_null() {
            let memory = (*scan.ss.ps.state).es_query_cxt;
            scan.tsm_state = pg_sys::MemoryContextAlloc(memory, size_of::<S>());
        }
        scan.tsm_state.cast::<S>().write(state);
        (scan.use_pagemode, scan.use_bulkread) = (hints.reads_whole_pages, hints.is_dense);
    });
}

unsafe extern "C-unwind" fn next_page<S: SampleScan>(
    scan: *mut SampleScanState,
    pages: BlockNumber,
) -> BlockNumber {
    // SAFETY: `begin` has set the state, and the scan has its table open.
    let (state, table) =
        unsafe { (&mut *(*scan).tsm_state.cast::<S>(), (*(*scan).ss.ss_currentRelation).rd_id) };
    boundary(|| {
        let page = state.next_page(table, pages);
        assert!(page.is_none_or(|page| page < pages), "a sample is beyond its table");
        page.unwrap_or(pg_sys::InvalidBlockNumber)
    })
}

unsafe extern "C-unwind" fn next_row<S: SampleScan>(
    scan: *mut SampleScanState,
    _: BlockNumber,
    last: OffsetNumber,
) -> OffsetNumber {
    // SAFETY: `begin` has set the state.
    let state = unsafe { &mut *(*scan).tsm_state.cast::<S>() };
    let place = boundary(|| state.next_place());
    if place <= u64::from(last) { place as OffsetNumber } else { pg_sys::InvalidOffsetNumber }
}

impl<'a> Ref<'a, Query> {
    /// With `TABLESAMPLE handler(argument)` on the table at an index of the range table.
    pub fn sampled(self, index: i32, handler: Oid, argument: Node<'a>) -> Self {
        let (arena, entry) = (self.arena(), self.entry(index));
        assert!(entry.rtekind == pg_sys::RTEKind::RTE_RELATION, "the entry is not a table");
        assert!(super::function_types(handler).1 == pg_sys::TSM_HANDLEROID, "it is no handler");
        // SAFETY: a handler gives a routine, which lists its parameters' types.
        let types =
            arena.run(|| unsafe { super::oids((*pg_sys::GetTsmRoutine(handler)).parameterTypes) });
        assert!(types == [argument.kind()], "a method takes other arguments");
        let args = arena.list([argument]);
        let clause = pg_sys::TableSampleClause { tsmhandler: handler, args, ..Default::default() };
        // SAFETY: the method takes that argument, and the table's columns stay.
        unsafe {
            let tablesample = arena.build(clause).as_ptr();
            self.with_entry(index, RangeTblEntry { tablesample, ..*entry })
        }
    }
}

impl Ref<'_, RangeTblEntry> {
    /// The table, and those that inherit from it unless the query says ONLY. This locks them.
    pub fn tables(self) -> Vec<Oid> {
        let (table, lock) = (self.relid, pg_sys::AccessShareLock as i32);
        if !self.inh {
            return vec![table];
        }
        // SAFETY: it gives a list of OIDs, and the closure owns nothing.
        unsafe { super::oids(trap(|| raw::find_all_inheritors(table, lock, null_mut()))) }
    }
}

/// What a scan of one table would read, apart from its children.
pub enum TableFile {
    /// The table is partitioned, or is another session's.
    None,
    /// It is stored in another way, or is unlogged and this is a standby.
    Unreadable,
    /// Its pages now, and the planner's estimate of their rows.
    Of { pages: u64, rows: f64 },
}

impl TableFile {
    pub fn of(table: Oid) -> Self {
        let table = Relation::open(table);
        // SAFETY: an open relation has its row of `pg_class`. The function only reads shared state.
        let (class, is_standby) = unsafe { (*table.data().rd_rel, pg_sys::RecoveryInProgress()) };
        let persistence = class.relpersistence as u8;
        let is_of_another =
            persistence == pg_sys::RELPERSISTENCE_TEMP && !table.data().rd_islocaltemp;
        if class.relkind as u8 == pg_sys::RELKIND_PARTITIONED_TABLE || is_of_another {
            return Self::None;
        }
        let is_absent = persistence == pg_sys::RELPERSISTENCE_UNLOGGED && is_standby;
        if class.relam != pg_sys::HEAP_TABLE_AM_OID || is_absent {
            return Self::Unreadable;
        }
        // SAFETY: the table is open, and has a file.
        let pages = u64::from(unsafe {
            pg_sys::RelationGetNumberOfBlocksInFork(
                table.as_ptr(),
                pg_sys::ForkNumber::MAIN_FORKNUM,
            )
        });
        let expected = table.size();
        Self::Of { pages, rows: expected.rows * pages as f64 / f64::from(expected.pages.max(1)) }
    }
}
