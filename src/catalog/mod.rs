//! What users have stored about their functions. Callers check the user's rights, and this module
//! then works on the tables as their owner.

pub mod answers;
pub mod calibration;
mod ddl;
mod definition;
mod functions;
pub mod messages;
pub mod models;
pub mod prefilters;
mod register;
mod registration;
pub mod samples;

use std::ffi::CStr;

use pgrx::pg_sys::{self, Oid};

use crate::pg::{self, Ref, Relation, Snapshot, Spi, Value};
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

/// Has a cached plan made again when a registration changes. It comes before any of them is read.
pub fn depend_on(root: Ref<pg_sys::PlannerInfo>) {
    pg::make_plan_depend_on(root, table());
}

fn invalidate_plans() {
    table().into_iter().for_each(pg::invalidate_plans);
}

/// [`Relation::look_up`] in one of the tables, which finds nothing if this version lacks it.
fn look_up<T, const N: usize>(
    table: &CStr,
    snapshot: Snapshot,
    key: Option<(&str, Value)>,
    columns: [&str; N],
    read: impl FnMut([Value; N]) -> Option<T>,
) -> Vec<T> {
    let table = named(table).and_then(Relation::try_open);
    table.map_or(Vec::new(), |table| table.look_up(snapshot, key, columns, read))
}

/// The members of an array, if neither it nor any of them is NULL.
fn members<'a, T: pg::FromValue<'a>>(array: Value<'a>) -> Option<Vec<T>> {
    array.get::<Vec<Value>>()?.into_iter().map(Value::get).collect()
}

/// Runs queries as the tables' owner. None if there are no tables.
fn as_owner<T>(work: impl for<'s> FnOnce(Spi<'s>) -> T) -> Option<T> {
    // This waits for a transaction that is dropping the extension, and with it the running function.
    Relation::try_open(table()?).unwrap_or_else(|| messages::extension_dropped().raise());
    as_owner_unlocked(work)
}

/// The same for the event triggers, which must not wait for a table that they do not read.
fn as_owner_unlocked<T>(work: impl for<'s> FnOnce(Spi<'s>) -> T) -> Option<T> {
    // The tables are read as they are now, so the names in them must be looked up likewise.
    pg::refresh_catalogs();
    let owner = pg::relation_owner(table()?)?;
    Some(pg::as_role(owner, || Spi::connect(|spi| pg::with_settings(SETTINGS, || work(spi)))))
}
