//! Chooses the registered prefilters of a call, and places some among its level's conditions.

mod candidates;
mod placement;
pub mod trials;

pub use placement::place;
