//! PostgreSQL's C interface, behind types that are sound to use. `handle`, `arena` and `value` have
//! the three that the rest are built on, and `version` has all that differs between its versions.
//!
//! The functions on raw pointers are private to this folder. They need valid nodes, or null where a
//! tree or a list may be empty.

mod arena;
mod buffers;
mod call_site;
mod column_statistics;
mod connection;
mod datums;
mod durable;
mod events;
mod exec;
mod explain;
mod explain_command;
mod expressions;
mod foreign;
mod functions;
mod handle;
mod invoking;
mod lookup;
mod memory;
mod nodes;
mod objects;
mod operations;
mod ordering;
mod owned;
mod packing;
mod parser;
mod plan_cache;
mod planner;
mod plans;
mod plpgsql;
pub mod raw;
mod relations;
mod resources;
mod returning;
mod running;
mod sampling;
mod selects;
mod settings;
mod sockets;
mod spi;
mod standalone;
mod stored_rows;
mod tags;
mod transaction;
mod trees;
mod unicode;
mod utility;
mod value;
mod values;
mod version;

use pgrx::pg_sys;

pub use arena::*;
pub use column_statistics::*;
pub use connection::*;
pub use datums::*;
pub use durable::*;
pub use events::*;
pub use exec::*;
pub use explain::Explain;
pub use explain_command::*;
pub use foreign::*;
pub use functions::*;
use handle::links;
pub use handle::{AnyNode, Link, Node, Ref};
pub use invoking::ArrayBuilder;
pub use lookup::*;
use memory::*;
use nodes::*;
pub use objects::*;
pub use operations::lookup_function;
pub use ordering::*;
pub use owned::Owned;
pub use packing::*;
pub use parser::*;
pub use plan_cache::*;
pub use planner::*;
pub use plans::*;
pub use plpgsql::*;
pub use relations::*;
pub use resources::*;
pub use returning::*;
pub use running::*;
pub use sampling::*;
pub use selects::*;
pub use settings::*;
pub use sockets::*;
pub use spi::*;
pub use standalone::*;
pub use stored_rows::StoredRows;
pub use tags::Tagged;
pub use transaction::*;
pub use unicode::*;
pub use utility::*;
pub use value::*;
use values::*;
pub use values::{c_string, characters, decode, encode, encoded};
pub use version::*;

/// Exports `$body`, from the call's arguments to a datum, as the SQL-callable symbol `$name`.
macro_rules! sql_function {
    ($name:literal, $body:expr) => {
        const _: () = {
            #[unsafe(export_name = $name)]
            extern "C-unwind" fn call(call: pgrx::pg_sys::FunctionCallInfo) -> pgrx::pg_sys::Datum {
                $crate::error::boundary(|| $body(call))
            }

            #[unsafe(export_name = concat!("pg_finfo_", $name))]
            extern "C" fn convention() -> &'static pgrx::pg_sys::Pg_finfo_record {
                &pgrx::pg_sys::Pg_finfo_record { api_version: 1 }
            }
        };
    };
}
pub(crate) use sql_function;

/// Exports `$body`, from [`Arguments`] to a [`Value`], as the SQL-callable symbol `$name`.
macro_rules! export {
    ($name:literal, $body:expr) => {
        $crate::pg::sql_function!($name, |call| {
            // SAFETY: only PostgreSQL calls the symbol.
            unsafe { $crate::pg::Arguments::serve(call, $body) }
        });
    };
}
pub(crate) use export;

/// A call's first arguments, where None is NULL.
unsafe fn arguments<const N: usize>(call: pg_sys::FunctionCallInfo) -> [Option<pg_sys::Datum>; N] {
    // SAFETY: the caller's SQL declaration has at least this many.
    let arguments = unsafe { (*call).args.as_slice(N) };
    std::array::from_fn(|index| (!arguments[index].isnull).then_some(arguments[index].value))
}

/// Bytes that nobody can predict.
pub fn random_bytes<const N: usize>() -> [u8; N] {
    let mut bytes = [0; N];
    // SAFETY: the buffer holds N bytes.
    let is_filled = unsafe { pg_sys::pg_strong_random(bytes.as_mut_ptr().cast(), N) };
    assert!(is_filled, "no source of randomness");
    bytes
}
