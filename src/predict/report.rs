//! A prediction as JSON, which `approx.predict` returns and EXPLAIN prints.

use std::time::Instant;

use approx_predict::{Calibration, Prediction};
use pgrx::PgLogLevel;
use serde_json::{Value, json};

use super::messages;
use super::walk::{self, Basis, NodeRows, Subject, Survey};
use crate::{pg, settings};

/// The nodes and the units that are named as sources of the uncertainty.
const SHOWN: usize = 5;

pub struct Report {
    pub prediction: Prediction,
    pub fields: Value,
}

fn survey(subject: Subject, speedups: &[(f64, f64)]) -> Survey {
    let survey = walk::survey(subject, speedups, settings::prediction_time_limit());
    survey
        .notes
        .0
        .iter()
        .filter_map(|&note| messages::notice(note))
        .for_each(|notice| notice.emit(PgLogLevel::NOTICE));
    survey
}

fn label(own: &NodeRows) -> String {
    own.table.map_or(own.operator.to_owned(), |table| {
        format!("{} on {}", own.operator, pg::table_name(table))
    })
}

pub fn predict(subject: Subject, calibration: &Calibration, started: Instant) -> Report {
    let cost = subject.plan.statement().planTree().total_cost;
    let survey = survey(subject, &calibration.speedups);
    let prediction = Prediction::new(&survey.terms, calibration);
    let node = |&(node, ms, share): &(usize, f64, f64)| {
        let name = survey.nodes.iter().find(|own| own.node == node).map(label);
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

pub fn selectivities(subject: Subject) -> Value {
    let row = |own: &NodeRows| {
        json!({
            "node": own.node,
            "parent": own.parent,
            "operator": own.operator,
            "relation": own.table.map(|table| table.to_u32().to_string()),
            "planner_rows": own.planned,
            "sampled_rows": own.rows.mean,
            "standard_error": own.rows.deviation(),
            "loops": own.loops,
            "basis": match own.basis {
                Basis::Sample => "sample",
                Basis::Mixed => "sample and planner",
                Basis::Planner => "planner",
            },
        })
    };
    survey(subject, &[]).nodes.iter().map(row).collect()
}
