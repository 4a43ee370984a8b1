//! Finds and records an expression's answers, as far as the rule lets them reach.

use std::cell::{Cell, OnceCell};
use std::ffi::CStr;
use std::rc::Rc;

use approx_answers::reuse::{self, Circumstances, Environment, Form, Function};
use approx_answers::{Entry, Found, Identity, Key, Reach, RunId};
use pgrx::PgLogLevel;
use pgrx::pg_sys::Oid;
use siphasher::sip128::SipHasher13;

use super::keys::{self, Keys};
use super::meter::Meter;
use super::{ModelCall, Template, logs, messages};
use crate::catalog::Registration;
use crate::catalog::answers::AnswerTable;
use crate::error::check_for_interrupts;
use crate::model;
use crate::pg::{self, BaseType, Expression, ScanNode, Slot};

/// The parts of a paid expression that decide its answers, for one execution.
pub struct Paid<'q> {
    node: ScanNode<'q>,
    meter: Rc<Meter>,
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
    /// Those that version 0.1.0 made, if they are others.
    legacy_keys: Option<Keys>,
    entry: Rc<Entry>,
    table: Option<AnswerTable>,
    /// The run that first added to the table since it was last purged.
    storing: Cell<Option<RunId>>,
    has_announced: Cell<bool>,
}

impl<'q> Paid<'q> {
    pub fn new(
        node: ScanNode<'q>,
        meter: Rc<Meter>,
        template: Template,
        [inputs, fixed]: [Vec<Expression<'q>>; 2],
        registrations: &[(Oid, Registration)],
        models: &[ModelCall],
    ) -> Self {
        let mut used = models.iter().map(|call| call.model.as_ref());
        let memory = |own: &Function| match model::Function::of(own.oid.into()) {
            Some(_) => used.next()??.memory,
            None => registrations.iter().find(|entry| entry.0.to_u32() == own.oid)?.1.memory,
        };
        let layouts = || inputs.iter().chain(&fixed).map(Expression::layout);
        let rows = || layouts().filter_map(|layout| BaseType::of(layout.kind()).row_type());
        let circumstances = Circumstances {
            role: pg::role().to_u32(),
            borrows_rights: meter.models.borrows_rights,
            models: models.iter().map(ModelCall::identity).collect(),
            memories: template.description.functions.iter().map(memory).collect(),
            prints_values: layouts().any(keys::is_portable_as_text),
            has_rows: rows().next().is_some(),
            has_anonymous_rows: rows().any(pg::is_pseudo_type),
            prints_exactly: pg::prints_floats_exactly(),
        };
        let (reach, answers) =
            (reuse::reach(&template.description, &circumstances), OnceCell::new());
        Self { node, meter, template, circumstances, reach, inputs: inputs.into(), fixed, answers }
    }

    pub fn is_remembered(&self) -> bool {
        self.reach == Reach::Stored
    }

    /// Drops the answers that must not serve another scan.
    pub fn start_scan(&self) {
        if self.reach <= Reach::Scan {
            self.opened().inspect(|answers| drop(answers.entry.log.take()));
            self.meter.forget_results();
        }
        self.check();
    }

    /// Drops the answers if what has run since they were given could have changed them.
    pub(super) fn check(&self) {
        if self.opened().is_some_and(|own| logs::check(&own.entry, self.node.is_about_to_write())) {
            self.meter.forget_results();
        }
    }

    /// What a failure's hint should say of the answers that this node has paid for, if anything.
    pub fn advice(&self) -> Option<&'static str> {
        let has_paid =
            self.meter.account.bill().calls > 0 && !self.template.description.functions.is_empty();
        let is_registered = self.circumstances.memories.iter().all(Option::is_some);
        (has_paid && !is_registered && self.reach >= Reach::Retry)
            .then_some(messages::REMEMBER_HINT)
    }

    /// None if no two rows share an answer.
    #[inline]
    pub fn answers(&self, row: &Slot) -> Option<&Answers<'q>> {
        (self.reach > Reach::Row).then(|| self.answers.get_or_init(|| self.open(row)))
    }

    /// The same, if they have been asked for before.
    pub fn opened(&self) -> Option<&Answers<'q>> {
        self.answers.get()
    }

    #[cold]
    fn open(&self, row: &Slot) -> Answers<'q> {
        let (description, now, found) =
            (&self.template.description, &self.circumstances, Execution(self, row));
        let identity =
            (self.reach >= Reach::Retry).then(|| Identity::new(description, now, &found));
        let stored = identity.as_ref().filter(|_| self.is_remembered());
        let answers = Answers {
            inputs: Rc::clone(&self.inputs),
            keys: stored.map_or(Keys::local(&self.inputs), |own| {
                Keys::Hashed(own.secret(), Form::Portable)
            }),
            legacy_keys: Identity::legacy(description, now, &found)
                .map(|own| Keys::Hashed(own.secret(), Form::Legacy)),
            table: stored
                .map(|_| AnswerTable::new(description.functions[0], now.memories.iter().flatten())),
            entry: self.meter.statement.logs.of(identity, reuse::is_vouched(description, now)),
            storing: Cell::new(None),
            has_announced: Cell::new(false),
        };
        logs::check(&answers.entry, self.node.is_about_to_write());
        answers
    }
}

