//! Stands between a compiled expression and the functions that it calls.
//!
//! A step that calls a function is given the address of [`trampoline`] instead, and an `FmgrInfo`
//! that leads to a handler. The handler sees the real arguments, and may make the call, give a result
//! without it, or suspend the evaluation. Such an expression is always interpreted, since compiled
//! code would hold the old address.

use std::cell::Cell;
use std::ffi::c_void;

use pgrx::PgMemoryContexts;
use pgrx::pg_sys::{
    self, Datum, ExprEvalOp, ExprState, FunctionCallInfo, NodeTag, Oid, ParamKind, PlanState,
};

use super::{Expression, Layout, ScanNode, Slot};
use crate::error::{boundary, trap};
use crate::pg::{self, Arena, Link, Node, Ref, Value, links};

links! { SubPlan { setParam: Box<[i32]> } }

/// A place in an expression that calls a function.
#[derive(Clone, Copy)]
pub struct Site<'q> {
    pub function: Oid,
    pub collation: Oid,
    /// The function's or the operator's node.
    pub call: Node<'q>,
    /// It is in a subquery's plan, which cannot be left halfway.
    pub is_in_subquery: bool,
}

/// Gives a call's result, or None to suspend the evaluation, where that can be done.
pub type Handler<'q> = Box<dyn for<'r> Fn(Invocation<'r>) -> Option<Value<'r>> + 'q>;

/// Gives the handler for a site, or None to leave it alone.
pub type Chooser<'c, 'q> = &'c mut dyn FnMut(Site<'q>) -> Option<Handler<'q>>;

#[repr(C)]
struct Intercepted<'q> {
    /// First, so that a call's pointer to it leads to the rest.
    info: pg_sys::FmgrInfo,
    original: pg_sys::PGFunction,
    /// The expression that the step is in.
    state: *mut ExprState,
    arguments: Vec<Layout>,
    result: Layout,
    handler: Handler<'q>,
}

thread_local! {
    /// The innermost evaluation that can be suspended, and where to jump to for that.
    static ESCAPE: Cell<(*mut ExprState, cee_scape::SigJmpBuf)> =
        const { Cell::new((std::ptr::null_mut(), std::ptr::null())) };
}

/// A call that is about to be made.
#[derive(Clone, Copy)]
pub struct Invocation<'r> {
    call: FunctionCallInfo,
    site: &'r Intercepted<'r>,
    arena: Arena<'r>,
}

impl<'r> Invocation<'r> {
    /// The memory of the row.
    pub fn arena(self) -> Arena<'r> {
        self.arena
    }

    pub fn arguments(self) -> impl Iterator<Item = (Value<'r>, Layout)> {
        // SAFETY: the step has computed an argument of each of these types.
        let given = unsafe { (*self.call).args.as_slice(self.site.arguments.len()) };
        given.iter().zip(&self.site.arguments).map(move |(own, &layout)| {
            // SAFETY: as above.
            (
                unsafe {
                    Value::new(self.arena, layout.kind(), (!own.isnull).then_some(own.value))
                },
                layout,
            )
        })
    }

    pub fn result(self) -> Layout {
        self.site.result
    }

    pub fn can_suspend(self) -> bool {
        ESCAPE.get().0 == self.site.state
    }

    pub fn invoke(self) -> Value<'r> {
        let (call, original) = (self.call, self.site.original.expect("a function has an address"));
        // SAFETY: this is the call that the step would have made, and the closure owns nothing.
        unsafe {
            (*call).isnull = false;
            let result = trap(|| original(call));
            Value::new(self.arena, self.site.result.kind(), (!(*call).isnull).then_some(result))
        }
    }
}

unsafe extern "C-unwind" fn trampoline(call: FunctionCallInfo) -> Datum {
    // SAFETY: `intercept_step` gave the call this `flinfo`. It runs in the memory of its row.
    let site = unsafe { &*(*call).flinfo.cast::<Intercepted>() };
    let outcome = boundary(|| {
        // SAFETY: as above.
        let invocation = Invocation { call, site, arena: unsafe { Arena::current() } };
        let result = (site.handler)(invocation);
        assert!(result.map_or(invocation.can_suspend(), |own| own.kind() == site.result.kind()));
        result.map(Value::datum)
    });
    // SAFETY: only the interpreter's frames, which hold nothing, lie between here and `try_value`.
    unsafe {
        let Some(result) = outcome else { cee_scape::siglongjmp(ESCAPE.get().1, 1) };
        (*call).isnull = result.is_none();
        result.unwrap_or(Datum::null())
    }
}

