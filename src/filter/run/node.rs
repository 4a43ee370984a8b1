//! The executor's callbacks. Each hands over to [`Scan`].

use std::ffi::{CStr, c_int};

use pgrx::PgMemoryContexts;
use pgrx::pg_sys::{self, CustomScanState, EState, ScanState, TupleTableSlot};

use super::explain;
use super::scan::Scan;
use crate::error::boundary;
use crate::pg::raw;

pub const NAME: &CStr = c"ApproxFilter";

/// A table of callbacks that can be a static.
pub struct Methods<T>(pub T);

// SAFETY: the tables are never written, and point only to functions and a string literal.
unsafe impl<T> Sync for Methods<T> {}

pub static PLAN_METHODS: Methods<pg_sys::CustomScanMethods> = Methods(pg_sys::CustomScanMethods {
    CustomName: NAME.as_ptr(),
    CreateCustomScanState: Some(create),
});

static EXEC_METHODS: Methods<pg_sys::CustomExecMethods> = Methods(pg_sys::CustomExecMethods {
    CustomName: NAME.as_ptr(),
    BeginCustomScan: Some(begin),
    ExecCustomScan: Some(execute),
    EndCustomScan: Some(end),
    ReScanCustomScan: Some(rescan),
    MarkPosCustomScan: None,
    RestrPosCustomScan: None,
    EstimateDSMCustomScan: None,
    InitializeDSMCustomScan: None,
    ReInitializeDSMCustomScan: None,
    InitializeWorkerCustomScan: None,
    ShutdownCustomScan: None,
    ExplainCustomScan: Some(explain),
});

pub fn register() {
    // SAFETY: the table is static.
    unsafe { pg_sys::RegisterCustomScanMethods(&PLAN_METHODS.0) }
}

#[repr(C)]
struct State {
    base: CustomScanState,
    /// Dropped with the query's memory context, so also after an error.
    scan: *mut Scan,
}

/// # Safety
///
/// `node` came from `create` and has been through `begin`. No other borrow of its scan is live.
unsafe fn scan<'a, T>(node: *mut T) -> &'a mut Scan {
    // SAFETY: as the caller promises; the executor never re-enters a node that is running.
    unsafe { &mut *(*node.cast::<State>()).scan }
}

unsafe extern "C-unwind" fn create(_: *mut pg_sys::CustomScan) -> *mut pg_sys::Node {
    // SAFETY: zeroes are a valid `State`, and the executor fills in the rest.
    boundary(|| unsafe {
        let state: *mut State = pg_sys::palloc0(size_of::<State>()).cast();
        (*state).base.ss.ps.type_ = pg_sys::NodeTag::T_CustomScanState;
        (*state).base.methods = &EXEC_METHODS.0;
        state.cast()
    })
}

unsafe extern "C-unwind" fn begin(node: *mut CustomScanState, estate: *mut EState, flags: c_int) {
    // SAFETY: `create` made the node, and the executor has set its plan, slots and context.
    boundary(|| unsafe {
        let scan = Scan::new(node.cast(), flags);
        (*node.cast::<State>()).scan =
            PgMemoryContexts::For((*estate).es_query_cxt).leak_and_drop_on_delete(scan);
    });
}

unsafe extern "C-unwind" fn execute(node: *mut CustomScanState) -> *mut TupleTableSlot {
    // SAFETY: the node starts with a scan state, and this frame owns nothing.
    unsafe { raw::ExecScan(node.cast(), Some(next), Some(recheck)) }
}

unsafe extern "C-unwind" fn next(node: *mut ScanState) -> *mut TupleTableSlot {
    // SAFETY: the executor has begun the node.
    unsafe {
        boundary(|| scan(node).next());
        (*node).ss_ScanTupleSlot
    }
}

/// During a recheck, `ExecScan` asks a node with no table of its own for its rows this way.
unsafe extern "C-unwind" fn recheck(node: *mut ScanState, _: *mut TupleTableSlot) -> bool {
    // SAFETY: the executor has begun the node.
    boundary(|| unsafe { scan(node).next() })
}

unsafe extern "C-unwind" fn rescan(node: *mut CustomScanState) {
    // SAFETY: the executor has begun the node.
    boundary(|| unsafe { scan(node).rescan() });
}

unsafe extern "C-unwind" fn end(node: *mut CustomScanState) {
    // SAFETY: the executor has begun the node and its child, and this frame owns nothing.
    unsafe {
        boundary(|| scan(node).end());
        raw::ExecEndNode((*node).ss.ps.lefttree);
    }
}

unsafe extern "C-unwind" fn explain(
    node: *mut CustomScanState,
    ancestors: *mut pg_sys::List,
    output: *mut pg_sys::ExplainState,
) {
    // SAFETY: EXPLAIN begins a node before it prints it.
    boundary(|| unsafe { explain::print(node, &scan(node).record(), ancestors, output) });
}
