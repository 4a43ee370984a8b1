//! Prints a filter in EXPLAIN.

use approx_select::{Request, forecast};
use pgrx::pg_sys::CustomScan;
use serde_json::{Value, json};

use super::record::Filter;
use crate::calls::costs::{Costs, significant};
use crate::filter::planned::Expressions;
use crate::messages::{duration, number};
use crate::pg::{Explain, Node, Ref};
use crate::settings;

const GROUP_FIELDS: [&str; 6] =
    ["size", "sampled", "selectivity", "decision", "retrieve", "evaluate"];

pub fn print(
    plan: Ref<CustomScan>,
    filter: &Filter,
    output: Explain,
    deparse: &dyn Fn(Node) -> String,
) {
    let ((expressions, planned), record) = (Expressions::of(plan), filter.record.borrow());
    output.text("Predicate", &deparse(expressions.predicate));
    let labels = ["Min Precision", "Min Recall", "Confidence", "Budget", "Method"];
    let options = labels.into_iter().zip(expressions.options).filter(|_| record.request.is_none());
    for (label, expression) in [("Proxy", expressions.proxy)].into_iter().chain(options) {
        if !expression.is_null_constant() {
            output.text(label, &deparse(expression));
        }
    }

    let mut fields = record.asked();
    let mut prospect = planned.prospect;
    if let Some(prefilters) = &record.prefilters {
        fields.extend(prefilters.expectations.iter().cloned());
        prospect.evaluated = prefilters.evaluated;
    }
    let walked = planned.walked_share.filter(|_| record.is_walk);
    let calls = record.request.map(|request| match walked {
        Some(share) => (share * prospect.distinct * prospect.evaluated).ceil() as u64,
        None => forecast(&request, &prospect).calls.round() as u64,
    });
    let paid_scores = || record.paid_scores.iter().filter(|_| walked.is_none());
    // A score is paid for on every row, whatever the predicate's calls come to.
    let scores = |cost: fn(&Costs, f64) -> Option<f64>| {
        sum(paid_scores().map(|own| cost(&own.costs, prospect.rows)))
    };
    let [score_price, score_tokens] = [Costs::price_of, Costs::tokens_of].map(scores);
    let score_calls = sum(paid_scores().map(|own| Some(own.calls as f64 * prospect.rows)));
    let predicate = |cost: fn(&Costs, f64) -> Option<f64>| cost(&record.costs, calls? as f64);
    let is_itemised = record.calls_models || score_calls.is_some();
    let price = |price: Option<f64>| json!(price.filter(|_| is_itemised).map(significant));
    let count = |count: Option<f64>| json!(count.map(|own| own.round() as u64));
    fields.extend([
        ("in_order", json!(record.is_walk.then_some(true))),
        ("index_sampling", json!(planned.is_indexed.then_some(true))),
        (
            if record.has_batch_function { "batch_size" } else { "concurrency" },
            json!(record.batch_size),
        ),
        ("remembered", json!(record.is_remembered.then_some(true))),
        ("forecast_calls", json!(calls)),
        ("forecast_tokens", count(predicate(Costs::tokens_of))),
        ("forecast_price", price(predicate(Costs::price_of))),
        ("forecast_proxy_calls", count(score_calls)),
        ("forecast_proxy_tokens", count(score_tokens)),
        ("forecast_proxy_price", price(score_price)),
    ]);
    fields.iter().for_each(|(name, value)| property(name, value, output));
    let capped =
        |request: Request| settings::max_calls().map_or(request, |calls| request.capped(calls));
    if let Some(ranges) = record.request.and_then(|request| {
        let may_be_free = record.is_remembered || record.has_limit || record.is_walk;
        record.costs.ranges(&capped(request), &prospect, may_be_free)
    }) {
        range("Calls", Some(ranges.calls), number, output);
        range("Time", ranges.ms, |ms| duration(ms / 1e3), output);
        let least = if record.is_remembered { 0.0 } else { score_price.unwrap_or(0.0) };
        let price = ranges.price.or(score_price.map(|_| [0.0; 2]));
        let price = price.map(|own| [own[0] + least, own[1] + score_price.unwrap_or(0.0)]);
        range("Price", price, |price| number(significant(price)), output);
    }
    let mut fields = if output.analyze { record.done(filter.account.bill()) } else { Vec::new() };
    fields.retain(|field| {
        field.1 != 0 || !["answers_reused", "proxy_answers_reused", "unanswered"].contains(&field.0)
    });
    fields
        .push(("stopped_at_limit", json!((output.analyze && record.is_stopped()).then_some(true))));
    for (name, value) in fields {
        property(name, &value, output);
    }
}

/// None if no term is known.
fn sum(terms: impl Iterator<Item = Option<f64>>) -> Option<f64> {
    terms.flatten().reduce(|a, b| a + b)
}

/// Prints the least and the most of a forecast: as one line of text, or as two numbers.
fn range(name: &str, ends: Option<[f64; 2]>, words: fn(f64) -> String, output: Explain) {
    let Some([least, most]) = ends else { return };
    if output.is_text() {
        output.text(&format!("{name} Range"), &format!("{} to {}", words(least), words(most)));
    } else {
        property(&format!("min_{name}"), &json!(significant(least)), output);
        property(&format!("max_{name}"), &json!(significant(most)), output);
    }
}

/// Prints `rows_returned` as `Rows Returned`. A null is left out.
fn property(name: &str, value: &Value, output: Explain) {
    let words = name.split('_').map(|word| word[..1].to_uppercase() + &word[1..]);
    let label = &Vec::from_iter(words).join(" ");
    match value {
        Value::Bool(flag) => output.boolean(label, *flag),
        Value::String(text) => output.text(label, text),
        Value::Number(number) => match number.as_i64() {
            Some(count) => output.integer(label, count),
            None => {
                let (value, decimals) = rounded(name, number.as_f64().unwrap_or_default());
                output.float(label, value, decimals);
            }
        },
        Value::Array(groups) if name == "groups" => {
            output.group(label, Some(label), false, || {
                groups.iter().for_each(|each| group(each, output))
            });
        }
        Value::Array(names) => output.list(label, names.iter().filter_map(Value::as_str)),
        _ => (),
    }
}

/// Prints one group of method `groups`: as one line of text, or as an object.
fn group(group: &Value, output: Explain) {
    if !output.is_text() {
        let names = ["value"].into_iter().chain(GROUP_FIELDS);
        return output.group("Group", None, true, || {
            names.for_each(|name| property(name, &group[name], output))
        });
    }
    let fields = GROUP_FIELDS.map(|name| match &group[name] {
        Value::Number(number) if number.is_f64() => {
            format!("{name}={:.3}", number.as_f64().unwrap_or_default())
        }
        Value::String(word) => format!("{name}={word}"),
        count => format!("{name}={count}"),
    });
    output.text("Group", &format!("{} {}", group["value"], fields.join(" ")));
}

/// The value to print and its decimals. A proven bound is rounded down, so that it stays true.
fn rounded(name: &str, value: f64) -> (f64, i32) {
    let value = if name.starts_with("proven") { (value * 1e4 + 1e-9).floor() / 1e4 } else { value };
    let digits = value.to_string();
    let decimals = digits.split_once('.').map_or("", |parts| parts.1);
    let leading_zeros = decimals.len() - decimals.trim_start_matches('0').len();
    (value, decimals.len().min(leading_zeros + 6) as i32)
}
