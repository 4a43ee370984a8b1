//! Evaluates the predicate, one AND-ed part at a time, and stops at the first that is not true.

use std::rc::Rc;

use approx_groups::Conjunction;
use pgrx::pg_sys::Oid;

use super::costs::Costs;
use super::inputs;
use super::meter::Meter;
use super::models::ModelCall;
use super::sites::Sites;
use crate::catalog::Registration;
use crate::pg::{self, Expression, Node, ScanNode, Slot, Volatility};

pub struct Predicate<'q> {
    pub meter: Rc<Meter>,
    /// As written.
    parts: Vec<Expression<'q>>,
    /// It calls a paid function. Otherwise each evaluation counts as one call.
    is_metered: bool,
    /// The fewest and the most calls of one evaluation.
    pub calls_per_row: [u64; 2],
    /// The node's output has one of its calls too.
    pub is_in_output: bool,
    batch_size: Option<usize>,
    /// The indexes of the parts that call only built-in functions, and of the others.
    free: Vec<usize>,
    paid: Vec<usize>,
    order: Conjunction,
}

impl<'q> Predicate<'q> {
    /// `predicate` is a boolean of the node's plan. Where the node's output or one of `others` makes
    /// one of its calls again, that goes through the meter too.
    pub fn new(
        predicate: Node<'q>,
        node: ScanNode<'q>,
        others: &[&Expression<'q>],
        registrations: &[(Oid, Registration)],
        models: &[ModelCall],
        meter: Rc<Meter>,
    ) -> Self {
        let output = node.plan().plan().targetlist().into_iter().map(|entry| entry.expr());
        let elsewhere = Vec::from_iter(output.chain(others.iter().map(|own| own.source())));
        let mut sites = Sites::new(predicate, &elsewhere, registrations);
        let (parts, compile) = (predicate.conjuncts(), node.compiler());
        let compiled = Vec::from_iter(parts.iter().copied().map(compile));
        compiled.iter().for_each(|part| sites.survey(part));
        let (mut is_metered, mut batch_size, mut is_in_output) = (false, None, false);
        let concurrency = models.iter().map(ModelCall::concurrency).max();
        for part in &compiled {
            let is_replayed = sites.has_batch(part.source()) && can_be_replayed(part);
            part.intercept(&mut |site| {
                let terms = sites.terms(site, is_replayed)?;
                is_metered |= terms.is_paid;
                let is_concurrent = terms.model.is_some() && terms.is_replayed;
                batch_size = batch_size.max(
                    terms.batch.map(|batch| batch.size).or(concurrency.filter(|_| is_concurrent)),
                );
                Some(meter.handler(terms))
            });
        }
        let outside = |site| Some(meter.handler(sites.terms_outside(site)?));
        others.iter().for_each(|other| other.intercept(&mut |site| outside(site)));
        node.intercept_output(&mut |site| outside(site).inspect(|_| is_in_output = true));

        let (paid, free): (Vec<usize>, _) =
            (0..parts.len()).partition(|&part| inputs::calls_out(parts[part]));
        let cost = |&part: &usize| {
            let own = parts[part].user_functions();
            let own = Vec::from_iter(
                registrations.iter().copied().filter(|entry| own.contains(&entry.0)),
            );
            Costs::of(&own).units().unwrap_or(parts[part].cost().per_tuple)
        };
        Self {
            order: Conjunction::new(paid.iter().map(cost).collect()),
            calls_per_row: sites.calls_per_row(predicate),
            parts: compiled,
            meter,
            is_metered,
            is_in_output,
            batch_size,
            free,
            paid,
        }
    }

    /// The most calls that go into one batch, if any do.
    pub fn batch_size(&self) -> Option<usize> {
        self.batch_size
    }

    /// None if the calls ran out. For a row with a group, the free parts come first, and then the
    /// paid ones in the order that has proved cheapest in that group. Otherwise it is as written.
    #[inline]
    pub fn holds(&mut self, row: &Slot, group: Option<usize>) -> Option<bool> {
        let (parts, is_metered, mut is_whole) = (&self.parts, self.is_metered, true);
        match is_metered {
            true => drop(self.meter.journal.take()),
            false if self.meter.calls_left() == 0 => return None,
            false => self.meter.charge(1),
        }
        let mut holds = |part: usize| match is_metered {
            true => is_true(&parts[part], row).unwrap_or_else(|| {
                is_whole = false;
                false
            }),
            false => parts[part].is_true(row),
        };
        let answer = match group {
            None => (0..parts.len()).all(holds),
            Some(group) => {
                self.free.iter().all(|&part| holds(part))
                    && self.order.evaluate(group, |index| holds(self.paid[index]))
            }
        };
        is_whole.then_some(answer)
    }

    /// Goes on with the row of the meter's journal from a part, and moves that along. None if the
    /// row must wait for a batch, or the calls ran out.
    pub(super) fn resume(&self, row: &Slot, part: &mut usize) -> Option<bool> {
        while let Some(next) = self.parts.get(*part) {
            if !is_true(next, row)? {
                return Some(false);
            }
            self.meter.journal.borrow_mut().advance();
            *part += 1;
        }
        Some(true)
    }
}

fn is_true(part: &Expression, row: &Slot) -> Option<bool> {
    Some(part.try_value(row)?.get() == Some(true))
}

/// A subquery is run again with its part, so it must pay for nothing and draw nothing.
pub(super) fn can_be_replayed(part: &Expression) -> bool {
    let mut is_repeatable = true;
    part.intercept(&mut |site| {
        let is_free = !pg::is_defined_by_user(site.function) || pg::is_native(site.function);
        let most = if pg::is_defined_by_user(site.function) {
            Volatility::Immutable
        } else {
            Volatility::Stable
        };
        is_repeatable &= !site.is_in_subquery || is_free && pg::volatility(site.function) <= most;
        None
    });
    is_repeatable
}
