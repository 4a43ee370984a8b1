//! Everything that registering a function says to a user.

use pgrx::PgSqlErrorCode::*;
use pgrx::pg_sys::{self, Oid};

use crate::error::Message;
use crate::messages::null;
use crate::pg;

pub fn null_function(name: &str) -> Message {
    null(name, "Name a function with its argument types, as in 'llm_is_spam(text)'.")
}

pub fn extension_dropped() -> Message {
    Message::new(
        ERRCODE_OBJECT_NOT_IN_PREREQUISITE_STATE,
        "extension \"pg_approx\" was dropped while this statement ran",
        "Run the statement again once the extension has been created.",
    )
}

pub fn not_an_event() -> Message {
    Message::new(
        ERRCODE_E_R_I_E_EVENT_TRIGGER_PROTOCOL_VIOLATED,
        "this function can only be called as an event trigger",
        "pg_approx runs it by itself when an object is renamed or dropped.",
    )
}

pub fn unusable(function: Oid) -> Message {
    Message::new(
        ERRCODE_INVALID_PARAMETER_VALUE,
        format!(
            "{} is not a user-defined function that returns one value",
            pg::signature(function)
        ),
        "Wrap it in a function of your own, and name that one.",
    )
}

pub fn not_owner(function: Oid) -> Message {
    Message::new(
        ERRCODE_INSUFFICIENT_PRIVILEGE,
        format!("must be owner of function {}", pg::signature(function)),
        "Have its owner run this, since it applies to every role.",
    )
}

pub fn not_executable(function: Oid) -> Message {
    Message::new(
        ERRCODE_INSUFFICIENT_PRIVILEGE,
        format!("permission denied for function {}", pg::signature(function)),
        "Have its owner grant EXECUTE on it.",
    )
}

pub fn invalid_cost(name: &str) -> Message {
    Message::new(
        ERRCODE_INVALID_PARAMETER_VALUE,
        format!("{name} must be from 0 to 1e15"),
        "Give the cost of one call, or NULL if it is not known.",
    )
}

pub fn invalid_size(most: i32) -> Message {
    Message::new(
        ERRCODE_INVALID_PARAMETER_VALUE,
        format!("size must be from 1 to {most}"),
        "Give the most rows that one call of the batch function should get.",
    )
}

pub fn invalid_age() -> Message {
    Message::new(
        ERRCODE_INVALID_PARAMETER_VALUE,
        "max_age must be above 0 and at most 1000 years",
        "Give an interval such as '30 days', or NULL for no limit.",
    )
}

/// `expected` is the batch function's argument types and then its result's, if it can have any.
pub fn misfit(function: Oid, batch: Oid, expected: Option<Vec<Oid>>) -> Message {
    let hint = match expected.as_deref().and_then(<[Oid]>::split_last) {
        Some((result, arguments)) => format!(
            "It must take ({}) and return {}.",
            type_names(arguments),
            type_names(&[*result])
        ),
        None => "Only a function that has arguments, with no array or pseudo-type among them or as its result, can have one. Pass an array as jsonb.".to_owned(),
    };
    Message::new(
        ERRCODE_INVALID_PARAMETER_VALUE,
        format!(
            "{} cannot be the batch function of {}",
            pg::signature(batch),
            pg::signature(function)
        ),
        hint,
    )
}

pub fn different_owner(function: Oid, helper: Oid) -> Message {
    Message::new(
        ERRCODE_INSUFFICIENT_PRIVILEGE,
        format!("the owner of {} does not own {}", pg::signature(helper), pg::signature(function)),
        "Give both functions the same owner.",
    )
}

pub fn type_names(types: &[Oid]) -> String {
    types.iter().copied().map(pg::type_name).collect::<Vec<_>>().join(", ")
}

/// `types` is the predicate's argument types and then its result's.
pub fn bad_prefilter(predicate: Oid, prefilter: Oid, types: &[Oid]) -> Message {
    let hint = match types.split_last() {
        Some((&pg_sys::BOOLOID, arguments)) => {
            format!(
                "It must be another function that takes ({}) and returns boolean.",
                type_names(arguments)
            )
        }
        _ => "Only a function that returns boolean can have one. Wrap it in one that does."
            .to_owned(),
    };
    Message::new(
        ERRCODE_INVALID_PARAMETER_VALUE,
        format!(
            "{} cannot be a prefilter of {}",
            pg::signature(prefilter),
            pg::signature(predicate)
        ),
        hint,
    )
}

pub fn invalid_rates(fact: &str) -> Message {
    Message::new(
        ERRCODE_INVALID_PARAMETER_VALUE,
        fact,
        "Declare false_negative_rate with selectivity, false_positive_rate or both, as fractions. Or leave them out, and run approx.analyze_prefilters.",
    )
}

pub fn null_lossless() -> Message {
    null("lossless", "Give true if the prefilter passes every match, or else false.")
}

pub fn too_many_prefilters(most: usize) -> Message {
    Message::new(
        ERRCODE_PROGRAM_LIMIT_EXCEEDED,
        format!("a predicate cannot have more than {most} prefilters"),
        "Remove some with approx.drop_prefilter.",
    )
}

pub fn not_a_prefilter(predicate: Oid, prefilter: Oid) -> Message {
    Message::new(
        ERRCODE_UNDEFINED_OBJECT,
        format!("{} is not a prefilter of {}", pg::signature(prefilter), pg::signature(predicate)),
        "The view approx.prefilters lists them.",
    )
}
