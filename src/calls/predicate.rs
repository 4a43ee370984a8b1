//! Evaluates the predicate, one AND-ed part at a time, and stops at the first that is not true.

use std::collections::HashMap;

use approx_groups::Conjunction;
use pgrx::pg_sys::{Node, Oid, PlanState};

use super::batch::Batch;
use super::costs::Costs;
use super::inputs;
use super::memo::Memo;
use crate::catalog::Registration;
use crate::error::check_for_interrupts;
use crate::pg;
use crate::rows::Rows;
use crate::rows::expression::Expression;

pub struct Predicate {
    /// As written.
    parts: Vec<Expression>,
    /// For each part, if it can be answered for many rows at once.
    batches: Vec<Option<Batch>>,
    /// For each part, if rows that differ elsewhere can share its answer.
    memos: Vec<Option<Memo>>,
    batch_size: Option<usize>,
    /// The indexes of the parts that call only built-in functions, and of the others.
    free: Vec<usize>,
    paid: Vec<usize>,
    order: Conjunction,
}

impl Predicate {
    /// # Safety
    ///
    /// `predicate` is a boolean of the plan of `node`, which is being begun.
    pub unsafe fn new(
        predicate: *mut Node,
        node: *mut PlanState,
        registrations: &[(Oid, Registration)],
    ) -> Self {
        // SAFETY: the arguments of an AND are booleans of the same plan.
        unsafe {
            let parts = pg::conjuncts(predicate);
            let (paid, free): (Vec<usize>, _) =
                (0..parts.len()).partition(|&part| inputs::calls_out(parts[part]));
            let cost = |&part: &usize| {
                let own = pg::user_functions(parts[part]);
                let own: Vec<_> =
                    registrations.iter().copied().filter(|entry| own.contains(&entry.0)).collect();
                Costs::of(&own).units().unwrap_or(inputs::cost(parts[part]).per_tuple)
            };
            let order = Conjunction::new(paid.iter().map(cost).collect());
            let batches: Vec<_> =
                parts.iter().map(|&part| Batch::of(part, node, registrations)).collect();
            Self {
                batch_size: batches.iter().flatten().map(Batch::size).max(),
                batches,
                memos: parts.iter().map(|&part| Memo::of(part, predicate, node)).collect(),
                parts: parts.into_iter().map(|part| Expression::new(part, node)).collect(),
                free,
                paid,
                order,
            }
        }
    }

    /// For a row with a group, the free parts come first, and then the paid ones in the order that
    /// has proved cheapest in that group. Otherwise the order is as written.
    ///
    /// # Safety
    ///
    /// The node's scan slot holds a row.
    pub unsafe fn holds(&mut self, group: Option<usize>) -> bool {
        // SAFETY: as the caller promises, and each part is a boolean.
        let holds = |part: usize| unsafe {
            let evaluate = || self.parts[part].is_true();
            self.memos[part].as_ref().map_or_else(evaluate, |memo| memo.recall_or(evaluate))
        };
        match group {
            None => (0..self.parts.len()).all(holds),
            Some(group) => {
                self.free.iter().all(|&part| holds(part))
                    && self.order.evaluate(group, |index| holds(self.paid[index]))
            }
        }
    }

    /// The most rows that any part takes at once, if one has a batch twin.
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
                // SAFETY: the slot holds a row.
                let key = unsafe { memo.key() };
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
                        // SAFETY: the slot holds a row, and each part is a boolean.
                        (vec![unsafe { part.is_true() }], false)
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
