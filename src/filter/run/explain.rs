//! Prints a filter in EXPLAIN.

use std::ptr::null;

use approx_select::{Request, forecast};
use pgrx::pg_sys::{self, CustomScanState, ExplainState, List};
use serde_json::{Value, json};

use super::record::Record;
use crate::filter::plan::call;
use crate::filter::planned::Expressions;
use crate::messages::{duration, number};
use crate::{pg, settings};

const GROUP_FIELDS: [&str; 6] =
    ["size", "sampled", "selectivity", "decision", "retrieve", "evaluate"];

/// # Safety
///
/// The pointers are the arguments of `ExplainCustomScan` for a filter's node.
pub unsafe fn print(
    node: *mut CustomScanState,
    record: &Record,
    ancestors: *mut List,
    output: *mut ExplainState,
) {
    // SAFETY: `path` made the plan, and its expressions are printed in that plan's context.
    unsafe {
        let plan = (*node).ss.ps.plan;
        let (expressions, planned) = Expressions::of(&*plan.cast());
        let context = pg_sys::set_deparse_context_plan((*output).deparse_cxt, plan, ancestors);
        let mut shown = vec![(c"Predicate", expressions.predicate), (c"Proxy", expressions.proxy)];
        shown.retain(|&(label, expression)| label == c"Predicate" || !call::is_omitted(expression));
        if record.request.is_none() {
            let labels = [c"Min Precision", c"Min Recall", c"Confidence", c"Budget", c"Method"];
            shown.extend(
                labels
                    .into_iter()
                    .zip(expressions.options)
                    .filter(|option| !call::is_omitted(option.1)),
            );
        }
        for (label, expression) in shown {
            let text = pg_sys::deparse_expression(expression, context, (*output).verbose, false);
            pg_sys::ExplainPropertyText(label.as_ptr(), text, output);
        }

        let mut fields = record.asked();
        let mut prospect = planned.prospect;
        if let Some(prefilters) = &record.prefilters {
            fields.extend(prefilters.expectations.iter().cloned());
            prospect.evaluated = prefilters.evaluated;
        }
        let calls =
            record.request.map(|request| forecast(&request, &prospect).calls.round() as u64);
        fields.extend([
            ("index_sampling", json!(planned.is_indexed.then_some(true))),
            ("batch_size", json!(record.batch_size)),
            ("remembered", json!(record.is_remembered.then_some(true))),
            ("forecast_calls", json!(calls)),
        ]);
        fields.iter().for_each(|(name, value)| property(name, value, output));
        let capped =
            |request: Request| settings::max_calls().map_or(request, |calls| request.capped(calls));
        if let Some(ranges) = record.request.and_then(|request| {
            planned.costs.ranges(
                &capped(request),
                &prospect,
                record.is_remembered || record.has_limit,
            )
        }) {
            range("Calls", Some(ranges.calls), number, output);
            range("Time", ranges.ms, |ms| duration(ms / 1e3), output);
            range("Price", ranges.price, |price| number(significant(price)), output);
        }
        let mut fields = if (*output).analyze { record.done() } else { Vec::new() };
        fields.retain(|field| *field != ("answers_reused", json!(0)));
        fields.push((
            "stopped_at_limit",
            json!(((*output).analyze && record.is_stopped()).then_some(true)),
        ));
        for (name, value) in fields {
            property(name, &value, output);
        }
    }
}

/// Prints the least and the most of a forecast: as one line of text, or as two numbers.
unsafe fn range(
    name: &str,
    ends: Option<[f64; 2]>,
    words: fn(f64) -> String,
    output: *mut ExplainState,
) {
    let Some([least, most]) = ends else { return };
    // SAFETY: the state is EXPLAIN's.
    unsafe {
        if (*output).format == pg_sys::ExplainFormat::EXPLAIN_FORMAT_TEXT {
            property(
                &format!("{name}_range"),
                &json!(format!("{} to {}", words(least), words(most))),
                output,
            );
        } else {
            property(&format!("min_{name}"), &json!(significant(least)), output);
            property(&format!("max_{name}"), &json!(significant(most)), output);
        }
    }
}

/// Without the noise that multiplying leaves in the last digits.
fn significant(value: f64) -> f64 {
    format!("{value:.11e}").parse().expect("a float was printed")
}

/// Prints `rows_returned` as `Rows Returned`. A null is left out.
unsafe fn property(name: &str, value: &Value, output: *mut ExplainState) {
    let words: Vec<String> =
        name.split('_').map(|word| word[..1].to_uppercase() + &word[1..]).collect();
    let label = pg::encode(&words.join(" "));
    // SAFETY: the strings end in a NUL, and are copied.
    unsafe {
        match value {
            Value::Bool(flag) => pg_sys::ExplainPropertyBool(label, *flag, output),
            Value::String(text) => pg_sys::ExplainPropertyText(label, pg::encode(text), output),
            Value::Number(number) => match number.as_i64() {
                Some(count) => pg_sys::ExplainPropertyInteger(label, null(), count, output),
                None => {
                    let (value, decimals) = rounded(name, number.as_f64().unwrap_or_default());
                    pg_sys::ExplainPropertyFloat(label, null(), value, decimals, output);
                }
            },
            Value::Array(groups) if name == "groups" => {
                pg_sys::ExplainOpenGroup(label, label, false, output);
                groups.iter().for_each(|each| group(each, output));
                pg_sys::ExplainCloseGroup(label, label, false, output);
            }
            Value::Array(names) => {
                let names = pg::list(names.iter().filter_map(Value::as_str).map(pg::encode));
                pg_sys::ExplainPropertyList(label, names, output);
            }
            _ => (),
        }
    }
}

/// Prints one group of method `groups`: as one line of text, or as an object.
unsafe fn group(group: &Value, output: *mut ExplainState) {
    let label = c"Group".as_ptr();
    // SAFETY: the strings end in a NUL, and each group that is opened is closed.
    unsafe {
        if (*output).format == pg_sys::ExplainFormat::EXPLAIN_FORMAT_TEXT {
            let fields = GROUP_FIELDS.map(|name| match &group[name] {
                Value::Number(number) if number.is_f64() => {
                    format!("{name}={:.3}", number.as_f64().unwrap_or_default())
                }
                Value::String(word) => format!("{name}={word}"),
                count => format!("{name}={count}"),
            });
            return pg_sys::ExplainPropertyText(
                label,
                pg::encode(&format!("{} {}", group["value"], fields.join(" "))),
                output,
            );
        }
        pg_sys::ExplainOpenGroup(label, null(), true, output);
        ["value"]
            .into_iter()
            .chain(GROUP_FIELDS)
            .for_each(|name| property(name, &group[name], output));
        pg_sys::ExplainCloseGroup(label, null(), true, output);
    }
}

/// The value to print and its decimals. A proven bound is rounded down, so that it stays true.
fn rounded(name: &str, value: f64) -> (f64, i32) {
    let value = if name.starts_with("proven") { (value * 1e4 + 1e-9).floor() / 1e4 } else { value };
    let digits = value.to_string();
    let decimals = digits.split_once('.').map_or("", |parts| parts.1);
    let leading_zeros = decimals.len() - decimals.trim_start_matches('0').len();
    (value, decimals.len().min(leading_zeros + 6) as i32)
}
