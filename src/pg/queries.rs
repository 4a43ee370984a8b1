//! Queries that users give as text: analysed, planned and run as a client's would be.

use std::ffi::{c_char, c_void};
use std::ptr::null_mut;

use pgrx::PgSqlErrorCode::*;
use pgrx::pg_sys::{self, Datum, DestReceiver, List, PlannedStmt, Query, TupleTableSlot};

use super::{bytes, c_string, items, raw};
use crate::error::{Message, boundary, trap};

const MAX_QUERY_MB: usize = 16;

/// The text of the argument with this name, which must hold a query.
pub unsafe fn query_text<'a>(argument: Option<Datum>, name: &str) -> &'a [u8] {
    // SAFETY: the caller gives a text.
    within_limit(argument.map(|text| unsafe { bytes(text) }), name)
}

pub(super) fn within_limit<'a>(text: Option<&'a [u8]>, name: &str) -> &'a [u8] {
    let Some(text) = text else { crate::messages::null(name, "Give a query.").raise() };
    if text.len() > MAX_QUERY_MB << 20 {
        let fact = format!("{name} cannot be longer than {MAX_QUERY_MB} MB");
        Message::new(ERRCODE_PROGRAM_LIMIT_EXCEEDED, fact, "Put its long lists in a table.")
            .raise();
    }
    text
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
pub unsafe fn only_query(queries: *mut List) -> Option<*mut Query> {
    // SAFETY: the rewriter gives a list of queries.
    unsafe {
        match items::<Query>(queries)[..] {
            [query] if (*query).commandType != pg_sys::CmdType::CMD_UTILITY => Some(query),
            _ => None,
        }
    }
}

/// Analyses and rewrites a text. None unless it is one statement that has a plan.
pub fn analyse(text: &[u8]) -> Option<*mut Query> {
    let text = c_string(text);
    // SAFETY: each step takes what the last one gave. The callback is on the stack only inside `trap`.
    unsafe {
        let mut callback = pg_sys::ErrorContextCallback {
            previous: pg_sys::error_context_stack,
            callback: Some(move_position),
            arg: text.cast(),
        };
        let mut step = |work: &dyn Fn() -> *mut List| {
            trap(|| {
                pg_sys::error_context_stack = &raw mut callback;
                work()
            })
        };
        let statements = step(&|| raw::raw_parser(text, pg_sys::RawParseMode::RAW_PARSE_DEFAULT));
        let [statement] = items::<pg_sys::RawStmt>(statements)[..] else { return None };
        only_query(step(&|| {
            raw::pg_analyze_and_rewrite_fixedparams(
                statement,
                text,
                std::ptr::null(),
                0,
                null_mut(),
            )
        }))
    }
}

/// Whether a query is a SELECT that changes and locks no row.
pub unsafe fn only_reads(query: *mut Query) -> bool {
    // SAFETY: the query is valid.
    let query = unsafe { &*query };
    query.commandType == pg_sys::CmdType::CMD_SELECT
        && !query.hasModifyingCTE
        && query.rowMarks.is_null()
}

/// The planner changes the query that it is given.
pub unsafe fn plan(
    query: *mut Query,
    text: *const c_char,
    may_be_parallel: bool,
) -> *mut PlannedStmt {
    let options = if may_be_parallel { pg_sys::CURSOR_OPT_PARALLEL_OK as i32 } else { 0 };
    // SAFETY: the query is analysed and rewritten, and the closure owns nothing.
    unsafe { trap(|| raw::pg_plan_query(query, text, options, null_mut())) }
}

