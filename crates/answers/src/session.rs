//! Tells, by their names, what reads the state of a session.

use std::ffi::CStr;

/// The settings that built-in conversions to and from text depend on.
pub const CONVERSION_SETTINGS: [&CStr; 9] = [
    c"TimeZone",
    c"DateStyle",
    c"IntervalStyle",
    c"extra_float_digits",
    c"bytea_output",
    c"lc_monetary",
    c"lc_numeric",
    c"lc_time",
    c"default_text_search_config",
];

/// Whether a setting may change between a failure and its retry, as one that caused the failure must.
pub fn is_harmless(setting: &str) -> bool {
    setting.starts_with("approx.") || setting.ends_with("_timeout") && !setting.contains('.')
}

/// Whether a stable built-in function with this name reads the clock, the session, a catalog or a
/// table, though it is given a column.
pub fn reads_session(function: &str) -> bool {
    let starts = [
        "age",
        "current_",
        "has_",
        "pg_",
        "txid_",
        "enum_",
        "reg",
        "to_reg",
        "format_type",
        "row_security_",
    ];
    starts.iter().any(|start| function.starts_with(start))
        || ["_description", "_to_xml"].iter().any(|part| function.contains(part))
}

/// Whether a volatile built-in function with this name gives a new value at each call.
pub fn draws_values(function: &str) -> bool {
    ["random", "uuid", "array_sample", "array_shuffle"].iter().any(|part| function.contains(part))
}

/// The settings that the body of a SQL function reads. None if it computes the name of one.
pub fn settings_read_by(body: &str) -> Option<Vec<String>> {
    let lower = body.to_ascii_lowercase();
    let arguments = lower.split("current_setting").skip(1);
    let arguments =
        arguments.filter_map(|rest| rest.trim_start_matches('"').trim_start().strip_prefix('('));
    let name = |arguments: &str| {
        let (name, rest) = arguments.trim_start().strip_prefix('\'')?.split_once('\'')?;
        let rest = rest.trim_start();
        rest.strip_prefix("::text")
            .unwrap_or(rest)
            .trim_start()
            .starts_with([',', ')'])
            .then(|| name.to_owned())
    };
    arguments.map(name).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_setting_that_is_named_outright_is_known() {
        let both =
            "SELECT x % CURRENT_SETTING ( 'App.M'::text)::int = current_setting('b', true)::int";
        assert_eq!(settings_read_by(both), Some(vec!["app.m".to_owned(), "b".to_owned()]));
        assert_eq!(settings_read_by("SELECT x > 0"), Some(vec![]));
        assert_eq!(settings_read_by("SELECT current_setting('app.' || x)"), None);
        assert_eq!(settings_read_by("SELECT current_setting(x)"), None);
    }

    #[test]
    fn a_users_own_timeout_is_a_setting_like_any_other() {
        let names = ["statement_timeout", "approx.max_calls", "app.reply_timeout", "search_path"];
        assert_eq!(names.map(is_harmless), [true, true, false, false]);
    }
}
