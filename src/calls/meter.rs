//! Every call of a paid function passes through here, with its real arguments. It is answered from
//! what is known, or queued for a batch or a model, or counted against the budget and made.
//!
//! A row whose call is queued has its evaluation suspended. It is evaluated again once the call is
//! paid for, and its [`Journal`] then replays all that the first pass called or drew.

use std::cell::{Cell, RefCell};
use std::collections::HashMap;
use std::rc::Rc;

use approx_answers::{Key, Memory};
use pgrx::pg_sys::Oid;

use super::batch::{Queue, Queued};
use super::models::{InUse, Models};
use super::requests::Requests;
use super::results::Results;
use super::{Account, Statement, keys, messages};
use crate::catalog::Batch;
use crate::model;
use crate::pg::{self, Handler, Invocation, Owned, Value};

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
    /// It is a proxy's or a feature's, and so not on the node's budget.
    pub is_score: bool,
    /// Its row may be evaluated again, and will then come by here again.
    pub is_replayed: bool,
    pub sharing: Sharing,
    pub batch: Option<Batch>,
    pub model: Option<model::Function>,
    /// For a user's function whose single calls are remembered.
    pub memory: Option<Memory>,
    pub price: Option<f64>,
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
    known: HashMap<Key, Owned>,
    /// The row's answer must not be kept: a model gave it no answer, or one that expires sooner.
    pub is_fleeting: bool,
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
    pub(super) fn resume(&mut self, call: &Queued, result: &Owned) {
        let key = call.key;
        self.is_fleeting |= is_unanswered(&call.terms, result);
        self.replay.push(result.clone());
        self.known.extend(key.map(|key| (key, result.clone())));
        self.cursor = self.start;
    }
}

/// A model's functions are strict, so they give NULL for no other reason.
fn is_unanswered(terms: &Terms, result: &Owned) -> bool {
    terms.model.is_some() && result.is_null()
}

pub struct Meter {
    pub account: Rc<Account>,
    pub statement: Rc<Statement>,
    /// The node's budget, over all its runs.
    pub budget: Cell<Option<u64>>,
    /// That of the row which is being evaluated.
    pub(super) journal: RefCell<Journal>,
    pub(super) queue: RefCell<Queue>,
    pub(super) requests: RefCell<Requests>,
    pub models: Models,

    shared: RefCell<(HashMap<Key, Owned>, usize)>,
}

