//! The state of the current transaction, and its locks.

use pgrx::pg_sys::{self, Oid};

/// Whether this transaction can write. A standby's are all read-only.
pub fn can_write() -> bool {
    // SAFETY: both only read globals.
    unsafe { !pg_sys::XactReadOnly && !pg_sys::IsInParallelMode() }
}

/// Whether one snapshot serves the whole transaction, as at REPEATABLE READ and SERIALIZABLE.
pub fn has_transaction_snapshot() -> bool {
    // SAFETY: it only reads a setting.
    unsafe { pg_sys::XactIsoLevel >= pg_sys::XACT_REPEATABLE_READ as i32 }
}

/// Takes a lock that stands for a table, until the transaction ends. PostgreSQL never takes it.
pub fn lock_table_as_object(table: Oid) {
    let mode = pg_sys::ExclusiveLock as i32;
    // SAFETY: any numbers make a lock's tag.
    unsafe { pg_sys::LockDatabaseObject(pg_sys::RelationRelationId, table, 0, mode) }
}

/// Keeps a function from being dropped or renamed until the transaction ends.
pub fn lock_function(function: Oid) {
    let mode = pg_sys::AccessShareLock as i32;
    // SAFETY: any numbers make a lock's tag.
    unsafe { pg_sys::LockDatabaseObject(pg_sys::ProcedureRelationId, function, 0, mode) }
}

/// Has the caches of the system catalogs take in what others have committed, as taking a lock does.
pub fn refresh_catalogs() {
    // SAFETY: every caller of PostgreSQL must already allow for this.
    unsafe { pg_sys::AcceptInvalidationMessages() }
}

/// Raises PostgreSQL's own error, which names the command, if the transaction is read-only.
pub fn require_writing(command: &std::ffi::CStr) {
    // SAFETY: the name ends in a NUL, and the closure owns nothing.
    unsafe { crate::error::trap(|| super::raw::PreventCommandIfReadOnly(command.as_ptr())) }
}
