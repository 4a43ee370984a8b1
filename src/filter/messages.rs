//! What `approx.filter` says of its arguments and as it runs, and what `approx.plan_groups` says.

use approx_groups::MAX_GROUPS;
use approx_select::{InvalidArgument, Shortfall};
use pgrx::PgSqlErrorCode::{self, *};

use crate::error::Message;
use crate::messages::{bound, not_a_fraction, null_option, unknown_method};

const INVALID: PgSqlErrorCode = ERRCODE_INVALID_PARAMETER_VALUE;
const METHODS: &str = "The methods are 'auto', 'supg', 'groups', 'prefilters' and 'exact'.";

pub const FLOOR_HINT: &str = "Matches are rare, so most calls went to showing that no more are hidden. \
    No score can lower that cost. A lower min_recall or confidence can, and so can method => 'supg', which trusts a proxy.";

pub fn unused_features() -> Message {
    Message::new(
        ERRCODE_WARNING,
        "method \"supg\" does not learn from features",
        "Give it a proxy, or use method => 'auto'.",
    )
}

pub fn invalid_groups(fact: String) -> Message {
    Message::new(
        INVALID,
        fact,
        r#"Give an array of objects, such as [{"name": "A", "size": 1000, "selectivity": 0.9}]."#,
    )
}

pub fn too_many_groups(kilobytes: usize) -> Message {
    Message::new(
        ERRCODE_PROGRAM_LIMIT_EXCEEDED,
        format!("groups cannot have more than {MAX_GROUPS} members or {kilobytes} kB"),
        "Merge the groups that have about the same selectivity.",
    )
}

pub fn unknown_planner(name: &str) -> Message {
    Message::new(
        INVALID,
        format!("unknown planner \"{name}\""),
        "The planners are 'auto', 'integer', 'linear', 'bigreedy', 'independent' and 'correlated'.",
    )
}

pub fn bigreedy_needs_both_targets() -> Message {
    Message::new(
        INVALID,
        "planner \"bigreedy\" cannot spend a budget on one target",
        "Use planner => 'linear'.",
    )
}

pub fn invalid_cost(name: &str) -> Message {
    Message::new(
        INVALID,
        format!("{name} must be from 0 to 1e15"),
        "Only the ratio of the costs matters.",
    )
}

pub fn no_plan(failure: approx_groups::Failure) -> Message {
    match failure {
        approx_groups::Failure::OverBudget => Message::new(
            ERRCODE_CONFIGURATION_LIMIT_EXCEEDED,
            "no plan meets both targets within the budget",
            "Leave out budget to see the calls that they need, or give one target.",
        ),
        approx_groups::Failure::TooHard => Message::new(
            ERRCODE_PROGRAM_LIMIT_EXCEEDED,
            "the integer program was not solved within its time limit",
            "Merge some groups, or use planner => 'linear'.",
        ),
    }
}

/// `method` is the argument as it was given.
pub fn invalid(problem: &InvalidArgument, method: &str) -> Message {
    match *problem {
        InvalidArgument::Null(name) => null_option(name),
        InvalidArgument::Target { name, value } => {
            not_a_fraction(name, "between 0 and 1", value, "Give a fraction, such as 0.9.")
        }
        InvalidArgument::Confidence(value) => not_a_fraction(
            "confidence",
            "above 0 and at most 1",
            value,
            "Give the probability that the targets hold, such as 0.95.",
        ),
        InvalidArgument::Budget(calls) => Message::new(
            INVALID,
            format!("budget must be 0 or more, not {calls}"),
            "Give the most calls to make, or leave it out for no limit.",
        ),
        InvalidArgument::UnknownMethod => unknown_method(method, METHODS),
        InvalidArgument::CertainSupg => Message::new(
            INVALID,
            "confidence must be below 1 with method \"supg\"",
            "Lower it, or use method => 'auto', which can be certain.",
        ),
    }
}

fn shortfall_detail(calls: u64, shortfall: &Shortfall) -> String {
    format!(
        "After {calls} calls, precision of at least {} and recall of at least {} are proven. About {} more calls are needed.",
        bound(shortfall.proven_precision),
        bound(shortfall.proven_recall),
        shortfall.calls_needed,
    )
}

pub fn repeated_in_output() -> Message {
    Message::new(
        ERRCODE_FEATURE_NOT_SUPPORTED,
        "a budget cannot cover a call of the predicate that the select list makes too",
        "Leave that column out, or set min_precision => 1, so that only rows whose call was made are returned.",
    )
    .detail("Rows that are returned without a call would each need one for that column.")
}

pub fn budget_spent(budget: u64, calls: u64, shortfall: &Shortfall) -> Message {
    Message::new(
        ERRCODE_CONFIGURATION_LIMIT_EXCEEDED,
        format!("budget of {budget} calls is too small to prove the targets"),
        format!(
            "Raise budget to about {}, lower a target, or give one target and get the best result that the budget allows.",
            calls + shortfall.calls_needed
        ),
    )
    .detail(shortfall_detail(calls, shortfall))
}

pub fn cap_reached(cap: u64, calls: u64, shortfall: &Shortfall) -> Message {
    Message::new(
        ERRCODE_CONFIGURATION_LIMIT_EXCEEDED,
        format!("the statement needs more than the {cap} calls that approx.max_calls allows"),
        "Narrow the query, lower a target, give one target and a budget, or have a superuser raise the setting.",
    )
    .detail(shortfall_detail(calls, shortfall))
}

pub fn near_floor(calls: u64, rows: u64) -> Message {
    Message::new(
        ERRCODE_SUCCESSFUL_COMPLETION,
        format!("approx.filter evaluated {calls} of {rows} rows to prove recall"),
        FLOOR_HINT,
    )
}

pub fn too_few_matches() -> Message {
    Message::new(
        ERRCODE_WARNING,
        "method \"prefilters\" found too few matches to prove its targets",
        "approx.last_run has what is proven. Use method => 'auto', or run ANALYZE if the planner's row counts are off.",
    )
    .detail("Its plan was made for more rows, and cannot be taken back, since part of it ran in a scan or left out a predicate.")
}
