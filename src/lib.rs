//! pg_approx: all that touches PostgreSQL. The mathematics is under `crates/`.

#![allow(unsafe_code, reason = "this crate is the bridge to PostgreSQL's C interface")]

mod calls;
mod catalog;
mod clause;
mod error;
mod estimate;
mod filter;
mod messages;
mod model;
mod pg;
mod predict;
mod rows;
mod settings;
mod utility;

pgrx::pg_module_magic!();

#[unsafe(no_mangle)]
extern "C-unwind" fn _PG_init() {
    error::boundary(|| {
        settings::define();
        filter::install();
        clause::install();
        pg::install_explain_hooks();
        utility::install();
    });
}
