//! Paying for an expression: finding the answers that are free, calls and batches, caps and progress.
//! When an answer may be used again is decided by `approx_answers::reuse`.

mod account;
mod answers;
mod batch;
mod cap;
pub mod costs;
pub mod inputs;
mod keys;
pub mod last_run;
mod logs;
mod messages;
mod meter;
mod models;
mod payer;
mod predicate;
mod progress;
mod requests;
mod results;
pub mod scores;
mod sites;
mod statement;
mod template;
mod together;

pub use account::{Account, Bill};
pub use answers::{Answers, Paid};
pub use meter::Meter;
pub use models::{ModelCall, Models, Operands};
pub use payer::Payer;
pub use predicate::Predicate;
pub use progress::Proven;
pub use statement::Statement;
pub use template::Template;

/// Leaves nothing of past statements for the connection's next user.
pub fn reset_session() {
    logs::clear();
    last_run::clear();
}
