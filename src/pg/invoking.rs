//! Calling a user's function on values, and the arrays that a batch function takes and gives.

use pgrx::pg_sys::{self, Datum, Oid};

use super::{Arena, BaseType, Value, raw};
use crate::error::trap;

/// An array of one dimension, made a member at a time.
pub struct ArrayBuilder<'a> {
    arena: Arena<'a>,
    element: BaseType,
    state: *mut pg_sys::ArrayBuildState,
}

impl<'a> ArrayBuilder<'a> {
    /// `element` is a type that has an array type.
    pub fn new(arena: Arena<'a>, element: Oid) -> Self {
        // SAFETY: the state is made in the arena, and an unknown type is an error.
        let state = unsafe { pg_sys::initArrayResult(element, arena.context(), false) };
        Self { arena, element: BaseType::of(element), state }
    }

    /// Copies a value that has the members' type, or is passed as that is.
    pub fn push(&mut self, value: Value) {
        let (element, datum) = (self.element.own(), value.datum().unwrap_or(Datum::null()));
        assert!(value.is_passed_as(element));
        // SAFETY: the value has that type, and is copied into the arena.
        unsafe {
            pg_sys::accumArrayResult(
                self.state,
                datum,
                value.is_null(),
                element,
                self.arena.context(),
            )
        };
    }

    pub fn finish(self) -> Value<'a> {
        let kind = super::array_type(self.element.own()).expect("the type has an array type");
        // SAFETY: the array has members of that type, and is made in the arena.
        unsafe {
            Value::new(
                self.arena,
                kind,
                Some(pg_sys::makeArrayResult(self.state, self.arena.context())),
            )
        }
    }
}

impl Value<'_> {
    /// Whether the datum is also a value of this type.
    pub fn is_passed_as(self, kind: Oid) -> bool {
        // SAFETY: it only reads the catalogs.
        self.kind() == kind || unsafe { pg_sys::IsBinaryCoercible(self.kind(), kind) }
    }

    /// An array's number of dimensions. NULL has none.
    pub fn dimensions(self) -> i32 {
        assert!(BaseType::of(self.kind()).element() != pg_sys::InvalidOid);
        self.datum().map_or(0, |array| {
            // SAFETY: the value is an array, and is unpacked in its arena if need be.
            self.arena().run(|| unsafe {
                (*pg_sys::pg_detoast_datum(array.cast_mut_ptr()).cast::<pg_sys::ArrayType>()).ndim
            })
        })
    }
}

impl<'a> Arena<'a> {
    /// Calls a function on values of exactly its declared types, as a query would, with the
    /// caller's rights.
    pub fn invoke(self, function: Oid, arguments: &[Value<'a>], collation: Oid) -> Value<'a> {
        let (kinds, result) = super::function_types(function);
        assert!(kinds.iter().copied().eq(arguments.iter().map(|own| own.kind())));
        assert!(!kinds.iter().chain([&result]).any(|&kind| super::is_pseudo_type(kind)));
        let arguments = self.list(arguments.iter().map(|own| own.constant()));
        let form = pg_sys::CoercionForm::COERCE_EXPLICIT_CALL;
        // SAFETY: the call has the function's own types, and the closure owns nothing. The result
        // is a constant in the arena.
        let constant = self.run(|| unsafe {
            let call =
                pg_sys::makeFuncExpr(function, result, arguments, collation, collation, form);
            let value = trap(|| raw::evaluate_expr(call.cast(), result, -1, pg_sys::InvalidOid));
            self.at(value.cast::<pg_sys::Const>())
        });
        constant.value()
    }
}
