//! The digest of all that decides what a function does.

use std::hash::Hasher;

use pgrx::pg_sys::Oid;
use siphasher::sip::SipHasher13;

use super::as_owner;
use crate::pg::{self, FunctionCode, Spi};

/// The settings that change how a constant is printed. These values are part of the stored format.
const PRINTING: [(&str, &str); 7] = [
    ("TimeZone", "UTC"),
    ("DateStyle", "ISO, MDY"),
    ("IntervalStyle", "postgres"),
    ("extra_float_digits", "1"),
    ("bytea_output", "hex"),
    ("lc_monetary", "C"),
    ("standard_conforming_strings", "on"),
];

/// The two digests can differ only for a body in SQL-standard form, which is stored as a tree.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Definition {
    /// No setting is part of it, nor the function's name, schema or owner.
    pub current: i64,
    /// What version 0.1.0 computes in this connection, for finding what that version stored.
    pub legacy: i64,
}

impl Definition {
    pub fn of(function: Oid) -> Self {
        let Some(code) = pg::function_code(function) else { return Self::default() };
        // A tree holds OIDs, which a restore changes, so its text stands for it.
        let print = |spi: Spi| {
            let current = pg::with_settings(PRINTING, || without_own_name(spi, function, &code));
            current.zip(printed(spi, function))
        };
        let texts = if code.parsed_body.is_empty() { None } else { as_owner(print).flatten() };
        let [current, legacy] = match &texts {
            Some((current, legacy)) => [current, legacy].map(|body| digest(&code, body)),
            None => [digest(&code, &code.parsed_body); 2],
        };
        Self { current, legacy }
    }

    /// The text of a function that is written in SQL.
    pub fn sql_body(function: Oid) -> Option<String> {
        let code = pg::function_code(function)
            .filter(|_| pg::is_written_in(function, pg::Language::Sql))?;
        let text = if code.parsed_body.is_empty() {
            code.source
        } else {
            as_owner(|spi| printed(spi, function))??
        };
        Some(pg::decode(&text).into_owned())
    }

    /// One for a predicate together with its prefilter.
    pub(super) fn with(self, prefilter: Self) -> Self {
        Self {
            current: self.current.rotate_left(1) ^ prefilter.current,
            legacy: self.legacy.rotate_left(1) ^ prefilter.legacy,
        }
    }

    /// Whether a stored digest is of this definition.
    pub fn matches(self, stored: i64) -> bool {
        stored == self.current || stored == self.legacy
    }
}

fn digest(code: &FunctionCode, body: &[u8]) -> i64 {
    let mut hasher = SipHasher13::new();
    hasher.write(&[code.is_strict.into(), code.is_security_definer.into()]);
    for text in [&code.source, &code.library, &code.settings, body] {
        hasher.write(text);
        hasher.write_u8(0);
    }
    hasher.finish() as i64
}

/// The body as `pg_dump` would write it.
fn printed(spi: Spi, function: Oid) -> Option<Vec<u8>> {
    let [text] = spi.read("SELECT pg_get_function_sqlbody($1)", &[spi.value(function)])[0];
    text.get().map(<[u8]>::to_vec)
}

/// That text names the function where it calls itself, and before each named parameter of a query
/// that has a FROM clause. Any other body keeps its text, and so its digest.
fn without_own_name(spi: Spi, function: Oid, code: &FunctionCode) -> Option<Vec<u8>> {
    let tree = pg::decode(&code.parsed_body);
    let has_parameter = code.has_argument_names && tree.contains("{PARAM :paramkind 0 ");
    let mut text = if has_parameter && tree.contains(":rtable (") {
        pg::body_with_numbered_parameters(function)?
    } else {
        pg::decode(&printed(spi, function)?).into_owned()
    };
    if tree.contains(&format!(":funcid {} ", function.to_u32())) {
        text = text.replace(&format!("{}(", pg::qualified_function_name(function)?), "$0(");
    }
    Some(spi.value(text.as_str()).get::<&[u8]>()?.to_vec())
}
