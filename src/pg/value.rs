//! [`Value`], a datum that knows its type, and the arguments of a SQL function.

use std::ffi::CStr;

use pgrx::IntoDatum;
use pgrx::pg_sys::{self, Datum, FunctionCallInfo, Oid};

use super::{Arena, raw};
use crate::error::trap;

/// A value of some SQL type, or NULL, that lasts for `'a`. Reading it as another type panics.
#[derive(Clone, Copy)]
pub struct Value<'a> {
    kind: Oid,
    datum: Option<Datum>,
    arena: Arena<'a>,
}

/// A Rust type that the values of some SQL types can be read as.
pub trait FromValue<'a>: Sized {
    fn accepts(kind: Oid) -> bool;

    /// # Safety
    ///
    /// The datum has the type `kind`, which is accepted, and lasts for `'a`.
    unsafe fn read(arena: Arena<'a>, kind: Oid, datum: Datum) -> Self;
}

/// A Rust type that stands for one SQL type.
///
/// # Safety
///
/// `datum` gives a value of that type, in the current memory context.
pub unsafe trait ToValue {
    fn kind() -> Oid;
    fn datum(self) -> Option<Datum>;
}

impl<'a> Value<'a> {
    /// # Safety
    ///
    /// The datum has this type, and lasts for `'a`.
    #[inline]
    pub unsafe fn new(arena: Arena<'a>, kind: Oid, datum: Option<Datum>) -> Self {
        Self { kind, datum, arena }
    }

    #[inline]
    pub fn kind(self) -> Oid {
        self.kind
    }

    #[inline]
    pub fn datum(self) -> Option<Datum> {
        self.datum
    }

    #[inline]
    pub fn arena(self) -> Arena<'a> {
        self.arena
    }

    #[inline]
    pub fn is_null(self) -> bool {
        self.datum.is_none()
    }

    /// None for NULL.
    #[inline]
    pub fn get<T: FromValue<'a>>(self) -> Option<T> {
        let datum = self.datum?;
        let kind = if T::accepts(self.kind) { self.kind } else { self.base_for(T::accepts) };
        // SAFETY: the type is accepted, and a domain's values are those of its base type.
        Some(unsafe { T::read(self.arena, kind, datum) })
    }

    #[cold]
    fn base_for(self, accepts: fn(Oid) -> bool) -> Oid {
        // SAFETY: it only reads the catalogs.
        let base = unsafe { pg_sys::getBaseType(self.kind) };
        assert!(accepts(base), "a value of type {base:?} was read as another");
        base
    }

    /// A number as it is, and an interval in days. None for NULL.
    pub fn number(self) -> Option<f64> {
        use pg_sys::*;
        let datum = self.datum?;
        let kind = self.base_for(|kind| {
            [INT2OID, INT4OID, INT8OID, FLOAT4OID, FLOAT8OID, NUMERICOID, INTERVALOID]
                .contains(&kind)
        });
        // SAFETY: the datum has one of the types that it takes.
        Some(unsafe { super::number(datum, kind) })
    }

    /// The bytes of the value in the form that it has, which may be compressed or out of line.
    pub fn stored_size(self) -> usize {
        let (length, by_value) = super::type_layout(self.kind);
        // SAFETY: the datum has that layout.
        self.datum.map_or(0, |datum| unsafe { raw::datumGetSize(datum, by_value, length.into()) })
    }

    /// A copy of those bytes in other memory.
    pub fn copy_as_stored<'b>(self, arena: Arena<'b>) -> Value<'b> {
        let (length, by_value) = super::type_layout(self.kind);
        // SAFETY: the datum has that layout, and the closure owns nothing.
        let copy = |datum| unsafe { trap(|| raw::datumCopy(datum, by_value, length.into())) };
        Value { kind: self.kind, datum: arena.run(|| self.datum.map(copy)), arena }
    }

    /// The text that the type's output function gives. None for NULL.
    pub fn printed(self) -> Option<&'a CStr> {
        let (datum, mut output) = (self.datum?, pg_sys::InvalidOid);
        // SAFETY: the function is the type's own, and its result is made in the arena.
        self.arena.run(|| unsafe {
            pg_sys::getTypeOutputInfo(self.kind, &mut output, &mut false);
            Some(CStr::from_ptr(pg_sys::OidOutputFunctionCall(output, datum)))
        })
    }
}

