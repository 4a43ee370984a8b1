//! What the messages of several features share.

pub use approx_learn::print_float as number;
use pgrx::PgSqlErrorCode::*;

use crate::error::Message;

/// For an argument that must be given.
pub fn null(name: &str, hint: &str) -> Message {
    Message::new(ERRCODE_NULL_VALUE_NOT_ALLOWED, format!("{name} cannot be NULL"), hint)
}

/// For an argument that has a default.
pub fn null_option(name: &str) -> Message {
    null(name, "Leave it out to get the default.")
}

/// For an argument that is outside a range within 0 to 1. A percentage gets a hint of its own.
pub fn not_a_fraction(name: &str, range: &str, value: f64, hint: &str) -> Message {
    let hint = match value > 1.0 && value <= 100.0 {
        true => format!("Give a fraction: for {value}%, write {}.", (value * 1e6).round() / 1e8),
        false => hint.to_owned(),
    };
    Message::new(
        ERRCODE_INVALID_PARAMETER_VALUE,
        format!("{name} must be {range}, not {}", number(value)),
        hint,
    )
}

pub fn unknown_method(method: &str, hint: &str) -> Message {
    Message::new(ERRCODE_INVALID_PARAMETER_VALUE, format!("unknown method \"{method}\""), hint)
}

pub fn duration(seconds: f64) -> String {
    let units = [(86_400.0, "d"), (3600.0, "h"), (60.0, "min"), (1.0, "s")];
    let (size, unit) = units.into_iter().find(|unit| seconds >= unit.0).unwrap_or((1e-3, "ms"));
    format!("{:.1} {unit}", seconds / size)
}

/// A proven bound, rounded down so that it stays true.
pub fn bound(share: f64) -> String {
    format!("{:.3}", (share * 1000.0).floor() / 1000.0)
}
