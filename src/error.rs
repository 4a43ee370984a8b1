//! The one way to raise an error, and the crossing of errors between C and Rust.
//!
//! PostgreSQL throws by `longjmp` and Rust by unwinding. pgrx converts between them, but rebuilds
//! the error on the way, which loses a user's own SQLSTATE, its context and any text that is not
//! UTF-8. So calls that can run users' code go through [`trap`], which carries the error whole to
//! the [`boundary`] of the callback that PostgreSQL called.

use std::ffi::{c_char, c_int};
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};

use pgrx::pg_sys::{self, ErrorData};
use pgrx::{PgLogLevel, PgSqlErrorCode};

use crate::pg::{c_string, characters, encode, raw};

/// An error or a notice: a lower-case fact, then a detail and a hint in full sentences.
#[must_use]
pub struct Message {
    code: PgSqlErrorCode,
    fact: String,
    detail: Option<String>,
    /// Empty for a notice that needs none.
    hint: String,
    position: c_int,
    /// The text that the position is in, if not the statement's.
    query: Option<Vec<u8>>,
}

/// An error on its way up through Rust frames. It lives in a PostgreSQL memory context.
struct InFlight(*mut ErrorData);

// SAFETY: a backend has one thread; unwinding merely asks for the bound.
unsafe impl Send for InFlight {}

impl Message {
    pub fn new(code: PgSqlErrorCode, fact: impl Into<String>, hint: impl Into<String>) -> Self {
        Self { code, fact: fact.into(), detail: None, hint: hint.into(), position: 0, query: None }
    }

    pub fn detail(self, detail: impl Into<String>) -> Self {
        Self { detail: Some(detail.into()), ..self }
    }

    /// Adds a sentence to the hint.
    pub fn advise(self, advice: Option<&str>) -> Self {
        Self {
            hint: advice.map_or(self.hint.clone(), |advice| format!("{} {advice}", self.hint)),
            ..self
        }
    }

    /// Points at a place in the statement's text, given all that comes before it.
    pub fn after(self, before: &[u8]) -> Self {
        Self { position: characters(before) + 1, ..self }
    }

    /// Points at a place in a query that a function was given as text.
    pub fn within(self, query: &[u8], at: usize) -> Self {
        Self { query: Some(query.to_vec()), ..self.after(&query[..at]) }
    }

    pub fn raise(self) -> ! {
        self.emit(PgLogLevel::ERROR);
        unreachable!("an ERROR does not return");
    }

    pub fn emit(self, level: PgLogLevel) {
        let mut data = ErrorData {
            elevel: level as c_int,
            sqlerrcode: self.code as c_int,
            message: encode(&self.fact),
            detail: self.detail.as_deref().map_or(std::ptr::null_mut(), encode),
            hint: if self.hint.is_empty() { std::ptr::null_mut() } else { encode(&self.hint) },
            cursorpos: if self.query.is_none() { self.position } else { 0 },
            internalpos: if self.query.is_some() { self.position } else { 0 },
            internalquery: self.query.as_deref().map_or(std::ptr::null_mut(), c_string),
            filename: c"pg_approx".as_ptr().cast::<c_char>(),
            ..ErrorData::default()
        };
        // SAFETY: every string is null or NUL-terminated, and the closure owns nothing.
        unsafe { trap(|| raw::ThrowErrorData(&raw mut data)) }
    }
}

