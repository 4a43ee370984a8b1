//! Reads what is registered for a function.

use approx_answers::Memory;
use pgrx::Uuid;
use pgrx::pg_sys::Oid;

use super::functions::Row;
use super::{as_owner, look_up};
use crate::pg::{self, Node, Snapshot, Spi, Timestamp};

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
            let row = Row::of(spi, function)?;
            let batch = row.batch.and_then(|(id, size)| {
                Some(Batch { function: Row::with_id(spi, id)?.function(spi)?, size: size as usize })
            });
            let memory = memory(spi, row.id, role);
            Some(Self { ms: row.cost.declared_ms, price: row.cost.price, batch, memory })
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

/// A role's own, or else the one for every role.
fn memory(spi: Spi, function: Uuid, role: Oid) -> Option<Memory> {
    let (key, columns) = (Some(("function", spi.value(function))), ["id", "role", "max_age"]);
    let found = look_up(c"_memories", Snapshot::Latest, key, columns, |[id, owner, max_age]| {
        let (id, owner) = (id.get::<Uuid>()?, owner.get::<Oid>());
        owner.is_none_or(|owner| owner == role).then(|| (owner, id, max_age.copy_to(spi.arena())))
    });
    let (_, id, max_age) = found.into_iter().max_by_key(|own| own.0.is_some())?;
    let oldest = || spi.read::<1>("SELECT clock_timestamp() - $1", &[max_age])[0][0].get();
    let oldest = if max_age.is_null() { None } else { oldest() };
    Some(Memory { id: *id.as_bytes(), oldest: oldest.map_or(i64::MIN, |Timestamp(time)| time) })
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
