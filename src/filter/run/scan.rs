//! One filter at run time: has its level's rows selected, and returns the chosen ones.

use std::ffi::c_int;

use approx_select::Selection;
use pgrx::pg_sys::{self, CustomScan, ScanState};

use super::draw::Run;
use super::record::Record;
use super::selector::Selector;
use crate::error::{check_for_interrupts, trap};
use crate::filter::planned::Expressions;
use crate::pg::raw;
use crate::rows::Rows;

/// The rows that are chosen so far. Under a limit they come in stages, as more are asked for.
#[derive(Default)]
struct Chosen {
    /// The stage that chose each row, from 1, or 0.
    stage_of_row: Vec<u8>,
    stages: u8,
    /// A run that stopped at its limit, with what it gave.
    unfinished: Option<(Run, Selection)>,
}

/// The pointer is to the node that owns this.
pub struct Scan {
    node: *mut ScanState,
    selector: Selector,
    rows: Rows,
    /// The executor is rechecking rows, as a concurrent update makes it do.
    is_recheck: bool,
    /// They are rows that this filter has already returned.
    passes_through: bool,
    chosen: Chosen,
    /// The stage that is being returned, and its next row.
    position: (u8, usize),
}

impl Scan {
    /// # Safety
    ///
    /// `node` is a filter's node that is being begun, and outlives the result's use.
    pub unsafe fn new(node: *mut ScanState, flags: c_int) -> Self {
        // SAFETY: `path` made the plan, and the executor has set the node's slots and context.
        unsafe {
            let (plan, estate) = ((*node).ps.plan, (*node).ps.state);
            let (expressions, planned) = Expressions::of(&*plan.cast::<CustomScan>());
            let child_flags = flags
                & !((pg_sys::EXEC_FLAG_REWIND | pg_sys::EXEC_FLAG_BACKWARD | pg_sys::EXEC_FLAG_MARK)
                    as c_int);
            (*node).ps.lefttree = trap(|| raw::ExecInitNode((*plan).lefttree, estate, child_flags));
            let is_recheck = !(*estate).es_epq_active.is_null();
            let scan = Self {
                node,
                rows: Rows::new(node, planned.is_indexed, expressions.predicate),
                is_recheck,
                passes_through: planned.has_row_marks && is_recheck,
                selector: Selector::new(node.cast(), expressions, planned),
                chosen: Chosen::default(),
                position: (1, 0),
            };
            if flags & pg_sys::EXEC_FLAG_EXPLAIN_ONLY as c_int == 0 {
                scan.selector.statement.publish();
            }
            scan
        }
    }

    pub fn record(&self) -> Record {
        self.selector.filter.record.borrow().clone()
    }

    /// Puts the next row in the scan slot. False, with the slot empty, if there is none.
    #[inline]
    pub fn next(&mut self) -> bool {
        if self.passes_through {
            return self.rows.pull();
        }
        loop {
            let (stage, from) = self.position;
            if stage > self.chosen.stages && !self.choose() {
                self.rows.hide();
                return false;
            }
            match memchr::memchr(stage, &self.chosen.stage_of_row[from..]) {
                Some(skipped) => {
                    self.position.1 = from + skipped + 1;
                    self.rows.give((from + skipped) as u32);
                    return true;
                }
                None => self.position = (stage + 1, 0),
            }
        }
    }

    /// Adds a stage. False if the selection is complete.
    #[cold]
    fn choose(&mut self) -> bool {
        check_for_interrupts();
        let run = match self.chosen.unfinished.take() {
            Some((mut run, selection)) => {
                self.selector.resume(&mut run, selection);
                run
            }
            None if self.chosen.stages == 0 => self.selector.start(&mut self.rows),
            None => return false,
        };
        let mut selection = self.selector.select(&mut self.rows, &run);
        let Chosen { stage_of_row, stages, unfinished } = &mut self.chosen;
        *stages += 1;
        let latest = *stages;
        stage_of_row.resize(selection.returned.len(), 0);
        for (stage, is_returned) in
            stage_of_row.iter_mut().zip(std::mem::take(&mut selection.returned))
        {
            *stage = if *stage == 0 && is_returned { latest } else { *stage };
        }
        *unfinished = selection.unfinished.is_some().then_some((run, selection));
        true
    }

    /// With no parameter changed, the same rows are returned again at no cost.
    pub fn rescan(&mut self) {
        self.position = (1, 0);
        // SAFETY: the node and its child are begun. A child with changed parameters rescans itself.
        unsafe {
            if self.passes_through || !(*self.node).ps.chgParam.is_null() {
                self.release();
                let child = (*self.node).ps.lefttree;
                if (*child).chgParam.is_null() {
                    trap(|| raw::ExecReScan(child));
                }
            }
        }
    }

    fn release(&mut self) {
        self.rows.clear();
        self.chosen = Chosen::default();
    }

    /// The executor ends its nodes only if it has not failed.
    pub fn end(&mut self) {
        self.release();
        if !self.is_recheck {
            self.selector.statement.succeed();
        }
    }
}
