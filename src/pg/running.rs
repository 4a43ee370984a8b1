//! Queries that users give as text: analysed, planned and run as a client's would be.

use std::ffi::{CStr, c_void};
use std::ptr::{null, null_mut};

use pgrx::PgSqlErrorCode::ERRCODE_PROGRAM_LIMIT_EXCEEDED;
use pgrx::pg_sys::{self, DestReceiver, List, PlannedStmt, Query, RawParseMode, TupleTableSlot};

use super::{Arena, Link, Ref, Value, raw};
use crate::error::{Message, boundary, trap};

const MAX_QUERY_MB: usize = 16;

impl<'a> Value<'a> {
    /// The text of the argument with this name, which must hold a query.
    pub fn query_text(self, name: &str) -> &'a [u8] {
        let text: &[u8] =
            self.get().unwrap_or_else(|| crate::messages::null(name, "Give a query.").raise());
        if text.len() > MAX_QUERY_MB << 20 {
            let fact = format!("{name} cannot be longer than {MAX_QUERY_MB} MB");
            Message::new(ERRCODE_PROGRAM_LIMIT_EXCEEDED, fact, "Put its long lists in a table.")
                .raise();
        }
        text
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
        let text = self.source_text(text).as_ptr();
        let mut callback = pg_sys::ErrorContextCallback {
            // SAFETY: a backend has one thread.
            previous: unsafe { pg_sys::error_context_stack },
            callback: Some(move_position),
            arg: text.cast_mut().cast(),
        };
        let mut step = |work: &dyn Fn() -> *mut List| {
            // SAFETY: the callback is on the stack only inside `trap`, and no step owns anything.
            self.run(|| unsafe {
                trap(|| {
                    pg_sys::error_context_stack = &raw mut callback;
                    work()
                })
            })
        };
        // SAFETY: each step takes what the last one gave, and makes its list in the arena.
        unsafe {
            let statements = step(&|| raw::raw_parser(text, RawParseMode::RAW_PARSE_DEFAULT));
            let [statement] = super::items(statements)[..] else { return None };
            let queries = step(&|| {
                raw::pg_analyze_and_rewrite_fixedparams(statement, text, null(), 0, null_mut())
            });
            only_query(Link::follow(self, queries.cast()))
        }
    }
}

unsafe extern "C-unwind" fn move_position(text: *mut c_void) {
    // SAFETY: an error is being reported, and `analyse` keeps the text alive.
    unsafe {
        if let position @ 1.. = pg_sys::geterrposition() {
            pg_sys::errposition(0);
            pg_sys::internalerrposition(position);
            pg_sys::internalerrquery(text.cast());
        }
    }
}

/// The query, if the rewriter gave just one, and it has a plan.
fn only_query(queries: Vec<Ref<Query>>) -> Option<Ref<Query>> {
    let [query] = queries[..] else { return None };
    (query.commandType != pg_sys::CmdType::CMD_UTILITY).then_some(query)
}

impl<'a> Ref<'a, Query> {
    /// Applies views, rules and policies to a copy of a query that is only analysed. None unless
    /// that gives one query that has a plan.
    pub fn rewritten(self) -> Option<Self> {
        let (arena, copy) = (self.arena(), self.copy().as_ptr());
        // SAFETY: the rewriter changes only the copy, and the closure owns nothing.
        arena.run(|| unsafe {
            only_query(Link::follow(arena, trap(|| raw::QueryRewrite(copy)).cast()))
        })
    }

    /// Plans a copy of a rewritten query. It must not use the columns of a query around it.
    pub fn plan(self, text: &CStr, may_be_parallel: bool) -> Ref<'a, PlannedStmt> {
        assert!(!self.is_correlated(), "a subquery was planned by itself");
        let (arena, copy) = (self.arena(), self.copy().as_ptr());
        let options = if may_be_parallel { pg_sys::CURSOR_OPT_PARALLEL_OK as i32 } else { 0 };
        // SAFETY: the planner changes only the copy, and makes the plan in the arena. The closure
        // owns nothing.
        arena.run(|| unsafe {
            arena.at(trap(|| raw::pg_plan_query(copy, text.as_ptr(), options, null_mut())))
        })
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
        // SAFETY: that receiver takes any row.
        unsafe { self.run_into(text, pg_sys::None_Receiver, is_timed) }
    }

    /// Runs the plan into a closure, until that returns false.
    pub fn for_each_row(self, text: &CStr, mut visit: impl FnMut(ResultRow) -> bool) {
        // SAFETY: the visitor starts with a receiver, takes any row, and lives through its use.
        unsafe {
            let base = DestReceiver { receiveSlot: Some(receive), ..*pg_sys::None_Receiver };
            let mut visitor = Visitor { base, visit: &mut visit };
            self.run_into(text, (&raw mut visitor).cast(), false);
        }
    }

    /// # Safety
    ///
    /// The receiver takes the plan's rows.
    unsafe fn run_into(self, text: &CStr, receiver: *mut DestReceiver, is_timed: bool) {
        let timer = if is_timed { pg_sys::InstrumentOption::INSTRUMENT_TIMER as i32 } else { 0 };
        // SAFETY: these are the executor's steps in order. They only read the plan, and the closure
        // owns nothing.
        unsafe {
            let query = pg_sys::CreateQueryDesc(
                self.as_ptr(),
                text.as_ptr(),
                pg_sys::GetActiveSnapshot(),
                null_mut(),
                receiver,
                null_mut(),
                null_mut(),
                timer,
            );
            trap(|| {
                raw::ExecutorStart(query, 0);
                super::run_executor(query);
                raw::ExecutorFinish(query);
                raw::ExecutorEnd(query);
            });
            pg_sys::FreeQueryDesc(query);
        }
    }
}

#[repr(C)]
struct Visitor<'a> {
    base: DestReceiver,
    visit: &'a mut dyn FnMut(ResultRow) -> bool,
}

unsafe extern "C-unwind" fn receive(slot: *mut TupleTableSlot, visitor: *mut DestReceiver) -> bool {
    // SAFETY: `for_each_row` made the receiver, and this frame owns nothing. The slot and the
    // executor's memory outlast the closure, which keeps neither.
    unsafe {
        let count = (*(*slot).tts_tupleDescriptor).natts;
        if i32::from((*slot).tts_nvalid) < count {
            raw::slot_getsomeattrs_int(slot, count);
        }
        boundary(|| {
            let columns = super::attributes((*slot).tts_tupleDescriptor);
            ((*visitor.cast::<Visitor>()).visit)(ResultRow {
                slot: Arena::current().at(slot),
                columns,
            })
        })
    }
}
