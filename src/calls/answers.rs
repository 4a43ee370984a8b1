//! Finds and records an expression's answers, as far as the rule lets them reach.

use std::cell::{OnceCell, RefCell};
use std::ffi::CStr;
use std::rc::Rc;

use approx_answers::reuse::{self, Circumstances, Environment};
use approx_answers::{Found, Identity, Key, Log, Reach, RunId};
use pgrx::pg_sys::Oid;
use siphasher::sip128::SipHasher13;

use super::keys::{self, Keys};
use super::{Account, Statement, Template};
use crate::catalog::Registration;
use crate::catalog::answers::{AnswerTable, MAX_KEYS_PER_QUERY};
use crate::error::check_for_interrupts;
use crate::pg::{self, Expression, Slot};

/// The parts of a paid expression that decide its answers, for one execution.
pub struct Paid<'q> {
    template: Template,
    circumstances: Circumstances,
    reach: Reach,
    inputs: Rc<[Expression<'q>]>,
    fixed: Vec<Expression<'q>>,
    /// Found when the first row is, since that computes the fixed values.
    answers: OnceCell<Answers<'q>>,
}

pub struct Answers<'q> {
    inputs: Rc<[Expression<'q>]>,
    keys: Keys,
    log: Rc<RefCell<Log>>,
    table: Option<AnswerTable>,
}

impl<'q> Paid<'q> {
    pub fn new(
        template: Template,
        [inputs, fixed]: [Vec<Expression<'q>>; 2],
        registrations: &[(Oid, Registration)],
        borrows_rights: bool,
    ) -> Self {
        let memory = |own: &(u32, i64)| {
            registrations.iter().find(|entry| entry.0.to_u32() == own.0)?.1.memory
        };
        let mut layouts = inputs.iter().chain(&fixed).map(Expression::layout);
        let circumstances = Circumstances {
            role: pg::role().to_u32(),
            borrows_rights,
            memories: template.description.functions.iter().map(memory).collect(),
            prints_values: layouts.any(keys::is_portable_as_text),
            prints_exactly: pg::prints_floats_exactly(),
        };
        let reach = reuse::reach(&template.description, &circumstances);
        Self {
            template,
            circumstances,
            reach,
            inputs: inputs.into(),
            fixed,
            answers: OnceCell::new(),
        }
    }

    pub fn is_remembered(&self) -> bool {
        self.reach == Reach::Stored
    }

    /// Drops the answers that must not serve another scan.
    pub fn start_scan(&self, account: &Account) {
        if self.reach <= Reach::Scan {
            account.log.take();
        }
    }

    /// None if no two rows share an answer.
    #[inline]
    pub fn answers(
        &self,
        row: &Slot,
        account: &Account,
        statement: &Statement,
    ) -> Option<&Answers<'q>> {
        (self.reach > Reach::Row)
            .then(|| self.answers.get_or_init(|| self.open(row, account, statement)))
    }

    /// The same, if they have been asked for before.
    pub fn opened(&self) -> Option<&Answers<'q>> {
        self.answers.get()
    }

    #[cold]
    fn open(&self, row: &Slot, account: &Account, statement: &Statement) -> Answers<'q> {
        let (inputs, description) = (Rc::clone(&self.inputs), &self.template.description);
        let (mut keys, mut table) = (Keys::local(&inputs), None);
        if self.reach < Reach::Retry {
            return Answers { inputs, keys, log: Rc::clone(&account.log), table };
        }
        let identity = Identity::new(description, &self.circumstances, &Execution(self, row));
        if let Some(memory) = self.circumstances.filing().filter(|_| self.is_remembered()) {
            keys = Keys::Portable(identity.secret());
            table = Some(AnswerTable { memory, definition: description.functions[0].1 });
        }
        Answers { inputs, keys, log: statement.logs.of(identity), table }
    }
}

struct Execution<'a, 'q>(&'a Paid<'q>, &'a Slot<'a>);

impl Environment for Execution<'_, '_> {
    fn hidden_columns(&self) -> Vec<String> {
        let sources = self.0.template.sources.iter();
        sources.filter(|source| !source.is_readable()).map(|source| source.name()).collect()
    }

    fn setting(&self, name: &CStr) -> Vec<u8> {
        pg::setting(name).unwrap_or_default().into_bytes()
    }

    fn hash_fixed_values(&self, hasher: &mut SipHasher13, is_portable: bool) {
        for fixed in &self.0.fixed {
            keys::hash(fixed.value(self.1), fixed.layout(), hasher, is_portable);
        }
    }
}

impl Answers<'_> {
    #[inline(always)]
    pub fn key(&self, row: &Slot) -> Key {
        self.keys.of(&self.inputs, row)
    }

    pub fn is_empty(&self) -> bool {
        self.log.borrow().is_empty()
    }

    pub fn reserve(&self, answers: usize) {
        self.log.borrow_mut().reserve(answers);
    }

    /// The first of the runs that paid for these answers to pass a test.
    pub fn find_run(&self, test: impl FnMut(&RunId) -> bool) -> Option<RunId> {
        self.log.borrow().runs().find(test)
    }

    pub fn find(&self, key: Key) -> Option<Found> {
        let oldest = self.table.map_or(i64::MIN, |table| table.memory.oldest);
        self.log.borrow_mut().find(key, oldest, check_for_interrupts)
    }

    #[inline]
    pub(super) fn push(&self, key: Key, matched: bool, run: RunId) {
        self.log.borrow_mut().push(key, matched, run);
    }

    /// Adds the remembered answers for those keys that have none.
    pub fn recall(&self, mut keys: impl Iterator<Item = Key>) {
        let Some(table) = &self.table else { return };
        loop {
            let missing = keys.by_ref().filter(|&key| self.find(key).is_none());
            let wanted = Vec::from_iter(missing.take(MAX_KEYS_PER_QUERY).map(Key::to_bytes));
            if wanted.is_empty() {
                return;
            }
            table.recall(wanted.into_iter(), |key, matched, run| {
                self.log.borrow_mut().push_recalled(Key::from_bytes(key), matched, run);
            });
        }
    }

    /// Remembers the answers that the table does not have yet, if this transaction can.
    pub fn store(&self) {
        let Some(table) = self.table.filter(|_| AnswerTable::is_writable()) else { return };
        let has_written = self.log.borrow_mut().offer(|run, entries| {
            for entries in entries.chunks(MAX_KEYS_PER_QUERY) {
                let answers = entries.iter().map(|entry| entry.split());
                table.store(run, &Vec::from_iter(answers.map(|own| (own.0.to_bytes(), own.1))));
            }
        });
        if has_written {
            table.purge();
        }
    }
}