impl<'a> Arena<'a> {
    pub fn value<T: ToValue>(self, value: T) -> Value<'a> {
        Value { kind: T::kind(), datum: self.run(|| value.datum()), arena: self }
    }

    /// What a type's input function makes of a text, which is an error if it is not such a value.
    pub fn parsed(self, kind: Oid, text: &str) -> Value<'a> {
        let (mut input, mut parameter) = (pg_sys::InvalidOid, pg_sys::InvalidOid);
        // SAFETY: the function is the type's own, its result is made in the arena, and the closure owns nothing.
        let datum = self.run(|| unsafe {
            let text = super::encode(text);
            pg_sys::getTypeInputInfo(kind, &mut input, &mut parameter);
            crate::error::trap(|| super::raw::OidInputFunctionCall(input, text, parameter, -1))
        });
        Value { kind, datum: Some(datum), arena: self }
    }

    pub fn null(self, kind: Oid) -> Value<'a> {
        Value { kind, datum: None, arena: self }
    }
}

/// A `timestamptz`, in microseconds since 2000.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Timestamp(pub i64);

impl Timestamp {
    pub fn now() -> Self {
        // SAFETY: it only reads the clock.
        Self(unsafe { pg_sys::GetCurrentTimestamp() })
    }
}

/// Types that are passed by value. The first SQL type is the one that is written.
macro_rules! words {
    ($($rust:ty: [$first:ident $(, $other:ident)*], $read:expr, $write:expr;)*) => {$(
        impl FromValue<'_> for $rust {
            #[inline]
            fn accepts(kind: Oid) -> bool {
                kind == pg_sys::$first $(|| kind == pg_sys::$other)*
            }

            #[inline]
            unsafe fn read(_: Arena, _: Oid, datum: Datum) -> Self {
                let read: fn(usize) -> Self = $read;
                read(datum.value())
            }
        }

        // SAFETY: every word is a valid datum of a type that is passed by value.
        unsafe impl ToValue for $rust {
            fn kind() -> Oid {
                pg_sys::$first
            }

            fn datum(self) -> Option<Datum> {
                let write: fn(Self) -> Datum = $write;
                Some(write(self))
            }
        }
    )*};
}

words! {
    bool: [BOOLOID], |word| word != 0, Datum::from;
    i16: [INT2OID], |word| word as i16, Datum::from;
    i32: [INT4OID], |word| word as i32, Datum::from;
    i64: [INT8OID], |word| word as i64, Datum::from;
    f32: [FLOAT4OID], |word| f32::from_bits(word as u32), |own| Datum::from(own.to_bits() as i32);
    f64: [FLOAT8OID], |word| f64::from_bits(word as u64), |own| Datum::from(own.to_bits());
    Timestamp: [TIMESTAMPTZOID], |word| Timestamp(word as i64), |own| Datum::from(own.0);
    Oid: [OIDOID, REGCLASSOID, REGPROCEDUREOID, REGROLEOID, REGTYPEOID],
        |word| Oid::from(word as u32), Datum::from;
}

/// The bytes of a `bytea`, or of text in the server's encoding.
impl<'a> FromValue<'a> for &'a [u8] {
    fn accepts(kind: Oid) -> bool {
        use pg_sys::*;
        [BYTEAOID, TEXTOID, VARCHAROID, JSONOID, NAMEOID, PG_NODE_TREEOID].contains(&kind)
    }

    unsafe fn read(arena: Arena<'a>, kind: Oid, datum: Datum) -> Self {
        // SAFETY: a name ends in a NUL. The others have variable length, and unpack into the arena.
        arena.run(|| unsafe {
            match kind {
                pg_sys::NAMEOID => CStr::from_ptr(datum.cast_mut_ptr()).to_bytes(),
                _ => super::bytes(datum),
            }
        })
    }
}

/// Text, as [`super::decode`] gives it.
impl<'a> FromValue<'a> for String {
    fn accepts(kind: Oid) -> bool {
        kind != pg_sys::BYTEAOID && <&[u8]>::accepts(kind)
    }

    unsafe fn read(arena: Arena<'a>, kind: Oid, datum: Datum) -> Self {
        // SAFETY: bytes accept every type that this does.
        super::decode(unsafe { FromValue::read(arena, kind, datum) }).into_owned()
    }
}

impl FromValue<'_> for pgrx::Uuid {
    fn accepts(kind: Oid) -> bool {
        kind == pg_sys::UUIDOID
    }

    unsafe fn read(_: Arena, _: Oid, datum: Datum) -> Self {
        // SAFETY: a uuid points to 16 bytes.
        Self::from_bytes(unsafe { *datum.cast_mut_ptr() })
    }
}

