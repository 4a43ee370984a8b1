//! Evaluates the predicate, one AND-ed part at a time, and stops at the first that is not true.

use std::collections::HashMap;

use approx_groups::Conjunction;
use pgrx::pg_sys::Oid;

use super::batch::Batch;
use super::costs::Costs;
use super::inputs;
use super::memo::Memo;
use crate::catalog::Registration;
use crate::error::check_for_interrupts;
use crate::pg::{Expression, Node, ScanNode, Slot};
use crate::rows::Rows;

pub struct Predicate<'q> {
    /// As written.
    parts: Vec<Expression<'q>>,
    /// For each part, if it can be answered for many rows at once.
    batches: Vec<Option<Batch<'q>>>,
    /// For each part, if rows that differ elsewhere can share its answer.
    memos: Vec<Option<Memo<'q>>>,
    batch_size: Option<usize>,
    /// The indexes of the parts that call only built-in functions, and of the others.
    free: Vec<usize>,
    paid: Vec<usize>,
    order: Conjunction,
}

impl<'q> Predicate<'q> {
    /// `predicate` is a boolean of the node's plan.
    pub fn new(
        predicate: Node<'q>,
        node: ScanNode<'q>,
        registrations: &[(Oid, Registration)],
    ) -> Self {
        let (parts, compile) = (predicate.conjuncts(), node.compiler());
        let (paid, free): (Vec<usize>, _) =
            (0..parts.len()).partition(|&part| inputs::calls_out(parts[part]));
        let cost = |&part: &usize| {
            let own = parts[part].user_functions();
            let own = Vec::from_iter(
                registrations.iter().copied().filter(|entry| own.contains(&entry.0)),
            );
            Costs::of(&own).units().unwrap_or(parts[part].cost().per_tuple)
        };
        let order = Conjunction::new(paid.iter().map(cost).collect());
        let batches =
            Vec::from_iter(parts.iter().map(|&part| Batch::of(part, node, registrations)));
        Self {
            batch_size: batches.iter().flatten().map(Batch::size).max(),
            batches,
            memos: parts.iter().map(|&part| Memo::of(part, predicate, &compile)).collect(),
            parts: parts.into_iter().map(compile).collect(),
            free,
            paid,
            order,
        }
    }

    /// For a row with a group, the free parts come first, and then the paid ones in the order that
    /// has proved cheapest in that group. Otherwise the order is as written.
    pub fn holds(&mut self, row: &Slot, group: Option<usize>) -> bool {
        let holds = |part: usize| {
            let evaluate = || self.parts[part].is_true(row);
            self.memos[part].as_ref().map_or_else(evaluate, |memo| memo.recall_or(row, evaluate))
        };
        match group {
            None => (0..self.parts.len()).all(holds),
            Some(group) => {
                self.free.iter().all(|&part| holds(part))
                    && self.order.evaluate(group, |index| holds(self.paid[index]))
            }
        }
    }

    /// The most rows that any part takes at once, if one has a batch function.
    pub fn batch_size(&self) -> Option<usize> {
        self.batch_size
    }

    /// Takes the rows through the parts together, as written. Gives each one's place and answer as
    /// soon as that is known, and returns the number of batches sent.
    pub fn holds_for(
        &self,
        rows: &mut Rows,
        chosen: &[u32],
        answer: &mut dyn FnMut(usize, bool),
    ) -> u64 {
        let (mut left, mut sent): (Vec<usize>, u64) = ((0..chosen.len()).collect(), 0);
        for (index, (part, batch)) in self.parts.iter().zip(&self.batches).enumerate() {
            let (mut places, is_last) = (std::mem::take(&mut left), index + 1 == self.parts.len());
            let mut settle = |place: usize, holds: bool| {
                if holds && !is_last { left.push(place) } else { answer(place, holds) }
            };
            // The places that wait for each unknown answer, the first of which is asked about.
            let (memo, mut waiting) = (self.memos[index].as_ref(), HashMap::new());
            let mut keys = HashMap::new();
            places.retain(|&place| {
                let Some(memo) = memo else { return true };
                rows.show(chosen[place]);
                let key = memo.key(rows.slot());
                if let Some(holds) = memo.find(key) {
                    settle(place, holds);
                    return false;
                }
                keys.insert(place, key);
                let sharers: &mut Vec<usize> = waiting.entry(key).or_default();
                sharers.push(place);
                sharers.len() == 1
            });
            for places in places.chunks(batch.as_ref().map_or(1, Batch::size)) {
                check_for_interrupts();
                let lot: Vec<u32> = places.iter().map(|&place| chosen[place]).collect();
                let (results, is_sent) = match batch {
                    Some(batch) => batch.holds(rows, &lot),
                    None => {
                        rows.show(lot[0]);
                        (vec![part.is_true(rows.slot())], false)
                    }
                };
                sent += u64::from(is_sent);
                for (&place, holds) in places.iter().zip(results) {
                    match memo {
                        Some(memo) => {
                            memo.keep(keys[&place], holds);
                            waiting[&keys[&place]].iter().for_each(|&place| settle(place, holds));
                        }
                        None => settle(place, holds),
                    }
                }
            }
        }
        sent
    }
}
