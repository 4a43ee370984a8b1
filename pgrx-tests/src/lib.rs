//! What the tests and the benchmarks share: generated tables, and a stand-in for an OpenAI-compatible
//! endpoint on loopback.

mod endpoint;

pub use endpoint::{Endpoint, Reply, Request};

pub const THREE_PREFILTERS: &str = include_str!("three_prefilters.sql");
pub const DISTANCE_EXAMPLE: &str = include_str!("../../examples/distance.sql");
