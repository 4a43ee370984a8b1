//! Answers that are already paid for: by an earlier scan, by a statement that failed, or by any
//! statement if the predicate is remembered.

pub mod kept;
mod key;
mod log;
mod template;

use std::cell::RefCell;
use std::ffi::CStr;
use std::hash::Hasher;
use std::rc::Rc;

use pgrx::pg_sys::{self, Oid};
use siphasher::sip128::{Hasher128, SipHasher13};

use super::statement::Statement;
use crate::catalog::answers::AnswerTable;
use crate::catalog::{Memory, Registration};
use crate::pg;
use crate::rows::expression::Expression;
use crate::rows::features::Source;
pub use key::{Key, Keys, duplicates, mix};
pub use log::{Found, Log};
pub use template::Template;

/// The settings that built-in conversions to and from text depend on.
const SETTINGS: [&CStr; 9] = [
    c"TimeZone",
    c"DateStyle",
    c"IntervalStyle",
    c"extra_float_digits",
    c"bytea_output",
    c"lc_monetary",
    c"lc_numeric",
    c"lc_time",
    c"default_text_search_config",
];

/// Two predicates with one identity give the same answer for the same key.
#[derive(Clone, PartialEq)]
pub struct Identity {
    digest: u128,
    role: Oid,
    /// Each with its definition.
    functions: Vec<(Oid, i64)>,
}

impl Identity {
    fn is_outdated_by(&self, newer: &Self) -> bool {
        let is_replaced =
            |own: &(Oid, i64)| newer.functions.iter().any(|new| new.0 == own.0 && new.1 != own.1);
        self.functions.iter().any(is_replaced)
    }
}

/// How a filter finds and records its answers.
pub struct Answers {
    pub keys: Keys,
    pub log: Rc<RefCell<Log>>,
    pub shelf: Option<AnswerTable>,
}

/// The memories of a predicate's functions, if it has functions and every one is remembered.
pub fn memories(template: &Template, registrations: &[(Oid, Registration)]) -> Option<Vec<Memory>> {
    let memory =
        |own: &(u32, i64)| registrations.iter().find(|entry| entry.0.to_u32() == own.0)?.1.memory;
    template.functions.iter().map(memory).collect::<Option<Vec<_>>>().filter(|all| !all.is_empty())
}

impl Answers {
    /// Answers that serve no other filter and no other statement.
    pub fn private(inputs: &[Expression], log: Rc<RefCell<Log>>) -> Self {
        Self { keys: Keys::local(inputs), log, shelf: None }
    }

    /// Answers that serve every predicate with this template and these fixed values.
    pub fn shared(
        template: &Template,
        [inputs, fixed]: [&[Expression]; 2],
        memories: Option<&[Memory]>,
        statement: &Statement,
    ) -> Self {
        // SAFETY: it only reads a setting.
        let prints_exactly = unsafe { pg_sys::extra_float_digits } > 0;
        let prints = inputs.iter().chain(fixed).any(Expression::is_portable_as_text);
        let memories = memories.filter(|_| prints_exactly || !prints);
        let mut hasher = SipHasher13::new();
        let mut write = |bytes: &[u8]| {
            hasher.write(&(bytes.len() as u64).to_le_bytes());
            hasher.write(bytes);
        };
        let is_early = memories.is_some_and(|all| all.iter().all(Memory::is_early));
        write(if is_early { &template.early_shape } else { &template.shape }.as_bytes());
        template.functions.iter().for_each(|function| write(&function.1.to_le_bytes()));
        memories.into_iter().flatten().for_each(|memory| write(&memory.id));
        // Whether an answer is free must not tell the caller a value that it cannot read.
        for hidden in template.sources.iter().flatten().filter(|source| !source.is_readable()) {
            write(Source::name(*hidden).as_bytes());
        }
        if template.reads_settings || prints && memories.is_some() {
            for name in SETTINGS {
                // SAFETY: each setting exists, and its value is a C string.
                let value =
                    unsafe { CStr::from_ptr(pg_sys::GetConfigOption(name.as_ptr(), false, false)) };
                write(value.to_bytes());
            }
        }
        // SAFETY: a fixed value reads no column.
        fixed.iter().for_each(|value| unsafe { value.hash(&mut hasher, memories.is_some()) });
        let digest = hasher.finish128().as_u128();

        let functions =
            template.functions.iter().map(|&(function, definition)| (function.into(), definition));
        let log =
            statement.log(Identity { digest, role: pg::role(), functions: functions.collect() });
        let Some(memories) = memories else { return Self::private(inputs, log) };
        let oldest = memories.iter().fold(i64::MIN, |oldest, memory| oldest.max(memory.oldest));
        let shelf = AnswerTable {
            memory: Memory { oldest, ..memories[0] },
            definition: template.functions[0].1,
        };
        Self { keys: Keys::Portable(digest.to_le_bytes()), log, shelf: Some(shelf) }
    }

    pub fn find(&self, key: Key) -> Option<Found> {
        self.log.borrow_mut().find(key, self.shelf.map_or(i64::MIN, |shelf| shelf.memory.oldest))
    }
}
