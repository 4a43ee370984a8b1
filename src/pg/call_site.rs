//! What a SQL function can know of the statement that calls it.

use std::ffi::c_void;

use pgrx::pg_sys;

use super::{Arguments, is_borrowed, items, readers};
use crate::error::boundary;

/// Whether the client's statement reads a relation with rights that the caller lacks, as through a view.
pub fn portal_borrows_rights() -> bool {
    // SAFETY: an active portal holds its plans.
    unsafe {
        let plans =
            pg_sys::ActivePortal.as_ref().map(|portal| items::<pg_sys::PlannedStmt>(portal.stmts));
        plans.into_iter().flatten().flat_map(|plan| readers(plan)).any(is_borrowed)
    }
}

impl Arguments<'_> {
    /// Runs `work` once the expression that makes this call is done with, which is usually when its
    /// statement ends, in success or not. `work` must raise no error. Only the first of a call site runs.
    pub fn after_last(self, work: fn()) {
        unsafe extern "C-unwind" fn run(work: *mut c_void) {
            // SAFETY: the argument is the function below. A message must not find a cancel here.
            unsafe {
                pg_sys::InterruptHoldoffCount += 1;
                boundary(std::mem::transmute::<*mut c_void, fn()>(work));
                pg_sys::InterruptHoldoffCount -= 1;
            }
        }
        // SAFETY: `fn_extra` is the function's own, and the callback is made in the context that it is for.
        unsafe {
            let site = (*self.as_ptr()).flinfo;
            if (*site).fn_extra.is_null() {
                let size = size_of::<pg_sys::MemoryContextCallback>();
                let callback: *mut pg_sys::MemoryContextCallback =
                    pg_sys::MemoryContextAllocZero((*site).fn_mcxt, size).cast();
                (*callback).func = Some(run);
                (*callback).arg = work as *mut c_void;
                pg_sys::MemoryContextRegisterResetCallback((*site).fn_mcxt, callback);
                (*site).fn_extra = callback.cast();
            }
        }
    }
}
