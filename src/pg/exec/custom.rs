//! A custom scan with one child and no table of its own. The callbacks hand over to a [`CustomNode`].

use std::collections::HashSet;
use std::ffi::{CStr, c_int};

use pgrx::PgMemoryContexts;
use pgrx::pg_sys::{self, CustomScan, CustomScanState, EState, ScanState, TupleTableSlot};

use super::{Expression, Slot};
use crate::error::{boundary, trap};
use crate::pg::{self, Arena, Explain, Node, Ref, raw};

/// What a kind of node does. It is dropped with the query's memory, so also after an error.
pub trait CustomNode {
    /// Puts the next row in the slot. False, with the slot empty, if there is none.
    fn next(&mut self) -> bool;

    fn rescan(&mut self);

    /// The executor ends its nodes only if it has not failed.
    fn end(&mut self);

    /// `deparse` gives the text of one of the plan's expressions.
    fn explain(&self, output: Explain, deparse: &dyn Fn(Node) -> String);
}

type Begin = for<'q> fn(ScanNode<'q>, Slot<'q>) -> Box<dyn CustomNode + 'q>;

/// The callbacks of one kind of node.
#[repr(C)]
pub struct ScanMethods {
    /// First, so that a plan's pointer to it leads to the rest.
    plan: pg_sys::CustomScanMethods,
    exec: pg_sys::CustomExecMethods,
    begin: Begin,
}

// SAFETY: the tables are never written, and point only to functions and a static string.
unsafe impl Sync for ScanMethods {}

impl ScanMethods {
    pub const fn new(name: &'static CStr, begin: Begin) -> Self {
        let exec = pg_sys::CustomExecMethods {
            CustomName: name.as_ptr(),
            BeginCustomScan: Some(begin_scan),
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
        };
        let plan = pg_sys::CustomScanMethods {
            CustomName: name.as_ptr(),
            CreateCustomScanState: Some(create),
        };
        Self { plan, exec, begin }
    }

    /// For a plan's `methods`. Its child must be its outer plan.
    pub fn for_plan(&'static self) -> *const pg_sys::CustomScanMethods {
        std::ptr::from_ref(self).cast()
    }

    pub fn register(&'static self) {
        // SAFETY: the table is static.
        unsafe { pg_sys::RegisterCustomScanMethods(self.for_plan()) }
    }
}

/// A node whose child has been begun, for as long as its query's memory lasts.
#[derive(Clone, Copy)]
pub struct ScanNode<'q> {
    pub(super) state: Ref<'q, ScanState>,
    flags: c_int,
}

