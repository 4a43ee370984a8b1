//! Seeded simulations of whole selections.

mod contract;
mod cost;
mod guarantee;
mod learned;
mod supg;
mod table;
