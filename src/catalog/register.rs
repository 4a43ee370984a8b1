//! `approx.set_cost`, `approx.set_batch`, `approx.remember` and `approx.forget`.

use pgrx::pg_sys::Oid;

use super::{as_owner, functions, messages, registration};
use crate::model;
use crate::pg::{self, Arguments, Spi, Value, export};

pub(super) const MAX_COST: f64 = 1e15;
const MAX_BATCH_SIZE: i32 = 10_000;

const SET_COST: &str =
    "UPDATE approx._functions SET ms = $2, price = $3 WHERE signature = $1::regprocedure::text";
const SET_BATCH: &str = "
    UPDATE approx._functions
    SET batch = (SELECT id FROM approx._functions WHERE signature = $2::regprocedure::text), batch_size = $3
    WHERE signature = $1::regprocedure::text";
const IS_AGE: &str = "SELECT CASE WHEN $1 <= '1000 years' THEN now() - $1 < now() END IS TRUE";
const REMEMBER: &str = "
    INSERT INTO approx._memories (function, role, max_age)
    SELECT id, $2, $3 FROM approx._functions WHERE signature = $1::regprocedure::text
    ON CONFLICT (function, role) DO UPDATE SET max_age = $3";
/// Since version 0.1.1, it comes before the next. An answer outlives the rollback of the transaction
/// that made its memory, so those that have had none for a day go too.
const FORGET_ELSEWHERE: &str = "
    WITH memories AS (
        SELECT memory.id, memory.role
        FROM approx._memories memory JOIN approx._functions own ON own.id = memory.function
        WHERE own.signature = $1::regprocedure::text
    ), answers AS (
        DELETE FROM approx._answers
        WHERE coalesce(role = $2, true) AND (other_memories && ARRAY(SELECT id FROM memories)
            OR asked_at < now() - interval '1 day' AND memory NOT IN (SELECT id FROM approx._memories))
    ), times AS (
        DELETE FROM approx._forgotten WHERE $2 IS NULL AND memory IN (SELECT id FROM memories)
    )
    INSERT INTO approx._forgotten SELECT id, $2, clock_timestamp() FROM memories WHERE role IS NULL AND $2 IS NOT NULL
    ON CONFLICT (memory, role) DO UPDATE SET forgotten_at = excluded.forgotten_at";
const FORGET: &str = "
    WITH memories AS (
        SELECT memory.id, coalesce($2 IS NULL OR memory.role = $2, false) AS is_own
        FROM approx._memories memory JOIN approx._functions own ON own.id = memory.function
        WHERE own.signature = $1::regprocedure::text
    ), answers AS (
        DELETE FROM approx._answers
        WHERE memory = ANY (ARRAY(SELECT id FROM memories)) AND coalesce(role = $2, true)
    )
    DELETE FROM approx._memories WHERE id IN (SELECT id FROM memories WHERE is_own)";

export!("approx_set_cost", set_cost);
export!("approx_set_batch", set_batch);
export!("approx_remember", remember);

fn set_cost(call: Arguments) -> Value {
    let [predicate, ms, price] = call.values();
    let function = owned_function(predicate.get());
    for (name, amount) in [("ms", ms.get()), ("price", functions::float(price))] {
        if amount.is_some_and(|amount: f64| !(0.0..=MAX_COST).contains(&amount)) {
            messages::invalid_cost(name).raise();
        }
    }
    change(&[function], |spi| spi.write(SET_COST, &[predicate, ms, price]));
    call.void()
}

fn set_batch(call: Arguments) -> Value {
    let arguments @ [predicate, batch, size] = call.values();
    let predicate = owned_function(predicate.get());
    if !size.get().is_some_and(|size| (1..=MAX_BATCH_SIZE).contains(&size)) {
        messages::invalid_size(MAX_BATCH_SIZE).raise();
    }
    let mut functions = vec![predicate];
    if !batch.is_null() {
        let batch = function(batch.get(), "batch");
        if !registration::fits(predicate, batch) {
            messages::misfit(predicate, batch, registration::batch_types(predicate)).raise();
        } else if !registration::is_trusted(predicate, batch) {
            messages::different_owner(predicate, batch).raise();
        }
        functions.push(batch);
    }
    change(&functions, |spi| spi.write(SET_BATCH, &arguments));
    call.void()
}

fn remember(call: Arguments) -> Value {
    let [predicate, max_age] = call.values();
    let function = function(predicate.get(), "predicate");
    let is_age = |spi: Spi| spi.read::<1>(IS_AGE, &[max_age])[0][0].get() == Some(true);
    if !max_age.is_null() && as_owner(is_age) != Some(true) {
        messages::invalid_age().raise();
    }
    let scope = scope(function);
    change(&[function], |spi| spi.write(REMEMBER, &[predicate, spi.value(scope), max_age]));
    call.void()
}

/// Deletes the stored answers of the function that an argument names, and gives that function.
pub fn forget(argument: Value) -> Oid {
    let predicate = function(argument.get(), "predicate");
    let scope = scope(predicate);
    let commands =
        super::named(c"_forgotten").map(|_| FORGET_ELSEWHERE).into_iter().chain([FORGET]);
    change(&[], |spi| {
        commands.for_each(|own| spi.latest().write(own, &[argument, spi.value(scope)]))
    });
    predicate
}

/// An argument that must name a function that a user defined. It is locked, so that the
/// event triggers see what is written of it.
pub(super) fn function(argument: Option<Oid>, name: &str) -> Oid {
    let function = argument.unwrap_or_else(|| messages::null_function(name).raise());
    pg::lock_function(function);
    if !pg::function_exists(function)
        || !pg::is_defined_by_user(function)
        || registration::types(function).is_none()
    {
        messages::unusable(function).raise();
    } else if model::Function::of(function).is_some() {
        model::not_registrable(&pg::signature(function)).raise();
    }
    function
}

/// The same, of the caller's own.
pub fn owned_function(argument: Option<Oid>) -> Oid {
    let function = function(argument, "predicate");
    if !pg::owns_function(function, pg::role()) {
        messages::not_owner(function).raise();
    }
    function
}

/// The owner speaks for every role, which NULL stands for. Any other caller speaks for itself.
fn scope(function: Oid) -> Option<Oid> {
    let is_owner = pg::owns_function(function, pg::role());
    if !is_owner && !pg::may_execute(function) {
        messages::not_executable(function).raise();
    }
    (!is_owner).then(pg::role)
}

/// Enters the functions in the catalog, runs commands, and has cached plans made again.
pub(super) fn change(functions: &[Oid], write: impl FnOnce(Spi)) {
    as_owner(|spi| {
        functions.iter().for_each(|&function| functions::enter(spi, function));
        write(spi);
        super::invalidate_plans();
    })
    .unwrap_or_else(|| messages::extension_dropped().raise());
}
