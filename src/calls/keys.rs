//! Makes a row's key from the values of an expression's inputs.

use std::hash::Hasher;

use approx_answers::Key;
use approx_answers::reuse::Form;
use pgrx::pg_sys::{self, Datum, Oid};
use siphasher::sip128::{Hasher128, SipHasher13};

use crate::pg::{self, Expression, Invocation, Layout, Slot, Value};

thread_local! {
    static SECRET: [u8; 16] = pg::random_bytes();
}

/// How keys are made.
#[derive(Clone, Copy)]
pub enum Keys {
    /// The inputs themselves, which are short enough.
    Packed,
    /// A digest under a secret, so that nobody can find two inputs that are taken for equal.
    Hashed([u8; 16], Form),
}

impl Keys {
    /// Keys that mean nothing outside this connection.
    pub fn local(inputs: &[Expression]) -> Self {
        let bits: Option<usize> = inputs.iter().map(|input| Some(input.layout().bits()? + 1)).sum();
        if bits.is_some_and(|bits| bits <= Key::BITS) {
            Self::Packed
        } else {
            Self::Hashed(SECRET.with(|secret| *secret), Form::Local)
        }
    }

    #[inline(always)]
    pub fn of(&self, inputs: &[Expression], row: &Slot) -> Key {
        match self {
            Self::Packed => Key::new(inputs.iter().fold(0, |packed, input| {
                let value = input.value(row).datum();
                let (packed, word) =
                    (packed << 1 | u128::from(value.is_some()), value.map_or(0, Datum::value));
                match input.layout().bits() {
                    Some(8) => packed << 8 | u128::from(word as u8),
                    Some(16) => packed << 16 | u128::from(word as u16),
                    Some(32) => packed << 32 | u128::from(word as u32),
                    _ => packed << 64 | word as u128,
                }
            })),
            Self::Hashed(secret, form) => digest(inputs, row, secret, *form),
        }
    }
}

fn digest(inputs: &[Expression], row: &Slot, secret: &[u8; 16], form: Form) -> Key {
    let mut hasher = SipHasher13::new_with_key(secret);
    for input in inputs {
        hash(input.value(row), input.layout(), &mut hasher, form);
    }
    Key::new(hasher.finish128().as_u128())
}

/// The key of a call, which means nothing outside this connection.
pub fn of_call(function: Oid, collation: Oid, call: Invocation) -> Key {
    let mut hasher = SECRET.with(SipHasher13::new_with_key);
    [function, collation, call.result().kind()]
        .iter()
        .for_each(|own| hasher.write_u32(own.to_u32()));
    for (value, layout) in call.arguments() {
        hasher.write_u32(layout.kind().to_u32());
        hash(value, layout, &mut hasher, Form::Local);
    }
    Key::new(hasher.finish128().as_u128())
}

/// Whether a value's bytes may hold an OID that a restore would change, as an enum's do.
pub fn is_portable_as_text(layout: Layout) -> bool {
    pg::is_defined_by_user(layout.kind())
        || [pg_sys::RECORDOID, pg_sys::RECORDARRAYOID].contains(&layout.kind())
}

/// Feeds a value's bytes to a hasher. Values that merely compare equal, such as 1.0 and 1.00,
/// differ here, because a function can tell them apart. The forms that are not local are stored formats.
#[inline(always)]
pub fn hash(value: Value, layout: Layout, hasher: &mut SipHasher13, form: Form) {
    let Some(datum) = value.datum() else { return hasher.write_u8(0) };
    hasher.write_u8(1);
    let bytes = match layout.bits() {
        _ if form != Form::Local && is_portable_as_text(layout) => {
            if form == Form::Portable {
                value.fields(&mut |name, kind| {
                    hasher.write(format!("{name}\0{}\0", pg::qualified_type_name(kind)).as_bytes())
                });
            }
            value.printed().map(|text| text.to_bytes())
        }
        Some(bits @ ..=32) => return hasher.write_u32((datum.value() as u32) << (32 - bits)),
        Some(_) => return hasher.write_u64(datum.value() as u64),
        None => value.contents(layout),
    };
    let bytes = bytes.unwrap_or_default();
    hasher.write_u32(bytes.len() as u32);
    hasher.write(bytes);
}