impl Meter {
    pub fn new(account: Rc<Account>, statement: Rc<Statement>, models: Models) -> Rc<Self> {
        let (budget, journal, queue, requests, shared) = Default::default();
        Rc::new(Self { account, statement, budget, journal, queue, requests, models, shared })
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

    /// The same for calls on some terms.
    #[inline]
    pub(super) fn charge_for(&self, terms: &Terms, calls: u64) {
        self.account.add(|bill| {
            *(if terms.is_score { &mut bill.proxy_calls } else { &mut bill.calls }) += calls;
            bill.add_price(terms.price.map(|price| price * calls as f64));
        });
        self.statement.charge(calls);
    }

    /// Whether one more call can be paid for, after those that are queued.
    fn can_pay(&self, terms: &Terms) -> bool {
        let left = if terms.is_score {
            self.statement.calls_left().unwrap_or(u64::MAX)
        } else {
            self.calls_left()
        };
        left > (self.queue.borrow().len() + self.requests.borrow().unsent()) as u64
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
        let model = terms.model.map(|function| (function, self.models.named(first_argument(call))));
        let results = match &model {
            Some((function, model)) => {
                self.models.results_of_model(terms.function, *function, model)
            }
            None => terms.memory.and_then(|own| {
                self.models.results_of_function(terms.function, terms.collation, own, call)
            }),
        };
        let storage = results.map(|results| (Rc::clone(&results), results.key(call)));
        if let Some(result) =
            storage.as_ref().and_then(|storage| self.recall(terms, key, storage, call))
        {
            if let Some((_, model)) = &model {
                model.has_answered.set(true);
            }
            return Some(result);
        }
        let place = self.journal.borrow().place;
        let queued = |arguments| Queued {
            terms: *terms,
            key,
            arguments,
            storage: storage.clone(),
            places: vec![place],
        };
        let owned = |(value, layout)| Owned::new(value, layout);
        if terms.is_paid {
            let can_wait = terms.is_replayed && call.can_suspend();
            let is_queued = terms.batch.is_some() && call.can_suspend();
            if is_queued
                && terms.sharing >= Sharing::Batch
                && self.queue.borrow_mut().join(terms, key, place)
                || can_wait && self.requests.borrow_mut().join(key, place)
            {
                return None;
            } else if !self.can_pay(terms) {
                return if call.can_suspend() { None } else { self.refuse() };
            } else if is_queued {
                self.queue.borrow_mut().push(queued(call.arguments().map(owned).collect()));
                return None;
            } else if let Some((function, model)) = model {
                let choices = call.arguments().skip(model::Function::CHOICES).map(owned).collect();
                return self.request(function, model, call, queued(choices), can_wait);
            }
            self.charge_for(terms, 1);
        }
        let result = call.invoke();
        if terms.is_replayed || key.is_some() {
            let result = Owned::new(result, call.result());
            self.note(terms, key, &result);
            self.keep(&queued(Vec::new()), &result);
        }
        Some(result)
    }

    fn recall<'r>(
        &self,
        terms: &Terms,
        key: Option<Key>,
        (results, stored): &(Rc<Results>, Key),
        call: Invocation<'r>,
    ) -> Option<Value<'r>> {
        let value = results.recall(*stored, call.arena(), call.result().kind())?;
        let result = Owned::new(value, call.result());
        self.account.add(|bill| {
            *(if terms.is_score {
                &mut bill.proxy_answers_reused
            } else {
                &mut bill.answers_reused
            }) += 1
        });
        self.note(terms, key, &result);
        // Any row that it serves must learn that it expires, so such a one is looked up each time.
        match results.expires() && !terms.is_score {
            true => self.journal.borrow_mut().is_fleeting = true,
            false => self.share(terms, key, &result),
        }
        Some(value)
    }

    /// Asks a model. A row that cannot wait has a window to itself, for its one request.
    fn request<'r>(
        &self,
        function: model::Function,
        model: Rc<InUse>,
        call: Invocation<'r>,
        queued: Queued,
        can_wait: bool,
    ) -> Option<Value<'r>> {
        let (arguments, terms, key) =
            (Vec::from_iter(call.arguments().map(|own| own.0)), queued.terms, queued.key);
        let task = function.task(&arguments).unwrap_or_else(|problem| problem.raise());
        let mut result = Owned::new(call.arena().null(call.result().kind()), call.result());
        match function.input(&arguments) {
            Some(input) if can_wait => {
                self.requests.borrow_mut().submit(self, model, (function, task, input), queued);
                return None;
            }
            Some(input) => {
                let mut own = Requests::default();
                own.submit(self, model, (function, task, input), queued);
                while own.is_busy() {
                    result = own.advance(self, true).pop().map_or(result, |ended| ended.1);
                }
                own.close();
            }
            None => (),
        }
        self.note(&terms, key, &result);
        Some(result.value(call.arena()))
    }

    fn replayed(&self, terms: &Terms) -> Option<Owned> {
        let mut journal = self.journal.borrow_mut();
        let result = journal.replay.get(journal.cursor).filter(|_| terms.is_replayed)?.clone();
        journal.cursor += 1;
        Some(result)
    }

    fn known(&self, terms: &Terms, key: Key) -> Option<Owned> {
        let own = self.journal.borrow().known.get(&key).cloned();
        own.or_else(|| {
            self.shared.borrow().0.get(&key).filter(|_| terms.sharing == Sharing::Node).cloned()
        })
    }

    fn note(&self, terms: &Terms, key: Option<Key>, result: &Owned) {
        let mut journal = self.journal.borrow_mut();
        journal.is_fleeting |= is_unanswered(terms, result);
        self.note_unjudged(terms, result);
        journal.known.extend(key.map(|key| (key, result.clone())));
        if terms.is_replayed {
            journal.replay.push(result.clone());
            journal.cursor += 1;
        }
    }

    fn note_unjudged(&self, terms: &Terms, result: &Owned) {
        if is_unanswered(terms, result) && !terms.is_score {
            self.account.add(|bill| bill.has_unjudged_rows = true);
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

    /// Shares and remembers a result that was just paid for.
    pub(super) fn keep(&self, call: &Queued, result: &Owned) {
        self.note_unjudged(&call.terms, result);
        self.share(&call.terms, call.key, result);
        if let Some((results, key)) =
            call.storage.as_ref().filter(|_| !is_unanswered(&call.terms, result))
        {
            pg::with_scratch(|arena| results.store(*key, result.value(arena)));
        }
    }

    /// For a call that cannot wait and cannot be paid for.
    pub(super) fn refuse(&self) -> ! {
        messages::no_calls_left(self.binding_budget(), self.statement.cap().unwrap_or(0)).raise()
    }
}

fn first_argument(call: Invocation) -> Value {
    call.arguments().next().expect("it names the model").0
}
