//! A prediction as JSON, which `approx.predict` returns and EXPLAIN prints.

use std::time::Instant;

use approx_predict::{Calibration, Prediction};
use pgrx::PgLogLevel;
use serde_json::{Value, json};

use super::messages;
use super::walk::{self, Basis, Estimate, Subject, Survey};
use crate::{pg, settings};

/// The nodes and the units that are named as sources of the uncertainty.
const SHOWN: usize = 5;

pub struct Report {
    pub prediction: Prediction,
    pub fields: Value,
}

/// # Safety
///
/// The subject's plan and parameters are valid, and its tables are locked.
unsafe fn survey(subject: Subject, speedups: &[(f64, f64)]) -> Survey {
    // SAFETY: as the caller promises.
    let survey = unsafe { walk::survey(subject, speedups, settings::prediction_time_limit()) };
    survey
        .notes
        .0
        .iter()
        .filter_map(|&note| messages::notice(note))
        .for_each(|notice| notice.emit(PgLogLevel::NOTICE));
    survey
}

fn label(estimate: &Estimate) -> String {
    estimate.table.map_or(estimate.operator.to_owned(), |table| {
        format!("{} on {}", estimate.operator, pg::table_name(table))
    })
}

/// # Safety
///
/// The subject's plan and parameters are valid, and its tables are locked.
pub unsafe fn predict(subject: Subject, calibration: &Calibration, started: Instant) -> Report {
    // SAFETY: as the caller promises.
    let (cost, survey) = unsafe {
        ((*(*subject.statement).planTree).total_cost, survey(subject, &calibration.speedups))
    };
    let prediction = Prediction::new(&survey.terms, calibration);
    let node = |&(node, ms, share): &(usize, f64, f64)| {
        let name = survey.estimates.iter().find(|estimate| estimate.node == node).map(label);
        json!({"node": node, "name": name, "mean_ms": ms, "share": share})
    };
    let unit = |&(unit, ms, share): &(approx_predict::Unit, f64, f64)| json!({"name": unit.name(), "mean_ms": ms, "share": share});
    let [rows, units, model] = prediction.causes;
    let mut fields = json!({
        "mean_ms": prediction.mean,
        "stddev_ms": prediction.deviation,
        "planner_cost": cost,
        "causes": {"rows": rows, "units": units, "model": model},
        "nodes": prediction.nodes.iter().take(SHOWN).map(node).collect::<Value>(),
        "units": prediction.units.iter().take(SHOWN).map(unit).collect::<Value>(),
        "notes": survey.notes.0.iter().map(|&note| messages::note(note)).collect::<Value>(),
        "prediction_ms": started.elapsed().as_secs_f64() * 1e3,
    });
    for percent in [5, 25, 50, 75, 95] {
        fields[format!("p{percent:02}_ms")] =
            json!(prediction.quantile(f64::from(percent) / 100.0));
    }
    Report { prediction, fields }
}

/// # Safety
///
/// The subject's plan and parameters are valid, and its tables are locked.
pub unsafe fn selectivities(subject: Subject) -> Value {
    let row = |estimate: &Estimate| {
        json!({
            "node": estimate.node,
            "parent": estimate.parent,
            "operator": estimate.operator,
            "relation": estimate.table.map(|table| table.to_u32().to_string()),
            "planner_rows": estimate.planned,
            "sampled_rows": estimate.rows.mean,
            "standard_error": estimate.rows.deviation(),
            "loops": estimate.loops,
            "basis": match estimate.basis {
                Basis::Sample => "sample",
                Basis::Mixed => "sample and planner",
                Basis::Planner => "planner",
            },
        })
    };
    // SAFETY: as the caller promises.
    unsafe { survey(subject, &[]) }.estimates.iter().map(row).collect()
}
