//! Paying for a function: what identifies an answer, keeping it, batches, caps and progress.

pub mod answers;
pub mod asker;
pub mod batch;
pub mod costs;
pub mod inputs;
pub mod memo;
mod messages;
pub mod predicate;
pub mod progress;
pub mod statement;