/// Puts back the outer evaluation's escape, also after an error.
struct Outer((*mut ExprState, cee_scape::SigJmpBuf));

impl Drop for Outer {
    fn drop(&mut self) {
        ESCAPE.set(self.0);
    }
}

impl<'q> Expression<'q> {
    pub fn intercept(&self, choose: Chooser<'_, 'q>) {
        intercept(self.state, false, choose);
        for own in self.initial_plans().flat_map(expressions_of) {
            intercept(own, true, choose);
        }
    }

    /// The subqueries that read no column of the row, whose results it gets as parameters.
    fn initial_plans(&self) -> impl Iterator<Item = Ref<'q, PlanState>> {
        let arena = self.state.arena();
        // SAFETY: the expression has a begun node. Its executor begins the subqueries' plans in order,
        // each before any that reads it, and leaves null for one that is unused.
        let (statement, begun): (Ref<pg_sys::PlannedStmt>, Vec<Option<Ref<PlanState>>>) = unsafe {
            let executor = &*(*self.state.parent).state;
            (
                arena.at(executor.es_plannedstmt),
                Link::follow(arena, executor.es_subplanstates.cast()),
            )
        };
        let parameters = self
            .source()
            .find::<pg_sys::Param>()
            .filter(|own| own.paramkind == ParamKind::PARAM_EXEC);
        let ids = Vec::from_iter(parameters.map(|own| own.paramid));
        let plans = statement.subplans().into_iter().flatten().chain([statement.planTree()]);
        let subplans = plans
            .take(if ids.is_empty() { 0 } else { usize::MAX })
            .flat_map(|plan| plan.nodes())
            .flat_map(|node| node.initPlan());
        let read = subplans.filter(move |own| own.setParam().iter().any(|id| ids.contains(id)));
        read.filter_map(move |own| *begun.get(own.plan_id as usize - 1)?)
    }

    /// The same as [`Self::value`], or None if a handler suspended the evaluation.
    pub fn try_value<'r>(&'r self, slot: &'r Slot) -> Option<Value<'r>> {
        self.check(slot);
        let (state, context, _outer) = (self.state, self.context, Outer(ESCAPE.get()));
        let evaluate = state.evalfunc.expect("a compiled expression can be evaluated");
        let (mut is_null, mut result) = (false, None);
        // SAFETY: the slot holds the row, and neither an error nor a suspension jumps over a frame
        // that owns anything. The result is in the row, its memory or the expression.
        slot.arena().run(|| unsafe {
            trap(|| {
                cee_scape::call_with_sigsetjmp(false, |escape| {
                    ESCAPE.set((state.as_ptr(), escape));
                    result = Some(evaluate(state.as_ptr(), context, &mut is_null));
                    0
                })
            });
            Some(Value::new(slot.arena(), self.layout().kind(), Some(result?).filter(|_| !is_null)))
        })
    }
}

impl<'q> ScanNode<'q> {
    /// Intercepts calls in what the node computes for its parent. They cannot be suspended.
    pub fn intercept_output(self, choose: Chooser<'_, 'q>) {
        projection(self.state.arena(), &self.state.ps)
            .inspect(|&own| intercept(own, false, choose));
    }
}

fn projection<'q>(arena: Arena<'q>, node: &PlanState) -> Option<Ref<'q, ExprState>> {
    // SAFETY: this is given only nodes of the arena's executor, whose projection is valid or null.
    unsafe { node.ps_ProjInfo.as_mut().map(|own| arena.at(&raw mut own.pi_state)) }
}

