//! Puts a prediction into EXPLAIN's output.

use pgrx::pg_sys::ExplainFormat;
use serde_json::Value;

use super::messages;
use super::report::Report;
use crate::pg::{self, Explain};

const QUANTILES: [&str; 5] = ["p05", "p25", "p50", "p75", "p95"];
const CAUSES: [&str; 3] = ["rows", "units", "model"];
/// The picture's rows, and the length of its longest bar.
const BINS: u32 = 8;
const BAR: f64 = 30.0;

/// `lines` are EXPLAIN's rows: those of the text, or one that is the whole of another format.
pub fn insert(
    lines: &mut Vec<Vec<u8>>,
    format: Option<&str>,
    report: &Report,
    actual_ms: Option<f64>,
) {
    let (format, ending): (_, &[u8]) = match format {
        Some("json") => (ExplainFormat::EXPLAIN_FORMAT_JSON, b"\n  }\n]"),
        Some("xml") => (ExplainFormat::EXPLAIN_FORMAT_XML, b"  </Query>\n</explain>"),
        Some("yaml") => (ExplainFormat::EXPLAIN_FORMAT_YAML, b""),
        _ => {
            return lines
                .extend(text(report, actual_ms).iter().map(|line| pg::encoded(line).into_owned()));
        }
    };
    let whole = lines
        .last_mut()
        .filter(|whole| whole.ends_with(ending))
        .unwrap_or_else(|| messages::not_one_query().raise());
    let place = whole.len() - ending.len();
    let own = pg::last_properties(format, |output| structured(report, actual_ms, output));
    whole.splice(place..place, own);
}

fn number(value: &Value) -> f64 {
    value.as_f64().unwrap_or(f64::NAN)
}

fn members(value: &Value) -> &[Value] {
    value.as_array().map_or(&[], Vec::as_slice)
}

/// Three significant digits, or all those before the point.
fn ms(time: f64) -> String {
    format!("{time:.0$}", (2.0 - time.log10().floor()).clamp(0.0, 3.0) as usize)
}

fn text(Report { prediction, fields }: &Report, actual_ms: Option<f64>) -> Vec<String> {
    let percent = |share: &Value| format!("{:.0}%", 100.0 * number(share));
    let quantiles =
        QUANTILES.map(|name| format!("{name}={}", ms(number(&fields[format!("{name}_ms")]))));
    let mut lines = vec![
        format!(
            "Predicted Time: mean={} ms stddev={} ms",
            ms(prediction.mean),
            ms(prediction.deviation)
        ),
        format!("  Quantiles: {} ms", quantiles.join(" ")),
    ];
    if let Some(actual) = actual_ms {
        lines.push(format!(
            "  Actual: {} ms, at percentile {:.0}",
            ms(actual),
            100.0 * prediction.share_below(actual)
        ));
    }
    let (low, high) = (prediction.quantile(0.01), prediction.quantile(0.99));
    let edges: Vec<f64> =
        (0..=BINS).map(|edge| low + (high - low) * f64::from(edge) / f64::from(BINS)).collect();
    let mass = |bin: &[f64]| prediction.share_below(bin[1]) - prediction.share_below(bin[0]);
    let (most, digits) = (
        edges.windows(2).map(mass).fold(1e-9, f64::max),
        edges.iter().map(|&edge| ms(edge).len()).max().unwrap_or(0),
    );
    for bin in edges.windows(2) {
        let mark = if actual_ms.is_some_and(|actual| (bin[0]..bin[1]).contains(&actual)) {
            " < actual"
        } else {
            ""
        };
        let bar = "#".repeat((BAR * mass(bin) / most).round() as usize);
        lines.push(format!("  {:>digits$} to {:>digits$} ms |{bar}{mark}", ms(bin[0]), ms(bin[1])));
    }
    lines.push(format!(
        "  Uncertainty: {}",
        CAUSES.map(|cause| format!("{cause}={}", percent(&fields["causes"][cause]))).join(" ")
    ));
    for (label, key) in [("Node", "nodes"), ("Unit", "units")] {
        let line = |own: &Value| {
            format!(
                "  {label}: {} share={} mean={} ms",
                own["name"].as_str().unwrap_or_default(),
                percent(&own["share"]),
                ms(number(&own["mean_ms"]))
            )
        };
        lines.extend(
            members(&fields[key]).iter().filter(|own| number(&own["share"]) >= 0.02).map(line),
        );
    }
    lines.extend(
        members(&fields["notes"])
            .iter()
            .filter_map(Value::as_str)
            .map(|note| format!("  Note: {note}")),
    );
    lines.push(format!("Prediction Time: {:.3} ms", number(&fields["prediction_ms"])));
    lines
}

fn structured(Report { prediction, fields }: &Report, actual_ms: Option<f64>, output: Explain) {
    let float = |label: &str, value: f64| output.float(label, value, 3);
    output.group("Prediction", Some("Prediction"), true, || {
        float("Mean", prediction.mean);
        float("Stddev", prediction.deviation);
        QUANTILES
            .iter()
            .for_each(|name| float(&name.to_uppercase(), number(&fields[format!("{name}_ms")])));
        if let Some(actual) = actual_ms {
            float("Actual", actual);
            float("Actual Percentile", 100.0 * prediction.share_below(actual));
        }
        CAUSES
            .iter()
            .zip(["Rows Share", "Units Share", "Model Share"])
            .for_each(|(cause, label)| float(label, number(&fields["causes"][cause])));
        for (list, member, key) in [("Nodes", "Node", "nodes"), ("Units", "Unit", "units")] {
            output.group(list, Some(list), false, || {
                for own in members(&fields[key]) {
                    output.group(member, None, true, || {
                        output.text("Name", own["name"].as_str().unwrap_or_default());
                        float("Mean", number(&own["mean_ms"]));
                        float("Share", number(&own["share"]));
                    });
                }
            });
        }
        output.list("Notes", members(&fields["notes"]).iter().filter_map(Value::as_str));
        float("Prediction Time", number(&fields["prediction_ms"]));
    });
}
