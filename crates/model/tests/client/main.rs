//! The client against a mock endpoint on loopback.

mod pacing;
mod replies;
mod requests;
mod retries;
mod run;
