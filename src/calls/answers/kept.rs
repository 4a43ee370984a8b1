//! The answers of statements that failed, which this connection keeps for their retries.

use std::cell::RefCell;

use pgrx::pg_sys::Oid;

use super::{Identity, Log};

/// The most predicates whose answers are kept. The oldest make room.
const MAX_PREDICATES: usize = 32;

thread_local! {
    static KEPT: RefCell<Vec<(Identity, Log)>> = const { RefCell::new(Vec::new()) };
}

pub fn keep(identity: Identity, mut log: Log) {
    if !log.is_empty() {
        log.bequeath();
        KEPT.with_borrow_mut(|kept| {
            kept.drain(..kept.len().saturating_sub(MAX_PREDICATES - 1));
            kept.push((identity, log));
        });
    }
}

/// Takes a predicate's answers, and drops those of its functions' other definitions.
pub fn take(identity: &Identity) -> Log {
    KEPT.with_borrow_mut(|kept| {
        kept.retain(|(other, _)| !other.is_outdated_by(identity));
        let place = kept.iter().position(|(other, _)| other == identity);
        place.map(|place| kept.remove(place).1).unwrap_or_default()
    })
}

pub fn drop_other_roles(role: Oid) {
    KEPT.with_borrow_mut(|kept| kept.retain(|(identity, _)| identity.role == role));
}

pub fn forget(function: Oid) {
    KEPT.with_borrow_mut(|kept| {
        kept.retain(|(identity, _)| identity.functions.iter().all(|own| own.0 != function));
    });
}

pub fn clear() {
    KEPT.take();
}
