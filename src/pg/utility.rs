//! The hook around utility statements.

use std::ffi::{CStr, c_char};
use std::sync::OnceLock;

use pgrx::pg_sys::{self, DestReceiver, PlannedStmt};

use super::{Arena, ExplainCommand, Node, Ref, links, raw};
use crate::error::{boundary, trap};

links! {
    DefElem { defname: &'a CStr, arg: Option<Node<'a>> }
    DoStmt { args: Vec<Ref<'a, pg_sys::DefElem>> }
    PlannedStmt { utilityStmt: Option<Node<'a>> }
    String { sval: &'a CStr }
}

/// What is left to do with a statement when the hook returns.
pub enum Remaining {
    Nothing,
    /// It runs with no frame of the hook's around it.
    Run,
    RunThen(fn()),
}

type Hook = fn(Utility) -> Remaining;

static HOOKS: OnceLock<(Hook, pg_sys::ProcessUtility_hook_type)> = OnceLock::new();

/// Sets the library's one hook.
pub fn before_utility(hook: Hook) {
    // SAFETY: a backend has one thread, and the library is never unloaded.
    HOOKS.get_or_init(|| unsafe {
        (hook, (&raw mut pg_sys::ProcessUtility_hook).replace(Some(process)))
    });
}

/// A utility statement that is about to run.
pub struct Utility<'a> {
    statement: Ref<'a, PlannedStmt>,
    receiver: *mut DestReceiver,
    /// It traps its errors.
    process: &'a dyn Fn(*mut PlannedStmt, *mut DestReceiver),
}

impl<'a> Utility<'a> {
    pub fn command(&self) -> Option<Node<'a>> {
        self.statement.utilityStmt()
    }

    /// Runs a copy of the statement, since a command may change its own.
    pub fn run(self) {
        (self.process)(self.statement.copy().as_ptr(), self.receiver);
    }

    /// The statement as an EXPLAIN, if it is one and has this option.
    pub fn explain_with(&self, option: &CStr) -> Option<ExplainCommand<'a>> {
        // SAFETY: it is an EXPLAIN, with its own receiver, and `process` traps its errors.
        let command =
            || unsafe { ExplainCommand::new(self.statement, self.receiver, self.process) };
        self.statement.is_explain_with(option).then(command)
    }
}

impl<'a> Ref<'a, pg_sys::DoStmt> {
    pub fn source(self) -> Option<&'a CStr> {
        let code = self.args().into_iter().rfind(|option| option.defname() == c"as")?;
        Some(code.arg()?.cast::<pg_sys::String>()?.sval())
    }
}

#[allow(clippy::too_many_arguments, reason = "PostgreSQL defines the hook")]
unsafe extern "C-unwind" fn process(
    statement: *mut PlannedStmt,
    text: *const c_char,
    is_read_only: bool,
    context: pg_sys::ProcessUtilityContext::Type,
    parameters: pg_sys::ParamListInfo,
    environment: *mut pg_sys::QueryEnvironment,
    receiver: *mut DestReceiver,
    completion: *mut pg_sys::QueryCompletion,
) {
    let &(hook, previous) = HOOKS.get().expect("they are set with this function");
    let next = previous.unwrap_or(raw::standard_ProcessUtility);
    // SAFETY: the other arguments are passed on as they came, and this frame owns nothing.
    let run = |statement, receiver| unsafe {
        next(statement, text, is_read_only, context, parameters, environment, receiver, completion)
    };
    // SAFETY: the closure owns nothing.
    let process = &|statement, receiver| unsafe { trap(|| run(statement, receiver)) };
    // SAFETY: the statement and the current context are the caller's, who waits.
    let given = unsafe { Arena::current().at(statement) };
    match boundary(|| hook(Utility { statement: given, receiver, process })) {
        Remaining::Nothing => (),
        Remaining::Run => run(statement, receiver),
        Remaining::RunThen(after) => {
            run(statement, receiver);
            boundary(after);
        }
    }
}
