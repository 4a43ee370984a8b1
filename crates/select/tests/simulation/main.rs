//! Seeded simulations of whole selections.

mod contract;
mod cost;
mod guarantee;
mod supg;
mod table;
