//! What a SQL function can know of the statement that calls it.

use std::ffi::c_void;

use pgrx::pg_sys;

use super::{Arguments, is_borrowed, is_superuser, items, readers};
use crate::error::boundary;

impl Arguments<'_> {
    /// Whether the arguments may come from rows that the caller could not read, as through a view.
    /// Only the plan of the client's own statement can be looked at, so any other may.
    pub fn may_borrow_rights(self) -> bool {
        // SAFETY: an active portal holds its plans, and a call's memory lasts through the call.
        let (plans, is_portals_own) = unsafe {
            let Some(portal) = pg_sys::ActivePortal.as_ref() else { return !is_superuser() };
            let executor = (*(*self.as_ptr()).flinfo).fn_mcxt;
            (items::<pg_sys::PlannedStmt>(portal.stmts), (*executor).parent == portal.portalContext)
        };
        // SAFETY: as above.
        let may_borrow = |plan: *mut pg_sys::PlannedStmt| unsafe {
            !(*plan).utilityStmt.is_null() || readers(plan).into_iter().any(is_borrowed)
        };
        !is_superuser()
            && (!is_portals_own || plans.is_empty() || plans.into_iter().any(may_borrow))
    }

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