/// Runs a plan that has no parameters to its end, under the active snapshot.
pub unsafe fn execute(
    plan: *mut PlannedStmt,
    text: *const c_char,
    receiver: *mut DestReceiver,
    is_timed: bool,
) {
    let timer = if is_timed { pg_sys::InstrumentOption::INSTRUMENT_TIMER as i32 } else { 0 };
    // SAFETY: these are the executor's steps in order, and the closure owns nothing.
    unsafe {
        let snapshot = pg_sys::GetActiveSnapshot();
        let query = pg_sys::CreateQueryDesc(
            plan,
            text,
            snapshot,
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

/// A row of a query's result. Its values last until the next row.
#[derive(Clone, Copy)]
pub struct Row(pub *mut TupleTableSlot);

impl Row {
    /// The query has this column, counting from 0. None is NULL.
    pub unsafe fn value(self, column: usize) -> Option<Datum> {
        // SAFETY: as the caller promises, and `receive` has extracted every column.
        unsafe { (!*(*self.0).tts_isnull.add(column)).then(|| *(*self.0).tts_values.add(column)) }
    }
}

#[repr(C)]
struct Visitor<'a> {
    base: DestReceiver,
    visit: &'a mut dyn FnMut(Row) -> bool,
}

unsafe extern "C-unwind" fn receive(slot: *mut TupleTableSlot, visitor: *mut DestReceiver) -> bool {
    // SAFETY: `for_each_row` made the receiver, and this frame owns nothing.
    unsafe {
        let columns = (*(*slot).tts_tupleDescriptor).natts;
        if i32::from((*slot).tts_nvalid) < columns {
            raw::slot_getsomeattrs_int(slot, columns);
        }
        boundary(|| ((*visitor.cast::<Visitor>()).visit)(Row(slot)))
    }
}

/// The same as [`execute`], into a closure, until that returns false.
pub unsafe fn for_each_row(
    plan: *mut PlannedStmt,
    text: *const c_char,
    visit: &mut dyn FnMut(Row) -> bool,
) {
    // SAFETY: the receiver lives through its use.
    unsafe {
        let mut visitor = Visitor {
            base: DestReceiver { receiveSlot: Some(receive), ..*pg_sys::None_Receiver },
            visit,
        };
        execute(plan, text, (&raw mut visitor).cast(), false);
    }
}

/// The entries of a query's select list that it returns.
pub unsafe fn outputs(query: *mut Query) -> Vec<*mut pg_sys::TargetEntry> {
    // SAFETY: the query is valid.
    unsafe {
        items::<pg_sys::TargetEntry>((*query).targetList)
            .into_iter()
            .filter(|&entry| !(*entry).resjunk)
            .collect()
    }
}

/// An expression as another type, if an assignment could convert it.
pub unsafe fn coerced(value: *mut pg_sys::Node, kind: pg_sys::Oid) -> Option<*mut pg_sys::Node> {
    let (context, form) =
        (pg_sys::CoercionContext::COERCION_ASSIGNMENT, pg_sys::CoercionForm::COERCE_IMPLICIT_CAST);
    // SAFETY: the expression is valid, and a cast needs no parser.
    let cast = unsafe {
        pg_sys::coerce_to_target_type(
            null_mut(),
            value,
            pg_sys::exprType(value),
            kind,
            -1,
            context,
            form,
            -1,
        )
    };
    (!cast.is_null()).then_some(cast)
}

/// A call of a function that returns one value.
pub unsafe fn function_call(
    function: pg_sys::Oid,
    result: pg_sys::Oid,
    arguments: impl IntoIterator<Item = *mut pg_sys::Node>,
) -> *mut pg_sys::Node {
    let (none, form) = (pg_sys::InvalidOid, pg_sys::CoercionForm::COERCE_EXPLICIT_CALL);
    let arguments = Vec::from_iter(arguments);
    // SAFETY: the arguments are valid, and have the function's types.
    unsafe {
        let collation =
            arguments.iter().map(|&value| pg_sys::exprCollation(value)).find(|&own| own != none);
        pg_sys::makeFuncExpr(
            function,
            result,
            super::list(arguments),
            none,
            collation.unwrap_or(none),
            form,
        )
        .cast()
    }
}
