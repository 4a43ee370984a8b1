//! Paid answers, and the rule for using one again.
//!
//! [`reuse`] states the rule. An answer is filed in a [`Log`] under the [`Key`] of its row's inputs,
//! and a log under the [`Identity`] of its expression.

#![forbid(unsafe_code)]

mod kept;
mod key;
mod log;
pub mod reuse;
pub mod session;
mod stamp;

pub use kept::{Entry, Kept, RETRY_WINDOW};
pub use key::{Key, first_rows, mix};
pub use log::{Found, Log, RunId};
pub use reuse::{Identity, Memory, Reach};
pub use stamp::{Ending, Writes};
