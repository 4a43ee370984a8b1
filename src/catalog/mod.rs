//! What users have stored about their functions. Callers check the user's rights, and this module
//! then works on the tables as their owner.

pub mod answers;
pub mod calibration;
mod messages;
mod register;
mod registration;
pub mod samples;

use std::ffi::CStr;

use pgrx::pg_sys::{self, Datum, Oid};

use crate::error::trap;
use crate::pg::{self, raw};
pub use registration::{Batch, Memory, Registration, types};

const SETTINGS: [(&str, &str); 6] = [
    ("search_path", "pg_catalog, pg_temp"),
    ("quote_all_identifiers", "off"),
    ("jit", "off"),
    ("max_parallel_workers_per_gather", "0"),
    // These would show the parameters, which include secrets, to the caller.
    ("debug_print_plan", "off"),
    ("client_min_messages", "warning"),
];

/// A parameter's type and value.
type Parameter = (Oid, Option<Datum>);

/// The table of functions. None until the extension is updated to a version that has it.
fn table() -> Option<Oid> {
    named(c"_functions")
}

fn named(name: &CStr) -> Option<Oid> {
    // SAFETY: both only read the catalogs, and find nothing in a schema that does not exist.
    let table = unsafe {
        let schema = pg_sys::get_namespace_oid(c"approx".as_ptr(), true);
        pg_sys::get_relname_relid(name.as_ptr(), schema)
    };
    (table != pg_sys::InvalidOid).then_some(table)
}

/// Has a cached plan made again when a registration changes.
///
/// # Safety
///
/// `root` is planning.
pub unsafe fn depend_on(root: *mut pg_sys::PlannerInfo) {
    // SAFETY: as the caller promises.
    unsafe {
        let plan = &mut *(*root).glob;
        plan.dependsOnRole = true;
        if let Some(table) = table() {
            plan.relationOids = pg_sys::lappend_oid(plan.relationOids, table);
        }
    }
}

/// Runs queries as the tables' owner.
struct Session(());

impl Session {
    /// None if there are no tables. All memory that `work` takes from PostgreSQL is freed after it.
    fn open<T>(work: impl FnOnce(&Self) -> T) -> Option<T> {
        let table = table()?;
        let (mut role, mut restrictions) = (pg_sys::InvalidOid, 0);
        // SAFETY: this is how PostgreSQL runs a SECURITY DEFINER function with SET clauses. After
        // an error, the abort puts back the role and the settings, and disconnects.
        unsafe {
            let owner = pg::in_passing_memory(|| {
                let relation = pgrx::PgRelation::with_lock(table, pg_sys::AccessShareLock as i32);
                (*relation.rd_rel).relowner
            });
            pg_sys::SPI_connect();
            pg_sys::GetUserIdAndSecContext(&mut role, &mut restrictions);
            let switched =
                pg_sys::SECURITY_LOCAL_USERID_CHANGE | pg_sys::SECURITY_RESTRICTED_OPERATION;
            pg_sys::SetUserIdAndSecContext(owner, restrictions | switched as i32);
            let result = pg::with_settings(SETTINGS, || work(&Self(())));
            pg_sys::SetUserIdAndSecContext(role, restrictions);
            pg_sys::SPI_finish();
            Some(result)
        }
    }

    /// The rows of a query that has at least N columns. They last as long as the session.
    ///
    /// # Safety
    ///
    /// Each parameter's value has its type.
    unsafe fn read<const N: usize>(
        &self,
        query: &CStr,
        parameters: &[Parameter],
    ) -> Vec<[Option<Datum>; N]> {
        // SAFETY: as the caller promises, and a query that succeeds leaves its rows here.
        unsafe {
            self.execute(query, parameters, true);
            let table = &*pg_sys::SPI_tuptable;
            let row = |index: usize| {
                std::array::from_fn(|column| {
                    let mut is_null = false;
                    let value = pg_sys::SPI_getbinval(
                        *table.vals.add(index),
                        table.tupdesc,
                        column as i32 + 1,
                        &mut is_null,
                    );
                    (!is_null).then_some(value)
                })
            };
            (0..table.numvals as usize).map(row).collect()
        }
    }

    /// # Safety
    ///
    /// Each parameter's value has its type.
    unsafe fn write(&self, command: &CStr, parameters: &[Parameter]) {
        // SAFETY: as the caller promises.
        unsafe { self.execute(command, parameters, false) }
    }

    unsafe fn execute(&self, text: &CStr, parameters: &[Parameter], is_read_only: bool) {
        let mut types: Vec<Oid> = parameters.iter().map(|parameter| parameter.0).collect();
        let mut values: Vec<Datum> =
            parameters.iter().map(|parameter| parameter.1.unwrap_or(Datum::null())).collect();
        let nulls: Vec<u8> = parameters
            .iter()
            .map(|parameter| if parameter.1.is_some() { b' ' } else { b'n' })
            .collect();
        // SAFETY: the session is connected, and the three arrays have one length.
        let status = unsafe {
            trap(|| {
                raw::SPI_execute_with_args(
                    text.as_ptr(),
                    parameters.len() as i32,
                    types.as_mut_ptr(),
                    values.as_mut_ptr(),
                    nulls.as_ptr().cast(),
                    is_read_only,
                    0,
                )
            })
        };
        assert!(status >= 0, "a catalog query failed with status {status}");
    }
}

fn object(oid: Oid) -> Parameter {
    (pg_sys::OIDOID, Some(oid.into()))
}
