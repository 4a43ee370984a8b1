//! Runs the child's index-only scan, for the place and the score of each row that the snapshot sees.
//!
//! This is `IndexOnlyNext`, but for one thing. That keeps a single page of the visibility map pinned,
//! and scores come in no order of place, so on a big table it would read a buffer for nearly every row.

use pgrx::pg_sys::{self, Buffer, IndexOnlyScanState, ItemPointerData, PlanState};

use super::Expression;
use super::slot::{cells, mark_full};
use crate::error::{check_for_interrupts, trap};
use crate::pg::{self, Ref, raw};

/// The table's pages that one page of the visibility map speaks for, at two bits each.
const PAGES_PER_MAP: u32 = (pg_sys::BLCKSZ - size_of::<pg_sys::PageHeaderData>() as u32) * 4;
/// Enough for 32 GB of table.
const MAX_PINS: usize = 128;

pub struct Index<'q> {
    pub scan: *mut IndexOnlyScanState,
    conditions: Vec<Expression<'q>>,
    score: Expression<'q>,
}

impl<'q> Index<'q> {
    /// `child` is a scan of a whole index, whose one column is a `float8`.
    pub fn new(child: Ref<'q, PlanState>) -> Self {
        let scan = child.cast::<IndexOnlyScanState>().expect("the planner chose this child");
        // SAFETY: a begun node has its plan.
        let plan = unsafe { child.arena().at(child.plan) };
        let score = plan.targetlist()[0].expr();
        assert!(score.kind() == pg_sys::FLOAT8OID && scan.ioss_NumScanKeys == 0);
        // SAFETY: these are the child's own expressions, and read the index's columns from its slot.
        let compile = |own| unsafe { Expression::new(own, child.as_ptr()) };
        Self {
            scan: scan.as_ptr(),
            conditions: plan.qual().into_iter().map(compile).collect(),
            score: compile(score),
        }
    }

    /// Gives each row's place and its score, or NaN for none.
    pub fn read(&self, mut take: impl FnMut(ItemPointerData, f64)) {
        // SAFETY: the scan is begun. It ends its descriptor itself, and the resource owner releases
        // the pins after an error. A pin on the index's page keeps a vacuum from overtaking the scan.
        unsafe {
            let (scan, descriptor) = (self.scan, self.start());
            let (table, slot) = ((*scan).ss.ss_currentRelation, (*scan).ss.ss_ScanTupleSlot);
            let (snapshot, counts) = ((*descriptor).xs_snapshot, (*scan).ss.ps.instrument);
            let most_pins = (pg_sys::NBuffers / pg_sys::MaxBackends).clamp(1, MAX_PINS as i32);
            let mut pins: Vec<Buffer> = vec![pg_sys::InvalidBuffer as Buffer; most_pins as usize];
            let (mut fetched, mut removed, mut given) = (0.0, 0.0, 0.0);
            if !counts.is_null() {
                pg_sys::InstrStartNode(counts);
            }
            while let Some(&place) =
                pg_sys::index_getnext_tid(descriptor, pg_sys::ScanDirection::ForwardScanDirection)
                    .as_ref()
            {
                check_for_interrupts();
                let page = pgrx::itemptr::item_pointer_get_block_number_no_check(place);
                let pin = &mut pins[(page / PAGES_PER_MAP) as usize % most_pins as usize];
                if u32::from(pg_sys::visibilitymap_get_status(table, page, pin))
                    & pg_sys::VISIBILITYMAP_ALL_VISIBLE
                    == 0
                {
                    fetched += 1.0;
                    if !pg_sys::index_fetch_heap(descriptor, (*scan).ioss_TableSlot) {
                        continue;
                    }
                    pg_sys::ExecClearTuple((*scan).ioss_TableSlot);
                } else if pg_sys::XactIsoLevel == pg_sys::XACT_SERIALIZABLE as i32 {
                    trap(|| raw::PredicateLockPage(table, page, snapshot));
                }
                let (values, nulls) = cells(slot);
                pg_sys::index_deform_tuple(
                    (*descriptor).xs_itup,
                    (*descriptor).xs_itupdesc,
                    values.as_mut_ptr(),
                    nulls.as_mut_ptr(),
                );
                mark_full(slot);
                pg_sys::MemoryContextReset((*(*scan).ss.ps.ps_ExprContext).ecxt_per_tuple_memory);
                if self
                    .conditions
                    .iter()
                    .all(|test| test.evaluate().is_some_and(|own| own.value() != 0))
                {
                    given += 1.0;
                    take(
                        (*descriptor).xs_heaptid,
                        self.score.evaluate().map_or(f64::NAN, pg::float),
                    );
                } else {
                    removed += 1.0;
                }
            }
            pg_sys::ExecClearTuple(slot);
            pins.into_iter()
                .filter(|&pin| pin != pg_sys::InvalidBuffer as Buffer)
                .for_each(|pin| pg_sys::ReleaseBuffer(pin));
            if let Some(counts) = counts.as_mut() {
                counts.ntuples2 += fetched;
                counts.nfiltered1 += removed;
                pg_sys::InstrStopNode(counts, given);
            }
        }
    }

    /// The descriptor of a scan at the start of the index.
    unsafe fn start(&self) -> pg_sys::IndexScanDesc {
        // SAFETY: the scan is begun, and has no keys. A rescan rewinds any descriptor that it has.
        unsafe {
            let (scan, estate) = (self.scan, (*self.scan).ss.ps.state);
            if (*scan).ioss_ScanDesc.is_null() {
                (*scan).ioss_ScanDesc =
                    pg::in_memory((*estate).es_query_cxt, || pg::begin_index_scan(scan));
                (*(*scan).ioss_ScanDesc).xs_want_itup = true;
            }
            trap(|| raw::ExecReScan(scan.cast()));
            (*(*scan).ss.ps.ps_ExprContext).ecxt_scantuple = (*scan).ss.ss_ScanTupleSlot;
            (*scan).ioss_ScanDesc
        }
    }
}
