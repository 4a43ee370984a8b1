//! The answers of one AND-ed part of a predicate. In a join, a part that reads one table is then paid
//! for once for each of that table's rows.

use std::cell::RefCell;
use std::collections::HashMap;

use pgrx::pg_sys::{self, Node, PlanState};

use super::answers::{Key, Keys};
use super::inputs;
use crate::rows::expression::Expression;

/// They take 14 MB.
const MAX_ANSWERS: usize = 900_000;

pub struct Memo {
    inputs: Vec<Expression>,
    keys: Keys,
    answers: RefCell<HashMap<Key, bool>>,
}

impl Memo {
    /// None unless the part is paid for, and reads less than the whole predicate does.
    ///
    /// # Safety
    ///
    /// `part` is a term of `predicate`, which belongs to the plan of `node`, which is being begun.
    pub unsafe fn of(part: *mut Node, predicate: *mut Node, node: *mut PlanState) -> Option<Self> {
        // SAFETY: as the caller promises.
        unsafe {
            if !inputs::calls_out(part) || pg_sys::contain_subplans(part) {
                return None;
            }
            let (own, all) = (inputs::find(part)?.varying, inputs::find(predicate)?.varying);
            let is_own = |&input: &*mut Node| {
                own.iter().any(|&other| pg_sys::equal(other.cast(), input.cast()))
            };
            if all.iter().all(is_own) {
                return None;
            }
            let inputs: Vec<_> =
                own.into_iter().map(|input| Expression::new(input, node)).collect();
            Some(Self { keys: Keys::local(&inputs), inputs, answers: RefCell::default() })
        }
    }

    /// # Safety
    ///
    /// The scan slot holds a row.
    pub unsafe fn key(&self) -> Key {
        // SAFETY: as the caller promises.
        unsafe { self.keys.of(&self.inputs) }
    }

    pub fn find(&self, key: Key) -> Option<bool> {
        self.answers.borrow().get(&key).copied()
    }

    pub fn keep(&self, key: Key, holds: bool) {
        let mut answers = self.answers.borrow_mut();
        if answers.len() < MAX_ANSWERS {
            answers.insert(key, holds);
        }
    }

    /// # Safety
    ///
    /// The scan slot holds a row.
    pub unsafe fn recall_or(&self, evaluate: impl FnOnce() -> bool) -> bool {
        // SAFETY: as the caller promises.
        let key = unsafe { self.key() };
        self.find(key).unwrap_or_else(|| {
            let holds = evaluate();
            self.keep(key, holds);
            holds
        })
    }
}
