//! What one plan node has paid, over all its runs in a statement.

use std::cell::{Cell, RefCell};

use approx_model::Usage;

use super::progress::{Proven, Reporter};

#[derive(Clone, Copy, Default)]
pub struct Bill {
    /// Those of paid functions, or the evaluations of an expression that has none.
    pub calls: u64,
    /// Answers that an earlier statement paid for.
    pub answers_reused: u64,
    pub batches: u64,
    /// The calls of proxies and features, and those that remembered results saved.
    pub proxy_calls: u64,
    pub proxy_answers_reused: u64,
    pub usage: Usage,
    /// The calls that a model gave no answer to.
    pub unanswered: u64,
    /// The predicate went without an answer for some row, which may be a match. No recall is proven then.
    pub has_unjudged_rows: bool,
    /// None if nothing that was called has a price.
    pub price: Option<f64>,
}

impl Bill {
    pub fn add_usage(&mut self, usage: Usage, price: Option<f64>) {
        let total = &mut self.usage;
        total.requests += usage.requests;
        total.input_tokens = total.input_tokens.saturating_add(usage.input_tokens);
        total.output_tokens = total.output_tokens.saturating_add(usage.output_tokens);
        self.add_price(price);
    }

    pub(super) fn add_price(&mut self, price: Option<f64>) {
        self.price = self.price.into_iter().chain(price).reduce(|a, b| a + b);
    }
}

pub struct Account {
    /// Counts the statement's paying nodes from 1, in the order that they were begun.
    pub number: u32,
    bill: Cell<Bill>,
    reporter: RefCell<Reporter>,
}

impl Account {
    /// `subject` is the SQL function that notices speak of.
    pub(super) fn new(number: u32, subject: &'static str) -> Self {
        let reporter = RefCell::new(Reporter::new(subject));
        Self { number, bill: Cell::default(), reporter }
    }

    #[inline]
    pub fn bill(&self) -> Bill {
        self.bill.get()
    }

    #[inline]
    pub fn add(&self, change: impl FnOnce(&mut Bill)) {
        let mut bill = self.bill.get();
        change(&mut bill);
        self.bill.set(bill);
    }

    /// Whether a forecast for [`Self::expect`] is worth a few milliseconds.
    pub fn is_watched(&self) -> bool {
        self.reporter.borrow().is_watching()
    }

    /// Says what is proven so far, and how many more calls are expected, for the next notice.
    pub fn expect(&self, proven: Proven, calls_left: u64) {
        self.reporter.borrow_mut().update(proven, self.bill().calls + calls_left);
    }

    /// Sends a notice if one is due, during long work between calls.
    pub fn report_between_calls(&self) {
        self.reporter.borrow_mut().look(self.bill().calls);
    }

    /// Sends a notice, if one is due.
    #[inline]
    pub(super) fn report(&self) {
        self.reporter.borrow_mut().after_calls(self.bill().calls);
    }
}