/// The members of an array of any dimensions.
impl<'a> FromValue<'a> for Vec<Value<'a>> {
    fn accepts(kind: Oid) -> bool {
        // SAFETY: it only reads the catalogs.
        unsafe { pg_sys::get_element_type(kind) != pg_sys::InvalidOid }
    }

    unsafe fn read(arena: Arena<'a>, _: Oid, datum: Datum) -> Self {
        let (mut length, mut by_value, mut alignment) = (0, false, 0);
        // SAFETY: the datum is an array, which names the type of its members. They point into it.
        arena.run(|| unsafe {
            let array: *mut pg_sys::ArrayType =
                pg_sys::pg_detoast_datum(datum.cast_mut_ptr()).cast();
            let kind = (*array).elemtype;
            pg_sys::get_typlenbyvalalign(kind, &mut length, &mut by_value, &mut alignment);
            let members = super::elements(array, length, by_value, alignment);
            members.into_iter().map(|datum| Value { kind, datum, arena }).collect()
        })
    }
}

// SAFETY: `encode` gives server text that ends in a NUL.
unsafe impl ToValue for &str {
    fn kind() -> Oid {
        pg_sys::TEXTOID
    }

    fn datum(self) -> Option<Datum> {
        // SAFETY: as above.
        Some(unsafe { pg_sys::cstring_to_text(super::encode(self)) }.into())
    }
}

macro_rules! through_pgrx {
    ($($rust:ty),*) => {$(
        // SAFETY: pgrx makes a datum of the type that it names.
        unsafe impl ToValue for $rust {
            fn kind() -> Oid {
                <$rust>::type_oid()
            }

            fn datum(self) -> Option<Datum> {
                self.into_datum()
            }
        }
    )*};
}

through_pgrx!(&[u8], pgrx::Uuid);

// SAFETY: NULL has every type.
unsafe impl<T: ToValue> ToValue for Option<T> {
    fn kind() -> Oid {
        T::kind()
    }

    fn datum(self) -> Option<Datum> {
        self?.datum()
    }
}

// SAFETY: the array is made of members of that type.
unsafe impl<T: ToValue> ToValue for Vec<T> {
    fn kind() -> Oid {
        // SAFETY: it only reads the catalogs.
        unsafe { pg_sys::get_array_type(T::kind()) }
    }

    fn datum(self) -> Option<Datum> {
        let members = Vec::from_iter(self.into_iter().map(T::datum));
        // SAFETY: as above.
        Some(unsafe { super::array(T::kind(), &members) })
    }
}

/// A call of one of this library's SQL functions.
#[derive(Clone, Copy)]
pub struct Arguments<'a> {
    call: FunctionCallInfo,
    arena: Arena<'a>,
}

impl<'a> Arguments<'a> {
    /// Runs the body of a SQL function, and gives its result to PostgreSQL.
    ///
    /// # Safety
    ///
    /// PostgreSQL is making this call.
    pub unsafe fn serve(
        call: FunctionCallInfo,
        body: impl for<'c> FnOnce(Arguments<'c>) -> Value<'c>,
    ) -> Datum {
        // SAFETY: the caller's memory outlasts the call, and the result is checked to have the type
        // that the function was declared with.
        unsafe {
            // The function may be dropped while it runs.
            let declared = pg_sys::get_func_rettype((*(*call).flinfo).fn_oid);
            let result = body(Arguments { call, arena: Arena::current() });
            let is_polymorphic = declared == pg_sys::ANYELEMENTOID;
            assert!(result.kind == declared || is_polymorphic, "a result has another type");
            (*call).isnull = result.is_null();
            result.datum.unwrap_or(Datum::null())
        }
    }

    pub fn arena(self) -> Arena<'a> {
        self.arena
    }

    pub fn as_ptr(self) -> FunctionCallInfo {
        self.call
    }

    /// The first arguments, with their declared types.
    pub fn values<const N: usize>(self) -> [Value<'a>; N] {
        let (mut kinds, mut count) = (std::ptr::null_mut(), 0);
        // SAFETY: the call has an argument of each declared type, which outlasts it.
        self.arena.run(|| unsafe {
            pg_sys::get_func_signature((*(*self.call).flinfo).fn_oid, &mut kinds, &mut count);
            assert!(N <= count as usize, "the function was declared with fewer arguments");
            let datums = super::arguments::<N>(self.call);
            std::array::from_fn(|at| Value::new(self.arena, *kinds.add(at), datums[at]))
        })
    }

    /// The result of a function that returns nothing.
    pub fn void(self) -> Value<'a> {
        Value { kind: pg_sys::VOIDOID, datum: Some(Datum::null()), arena: self.arena }
    }

    /// A result of type `json`.
    pub fn json(self, value: &serde_json::Value) -> Value<'a> {
        let datum = self.arena.run(|| super::json(value));
        Value { kind: pg_sys::JSONOID, datum: Some(datum), arena: self.arena }
    }
}
