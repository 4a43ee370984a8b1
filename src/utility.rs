//! Watches utility statements: `EXPLAIN (PREDICT)`, `DISCARD ALL`, and the source of a `DO` block.

use std::cell::RefCell;

use pgrx::pg_sys;

use crate::calls;
use crate::pg::{self, Remaining, Utility};
use crate::predict::explain;

thread_local! {
    static BLOCK: RefCell<Option<Vec<u8>>> = const { RefCell::new(None) };
}

pub fn install() {
    pg::before_utility(process);
}

/// The source of the innermost `DO` block that is running.
pub fn running_block() -> Option<Vec<u8>> {
    BLOCK.with_borrow(Clone::clone)
}

/// Puts the outer block back, also after an error.
struct Restore(Option<Vec<u8>>);

impl Drop for Restore {
    fn drop(&mut self) {
        BLOCK.set(self.0.take());
    }
}

fn process(statement: Utility) -> Remaining {
    if let Some(command) = statement.explain_with(explain::OPTION) {
        explain::run(command);
        return Remaining::Nothing;
    }
    let Some(command) = statement.command() else { return Remaining::Run };
    if let Some(block) = command.cast::<pg_sys::DoStmt>() {
        let _restore = Restore(BLOCK.replace(block.source().map(|code| code.to_bytes().to_vec())));
        statement.run();
        return Remaining::Nothing;
    }
    match command.cast::<pg_sys::DiscardStmt>().map(|discard| discard.target) {
        Some(pg_sys::DiscardMode::DISCARD_ALL) => Remaining::RunThen(calls::reset_session),
        _ => Remaining::Run,
    }
}