fn intercept<'q>(state: Ref<'q, ExprState>, is_in_subquery: bool, choose: Chooser<'_, 'q>) {
    pg::check_stack_depth();
    let (arena, mut is_changed) = (state.arena(), false);
    for index in 0..state.steps_len as usize {
        // SAFETY: the expression has that many steps, and each one's code says what its data is.
        unsafe {
            let step = state.steps.add(index);
            let (info, call, address) = match pg_sys::ExecEvalStepOp(state.as_ptr(), step) {
                ExprEvalOp::EEOP_FUNCEXPR..=ExprEvalOp::EEOP_FUNCEXPR_STRICT_FUSAGE
                | ExprEvalOp::EEOP_DISTINCT..=ExprEvalOp::EEOP_NULLIF => {
                    let own = &mut (*step).d.func;
                    (own.finfo, own.fcinfo_data, &mut own.fn_addr)
                }
                ExprEvalOp::EEOP_SCALARARRAYOP => {
                    let own = &mut (*step).d.scalararrayop;
                    (own.finfo, own.fcinfo_data, &mut own.fn_addr)
                }
                ExprEvalOp::EEOP_SUBPLAN => {
                    let subplan = arena.at((*step).d.subplan.sstate);
                    let all = expressions_of(arena.at(subplan.planstate)).into_iter();
                    all.chain(arena.maybe(subplan.testexpr))
                        .for_each(|own| intercept(own, true, choose));
                    continue;
                }
                _ => continue,
            };
            // A subquery's plan can be reached twice.
            let Some(node) = arena.maybe((*info).fn_expr).filter(|_| (*call).flinfo == info) else {
                continue;
            };
            let (function, collation) = ((*info).fn_oid, (*call).fncollation);
            if let Some(handler) = choose(Site { function, collation, call: node, is_in_subquery })
            {
                intercept_step(state, call, handler);
                *address = Some(trampoline);
                is_changed = true;
            }
        }
    }
    if is_changed {
        // SAFETY: the steps are whole whether or not they were also compiled.
        unsafe { pg_sys::ExecReadyInterpretedExpr(state.as_ptr()) };
    }
}

/// # Safety
///
/// `call` is that of one of the expression's steps, and has its node.
unsafe fn intercept_step<'q>(
    state: Ref<'q, ExprState>,
    call: FunctionCallInfo,
    handler: Handler<'q>,
) {
    // SAFETY: as the caller promises. The site is dropped with the memory that the expression is in.
    unsafe {
        let info = (*call).flinfo;
        let argument = |place| Layout::of(pg_sys::get_fn_expr_argtype(info, place));
        let result = match (*(*info).fn_expr).type_ {
            NodeTag::T_NullIfExpr => pg_sys::BOOLOID,
            _ => pg_sys::get_fn_expr_rettype(info),
        };
        let site = Intercepted {
            info: pg_sys::FmgrInfo { fn_addr: Some(trampoline), ..*info },
            original: (*info).fn_addr,
            state: state.as_ptr(),
            arguments: (0..(*call).nargs.into()).map(argument).collect(),
            result: Layout::of(result),
            handler,
        };
        (*call).flinfo =
            PgMemoryContexts::For(state.arena().context()).leak_and_drop_on_delete(site).cast();
    }
}

/// The conditions, outputs, aggregates' arguments and functions in FROM of a subquery's nodes.
fn expressions_of(top: Ref<PlanState>) -> Vec<Ref<ExprState>> {
    unsafe extern "C-unwind" fn collect(child: *mut PlanState, pending: *mut c_void) -> bool {
        // SAFETY: `pending` is the vector below, which nothing else touches during the call.
        unsafe { (*pending.cast::<Vec<*mut PlanState>>()).push(child) };
        false
    }
    let (arena, mut pending, mut found) = (top.arena(), vec![top.as_ptr()], Vec::new());
    // SAFETY: the nodes are begun, and a tag names its node's type. The state of a function in FROM
    // starts with its expression.
    unsafe {
        while let Some(node) = pending.pop() {
            found.push((*node).qual);
            found.extend(projection(arena, &*node).map(Ref::as_ptr));
            match (*node).type_ {
                NodeTag::T_NestLoopState | NodeTag::T_MergeJoinState | NodeTag::T_HashJoinState => {
                    found.push((*node.cast::<pg_sys::JoinState>()).joinqual);
                }
                NodeTag::T_AggState => {
                    let own = &*node.cast::<pg_sys::AggState>();
                    found.extend(
                        (0..own.numphases as usize).map(|at| (*own.phases.add(at)).evaltrans),
                    );
                }
                NodeTag::T_FunctionScanState => {
                    let first = (*node.cast::<pg_sys::FunctionScanState>()).funcstates;
                    found.push((**first.cast::<*mut pg_sys::SetExprState>()).elidedFuncState);
                }
                _ => (),
            }
            pg_sys::planstate_tree_walker(node, Some(collect), (&raw mut pending).cast());
        }
        found.into_iter().filter_map(|state| arena.maybe(state)).collect()
    }
}
