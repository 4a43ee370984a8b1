//! Computes the values that rank rows, where those are paid for: a proxy or a feature that calls a
//! model, or a function that is registered.

use std::collections::VecDeque;
use std::rc::Rc;

use super::costs::Costs;
use super::messages;
use super::meter::{Meter, Sharing, Terms};
use super::models::ModelCall;
use super::predicate::can_be_replayed;
use super::sites::Sites;
use super::together::{self, Evaluation};
use crate::catalog::Registration;
use crate::error::check_for_interrupts;
use crate::model;
use crate::pg::{Expression, Node, Owned, Slot};
use crate::rows::Rows;

/// The most memory for the values of rows that wait their turn behind a slow one.
const MAX_HELD_BYTES: usize = 64 << 20;
const BYTES_PER_VALUE: usize = 64;

/// Whether an expression calls a model, or a function that is known to cost.
pub fn is_paid(expression: Node) -> bool {
    let is_paid = |function| {
        model::Function::of(function).is_some()
            || Registration::of(function).is_some_and(|own| costs_something(&own))
    };
    expression.user_functions().into_iter().any(is_paid)
}

fn costs_something(function: &Registration) -> bool {
    function.batch.is_some() || function.memory.is_some() || function.price.is_some()
}

/// What it takes to compute one paid expression for a row.
#[derive(Clone, Copy)]
pub struct PaidScore {
    pub calls: u64,
    pub costs: Costs,
}

impl PaidScore {
    /// Has the meter pay for the expression's calls. None unless it [is paid](is_paid).
    pub fn of<'q>(
        expression: &Expression<'q>,
        predicate: Node<'q>,
        models: &[ModelCall],
        meter: &Rc<Meter>,
    ) -> Option<Self> {
        let source = expression.source();
        if !is_paid(source) {
            return None;
        }
        let registrations = Registration::all(source);
        let paid =
            Vec::from_iter(registrations.iter().copied().filter(|own| costs_something(&own.1)));
        let (sites, is_replayed) =
            (Sites::new(source, &[predicate], &registrations), can_be_replayed(expression));
        expression.intercept(&mut |site| {
            let terms = sites.terms(site, is_replayed)?;
            let registration = paid.iter().find(|own| own.0 == site.function).map(|own| own.1);
            let terms = match registration {
                // The predicate's own call is on its budget wherever it is made.
                _ if sites.is_repeated(site.call) => terms,
                None if terms.model.is_none() => {
                    Terms { is_paid: false, sharing: Sharing::Nobody, ..terms }
                }
                _ if !sites.can_share(site) => Terms { is_score: true, ..terms },
                _ => Terms {
                    is_score: true,
                    sharing: Sharing::Node,
                    memory: registration.and_then(|own| own.memory),
                    ..terms
                },
            };
            Some(meter.handler(terms))
        });
        Some(Self {
            calls: (models.len() + paid.len()) as u64,
            costs: Costs::of(&paid).with_models(models),
        })
    }
}

/// Computes paid expressions for all the rows, which are stored, and then shows each to `visit`, in
/// order, with their values.
pub fn for_each_row<'q>(
    meter: &Meter,
    rows: &mut Rows<'q>,
    count: usize,
    expressions: &[&Expression],
    visit: impl FnMut(&Slot<'q>, Vec<Owned>),
) {
    let mut scoring =
        Scoring { meter, rows, expressions, visit, held: VecDeque::new(), bytes: 0, visited: 0 };
    together::evaluate(meter, count, &mut scoring);
    if scoring.visited < count {
        let cap = meter.statement.cap().filter(|_| meter.statement.calls_left() == Some(0));
        cap.map_or_else(|| meter.refuse(), |cap| messages::scores_over_cap(cap, count).raise())
    }
}

struct Scoring<'a, 'q, V> {
    meter: &'a Meter,
    rows: &'a mut Rows<'q>,
    expressions: &'a [&'a Expression<'a>],
    visit: V,
    /// For each row that has begun and is not yet visited: its values, once it has them all.
    held: VecDeque<Option<Vec<Owned>>>,
    bytes: usize,
    visited: usize,
}

fn bytes(values: &[Owned]) -> usize {
    values.iter().map(|own| BYTES_PER_VALUE + own.bytes()).sum()
}

impl<'q, V: FnMut(&Slot<'q>, Vec<Owned>)> Evaluation for Scoring<'_, 'q, V> {
    type Begun = Vec<Owned>;

    fn room(&self) -> u64 {
        let is_spent = self.meter.statement.calls_left() == Some(0);
        if is_spent || self.bytes > MAX_HELD_BYTES { 0 } else { u64::MAX }
    }

    fn begin(&mut self, place: usize) -> Option<Self::Begun> {
        self.show(place);
        self.held.push_back(None);
        Some(Vec::new())
    }

    fn show(&mut self, place: usize) {
        check_for_interrupts();
        self.rows.show(place as u32);
    }

    fn resume(&mut self, place: usize, values: &mut Self::Begun) -> bool {
        while let Some(next) = self.expressions.get(values.len()) {
            let Some(value) = next.try_value(self.rows.slot()) else { return false };
            values.push(Owned::new(value, next.layout()));
            self.meter.journal.borrow_mut().advance();
        }
        self.bytes += bytes(values);
        self.held[place - self.visited] = Some(std::mem::take(values));
        while let Some(values) = self.held.pop_front_if(|own| own.is_some()).flatten() {
            self.bytes -= bytes(&values);
            self.show(self.visited);
            self.visited += 1;
            (self.visit)(self.rows.slot(), values);
        }
        true
    }
}
