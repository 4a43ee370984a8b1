//! Evaluates an expression on the row in a node's slot.

use pgrx::pg_sys::{self, Datum, ExprContext, ExprState, PlanState};

use super::{Layout, Slot};
use crate::error::trap;
use crate::pg::{self, Node, Ref, Value};

/// A compiled expression of one node.
pub struct Expression<'q> {
    source: Node<'q>,
    pub(super) state: Ref<'q, ExprState>,
    pub(super) context: *mut ExprContext,
    /// The column of the slot, from 0, if the expression is no more than that.
    column: Option<usize>,
    reads_row: bool,
    layout: Layout,
}

impl<'q> Expression<'q> {
    /// It is compiled in the expression's own memory.
    ///
    /// # Safety
    ///
    /// The node is begun, and the expression's columns and parameters are its own.
    pub(super) unsafe fn new(expression: Node<'q>, node: *mut PlanState) -> Self {
        let arena = expression.arena();
        // SAFETY: as the caller promises.
        let (state, context) = arena.run(|| unsafe {
            (
                arena.at(pg_sys::ExecInitExpr(expression.as_ptr().cast(), node)),
                (*node).ps_ExprContext,
            )
        });
        Self {
            source: expression,
            state,
            context,
            column: expression.cast::<pg_sys::Var>().map(|column| column.varattno as usize - 1),
            reads_row: expression.walk().any(Node::is_column),
            layout: Layout::of(expression.kind()),
        }
    }

    pub fn source(&self) -> Node<'q> {
        self.source
    }

    #[inline]
    pub(super) fn check(&self, slot: &Slot) {
        assert!(self.context == slot.context && (slot.has_row() || !self.reads_row));
    }

    #[inline]
    pub fn layout(&self) -> Layout {
        self.layout
    }

    /// # Safety
    ///
    /// If the expression reads a column, its node's scan slot holds a row.
    #[inline(always)]
    pub(super) unsafe fn evaluate(&self) -> Option<Datum> {
        // SAFETY: as the caller promises.
        unsafe {
            let Some(column) = self.column else { return self.compute() };
            let slot = &*(*self.context).ecxt_scantuple;
            (!*slot.tts_isnull.add(column)).then(|| *slot.tts_values.add(column))
        }
    }

    /// This is `ExecEvalExprSwitchContext`. It is kept apart so that reading a column costs no call.
    ///
    /// # Safety
    ///
    /// As for [`Self::evaluate`].
    #[inline(never)]
    unsafe fn compute(&self) -> Option<Datum> {
        let (mut is_null, context) = (false, self.context);
        // SAFETY: as the caller promises. On an error `trap` restores the memory context.
        unsafe {
            let evaluate = self.state.evalfunc.expect("a compiled expression can be evaluated");
            let run = || evaluate(self.state.as_ptr(), context, &mut is_null);
            let value = trap(|| pg::in_memory((*context).ecxt_per_tuple_memory, run));
            (!is_null).then_some(value)
        }
    }

    /// The slot is the node's own, and holds a row if the expression reads one.
    #[inline(always)]
    pub fn value<'r>(&'r self, slot: &'r Slot) -> Value<'r> {
        self.check(slot);
        // SAFETY: as was just checked. The result is in the row, its memory or the expression.
        unsafe { Value::new(slot.arena(), self.layout.kind(), self.evaluate()) }
    }

    #[inline]
    pub fn is_true(&self, slot: &Slot) -> bool {
        self.value(slot).get() == Some(true)
    }

    /// A `float8`, or NaN for NULL.
    #[inline]
    pub fn score(&self, slot: &Slot) -> f64 {
        self.value(slot).get().unwrap_or(f64::NAN)
    }
}
