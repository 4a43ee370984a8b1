//! Every call of a paid function passes through here, with its real arguments. It is answered from
//! what is known, or queued for a batch, or counted against the budget and made.
//!
//! A row whose call is queued has its evaluation suspended. It is evaluated again once the call is
//! paid for, and its [`Journal`] then replays all that the first pass called or drew.

use std::cell::{Cell, RefCell};
use std::collections::HashMap;
use std::rc::Rc;

use approx_answers::Key;
use pgrx::pg_sys::Oid;

use super::batch::{Queue, Queued};
use super::{Account, Statement, keys, messages};
use crate::catalog::Batch;
use crate::pg::{Handler, Invocation, Owned, Value};

/// The most memory for results that other rows may need, and what one takes beside its bytes.
const MAX_SHARED_BYTES: usize = 64 << 20;
const BYTES_PER_RESULT: usize = 72;

/// Who else may use a call's result, given equal arguments.
#[derive(Clone, Copy, PartialEq, PartialOrd)]
pub enum Sharing {
    Nobody,
    /// The same row's other calls.
    Row,
    /// Also the rows that wait for the same batch.
    Batch,
    /// All the rows of the node.
    Node,
}

/// How the calls from one place in an expression are handled.
#[derive(Clone, Copy)]
pub struct Terms {
    pub function: Oid,
    pub collation: Oid,
    /// Otherwise it is here only to be replayed.
    pub is_paid: bool,
    /// Its row may be evaluated again, and will then come by here again.
    pub is_replayed: bool,
    pub sharing: Sharing,
    pub batch: Option<Batch>,
}

/// The results of one row's calls.
#[derive(Default)]
pub struct Journal {
    /// The row's place among those that are being answered.
    pub place: usize,
    /// Those to be replayed, in order.
    replay: Vec<Owned>,
    /// The next of them, and where a pass starts.
    cursor: usize,
    start: usize,
    known: Vec<(Key, Owned)>,
}

impl Journal {
    pub fn new(place: usize) -> Self {
        Self { place, ..Self::default() }
    }

    /// What has been called so far will not be replayed again.
    pub fn advance(&mut self) {
        self.start = self.cursor;
    }

    /// Adds the result that the row was waiting for, and readies it for another pass.
    fn resume(&mut self, key: Option<Key>, result: &Owned) {
        self.replay.push(result.clone());
        self.known.extend(key.map(|key| (key, result.clone())));
        self.cursor = self.start;
    }
}

pub struct Meter {
    pub account: Rc<Account>,
    pub statement: Rc<Statement>,
    /// The node's budget, over all its runs.
    pub budget: Cell<Option<u64>>,
    /// That of the row which is being evaluated.
    pub(super) journal: RefCell<Journal>,
    pub(super) queue: RefCell<Queue>,
    shared: RefCell<(HashMap<Key, Owned>, usize)>,
}

impl Meter {
    pub fn new(account: Rc<Account>, statement: Rc<Statement>) -> Rc<Self> {
        let (budget, journal, queue, shared) = Default::default();
        Rc::new(Self { account, statement, budget, journal, queue, shared })
    }

    pub fn handler<'q>(self: &Rc<Self>, terms: Terms) -> Handler<'q> {
        let meter = Rc::clone(self);
        Box::new(move |call| meter.handle(&terms, call))
    }

    /// What the node's budget has left, if that is less than the statement's cap has.
    pub fn binding_budget(&self) -> Option<u64> {
        let left = |budget: &u64| budget.saturating_sub(self.account.bill().calls);
        self.budget
            .get()
            .filter(|own| self.statement.calls_left().is_none_or(|cap| left(own) <= cap))
    }

    /// Those that are queued are not yet spent.
    #[inline]
    pub fn calls_left(&self) -> u64 {
        let own =
            self.budget.get().map_or(u64::MAX, |own| own.saturating_sub(self.account.bill().calls));
        own.min(self.statement.calls_left().unwrap_or(u64::MAX))
    }

    /// Counts calls that are about to be made.
    #[inline]
    pub fn charge(&self, calls: u64) {
        self.account.add(|bill| bill.calls += calls);
        self.statement.charge(calls);
    }

    /// Lets go of the results that rows share.
    pub fn forget_results(&self) {
        self.shared.take();
    }

    fn handle<'r>(&self, terms: &Terms, call: Invocation<'r>) -> Option<Value<'r>> {
        if let Some(result) = self.replayed(terms) {
            return Some(result.value(call.arena()));
        }
        let key = (terms.sharing > Sharing::Nobody)
            .then(|| keys::of_call(terms.function, terms.collation, call));
        if let Some(result) = key.and_then(|key| self.known(terms, key)) {
            self.note(terms, None, &result);
            return Some(result.value(call.arena()));
        }
        if terms.is_paid {
            let (place, may_join) = (self.journal.borrow().place, terms.sharing >= Sharing::Batch);
            let is_queued = terms.batch.is_some() && call.can_suspend();
            if is_queued && may_join && self.queue.borrow_mut().join(terms, key, place) {
                return None;
            } else if self.calls_left() <= self.queue.borrow().len() as u64 {
                return if call.can_suspend() { None } else { self.refuse() };
            } else if is_queued {
                let arguments =
                    call.arguments().map(|(value, layout)| Owned::new(value, layout)).collect();
                self.queue.borrow_mut().push(Queued {
                    terms: *terms,
                    key,
                    arguments,
                    places: vec![place],
                });
                return None;
            }
            self.charge(1);
        }
        let result = call.invoke();
        if terms.is_replayed || key.is_some() {
            let result = Owned::new(result, call.result());
            self.note(terms, key, &result);
            self.share(terms, key, &result);
        }
        Some(result)
    }

    fn replayed(&self, terms: &Terms) -> Option<Owned> {
        let mut journal = self.journal.borrow_mut();
        let result = journal.replay.get(journal.cursor).filter(|_| terms.is_replayed)?.clone();
        journal.cursor += 1;
        Some(result)
    }

    fn known(&self, terms: &Terms, key: Key) -> Option<Owned> {
        let own =
            self.journal.borrow().known.iter().find(|own| own.0 == key).map(|own| own.1.clone());
        own.or_else(|| {
            self.shared.borrow().0.get(&key).filter(|_| terms.sharing == Sharing::Node).cloned()
        })
    }

    fn note(&self, terms: &Terms, key: Option<Key>, result: &Owned) {
        let mut journal = self.journal.borrow_mut();
        journal.known.extend(key.map(|key| (key, result.clone())));
        if terms.is_replayed {
            journal.replay.push(result.clone());
            journal.cursor += 1;
        }
    }

    fn share(&self, terms: &Terms, key: Option<Key>, result: &Owned) {
        let (results, bytes) = &mut *self.shared.borrow_mut();
        if let Some(key) =
            key.filter(|_| terms.sharing == Sharing::Node && *bytes < MAX_SHARED_BYTES)
        {
            *bytes += BYTES_PER_RESULT + result.bytes();
            results.insert(key, result.clone());
        }
    }

    /// Hands the result of a queued call to a row that waited for it.
    pub(super) fn deliver(&self, call: &Queued, result: &Owned, journal: &mut Journal) {
        if journal.place == call.places[0] {
            self.share(&call.terms, call.key, result);
        }
        journal.resume(call.key, result);
    }

    /// For a call that cannot wait and cannot be paid for.
    fn refuse(&self) -> ! {
        messages::no_calls_left(self.binding_budget(), self.statement.cap().unwrap_or(0)).raise()
    }
}
