//! When an answer that was paid for once may be used again.
//!
//! **The contract.** An answer is used again only where paying would give the same answer, and
//! where getting it free tells the caller nothing that it could not read. Four things see to that,
//! and all four are decided here.
//!
//! 1. Its [`Reach`] says how far it may travel: to other rows, scans, statements or connections.
//! 2. Its [`Identity`] holds all that it depends on which is the same for every row.
//! 3. Its row's [`crate::Key`] holds the rest: the values of the expression's inputs.
//! 4. A function can read more than its arguments. `approx.remember` and `IMMUTABLE` are its owner's
//!    word that it does not, and only then is it [vouched for](is_vouched). Any other answer is
//!    stamped, and is dropped once a setting or this connection's writes could have changed it.
//!
//! The caller only reports facts: a [`Description`] from the planner, and the [`Circumstances`] of
//! an execution. What is not known to be in the identity or the key must shorten the reach.

use std::ffi::{CStr, CString};
use std::hash::Hasher;

use serde::{Deserialize, Serialize};
use siphasher::sip128::{Hasher128, SipHasher13};

use crate::session::CONVERSION_SETTINGS;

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
    /// It calls a volatile built-in function, whose result is in no key.
    pub calls_volatile: bool,
    /// The settings that its SQL functions read by name.
    pub named_settings: Vec<String>,
    /// It converts values in ways that [`CONVERSION_SETTINGS`] can change.
    pub reads_settings: bool,
    /// It reads a subquery's column, of which it is not known who may read it.
    pub reads_unnamed_column: bool,
    /// The expression with its values taken out. Nothing in it changes with a restore or with the
    /// server's version, but for rare kinds of expression.
    pub shape: String,
    /// The shape under which a memory from before version 0.1.0 has its answers.
    pub early_shape: String,
    /// One for each call of a function that is not built in.
    pub functions: Vec<Function>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Function {
    pub oid: u32,
    /// A digest of what it does, and the digest that version 0.1.0 would make.
    pub definition: i64,
    pub legacy_definition: i64,
    pub is_immutable: bool,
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
    /// For each call of a model: the function, and the options that its answers depend on.
    pub models: Vec<Vec<u8>>,
    /// Some value is of a type whose bytes may hold an OID, and so is stored by its text.
    pub prints_values: bool,
    /// Some value is or holds a row, and some row is of no named type.
    pub has_rows: bool,
    pub has_anonymous_rows: bool,
    /// The settings make floats print with all their digits.
    pub prints_exactly: bool,
}

impl Circumstances {
    /// Whether the expression has functions, and every one is remembered.
    fn is_remembered(&self) -> bool {
        !self.memories.is_empty() && self.memories.iter().all(Option::is_some)
    }
}

pub fn reach(expression: &Description, now: &Circumstances) -> Reach {
    if expression.draws_values {
        Reach::Row
    } else if expression.has_subquery {
        Reach::Scan
    } else if expression.reads_session || now.borrows_rights && expression.reads_unnamed_column {
        Reach::Node
    } else if now.is_remembered()
        && !expression.calls_volatile
        && (now.prints_exactly || !now.prints_values)
    {
        Reach::Stored
    } else {
        Reach::Retry
    }
}

/// Whether the identity and the key hold all that an answer depends on, by the owners' word.
pub fn is_vouched(expression: &Description, now: &Circumstances) -> bool {
    let mut functions = expression.functions.iter().zip(&now.memories);
    // Only a stored answer's key has the labels of an enum and the names of a row's fields.
    let reads_more = expression.calls_volatile || expression.reads_settings || now.prints_values;
    match reach(expression, now) {
        Reach::Stored => true,
        Reach::Retry => {
            !reads_more && functions.all(|(own, memory)| own.is_immutable || memory.is_some())
        }
        _ => false,
    }
}

/// The parts of an identity that take work to find, and so are asked for only if they are needed.
pub trait Environment {
    /// A name for each column that the expression reads and the caller could not.
    fn hidden_columns(&self) -> Vec<String>;

    fn setting(&self, name: &CStr) -> Vec<u8>;

