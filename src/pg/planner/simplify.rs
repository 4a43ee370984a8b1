//! The planner's preprocessing of expressions, and the request that it makes of a support function.
//!
//! Each step may run a user's function, and none changes the expression that it is given.

use std::cell::Cell;

use pgrx::pg_sys::{self, Datum, FuncExpr, Oid, PlannerInfo};

use super::Planner;
use crate::error::{boundary, trap};
use crate::pg::{self, Arguments, Link, Node, Ref, Value, raw};

impl<'a> Arguments<'a> {
    /// Answers a request to simplify a call, and declines any other. `answer` gets no planner if
    /// the call is outside a query, and may give an expression to put in the call's place.
    pub fn simplify(
        self,
        answer: impl FnOnce(Option<Planner<'a>>, Ref<'a, FuncExpr>) -> Option<Node<'a>>,
    ) -> Value<'a> {
        let ([request], arena) = (self.values(), self.arena());
        assert!(request.kind() == pg_sys::INTERNALOID, "this is no support function");
        // SAFETY: only the planner can pass an `internal` to a support function, and it is a node.
        let request = request.datum().map(|own| unsafe { arena.at(own.cast_mut_ptr()) });
        let request = request.and_then(Node::cast::<pg_sys::SupportRequestSimplify>);
        let replacement = request.and_then(|request| {
            // SAFETY: the call is valid, and so is the planner if there is one.
            let (root, call) = unsafe { (arena.maybe(request.root), arena.at(request.fcall)) };
            let new = answer(root.filter(|root| !root.parse.is_null()), call)?;
            assert!(new.kind() == call.funcresulttype, "a replacement has another type");
            Some(Datum::from(new.as_ptr()))
        });
        // SAFETY: the planner takes a node, or a null pointer to mean that the call stays.
        unsafe { Value::new(arena, pg_sys::INTERNALOID, replacement.or(Some(Datum::null()))) }
    }
}

type Step = unsafe extern "C-unwind" fn(*mut PlannerInfo, *mut pg_sys::Node) -> *mut pg_sys::Node;

impl<'a> Planner<'a> {
    fn apply(self, step: Step, expression: Node<'a>) -> Node<'a> {
        let (arena, root, expression) = (self.arena(), self.as_ptr(), expression.as_ptr());
        // SAFETY: each step of this module takes any expression, and gives one in the current memory.
        arena.run(|| unsafe { arena.at(trap(|| step(root, expression))) })
    }

    /// With its constants folded, its SQL functions inlined, and its ANDs and ORs flattened.
    pub fn simplified(self, expression: Node<'a>) -> Node<'a> {
        self.apply(raw::eval_const_expressions, expression)
    }

    /// The same, but the functions that `keeps` chooses are not inlined. Also says if it chose any.
    pub fn simplified_keeping(
        self,
        expression: Node<'a>,
        keeps: fn(Oid) -> bool,
    ) -> (Node<'a>, bool) {
        let outer = InliningHook::set(Some(claims));
        let was = KEEPING.replace(Keeping { keeps, outer: outer.0, has_kept: false });
        let simplified = self.simplified(expression);
        (simplified, KEEPING.replace(was).has_kept)
    }

    /// The value that an expression is likely to have, going by stable functions and parameters.
    pub fn likely_value(self, expression: Node<'a>) -> Option<Value<'a>> {
        let estimate = self.apply(raw::estimate_expression_value, expression);
        Some(estimate.cast::<pg_sys::Const>()?.value())
    }

    /// The terms that the planner would make of a condition, in its canonical form.
    pub fn canonical_terms(self, condition: Node<'a>) -> Vec<Node<'a>> {
        let (arena, flat) = (self.arena(), self.simplified(self.arena().all_of([condition])));
        // SAFETY: it is a boolean with no AND directly under an AND, and no OR under an OR.
        arena.run(|| unsafe {
            let canonical = pg_sys::canonicalize_qual(flat.as_ptr().cast(), false);
            Link::follow(arena, pg_sys::make_ands_implicit(canonical).cast())
        })
    }

    /// With the columns of joins replaced by those of their relations.
    ///
    /// # Safety
    ///
    /// The expression is of this query, whose joins still have their lists of columns.
    pub unsafe fn without_join_aliases(self, expression: Node<'a>) -> Node<'a> {
        let arena = self.arena();
        // SAFETY: as the caller promises.
        arena.run(|| unsafe {
            arena.at(pg::without_join_aliases(self.as_ptr(), expression.as_ptr()))
        })
    }

    /// The last steps of preprocessing: plans the subqueries, and makes parameters of outer columns.
    ///
    /// # Safety
    ///
    /// The planner is preprocessing. The expression is of its query, and has not had these steps.
    pub unsafe fn with_subplans(self, expression: Node<'a>) -> Node<'a> {
        let (arena, root, written) = (self.arena(), self.as_ptr(), expression.as_ptr());
        // SAFETY: as the caller promises, and the closure owns nothing.
        let planned = arena
            .run(|| unsafe { arena.at(trap(|| raw::SS_process_sublinks(root, written, false))) });
        match self.query_level {
            1 => planned,
            _ => self.apply(raw::SS_replace_correlation_vars, planned),
        }
    }
}

/// What [`claims`] works from, and what it finds.
#[derive(Clone, Copy)]
struct Keeping {
    keeps: fn(Oid) -> bool,
    outer: pg_sys::needs_fmgr_hook_type,
    has_kept: bool,
}

thread_local! {
    static KEEPING: Cell<Keeping> =
        const { Cell::new(Keeping { keeps: |_| false, outer: None, has_kept: false }) };
}

/// The hook to put back, also after an error. The planner inlines no function that the hook claims.
struct InliningHook(pg_sys::needs_fmgr_hook_type);

impl InliningHook {
    fn set(hook: pg_sys::needs_fmgr_hook_type) -> Self {
        // SAFETY: a backend has one thread.
        Self(unsafe { (&raw mut pg_sys::needs_fmgr_hook).replace(hook) })
    }
}

impl Drop for InliningHook {
    fn drop(&mut self) {
        // SAFETY: a backend has one thread.
        unsafe { pg_sys::needs_fmgr_hook = self.0 }
    }
}

unsafe extern "C-unwind" fn claims(function: Oid) -> bool {
    boundary(|| {
        let Keeping { keeps, outer, has_kept } = KEEPING.get();
        // Deciding calls other functions, which must not come back here.
        let other = outer.filter(|&hook| hook as usize != claims as *const () as usize);
        let _own = InliningHook::set(other);
        let is_kept = keeps(function);
        KEEPING.set(Keeping { keeps, outer, has_kept: has_kept || is_kept });
        // SAFETY: it is another extension's hook, called as PostgreSQL would call it.
        is_kept || other.is_some_and(|hook| unsafe { trap(|| hook(function)) })
    })
}
