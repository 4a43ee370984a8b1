//! What users have stored about their functions. Callers check the user's rights, and this module
//! then works on the tables as their owner.

pub mod answers;
pub mod calibration;
mod definition;
pub mod messages;
pub mod prefilters;
mod register;
mod registration;
pub mod samples;

use std::ffi::CStr;

use pgrx::pg_sys::{self, Oid};

use crate::pg::{self, Ref, Spi};
pub use definition::Definition;
pub use register::{forget, owned_function};
pub use registration::{Batch, Registration, types};

const SETTINGS: [(&str, &str); 6] = [
    ("search_path", "pg_catalog, pg_temp"),
    ("quote_all_identifiers", "off"),
    ("jit", "off"),
    ("max_parallel_workers_per_gather", "0"),
    // These would show the parameters, which include secrets, to the caller.
    ("debug_print_plan", "off"),
    ("client_min_messages", "warning"),
];

/// The table of functions. None until the extension is updated to a version that has it.
fn table() -> Option<Oid> {
    named(c"_functions")
}

fn named(name: &CStr) -> Option<Oid> {
    pg::find_relation(c"approx", name)
}

/// Has a cached plan made again when a registration changes.
pub fn depend_on(root: Ref<pg_sys::PlannerInfo>) {
    let table = table();
    // SAFETY: a planner has its global state, whose list grows in the planner's own memory.
    root.arena().run(|| unsafe {
        (*root.glob).dependsOnRole = true;
        if let Some(table) = table {
            (*root.glob).relationOids = pg_sys::lappend_oid((*root.glob).relationOids, table);
        }
    });
}

/// Runs queries as the tables' owner. None if there are no tables.
fn as_owner<T>(work: impl for<'s> FnOnce(Spi<'s>) -> T) -> Option<T> {
    let owner = pg::relation_owner(table()?);
    Some(pg::as_role(owner, || Spi::connect(|spi| pg::with_settings(SETTINGS, || work(spi)))))
}
