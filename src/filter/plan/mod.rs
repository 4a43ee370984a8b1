//! Plan time: finds each call of `approx.filter`, and puts a node above its query level.

pub mod call;
mod columns;
pub mod hoist;
pub mod hooks;
pub mod inlining;
mod level;
pub mod messages;
pub mod path;
pub mod prefilters;
pub mod prospect;
pub mod sampling;
mod truth;