    /// Feeds the hasher the values that are the same for every row.
    fn hash_fixed_values(&self, hasher: &mut SipHasher13, form: Form);
}

/// How values are hashed.
#[derive(Clone, Copy, PartialEq)]
pub enum Form {
    /// As they are in this connection.
    Local,
    /// In a form that outlives a dump and a restore.
    Portable,
    /// The same as version 0.1.0 did, without the names and types of a row's fields.
    Legacy,
}

/// Two expressions with one identity give the same answer for the same key.
#[derive(Clone, Debug)]
pub struct Identity {
    digest: u128,
    pub(crate) role: u32,
    functions: Vec<Function>,
}

/// The digest has the functions' definitions. Two functions can have the same one.
impl PartialEq for Identity {
    fn eq(&self, other: &Self) -> bool {
        let oids = |own: &Self| Vec::from_iter(own.functions.iter().map(|function| function.oid));
        (self.digest, self.role) == (other.digest, other.role) && oids(self) == oids(other)
    }
}

impl Identity {
    /// For an expression whose answers reach to a retry at least. Stored answers are found by this
    /// digest, so what goes into it for them, and in what order, is a stored format.
    pub fn new(expression: &Description, now: &Circumstances, found: &dyn Environment) -> Self {
        let form =
            if reach(expression, now) == Reach::Stored { Form::Portable } else { Form::Local };
        Self::in_form(form, expression, now, found)
    }

    /// The identity that version 0.1.0 stored its answers under, if that is another, and it left out
    /// nothing that a query could have changed.
    pub fn legacy(
        expression: &Description,
        now: &Circumstances,
        found: &dyn Environment,
    ) -> Option<Self> {
        let differs = now.has_rows
            || expression.functions.iter().any(|own| own.definition != own.legacy_definition);
        let is_whole = !now.has_anonymous_rows && expression.named_settings.is_empty();
        (reach(expression, now) == Reach::Stored && differs && is_whole)
            .then(|| Self::in_form(Form::Legacy, expression, now, found))
    }

    fn in_form(
        form: Form,
        expression: &Description,
        now: &Circumstances,
        found: &dyn Environment,
    ) -> Self {
        let is_stored = form != Form::Local;
        let memories = || now.memories.iter().flatten().filter(|_| is_stored);
        let mut hasher = SipHasher13::new();
        let mut write = |bytes: &[u8]| {
            hasher.write(&(bytes.len() as u64).to_le_bytes());
            hasher.write(bytes);
        };
        let is_early = is_stored && memories().all(Memory::is_early);
        write(if is_early { &expression.early_shape } else { &expression.shape }.as_bytes());
        for own in &expression.functions {
            write(
                &if form == Form::Legacy { own.legacy_definition } else { own.definition }
                    .to_le_bytes(),
            );
        }
        memories().for_each(|memory| write(&memory.id));
        now.models.iter().for_each(|model| write(model));
        // Whether an answer is free must not tell the caller a value that it cannot read.
        found.hidden_columns().iter().for_each(|name| write(name.as_bytes()));
        if expression.reads_settings || now.prints_values && is_stored {
            CONVERSION_SETTINGS.iter().for_each(|name| write(&found.setting(name)));
        }
        for name in &expression.named_settings {
            write(&found.setting(&CString::new(name.as_str()).unwrap_or_default()));
        }
        found.hash_fixed_values(&mut hasher, form);
        let functions = expression.functions.clone();
        Self { digest: hasher.finish128().as_u128(), role: now.role, functions }
    }

    /// What the keys of stored answers are made with.
    pub fn secret(&self) -> [u8; 16] {
        self.digest.to_le_bytes()
    }

    pub(crate) fn calls(&self, function: u32) -> bool {
        self.functions.iter().any(|own| own.oid == function)
    }

    pub(crate) fn is_outdated_by(&self, newer: &Self) -> bool {
        let is_replaced = |own: &Function| {
            newer.functions.iter().any(|new| new.oid == own.oid && new.definition != own.definition)
        };
        self.functions.iter().any(is_replaced)
    }
}