/// Calls into PostgreSQL. An error unwinds from here, unchanged, to the nearest [`boundary`].
///
/// # Safety
///
/// `call` must not panic, and must hold nothing that needs dropping, since an error jumps over it.
pub unsafe fn trap<T: Copy>(call: impl FnOnce() -> T) -> T {
    // SAFETY: this is PG_TRY and PG_CATCH: the saved globals are restored on both paths, and the
    // error is copied out of ErrorContext before the error state is flushed.
    unsafe {
        let context = pg_sys::CurrentMemoryContext;
        let (handler, callbacks) = (pg_sys::PG_exception_stack, pg_sys::error_context_stack);
        let mut result = None;
        cee_scape::call_with_sigsetjmp(false, |buffer| {
            pg_sys::PG_exception_stack = std::ptr::from_ref(buffer).cast_mut().cast();
            result = Some(call());
            0
        });
        (pg_sys::PG_exception_stack, pg_sys::error_context_stack) = (handler, callbacks);
        result.unwrap_or_else(|| {
            pg_sys::CurrentMemoryContext = context;
            let data = pg_sys::CopyErrorData();
            pg_sys::FlushErrorState();
            resume_unwind(Box::new(InFlight(data)))
        })
    }
}

/// The body of every function that PostgreSQL calls. Errors and panics leave as PostgreSQL errors,
/// by a jump over the caller, which must therefore hold nothing that needs dropping.
pub fn boundary<T>(body: impl FnOnce() -> T) -> T {
    let guarded = || {
        catch_unwind(AssertUnwindSafe(body)).map_err(|payload| {
            match payload.downcast::<InFlight>() {
                Ok(error) => error.0,
                Err(other) => resume_unwind(other),
            }
        })
    };
    // SAFETY: PostgreSQL called our caller, so a handler is in place, and all that `body` owned has
    // been dropped by the time either call jumps to it.
    unsafe {
        match pg_sys::panic::pgrx_extern_c_guard(guarded) {
            Ok(result) => result,
            Err(data) => raw::ReThrowError(data),
        }
    }
}

/// Runs `work`. If that fails with no hint of its own, the error gets the one that `hint` then gives.
pub fn with_hint<T>(work: impl FnOnce() -> T, hint: impl FnOnce() -> Option<&'static str>) -> T {
    catch_unwind(AssertUnwindSafe(work)).unwrap_or_else(|payload| {
        if let Some(InFlight(error)) = payload.downcast_ref() {
            // SAFETY: the error is still in its memory context, and the text goes beside it.
            unsafe {
                if let Some(hint) = hint().filter(|_| (**error).hint.is_null()) {
                    (**error).hint =
                        crate::pg::Arena::new((**error).assoc_context).run(|| encode(hint));
                }
            }
        }
        resume_unwind(payload)
    })
}

/// Runs `work` in a subtransaction, and gives None if it fails. A cancel or a timeout is not caught.
pub fn in_subtransaction<T>(work: impl FnOnce() -> T) -> Option<T> {
    // SAFETY: this is how PL/pgSQL runs a block with an exception handler.
    unsafe {
        let (context, owner) = (pg_sys::CurrentMemoryContext, pg_sys::CurrentResourceOwner);
        pg_sys::BeginInternalSubTransaction(std::ptr::null());
        pg_sys::CurrentMemoryContext = context;
        let outcome = catch_unwind(AssertUnwindSafe(work));
        match outcome {
            Ok(_) => pg_sys::ReleaseCurrentSubTransaction(),
            Err(_) => pg_sys::RollbackAndReleaseCurrentSubTransaction(),
        }
        (pg_sys::CurrentMemoryContext, pg_sys::CurrentResourceOwner) = (context, owner);
        let is_cancel = |error: &InFlight| {
            (*error.0).sqlerrcode == PgSqlErrorCode::ERRCODE_QUERY_CANCELED as c_int
        };
        match outcome {
            Err(payload) if payload.downcast_ref().is_none_or(is_cancel) => resume_unwind(payload),
            outcome => outcome.ok(),
        }
    }
}

/// Honours a cancel or a timeout.
#[inline]
pub fn check_for_interrupts() {
    // SAFETY: a signal handler sets the flag, hence the volatile read. The closure owns nothing.
    unsafe {
        if (&raw const pg_sys::InterruptPending).read_volatile() != 0 {
            trap(|| raw::ProcessInterrupts());
        }
    }
}
