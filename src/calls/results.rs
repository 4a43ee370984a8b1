//! Remembers what single calls gave, of any type, by their arguments.
//!
//! An expression's answers are remembered as a whole, with the run that paid for them. These serve
//! any expression that makes the same call: another predicate, a proxy, a feature.

use std::cell::Cell;
use std::hash::Hasher;

use approx_answers::reuse::{Form, Function};
use approx_answers::{Key, Memory};
use pgrx::pg_sys::{self, Oid};
use siphasher::sip128::{Hasher128, SipHasher13};

use super::keys;
use crate::catalog::answers::AnswerTable;
use crate::pg::{self, Arena, Invocation, Timestamp, Value};

/// The first byte of a stored result says what the rest is. This is a stored format.
const NULL: u8 = 0;
const TEXT: u8 = 1;
const FLOATS: u8 = 2;

/// Under these, a value's text gives back the same value.
const TEXT_SETTINGS: [(&str, &str); 4] = [
    ("extra_float_digits", "3"),
    ("DateStyle", "ISO"),
    ("IntervalStyle", "postgres"),
    ("lc_monetary", "C"),
];

/// The current role's remembered results of one function.
pub struct Results {
    table: AnswerTable,
    secret: [u8; 16],
    /// When the first was stored, since the table was last purged.
    storing: Cell<Option<i64>>,
}

impl Results {
    /// `context` is all else that the results depend on, beside the arguments.
    pub fn new(function: Function, memory: Memory, context: &[&[u8]]) -> Self {
        let mut hasher = SipHasher13::new_with_key(&memory.id);
        hasher.write(&function.definition.to_le_bytes());
        for bytes in context {
            hasher.write(&(bytes.len() as u64).to_le_bytes());
            hasher.write(bytes);
        }
        Self {
            table: AnswerTable::new(function, std::iter::once(&memory)),
            secret: hasher.finish128().as_u128().to_le_bytes(),
            storing: Cell::new(None),
        }
    }

    pub fn expires(&self) -> bool {
        self.table.oldest > i64::MIN
    }

    pub fn key(&self, call: Invocation) -> Key {
        let mut hasher = SipHasher13::new_with_key(&self.secret);
        for (value, layout) in call.arguments() {
            keys::hash(value, layout, &mut hasher, Form::Portable);
        }
        Key::new(hasher.finish128().as_u128())
    }

    pub fn recall<'a>(&self, key: Key, arena: Arena<'a>, kind: Oid) -> Option<Value<'a>> {
        decoded(&self.table.recall_result(key)?, arena, kind)
    }

    pub fn store(&self, key: Key, result: Value) {
        if let Some((table, bytes)) = self.table.writer().zip(encoded(result)) {
            let Timestamp(now) = Timestamp::now();
            table.store_result(key, &bytes, now);
            self.storing.update(|first| first.or(Some(now)));
        }
    }

    /// Has new results displace those that serve no more.
    pub fn tidy(&self) {
        self.storing.take().inspect(|&first| self.table.purge(first));
    }
}

/// None if the value would not come back the same.
fn encoded(value: Value) -> Option<Vec<u8>> {
    if value.is_null() {
        return Some(vec![NULL]);
    }
    if let Some(floats) = plain_floats(value) {
        return Some(
            [FLOATS].into_iter().chain(floats.into_iter().flat_map(f32::to_le_bytes)).collect(),
        );
    }
    let printed = pg::with_settings(TEXT_SETTINGS, || value.printed())?.to_bytes();
    let text = pg::to_unicode(printed);
    (*pg::encoded(&pg::from_unicode(&text)) == *printed)
        .then(|| [&[TEXT], text.as_bytes()].concat())
}

/// The members of a `real[]` that is no more than a list of them, as an embedding is.
fn plain_floats(value: Value) -> Option<Vec<f32>> {
    let members = (value.kind() == pg_sys::FLOAT4ARRAYOID).then(|| value.get::<Vec<Value>>())??;
    let floats: Vec<f32> = members.into_iter().map(Value::get).collect::<Option<_>>()?;
    let (layout, rebuilt) = (pg::Layout::of(value.kind()), value.arena().value(floats.clone()));
    (rebuilt.contents(layout) == value.contents(layout)).then_some(floats)
}

fn decoded<'a>(bytes: &[u8], arena: Arena<'a>, kind: Oid) -> Option<Value<'a>> {
    match bytes.split_first()? {
        (&NULL, _) => Some(arena.null(kind)),
        (&FLOATS, floats) if kind == pg_sys::FLOAT4ARRAYOID => {
            Some(arena.value(Vec::from_iter(
                floats.as_chunks().0.iter().copied().map(f32::from_le_bytes),
            )))
        }
        (&TEXT, text) => {
            let text = pg::from_unicode(str::from_utf8(text).ok()?);
            Some(pg::with_settings(TEXT_SETTINGS, || arena.parsed(kind, &text)))
        }
        _ => None,
    }
}
