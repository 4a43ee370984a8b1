//! Prints a filter in EXPLAIN.

use std::ffi::CString;
use std::ptr::null;

use approx_select::forecast;
use pgrx::pg_sys::{self, CustomScanState, ExplainState, List};
use serde_json::{Value, json};

use super::call;
use super::path::Expressions;
use super::record::Record;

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
        let calls = record
            .request
            .map(|request| forecast(&request, &planned.prospect).calls.round() as u64);
        fields.push(("forecast_calls", json!(calls)));
        if (*output).analyze {
            fields.extend(record.done());
        }
        for (name, value) in fields {
            property(name, &value, output);
        }
    }
}

/// Prints `rows_returned` as `Rows Returned`. A null is left out.
unsafe fn property(name: &str, value: &Value, output: *mut ExplainState) {
    let words: Vec<String> =
        name.split('_').map(|word| word[..1].to_uppercase() + &word[1..]).collect();
    let c_string = |text: &str| CString::new(text).expect("the report has no NUL");
    let label = c_string(&words.join(" "));
    // SAFETY: the strings end in a NUL, and are copied.
    unsafe {
        match value {
            Value::String(text) => {
                pg_sys::ExplainPropertyText(label.as_ptr(), c_string(text).as_ptr(), output)
            }
            Value::Number(number) => match number.as_i64() {
                Some(count) => {
                    pg_sys::ExplainPropertyInteger(label.as_ptr(), null(), count, output)
                }
                None => {
                    let (value, decimals) = rounded(name, number.as_f64().unwrap_or_default());
                    pg_sys::ExplainPropertyFloat(label.as_ptr(), null(), value, decimals, output);
                }
            },
            _ => (),
        }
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
