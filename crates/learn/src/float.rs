//! Prints floats, for the names of bins and for messages.

/// A float as SQL would print it.
pub fn print_float(value: f64) -> String {
    match value {
        f64::INFINITY => "Infinity".to_owned(),
        f64::NEG_INFINITY => "-Infinity".to_owned(),
        _ => format!("{value:?}").trim_end_matches(".0").to_owned(),
    }
}
