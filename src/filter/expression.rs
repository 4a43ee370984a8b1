//! Evaluates the call's expressions on the row in the node's scan slot.

use std::hash::Hasher;

use pgrx::pg_sys::{self, Datum, ExprContext, ExprState, Node, PlanState};
use siphasher::sip128::SipHasher13;

use crate::error::trap;

/// A compiled expression. It lives as long as its node, and so must its owner.
pub struct Expression {
    state: *mut ExprState,
    context: *mut ExprContext,
    length: i16,
    by_value: bool,
}

impl Expression {
    /// # Safety
    ///
    /// `expression` belongs to the plan of `node`, which is being begun.
    pub unsafe fn new(expression: *mut Node, node: *mut PlanState) -> Self {
        let (mut length, mut by_value) = (0, false);
        // SAFETY: as the caller promises.
        unsafe {
            pg_sys::get_typlenbyval(pg_sys::exprType(expression), &mut length, &mut by_value);
            Self {
                state: pg_sys::ExecInitExpr(expression.cast(), node),
                context: (*node).ps_ExprContext,
                length,
                by_value,
            }
        }
    }

    /// The value, or None for NULL. It lasts until the node's per-row memory is reset.
    ///
    /// # Safety
    ///
    /// If the expression reads a column, the scan slot holds a row.
    pub unsafe fn value(&self) -> Option<Datum> {
        let mut is_null = false;
        // SAFETY: this is `ExecEvalExprSwitchContext`. On an error `trap` restores the context.
        unsafe {
            let evaluate = (*self.state).evalfunc.expect("a compiled expression can be evaluated");
            let value = trap(|| {
                let outer = pg_sys::MemoryContextSwitchTo((*self.context).ecxt_per_tuple_memory);
                let value = evaluate(self.state, self.context, &mut is_null);
                pg_sys::MemoryContextSwitchTo(outer);
                value
            });
            (!is_null).then_some(value)
        }
    }

    /// Runs `work` in the memory that lasts for one row.
    pub fn in_row_memory<T>(&self, work: impl FnOnce() -> T) -> T {
        // SAFETY: the context lives as long as the node. After an error, its handler sets another.
        unsafe {
            let outer = pg_sys::MemoryContextSwitchTo((*self.context).ecxt_per_tuple_memory);
            let result = work();
            pg_sys::MemoryContextSwitchTo(outer);
            result
        }
    }

    /// Feeds the value's bytes to a hasher. Values that merely compare equal, such as 1.0 and 1.00,
    /// differ here, because a function can tell them apart.
    ///
    /// # Safety
    ///
    /// As for [`Self::value`].
    pub unsafe fn hash(&self, hasher: &mut SipHasher13) {
        // SAFETY: the length and passing convention are those of the value's type.
        unsafe {
            let Some(value) = self.value() else { return hasher.write_u8(0) };
            hasher.write_u8(1);
            let bytes = match self.length {
                _ if self.by_value => return hasher.write_usize(value.value()),
                -1 => pgrx::varlena_to_byte_slice(
                    self.in_row_memory(|| pg_sys::pg_detoast_datum_packed(value.cast_mut_ptr())),
                ),
                -2 => std::ffi::CStr::from_ptr(value.cast_mut_ptr()).to_bytes(),
                length => std::slice::from_raw_parts(value.cast_mut_ptr(), length as usize),
            };
            hasher.write_usize(bytes.len());
            hasher.write(bytes);
        }
    }
}