impl<'q> ScanNode<'q> {
    pub fn plan(self) -> Ref<'q, CustomScan> {
        // SAFETY: `create` was given such a plan.
        unsafe { self.state.arena().at(self.state.ps.plan.cast()) }
    }

    pub(super) fn executor(self) -> Ref<'q, EState> {
        // SAFETY: an executor outlasts its nodes.
        unsafe { self.state.arena().at(self.state.ps.state) }
    }

    pub fn statement(self) -> Ref<'q, pg_sys::PlannedStmt> {
        // SAFETY: a plan outlasts its executor.
        unsafe { self.state.arena().at(self.executor().es_plannedstmt) }
    }

    /// The same for all nodes of one execution of a statement, and for its rechecks.
    pub fn execution(self) -> usize {
        let mut executor = self.executor().as_ptr();
        // SAFETY: a recheck's executor is outlived by its parent.
        while let Some(recheck) = unsafe { (*executor).es_epq_active.as_ref() } {
            executor = recheck.parentestate;
        }
        executor.addr()
    }

    /// Whether this copy of the node rechecks rows, as a concurrent update makes the executor do.
    pub fn is_recheck(self) -> bool {
        !self.executor().es_epq_active.is_null()
    }

    /// Whether the statement writes, and has written nothing yet.
    pub fn is_about_to_write(self) -> bool {
        let (plan, executor) = (self.statement(), self.executor());
        plan.commandType != pg_sys::CmdType::CMD_SELECT
            && !plan.hasModifyingCTE
            && executor.es_processed == 0
    }

    /// Whether the node was begun only to be explained.
    pub fn is_explain_only(self) -> bool {
        self.flags & pg_sys::EXEC_FLAG_EXPLAIN_ONLY as c_int != 0
    }

    /// Whether the statement reads a relation with the rights of a role that the caller is not.
    pub fn borrows_rights(self) -> bool {
        // SAFETY: the plan is valid.
        unsafe { pg::readers(self.statement().as_ptr()) }.into_iter().any(pg::is_borrowed)
    }

    /// Whether a parameter that the node or its child reads has changed since it was last scanned.
    pub fn has_new_parameters(self) -> bool {
        !self.state.ps.chgParam.is_null()
    }

    /// Compiles parts of the plan's own expressions, whose columns are all the slot's.
    pub fn compiler(self) -> impl Fn(Node<'q>) -> Expression<'q> {
        let own: HashSet<Node> =
            self.plan().custom_exprs().into_iter().flat_map(Node::walk).collect();
        move |expression| {
            // The members of a list are in the walk, and so is all that they hold.
            assert!(own.contains(&expression), "an expression is not of this plan");
            // SAFETY: as was just checked.
            unsafe { Expression::new(expression, self.state.as_ptr().cast()) }
        }
    }

    /// Compiles the count and the offset of a `LIMIT` in the same statement.
    pub fn compile_limit(self, limit: Ref<'q, pg_sys::Limit>) -> Vec<Expression<'q>> {
        let statement = self.statement();
        let mut plans = Vec::from_iter(statement.subplans().into_iter().flatten());
        plans.push(statement.planTree());
        while plans.last().is_some_and(|plan| plan.node() != limit.node()) {
            let inputs = plans.pop().map(|plan| plan.inputs());
            plans.extend(inputs.into_iter().flatten());
        }
        assert!(!plans.is_empty(), "a limit is not of this statement");
        let terms = [limit.limitCount(), limit.limitOffset()].into_iter().flatten();
        // SAFETY: a limit reads no column, and its parameters are the statement's.
        terms.map(|term| unsafe { Expression::new(term, self.state.as_ptr().cast()) }).collect()
    }
}

#[repr(C)]
struct State {
    base: CustomScanState,
    own: *mut Box<dyn CustomNode>,
}

/// # Safety
///
/// `node` came from `create` and has been begun. The executor never re-enters a node that is
/// running, so no other borrow is live.
unsafe fn own<'a, T>(node: *mut T) -> &'a mut dyn CustomNode {
    // SAFETY: as the caller promises.
    unsafe { &mut **(*node.cast::<State>()).own }
}

unsafe extern "C-unwind" fn create(plan: *mut CustomScan) -> *mut pg_sys::Node {
    // SAFETY: zeroes are a valid `State`, and the plan's methods came from `for_plan`.
    boundary(|| unsafe {
        let state: *mut State = pg_sys::palloc0(size_of::<State>()).cast();
        (*state).base.ss.ps.type_ = pg_sys::NodeTag::T_CustomScanState;
        (*state).base.methods = &raw const (*(*plan).methods.cast::<ScanMethods>()).exec;
        state.cast()
    })
}

unsafe extern "C-unwind" fn begin_scan(
    node: *mut CustomScanState,
    estate: *mut EState,
    flags: c_int,
) {
    let rewinding = pg_sys::EXEC_FLAG_REWIND | pg_sys::EXEC_FLAG_BACKWARD | pg_sys::EXEC_FLAG_MARK;
    // SAFETY: the executor has set the node's plan, slots and context, all in the query's memory,
    // with which the result is dropped. `begin` cannot tell how long that is.
    boundary(|| unsafe {
        let (plan, memory) = ((*node).ss.ps.plan, (*estate).es_query_cxt);
        (*node).ss.ps.lefttree =
            trap(|| raw::ExecInitNode((*plan).lefttree, estate, flags & !(rewinding as c_int)));
        let scan = ScanNode { state: Arena::new(memory).at(node.cast()), flags };
        let begin = (*scan.plan().methods.cast::<ScanMethods>()).begin;
        (*node.cast::<State>()).own =
            PgMemoryContexts::For(memory).leak_and_drop_on_delete(begin(scan, Slot::new(scan)));
    });
}

unsafe extern "C-unwind" fn execute(node: *mut CustomScanState) -> *mut TupleTableSlot {
    // SAFETY: the node starts with a scan state, and this frame owns nothing.
    unsafe { raw::ExecScan(node.cast(), Some(next), Some(recheck)) }
}

unsafe extern "C-unwind" fn next(node: *mut ScanState) -> *mut TupleTableSlot {
    // SAFETY: the executor has begun the node.
    unsafe {
        boundary(|| own(node).next());
        (*node).ss_ScanTupleSlot
    }
}

/// During a recheck, `ExecScan` asks a node with no table of its own for its rows this way.
unsafe extern "C-unwind" fn recheck(node: *mut ScanState, _: *mut TupleTableSlot) -> bool {
    // SAFETY: the executor has begun the node.
    boundary(|| unsafe { own(node).next() })
}

unsafe extern "C-unwind" fn rescan(node: *mut CustomScanState) {
    // SAFETY: the executor has begun the node.
    boundary(|| unsafe { own(node).rescan() });
}

unsafe extern "C-unwind" fn end(node: *mut CustomScanState) {
    // SAFETY: the executor has begun the node and its child, and this frame owns nothing.
    unsafe {
        boundary(|| own(node).end());
        raw::ExecEndNode((*node).ss.ps.lefttree);
    }
}

unsafe extern "C-unwind" fn explain(
    node: *mut CustomScanState,
    ancestors: *mut pg_sys::List,
    output: *mut pg_sys::ExplainState,
) {
    // SAFETY: EXPLAIN begins a node before it prints it. The deparser checks what each column names.
    boundary(|| unsafe {
        let output = Arena::current().at(output);
        let context =
            pg_sys::set_deparse_context_plan(output.deparse_cxt, (*node).ss.ps.plan, ancestors);
        own(node).explain(output, &|expression| {
            let text =
                pg_sys::deparse_expression(expression.as_ptr(), context, output.verbose, false);
            pg::decode_c(text)
        });
    });
}
