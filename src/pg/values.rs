//! Text and other values, between the server's forms and Rust's.

use std::borrow::Cow;
use std::ffi::{CStr, c_char};

use pgrx::{FromDatum, pg_sys};

/// The characters in some server text.
pub fn characters(text: &[u8]) -> i32 {
    // SAFETY: it reads no further than the length.
    unsafe { pg_sys::pg_mbstrlen_with_len(text.as_ptr().cast(), text.len() as i32) }
}

/// Server text, ended by a NUL, in the current memory context.
pub fn c_string(text: &[u8]) -> *mut c_char {
    // SAFETY: the bytes are valid for their length.
    unsafe { pg_sys::pnstrdup(text.as_ptr().cast(), text.len()) }
}

/// The bytes of a value of variable length. They last as long as the current memory context.
pub unsafe fn bytes<'a>(value: pg_sys::Datum) -> &'a [u8] {
    // SAFETY: the caller gives such a value. One that is stored plainly needs no copy.
    unsafe {
        let stored: *mut pg_sys::varlena = value.cast_mut_ptr();
        let is_plain = pgrx::varatt_is_4b_u(stored)
            || pgrx::varatt_is_1b(stored) && !pgrx::varatt_is_1b_e(stored);
        pgrx::varlena_to_byte_slice(if is_plain {
            stored
        } else {
            pg_sys::pg_detoast_datum_packed(stored)
        })
    }
}

/// A value of type `float8`.
pub fn float(value: pg_sys::Datum) -> f64 {
    f64::from_bits(value.value() as u64)
}

/// A number as it is, and a date, a time or an interval in days.
#[inline]
pub unsafe fn number(datum: pg_sys::Datum, kind: pg_sys::Oid) -> f64 {
    use pg_sys::*;
    const MICROSECONDS_PER_DAY: f64 = 86_400e6;
    // SAFETY: the datum has this type, which is one of those.
    unsafe {
        let number = match kind {
            INT2OID => i16::from_datum(datum, false).map(f64::from),
            INT4OID | DATEOID => i32::from_datum(datum, false).map(f64::from),
            INT8OID | MONEYOID => i64::from_datum(datum, false).map(|number| number as f64),
            FLOAT4OID => f32::from_datum(datum, false).map(f64::from),
            FLOAT8OID => f64::from_datum(datum, false),
            NUMERICOID => {
                pgrx::direct_function_call::<f64>(numeric_float8_no_overflow, &[Some(datum)])
            }
            TIMETZOID => {
                Some((*datum.cast_mut_ptr::<TimeTzADT>()).time as f64 / MICROSECONDS_PER_DAY)
            }
            INTERVALOID => {
                let interval = datum.cast_mut_ptr::<Interval>().read_unaligned();
                Some(
                    f64::from(interval.month) * 30.0
                        + f64::from(interval.day)
                        + interval.time as f64 / MICROSECONDS_PER_DAY,
                )
            }
            _ => i64::from_datum(datum, false)
                .map(|microseconds| microseconds as f64 / MICROSECONDS_PER_DAY),
        };
        number.unwrap_or(f64::NAN)
    }
}

/// An array of one dimension.
pub unsafe fn array(element: pg_sys::Oid, values: &[Option<pg_sys::Datum>]) -> pg_sys::Datum {
    // SAFETY: the caller's values have the element type, and each is copied.
    unsafe {
        let context = pg_sys::CurrentMemoryContext;
        let state = pg_sys::initArrayResult(element, context, false);
        for value in values {
            let datum = value.unwrap_or(pg_sys::Datum::null());
            pg_sys::accumArrayResult(state, datum, value.is_none(), element, context);
        }
        pg_sys::makeArrayResult(state, context)
    }
}

fn is_utf8() -> bool {
    // SAFETY: it only reads a global.
    unsafe { pg_sys::GetDatabaseEncoding() == pg_sys::pg_enc::PG_UTF8 as i32 }
}

/// Server text as a Rust string. In any encoding but UTF-8 each byte becomes one character, which
/// cannot fail, and which [`encode`] undoes.
pub fn decode(bytes: &[u8]) -> Cow<'_, str> {
    if is_utf8() {
        String::from_utf8_lossy(bytes)
    } else {
        bytes.iter().copied().map(char::from).collect()
    }
}

/// The same for a C string.
pub unsafe fn decode_c(text: *const c_char) -> String {
    // SAFETY: the caller gives a string that ends in a NUL.
    decode(unsafe { CStr::from_ptr(text) }.to_bytes()).into_owned()
}

/// The same for a value of type `text`.
pub unsafe fn decode_text(text: pg_sys::Datum) -> String {
    // SAFETY: the caller gives a text.
    decode(unsafe { bytes(text) }).into_owned()
}

/// A string as server text in the current memory context. Any part of it that is not ASCII came
/// from [`decode`].
pub fn encode(text: &str) -> *mut c_char {
    c_string(&encoded(text))
}

/// The same as bytes.
pub fn encoded(text: &str) -> Cow<'_, [u8]> {
    if is_utf8() {
        text.as_bytes().into()
    } else {
        text.chars().map(|character| character as u8).collect()
    }
}

/// A value of type `json`.
pub fn json(value: &serde_json::Value) -> pg_sys::Datum {
    // SAFETY: `encode` gives a C string, and `json` is stored as text is.
    unsafe { pg_sys::cstring_to_text(encode(&value.to_string())).into() }
}

/// The members of an array that is not toasted. They point into it.
pub unsafe fn elements(
    array: *mut pg_sys::ArrayType,
    length: i16,
    by_value: bool,
    alignment: c_char,
) -> Vec<Option<pg_sys::Datum>> {
    let (mut values, mut nulls, mut count) = (std::ptr::null_mut(), std::ptr::null_mut(), 0);
    // SAFETY: the caller gives the layout of the array's elements, and both results have `count` members.
    unsafe {
        pg_sys::deconstruct_array(
            array,
            (*array).elemtype,
            length.into(),
            by_value,
            alignment,
            &mut values,
            &mut nulls,
            &mut count,
        );
        (0..count as usize).map(|index| (!*nulls.add(index)).then(|| *values.add(index))).collect()
    }
}
