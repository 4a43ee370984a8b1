//! Reads what is registered for a function.

use approx_answers::Memory;
use pgrx::Uuid;
use pgrx::pg_sys::Oid;

use super::as_owner;
use crate::pg::{self, Node, Timestamp};

const LOOK_UP: &str = "
    SELECT own.ms, own.price::float8, approx._resolve(batch.signature), own.batch_size,
           memory.id, clock_timestamp() - memory.max_age
    FROM approx._functions own
    LEFT JOIN approx._functions batch ON batch.id = own.batch
    LEFT JOIN approx._memories memory ON memory.function = own.id AND coalesce(memory.role = $2, true)
    WHERE own.signature = $1::regprocedure::text
    ORDER BY memory.role NULLS LAST LIMIT 1";

#[derive(Clone, Copy, Default)]
pub struct Registration {
    pub ms: Option<f64>,
    pub price: Option<f64>,
    pub batch: Option<Batch>,
    pub memory: Option<Memory>,
}

#[derive(Clone, Copy)]
pub struct Batch {
    pub function: Oid,
    pub size: usize,
}

impl Registration {
    /// What applies to the current role. None if the function was never registered.
    pub fn of(function: Oid) -> Option<Self> {
        let role = pg::role();
        let found = as_owner(|spi| {
            let [ms, price, batch, size, memory, oldest] =
                *spi.read(LOOK_UP, &[spi.value(function), spi.value(role)]).first()?;
            let batch = batch.get().zip(size.get::<i32>());
            let batch = batch.map(|(function, size)| Batch { function, size: size as usize });
            let memory = memory.get().map(|id: Uuid| Memory {
                id: *id.as_bytes(),
                oldest: oldest.get().map_or(i64::MIN, |Timestamp(time)| time),
            });
            Some(Self { ms: ms.get(), price: price.get(), batch, memory })
        })??;
        // Either function may have changed hands, or have been dropped while triggers were off.
        let is_usable = |batch: &Batch| {
            fits(function, batch.function)
                && is_trusted(function, batch.function)
                && pg::may_execute(batch.function)
        };
        Some(Self { batch: found.batch.filter(is_usable), ..found })
    }

    /// One for each call of a registered function in an expression.
    pub fn all(expression: Node) -> Vec<(Oid, Self)> {
        let functions = expression.user_functions().into_iter();
        functions.filter_map(|function| Some((function, Self::of(function)?))).collect()
    }
}

/// A plain function's argument types and then its result's. None for any other kind of routine.
pub fn types(function: Oid) -> Option<Vec<Oid>> {
    (pg::is_plain_function(function) && !pg::returns_set(function)).then(|| {
        let (arguments, result) = pg::function_types(function);
        [arguments, vec![result]].concat()
    })
}

/// The types that a batch function must have. None if some type has no array of it.
pub fn batch_types(function: Oid) -> Option<Vec<Oid>> {
    let array = |kind| pg::array_type(kind).filter(|_| !pg::is_pseudo_type(kind));
    types(function).filter(|types| types.len() > 1)?.into_iter().map(array).collect()
}

pub fn fits(function: Oid, batch: Oid) -> bool {
    batch_types(function).is_some_and(|expected| types(batch) == Some(expected))
}

/// A batch function or a prefilter runs with the caller's rights and arguments, so it must belong
/// to a role that could have put the same code into the function itself.
pub fn is_trusted(function: Oid, helper: Oid) -> bool {
    pg::function_owner(helper).is_some_and(|owner| pg::owns_function(function, owner))
}
