//! Queries that users give as text: analysed, planned and run as a client's would be.

use std::ffi::CStr;

use pgrx::pg_sys::{self, PlannedStmt, Query, TupleTableSlot};

use super::{Arena, Ref, Value, raw};
use crate::error::trap;

impl<'a> Value<'a> {
    /// The text of the argument with this name, which must hold a query.
    pub fn query_text(self, name: &str) -> &'a [u8] {
        super::queries::within_limit(self.get(), name)
    }
}

impl<'a> Arena<'a> {
    /// A query's text, as the planner and the executor take it.
    pub fn source_text(self, text: &[u8]) -> &'a CStr {
        // SAFETY: the copy ends in a NUL, and is made in the arena.
        self.run(|| unsafe { CStr::from_ptr(super::c_string(text)) })
    }

    /// Analyses and rewrites a text, which locks its tables. None unless it is one statement that
    /// has a plan.
    pub fn analyse(self, text: &[u8]) -> Option<Ref<'a, Query>> {
        let query = self.run(|| super::analyse(text))?;
        // SAFETY: the analyser has made it in the arena.
        Some(unsafe { self.at(query) })
    }
}

impl<'a> Ref<'a, Query> {
    /// Applies views, rules and policies to a copy of a query that is only analysed. None unless
    /// that gives one query that has a plan.
    pub fn rewritten(self) -> Option<Self> {
        let (arena, copy) = (self.arena(), self.copy().as_ptr());
        // SAFETY: the rewriter changes only the copy, and the closure owns nothing.
        arena.run(|| unsafe {
            super::only_query(trap(|| raw::QueryRewrite(copy))).map(|query| arena.at(query))
        })
    }

    /// Plans a copy of a rewritten query. It must not use the columns of a query around it.
    pub fn plan(self, text: &CStr, may_be_parallel: bool) -> Ref<'a, PlannedStmt> {
        assert!(!self.is_correlated(), "a subquery was planned by itself");
        let (arena, copy) = (self.arena(), self.copy().as_ptr());
        // SAFETY: the planner changes only the copy, and makes the plan in the arena.
        arena.run(|| unsafe { arena.at(super::plan(copy, text.as_ptr(), may_be_parallel)) })
    }
}

/// A row of a query's result.
#[derive(Clone, Copy)]
pub struct ResultRow<'r> {
    /// Every column is extracted.
    pub(super) slot: Ref<'r, TupleTableSlot>,
    columns: &'r [pg_sys::FormData_pg_attribute],
}

impl<'r> ResultRow<'r> {
    /// Columns count from 0.
    #[inline]
    pub fn value(self, column: usize) -> Value<'r> {
        let (kind, slot) = (self.columns[column].atttypid, &*self.slot);
        // SAFETY: the slot has this column, of that type, and keeps it until the next row.
        unsafe {
            let datum = (!*slot.tts_isnull.add(column)).then(|| *slot.tts_values.add(column));
            Value::new(self.slot.arena(), kind, datum)
        }
    }
}

/// A plan runs with no parameters, under the active snapshot, in memory under the current context.
impl Ref<'_, PlannedStmt> {
    /// Raises an error unless the caller may run the plan.
    pub fn check_rights(self) {
        // SAFETY: the plan is valid, and is only read.
        unsafe { super::check_rights(self.as_ptr()) }
    }

    /// Runs the plan to its end, and discards its rows.
    pub fn execute(self, text: &CStr, is_timed: bool) {
        // SAFETY: the executor only reads a plan, and that receiver takes any row.
        unsafe { super::execute(self.as_ptr(), text.as_ptr(), pg_sys::None_Receiver, is_timed) }
    }

    /// Runs the plan into a closure, until that returns false.
    pub fn for_each_row(self, text: &CStr, mut visit: impl FnMut(ResultRow) -> bool) {
        let mut typed = |row: super::Row| {
            // SAFETY: the slot and the executor's memory outlast the closure, which keeps neither.
            visit(unsafe {
                let slot = Arena::current().at(row.0);
                ResultRow { slot, columns: super::attributes(slot.tts_tupleDescriptor) }
            })
        };
        // SAFETY: the executor only reads a plan.
        unsafe { super::for_each_row(self.as_ptr(), text.as_ptr(), &mut typed) }
    }
}
