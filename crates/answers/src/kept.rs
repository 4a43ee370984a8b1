//! The answers of statements that failed, which a connection keeps for their retries.

use crate::{Identity, Log};

/// The most expressions whose answers are kept. The oldest make room.
const MAX_EXPRESSIONS: usize = 32;

#[derive(Default)]
pub struct Kept(Vec<(Identity, Log)>);

impl Kept {
    pub fn keep(&mut self, identity: Identity, mut log: Log) {
        if !log.is_empty() {
            log.hand_on();
            self.0.drain(..self.0.len().saturating_sub(MAX_EXPRESSIONS - 1));
            self.0.push((identity, log));
        }
    }

    /// Takes an expression's answers, and drops those of its functions' other definitions.
    pub fn take(&mut self, identity: &Identity) -> Log {
        self.0.retain(|(other, _)| !other.is_outdated_by(identity));
        let place = self.0.iter().position(|(other, _)| other == identity);
        place.map(|place| self.0.remove(place).1).unwrap_or_default()
    }

    pub fn drop_other_roles(&mut self, role: u32) {
        self.0.retain(|(identity, _)| identity.role == role);
    }

    pub fn forget(&mut self, function: u32) {
        self.0.retain(|(identity, _)| identity.functions.iter().all(|own| own.0 != function));
    }
}
