//! The answers of one AND-ed part of a predicate. In a join, a part that reads one table is then paid
//! for once for each of that table's rows.

use std::cell::RefCell;
use std::collections::HashMap;

use approx_answers::Key;

use super::inputs;
use super::keys::Keys;
use crate::pg::{Expression, Node, Slot};

/// They take 14 MB.
const MAX_ANSWERS: usize = 900_000;

pub struct Memo<'q> {
    inputs: Vec<Expression<'q>>,
    keys: Keys,
    answers: RefCell<HashMap<Key, bool>>,
}

impl<'q> Memo<'q> {
    /// None unless the part is paid for, and reads less than the whole predicate does.
    pub fn of(
        part: Node<'q>,
        predicate: Node<'q>,
        compile: &dyn Fn(Node<'q>) -> Expression<'q>,
    ) -> Option<Self> {
        if !inputs::calls_out(part) || part.has_subquery() {
            return None;
        }
        let (own, all) = (inputs::find(part)?.varying, inputs::find(predicate)?.varying);
        if all.iter().all(|&input| own.iter().any(|other| other.equals(input))) {
            return None;
        }
        let inputs = Vec::from_iter(own.into_iter().map(compile));
        Some(Self { keys: Keys::local(&inputs), inputs, answers: RefCell::default() })
    }

    pub fn key(&self, row: &Slot) -> Key {
        self.keys.of(&self.inputs, row)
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

    pub fn recall_or(&self, row: &Slot, evaluate: impl FnOnce() -> bool) -> bool {
        let key = self.key(row);
        self.find(key).unwrap_or_else(|| {
            let holds = evaluate();
            self.keep(key, holds);
            holds
        })
    }
}
