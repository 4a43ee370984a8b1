//! Evaluates the call's expressions on the row in the node's scan slot.

use std::ffi::CStr;
use std::hash::Hasher;

use pgrx::FromDatum;
use pgrx::pg_sys::{self, Datum, ExprContext, ExprState, Node, Oid, PlanState};
use siphasher::sip128::SipHasher13;

use crate::error::trap;
use crate::pg;

/// A compiled expression. It lives as long as its node, and so must its owner.
pub struct Expression {
    state: *mut ExprState,
    context: *mut ExprContext,
    /// The column of the scan slot, from 0, if the expression is no more than that.
    column: Option<usize>,
    kind: Oid,
    length: i16,
    by_value: bool,
}

impl Expression {
    /// # Safety
    ///
    /// `expression` belongs to the plan of `node`, which is being begun.
    pub unsafe fn new(expression: *mut Node, node: *mut PlanState) -> Self {
        // SAFETY: as the caller promises.
        unsafe { Self::compile(expression, node, node) }
    }

    /// One that lasts only as long as the current memory context.
    ///
    /// # Safety
    ///
    /// `expression` reads no column or parameter, and `node` is begun.
    pub unsafe fn unplanned(expression: *mut Node, node: *mut PlanState) -> Self {
        // SAFETY: as the caller promises.
        unsafe { Self::compile(expression, node, std::ptr::null_mut()) }
    }

    unsafe fn compile(expression: *mut Node, node: *mut PlanState, parent: *mut PlanState) -> Self {
        let (mut length, mut by_value) = (0, false);
        // SAFETY: the expression is valid. In a plan with no table, every column is the scan slot's.
        unsafe {
            let kind = pg_sys::exprType(expression);
            pg_sys::get_typlenbyval(kind, &mut length, &mut by_value);
            Self {
                state: pg_sys::ExecInitExpr(expression.cast(), parent),
                context: (*node).ps_ExprContext,
                column: pg::cast::<pg_sys::Var>(expression)
                    .map(|column| column.varattno as usize - 1),
                kind,
                length,
                by_value,
            }
        }
    }

    /// The size of a value that is passed by value.
    pub fn bits(&self) -> Option<usize> {
        self.by_value.then(|| 8 * self.length as usize)
    }

    /// Whether the value's bytes may hold an OID that a restore would change, as an enum's do.
    pub fn is_portable_as_text(&self) -> bool {
        pg::is_defined_by_user(self.kind)
            || [pg_sys::RECORDOID, pg_sys::RECORDARRAYOID].contains(&self.kind)
    }

    /// The value, or None for NULL. It lasts until the node's per-row memory is reset.
    ///
    /// # Safety
    ///
    /// If the expression reads a column, the scan slot holds a row.
    #[inline]
    pub unsafe fn value(&self) -> Option<Datum> {
        let mut is_null = false;
        // SAFETY: this is `ExecEvalExprSwitchContext`. On an error `trap` restores the context.
        unsafe {
            if let Some(column) = self.column {
                let slot = &*(*self.context).ecxt_scantuple;
                return (!*slot.tts_isnull.add(column)).then(|| *slot.tts_values.add(column));
            }
            let evaluate = (*self.state).evalfunc.expect("a compiled expression can be evaluated");
            let value =
                trap(|| self.in_row_memory(|| evaluate(self.state, self.context, &mut is_null)));
            (!is_null).then_some(value)
        }
    }

    /// # Safety
    ///
    /// As for [`Self::value`], and the expression is a boolean.
    pub unsafe fn is_true(&self) -> bool {
        // SAFETY: as the caller promises.
        unsafe { self.value() }.is_some_and(|value| value.value() != 0)
    }

    /// The value, or NaN for NULL.
    ///
    /// # Safety
    ///
    /// As for [`Self::value`], and the expression is a float8.
    #[inline]
    pub unsafe fn score(&self) -> f64 {
        // SAFETY: as the caller promises.
        unsafe { self.value().and_then(|value| f64::from_datum(value, false)) }.unwrap_or(f64::NAN)
    }

    /// Runs `work` in the memory that lasts for one row.
    pub fn in_row_memory<T>(&self, work: impl FnOnce() -> T) -> T {
        // SAFETY: the context lives as long as the node.
        unsafe { pg::in_memory((*self.context).ecxt_per_tuple_memory, work) }
    }

    /// Feeds the value's bytes to a hasher. Values that merely compare equal, such as 1.0 and 1.00,
    /// differ here, because a function can tell them apart.
    ///
    /// # Safety
    ///
    /// As for [`Self::value`].
    pub unsafe fn hash(&self, hasher: &mut SipHasher13, is_portable: bool) {
        // SAFETY: the length and passing convention are those of the value's type.
        unsafe {
            let Some(value) = self.value() else { return hasher.write_u8(0) };
            let is_printed = is_portable && self.is_portable_as_text();
            if let Some(bits) = self.bits().filter(|_| !is_printed) {
                hasher.write_u8(1);
                return match bits {
                    ..=32 => hasher.write_u32((value.value() as u32) << (32 - bits)),
                    _ => hasher.write_u64(value.value() as u64),
                };
            }
            let bytes = self.in_row_memory(|| match self.length {
                _ if is_printed => {
                    let mut output = pg_sys::InvalidOid;
                    pg_sys::getTypeOutputInfo(self.kind, &mut output, &mut false);
                    CStr::from_ptr(pg_sys::OidOutputFunctionCall(output, value)).to_bytes()
                }
                -1 => pg::bytes(value),
                -2 => CStr::from_ptr(value.cast_mut_ptr()).to_bytes(),
                length => std::slice::from_raw_parts(value.cast_mut_ptr(), length as usize),
            });
            hasher.write_u8(1);
            hasher.write_u32(bytes.len() as u32);
            hasher.write(bytes);
        }
    }
}
