//! Plan time: finds each call of `approx.filter`, and puts a node above its query level.

pub mod call;
mod columns;
pub mod hoist;
pub mod hooks;
mod indexes;
pub mod inlining;
mod level;
pub mod messages;
mod order;
pub mod path;
pub mod prefilters;
pub mod prospect;
pub mod sampling;
mod truth;