struct Execution<'a, 'q>(&'a Paid<'q>, &'a Slot<'a>);

impl Environment for Execution<'_, '_> {
    fn hidden_columns(&self) -> Vec<String> {
        let sources = self.0.template.sources.iter();
        sources.filter(|source| !source.is_readable()).map(|source| source.name()).collect()
    }

    fn setting(&self, name: &CStr) -> Vec<u8> {
        // No value has a NUL, so one that is not set is not taken for an empty one.
        pg::setting(name).map_or(vec![0], |value| value.into_bytes())
    }

    fn hash_fixed_values(&self, hasher: &mut SipHasher13, form: Form) {
        for fixed in &self.0.fixed {
            keys::hash(fixed.value(self.1), fixed.layout(), hasher, form);
        }
    }
}

impl Answers<'_> {
    #[inline(always)]
    pub fn key(&self, row: &Slot) -> Key {
        let key = self.keys.of(&self.inputs, row);
        if let Some(legacy) = &self.legacy_keys {
            self.recall_as(key, || legacy.of(&self.inputs, row));
        }
        key
    }

    pub fn is_empty(&self) -> bool {
        self.entry.log.borrow().is_empty()
    }

    pub(super) fn is_stored(&self) -> bool {
        self.table.is_some()
    }

    pub fn reserve(&self, answers: usize) {
        self.entry.log.borrow_mut().reserve(answers);
    }

    /// The first of the runs that paid for these answers to pass a test.
    pub fn find_run(&self, test: impl FnMut(&RunId) -> bool) -> Option<RunId> {
        self.entry.log.borrow().runs().find(test)
    }

    pub fn find(&self, key: Key) -> Option<Found> {
        let oldest = self.table.as_ref().map_or(i64::MIN, |table| table.oldest);
        let found = self.entry.log.borrow_mut().find(key, oldest, check_for_interrupts)?;
        if found.is_reused && !self.entry.is_vouched() && !self.has_announced.replace(true) {
            messages::reusing().emit(PgLogLevel::NOTICE);
        }
        Some(found)
    }

    /// Adds the remembered answers for those keys that have none.
    pub fn recall(&self, keys: impl Iterator<Item = Key>) {
        if self.is_stored() {
            keys.for_each(|key| self.recall_as(key, || key));
        }
    }

    pub(super) fn recall_one(&self, key: Key) -> Option<Found> {
        self.recall_as(key, || key);
        self.find(key)
    }

    fn recall_as(&self, key: Key, stored: impl FnOnce() -> Key) {
        let Some(table) = self.table.as_ref().filter(|_| self.find(key).is_none()) else { return };
        check_for_interrupts();
        if let Some((matched, run)) = table.recall(stored()) {
            self.entry.log.borrow_mut().push_recalled(key, matched, run);
        }
    }

    /// A remembered answer is stored at once, since the next call may never return.
    #[inline]
    pub(super) fn push(&self, key: Key, matched: bool, run: RunId) {
        self.entry.log.borrow_mut().push(key, matched, run);
        if self.is_stored() {
            self.store();
        }
    }

    /// Stores the answers that the table lacks, if it can be written now.
    fn store(&self) {
        let Some(table) = self.table.as_ref().and_then(AnswerTable::writer) else { return };
        self.entry.log.borrow_mut().offer(|key, matched, run| {
            table.store(key, matched, run);
            self.storing.update(|first| first.or(Some(run)));
        });
    }

    /// After a run: stores what had to wait, and has new answers displace those that serve no more.
    pub fn tidy(&self) {
        let Some(table) = &self.table else { return };
        if self.entry.log.borrow().has_unstored() {
            self.store();
        }
        self.storing.take().inspect(|run| table.purge(run.started));
    }

    pub(super) fn excuse_writes(&self) {
        if !self.entry.is_vouched() {
            self.entry.excuse(pg::writes());
        }
    }
}
