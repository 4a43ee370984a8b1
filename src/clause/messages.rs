//! Everything that the clause says to a user.

use approx_clause::{Fault, Name};
use pgrx::PgSqlErrorCode::*;

use crate::error::Message;

const EXAMPLE: &str =
    "Write it as in WHERE f(x) /*+ APPROX WITH PRECISION 0.9 RECALL 95% USING score */.";
const SHARE: &str = "Give a fraction or a percentage, such as 0.9 or 90%.";

pub fn malformed(fault: Fault) -> Message {
    let syntax = |fact: &str, hint| {
        Message::new(ERRCODE_SYNTAX_ERROR, format!("syntax error in APPROX WITH: {fact}"), hint)
    };
    match fault {
        Fault::Misplaced => Message::new(
            ERRCODE_FEATURE_NOT_SUPPORTED,
            "APPROX WITH must come right after a whole condition of WHERE",
            EXAMPLE,
        ),
        Fault::ExpectedWith => syntax("expected WITH", EXAMPLE),
        Fault::ExpectedOption => syntax(
            "expected an option",
            "The options are PRECISION, RECALL, CONFIDENCE, BUDGET, METHOD, USING and FEATURES.",
        ),
        Fault::ExpectedValue(name) => syntax(
            &format!("expected a value for {}", name.keyword()),
            match name {
                Name::Precision | Name::Recall | Name::Confidence => SHARE,
                Name::Budget => "Give a whole number of calls, such as BUDGET 1000.",
                Name::Method => "Name a method, such as METHOD supg.",
                Name::Using => "Give a cheap score, such as USING spam_score.",
                Name::Features => "List them in parentheses, such as FEATURES (subject, body).",
            },
        ),
        Fault::Repeated(name) => {
            syntax(&format!("{} is given twice", name.keyword()), "Give each option once.")
        }
        Fault::Unbalanced => syntax(
            "an expression is not closed",
            "Close each parenthesis, bracket and CASE within the clause.",
        ),
        Fault::OutOfRange(name) => Message::new(
            ERRCODE_INVALID_PARAMETER_VALUE,
            match name {
                Name::Confidence => "CONFIDENCE must be above 0 and at most 1".to_owned(),
                _ => format!("{} must be between 0 and 1", name.keyword()),
            },
            SHARE,
        ),
    }
}

pub fn not_installed(has_budget: bool) -> Message {
    let (code, outcome) = match has_budget {
        true => {
            (ERRCODE_OBJECT_NOT_IN_PREREQUISITE_STATE, "the BUDGET of APPROX WITH cannot be kept")
        }
        false => (ERRCODE_WARNING, "APPROX WITH is ignored and every row is evaluated"),
    };
    Message::new(
        code,
        format!("pg_approx is not installed in this database, so {outcome}"),
        "Have a superuser run CREATE EXTENSION pg_approx.",
    )
}

pub fn in_create_schema() -> Message {
    Message::new(
        ERRCODE_FEATURE_NOT_SUPPORTED,
        "APPROX WITH cannot be part of CREATE SCHEMA",
        "Create the view in a statement of its own.",
    )
}

pub fn ambiguous() -> Message {
    Message::new(
        ERRCODE_FEATURE_NOT_SUPPORTED,
        "cannot tell which APPROX WITH clause belongs to this query",
        "Put the condition and its clause in parentheses: WHERE (f(x) /*+ APPROX WITH ... */).",
    )
    .detail("PL/pgSQL drops a comment that ends a query, and this procedure has the same query with another ending.")
}

pub fn too_long(megabytes: usize) -> Message {
    Message::new(
        ERRCODE_PROGRAM_LIMIT_EXCEEDED,
        format!("approx.rewrite cannot take more than {megabytes} MB"),
        "Rewrite one statement at a time.",
    )
}
