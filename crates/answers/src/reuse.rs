//! When an answer that was paid for once may be used again.
//!
//! **The contract.** An answer is used again only where paying would give the same answer, and
//! where getting it free tells the caller nothing that it could not read. Three things see to that,
//! and all three are decided here.
//!
//! 1. Its [`Reach`] says how far it may travel: to other rows, scans, statements or connections.
//! 2. Its [`Identity`] holds all that it depends on which is the same for every row.
//! 3. Its row's [`crate::Key`] holds the rest: the values of the expression's inputs.
//!
//! The caller only reports facts: a [`Description`] from the planner, and the [`Circumstances`] of
//! an execution. What is not known to be in the identity or the key must shorten the reach.

use std::ffi::CStr;
use std::hash::Hasher;

use serde::{Deserialize, Serialize};
use siphasher::sip128::{Hasher128, SipHasher13};

/// The settings that built-in conversions to and from text depend on.
pub const CONVERSION_SETTINGS: [&CStr; 9] = [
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

/// Whether a built-in function with this name reads the clock or the session, though it is given a
/// column.
pub fn reads_session(name: &str) -> bool {
    ["age", "current_setting", "has_", "pg_"].iter().any(|start| name.starts_with(start))
}

/// How far an answer may travel. Each includes those before it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Reach {
    /// It serves only the row that it was paid for.
    Row,
    /// It serves rows with equal inputs, until the node is scanned again.
    Scan,
    /// It serves that node until its statement ends.
    Node,
    /// It serves every expression with its identity in the statement, and in a retry if that fails.
    Retry,
    /// It is stored, and serves its role on any connection.
    Stored,
}

/// What the planner can see of an expression.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Description {
    /// It draws a value of its own for each row, as `random()` does.
    pub draws_values: bool,
    /// It has a subquery, which may read parameters that are not among the inputs.
    pub has_subquery: bool,
    /// It reads the clock or the session, other than to compute an input.
    pub reads_session: bool,
    /// It converts values in ways that [`CONVERSION_SETTINGS`] can change.
    pub reads_settings: bool,
    /// It reads a subquery's column, of which it is not known who may read it.
    pub reads_unnamed_column: bool,
    /// The expression with its values taken out. Nothing in it changes with a restore or with the
    /// server's version, but for rare kinds of expression.
    pub shape: String,
    /// The shape under which a memory from before version 0.1.0 has its answers.
    pub early_shape: String,
    /// The functions that are not built in, each with a digest of its definition.
    pub functions: Vec<(u32, i64)>,
}

/// A function's registration by `approx.remember`.
#[derive(Clone, Copy, Debug)]
pub struct Memory {
    /// Secret, and new after each `approx.forget`.
    pub id: [u8; 16],
    /// Answers from before this time have expired.
    pub oldest: i64,
}

impl Memory {
    /// Whether it was made before version 0.1.0, whose ids are UUIDs of version 8.
    fn is_early(&self) -> bool {
        self.id[6] >> 4 != 8
    }
}

/// What is known of an execution.
#[derive(Clone, Debug, Default)]
pub struct Circumstances {
    pub role: u32,
    /// The expression is in a view that reads tables with rights that the caller lacks.
    pub borrows_rights: bool,
    /// For each of the description's functions.
    pub memories: Vec<Option<Memory>>,
    /// Some value is of a type whose bytes may hold an OID, and so is stored by its text.
    pub prints_values: bool,
    /// The settings make floats print with all their digits.
    pub prints_exactly: bool,
}

impl Circumstances {
    /// Whether the expression has functions, and every one is remembered.
    fn is_remembered(&self) -> bool {
        !self.memories.is_empty() && self.memories.iter().all(Option::is_some)
    }

    /// The memory that stored answers are filed under, with the latest expiry of all the memories.
    pub fn filing(&self) -> Option<Memory> {
        let all = self.memories.iter().flatten().copied();
        all.reduce(|first, other| Memory { oldest: first.oldest.max(other.oldest), ..first })
    }
}

pub fn reach(expression: &Description, now: &Circumstances) -> Reach {
    if expression.draws_values {
        Reach::Row
    } else if expression.has_subquery {
        Reach::Scan
    } else if expression.reads_session || now.borrows_rights && expression.reads_unnamed_column {
        Reach::Node
    } else if now.is_remembered() && (now.prints_exactly || !now.prints_values) {
        Reach::Stored
    } else {
        Reach::Retry
    }
}

/// The parts of an identity that take work to find, and so are asked for only if they are needed.
pub trait Environment {
    /// A name for each column that the expression reads and the caller could not.
    fn hidden_columns(&self) -> Vec<String>;

    fn setting(&self, name: &CStr) -> Vec<u8>;

    /// Feeds the hasher the values that are the same for every row, in a form that outlives a dump
    /// and a restore if that is asked.
    fn hash_fixed_values(&self, hasher: &mut SipHasher13, is_portable: bool);
}

/// Two expressions with one identity give the same answer for the same key.
#[derive(Clone, Debug, PartialEq)]
pub struct Identity {
    digest: u128,
    pub(crate) role: u32,
    /// Each with its definition.
    pub(crate) functions: Vec<(u32, i64)>,
}

impl Identity {
    /// For an expression whose answers reach to a retry at least. Stored answers are found by this
    /// digest, so what goes into it for them, and in what order, is a stored format.
    pub fn new(expression: &Description, now: &Circumstances, found: &dyn Environment) -> Self {
        let is_stored = reach(expression, now) == Reach::Stored;
        let memories = || now.memories.iter().flatten().filter(|_| is_stored);
        let mut hasher = SipHasher13::new();
        let mut write = |bytes: &[u8]| {
            hasher.write(&(bytes.len() as u64).to_le_bytes());
            hasher.write(bytes);
        };
        let is_early = is_stored && memories().all(Memory::is_early);
        write(if is_early { &expression.early_shape } else { &expression.shape }.as_bytes());
        expression.functions.iter().for_each(|function| write(&function.1.to_le_bytes()));
        memories().for_each(|memory| write(&memory.id));
        // Whether an answer is free must not tell the caller a value that it cannot read.
        found.hidden_columns().iter().for_each(|name| write(name.as_bytes()));
        if expression.reads_settings || now.prints_values && is_stored {
            CONVERSION_SETTINGS.iter().for_each(|name| write(&found.setting(name)));
        }
        found.hash_fixed_values(&mut hasher, is_stored);
        let functions = expression.functions.clone();
        Self { digest: hasher.finish128().as_u128(), role: now.role, functions }
    }

    /// What the keys of stored answers are made with.
    pub fn secret(&self) -> [u8; 16] {
        self.digest.to_le_bytes()
    }

    pub(crate) fn is_outdated_by(&self, newer: &Self) -> bool {
        let is_replaced =
            |own: &(u32, i64)| newer.functions.iter().any(|new| new.0 == own.0 && new.1 != own.1);
        self.functions.iter().any(is_replaced)
    }
}
