//! A client for OpenAI-compatible endpoints that never blocks, so that one thread can keep many
//! requests in flight and still honour a cancel.
//!
//! A caller submits calls to a [`Client`], and then alternates [`Client::advance`] with a wait of
//! its own. A call ends with an answer or with the reason that there is none, unless a [`Failure`]
//! stops them all.

mod client;
mod endpoint;
mod failure;
mod names;
mod pace;
mod reply;
mod retry;
mod task;
mod text;
mod transport;

pub use client::{Client, Outcome, SHOWN_INPUT_LENGTH, Usage};
pub use endpoint::{Address, DEFAULT_CONCURRENCY, Endpoint, Key, parse_request};
pub use failure::{Cause, Failure, NoAnswer};
pub use names::LookUp;
pub use task::{Answer, EMBEDDINGS_PER_REQUEST, MAX_INPUT_BYTES, Task};
pub use text::shortened;
