//! Watches utility statements: `EXPLAIN (PREDICT)`, `DISCARD ALL`, and the source of a `DO` block.

use std::cell::Cell;
use std::ffi::{CStr, c_char};
use std::sync::OnceLock;

use pgrx::pg_sys::{self, Node};

use crate::calls;
use crate::error::{boundary, trap};
use crate::pg::{self, raw};
use crate::predict::explain;

static PREVIOUS: OnceLock<pg_sys::ProcessUtility_hook_type> = OnceLock::new();

thread_local! {
    static BLOCK: Cell<*const c_char> = const { Cell::new(std::ptr::null()) };
}

pub fn install() {
    // SAFETY: a backend has one thread, and the library is never unloaded.
    PREVIOUS
        .get_or_init(|| unsafe { (&raw mut pg_sys::ProcessUtility_hook).replace(Some(process)) });
}

/// A copy of the source of the innermost `DO` block that is running.
pub fn running_block() -> Option<Vec<u8>> {
    let source = BLOCK.get();
    // SAFETY: it is set only while its statement runs, which keeps the string alive.
    (!source.is_null()).then(|| unsafe { CStr::from_ptr(source) }.to_bytes().to_vec())
}

/// Puts the outer block back, also after an error.
struct Restore(*const c_char);

impl Drop for Restore {
    fn drop(&mut self) {
        BLOCK.set(self.0);
    }
}

unsafe fn source(block: &pg_sys::DoStmt) -> *const c_char {
    // SAFETY: a DO statement's arguments are named strings.
    unsafe {
        let code = pg::option(block.args, c"as");
        code.map_or(std::ptr::null(), |code| (*(*code).arg.cast::<pg_sys::String>()).sval)
    }
}

#[allow(clippy::too_many_arguments, reason = "PostgreSQL defines the hook")]
unsafe extern "C-unwind" fn process(
    statement: *mut pg_sys::PlannedStmt,
    text: *const c_char,
    is_read_only: bool,
    context: pg_sys::ProcessUtilityContext::Type,
    parameters: pg_sys::ParamListInfo,
    environment: *mut pg_sys::QueryEnvironment,
    receiver: *mut pg_sys::DestReceiver,
    completion: *mut pg_sys::QueryCompletion,
) {
    let next = PREVIOUS.get().copied().flatten().unwrap_or(raw::standard_ProcessUtility);
    // SAFETY: the arguments are passed on as they came, and this frame owns nothing.
    unsafe {
        let run_into = |statement, receiver| {
            next(
                statement,
                text,
                is_read_only,
                context,
                parameters,
                environment,
                receiver,
                completion,
            )
        };
        let run = || run_into(statement, receiver);
        let given = pg::Arena::current().at(statement);
        if given.is_explain_with(explain::OPTION) {
            let trapped = |statement, receiver| trap(|| run_into(statement, receiver));
            return boundary(|| explain::run(pg::ExplainCommand::new(given, receiver, &trapped)));
        }
        let command: *mut Node = (*statement).utilityStmt;
        if let Some(block) = pg::cast::<pg_sys::DoStmt>(command) {
            return boundary(|| {
                let _restore = Restore(BLOCK.replace(source(block)));
                trap(run);
            });
        }
        let discards_all = pg::cast::<pg_sys::DiscardStmt>(command)
            .is_some_and(|discard| discard.target == pg_sys::DiscardMode::DISCARD_ALL);
        run();
        if discards_all {
            boundary(calls::reset_session);
        }
    }
}
