//! Has cached plans made again when a table that the planner read has changed.

use std::cell::Cell;
use std::ffi::c_void;

use pgrx::pg_sys::{self, Oid};

use super::Ref;

thread_local! {
    /// The table that plans last depended on. The callbacks are registered once there is one.
    static WATCHED: Cell<Option<Oid>> = const { Cell::new(None) };
    /// Whether this transaction has made such a plan, and whether the table changed after that.
    static HAS_PLANNED: Cell<bool> = const { Cell::new(false) };
    static HAS_CHANGED: Cell<bool> = const { Cell::new(false) };
}

/// Has every cached plan that depends on a table made again, here at once and elsewhere on commit.
pub fn invalidate_plans(table: Oid) {
    // SAFETY: an unknown table is an error, and so is a new command where none may start.
    unsafe {
        pg_sys::CacheInvalidateRelcacheByRelid(table);
        pg_sys::CommandCounterIncrement();
    }
}

/// Ties the plan that is being made to the current role and to a table, which is yet to be read.
///
/// PostgreSQL counts on a lock to keep what a plan depends on from changing while it is made, so a
/// plan misses an invalidation that arrives before it is cached. Nothing locks this table that
/// strongly. So if one arrives in a transaction that has planned, all plans go when it ends.
pub fn make_plan_depend_on(root: Ref<pg_sys::PlannerInfo>, table: Option<Oid>) {
    // SAFETY: a planner has its global state.
    unsafe { (*root.glob).dependsOnRole = true };
    let Some(table) = table else { return };
    // SAFETY: as above, and its list grows in the planner's own memory.
    root.arena().run(|| unsafe {
        (*root.glob).relationOids = pg_sys::lappend_oid((*root.glob).relationOids, table);
    });
    if WATCHED.replace(Some(table)).is_none() {
        // SAFETY: neither callback can fail, and the library is never unloaded.
        unsafe {
            pg_sys::CacheRegisterRelcacheCallback(Some(note_change), pg_sys::Datum::null());
            pg_sys::RegisterXactCallback(Some(end_transaction), std::ptr::null_mut());
        }
    }
    HAS_PLANNED.set(true);
}

/// No table in particular stands for all of them.
extern "C-unwind" fn note_change(_: pg_sys::Datum, table: Oid) {
    if HAS_PLANNED.get() && (table == pg_sys::InvalidOid || WATCHED.get() == Some(table)) {
        HAS_CHANGED.set(true);
    }
}

extern "C-unwind" fn end_transaction(_: pg_sys::XactEvent::Type, _: *mut c_void) {
    HAS_PLANNED.set(false);
    if HAS_CHANGED.replace(false) {
        // SAFETY: it only marks plans as invalid, which is allowed at any time.
        unsafe { pg_sys::ResetPlanCache() }
    }
}
