//! What the connection is doing: the client's statement, its settings, and what its transaction wrote.

use std::ffi::{CStr, c_void};
use std::sync::OnceLock;

use approx_answers::{Ending, Writes};
use pgrx::pg_sys::{self, SubXactEvent, XactEvent};

use super::with_scratch;
use crate::error::boundary;

/// One statement as the client sent it.
#[derive(Clone, Copy, PartialEq)]
pub struct ClientStatement {
    /// When its message came.
    time: i64,
    /// Where it starts in a message that has several, if that is known.
    place: Option<i32>,
}

impl ClientStatement {
    /// When the latest message came that began a statement, or went on with one.
    pub fn latest_message() -> i64 {
        // SAFETY: it only reads a global.
        unsafe { pg_sys::GetCurrentStatementStartTimestamp() }
    }

    fn now() -> Self {
        // SAFETY: a portal that is running has its list of planned statements.
        let place = unsafe {
            let portal = pg_sys::GetPortalByName(c"".as_ptr()).as_ref();
            let plans = portal.map_or(std::ptr::null_mut(), |portal| portal.stmts);
            let first = super::items::<pg_sys::PlannedStmt>(plans).first().copied();
            first.map(|plan| (*plan).stmt_location)
        };
        Self { time: Self::latest_message(), place }
    }

    pub fn may_be(self, other: Self) -> bool {
        self.time == other.time
            && self.place.is_none_or(|own| other.place.is_none_or(|its| own == its))
    }
}

/// The statement of the latest message, and the one that made the portal which is running.
pub fn client_statements() -> impl Iterator<Item = ClientStatement> {
    let now = ClientStatement::now();
    // SAFETY: the portal is valid while it is active.
    let made = unsafe { pg_sys::ActivePortal.as_ref() }.map(|portal| portal.creation_time);
    let earlier =
        made.filter(|&time| time != now.time).map(|time| ClientStatement { time, place: None });
    earlier.into_iter().chain([now])
}

/// Shows the name and the value of each setting that is not at its built-in default, and of each
/// that only the user has defined.
pub fn changed_settings(mut visit: impl FnMut(&CStr, &CStr)) {
    // SAFETY: the list has the server's own settings, whose names and values are C strings.
    with_scratch(|_| unsafe {
        for &setting in super::all_settings() {
            let own = &*setting;
            let is_placeholder = own.flags as u32 & pg_sys::GUC_CUSTOM_PLACEHOLDER != 0;
            if own.source != pg_sys::GucSource::PGC_S_DEFAULT || is_placeholder {
                let value = pg_sys::GetConfigOption(own.name, false, false);
                visit(
                    CStr::from_ptr(own.name),
                    value.as_ref().map_or(c"", |own| CStr::from_ptr(own)),
                );
            }
        }
    });
}

/// How far the transaction has written. A command that is still running counts only once
/// [`close_command`] has been called.
pub fn writes() -> Writes {
    // SAFETY: all only read the transaction's state.
    unsafe {
        Writes {
            command: pg_sys::GetCurrentCommandId(false),
            subtransaction: pg_sys::GetCurrentSubTransactionId(),
            has_id: pg_sys::GetTopTransactionIdIfAny() != pg_sys::InvalidTransactionId,
            subtransaction_has_id: pg_sys::GetCurrentTransactionIdIfAny()
                != pg_sys::InvalidTransactionId,
        }
    }
}

/// Starts a new command if this one may have written, as a call of a volatile function does.
pub fn close_command() {
    // SAFETY: it may be done at any time outside a parallel operation, in which nothing writes.
    unsafe {
        if !pg_sys::IsInParallelMode() {
            pg_sys::CommandCounterIncrement();
        }
    }
}

static LISTENER: OnceLock<fn(Ending)> = OnceLock::new();

/// Has one function told of the end of each transaction, and of each subtransaction that is rolled
/// back. It must not fail in a rollback.
pub fn on_transaction_end(listener: fn(Ending)) {
    unsafe extern "C-unwind" fn top(event: XactEvent::Type, _: *mut c_void) {
        tell(match event {
            XactEvent::XACT_EVENT_PRE_COMMIT => Ending::Committing,
            XactEvent::XACT_EVENT_COMMIT => Ending::Committed,
            XactEvent::XACT_EVENT_PREPARE => Ending::Prepared,
            XactEvent::XACT_EVENT_ABORT => Ending::ROLLED_BACK,
            _ => return,
        });
    }
    unsafe extern "C-unwind" fn inner(
        event: SubXactEvent::Type,
        own: u32,
        parent: u32,
        _: *mut c_void,
    ) {
        if event == SubXactEvent::SUBXACT_EVENT_ABORT_SUB {
            tell(Ending::RolledBack { subtransaction: own, parent: Some(parent) });
        }
    }
    fn tell(ending: Ending) {
        boundary(|| LISTENER.get().inspect(|listener| listener(ending)));
    }
    if LISTENER.set(listener).is_ok() {
        // SAFETY: the library is never unloaded.
        unsafe {
            pg_sys::RegisterXactCallback(Some(top), std::ptr::null_mut());
            pg_sys::RegisterSubXactCallback(Some(inner), std::ptr::null_mut());
        }
    }
}
