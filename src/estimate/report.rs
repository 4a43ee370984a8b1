//! One step's rows, as JSON, until they are fetched. They spill to a file past `work_mem`.

use approx_estimate::Interval;
use serde_json::{Value, json};

use crate::messages::number;
use crate::pg::{Arena, TextQueue};

pub struct Report<'a> {
    lines: TextQueue<'a>,
    /// The fields that all the step's rows share.
    pub step: Value,
}

/// JSON has no infinity.
fn float(value: f64) -> Value {
    if value.is_finite() { value.into() } else { number(value).into() }
}

impl<'a> Report<'a> {
    pub fn new(arena: Arena<'a>, kilobytes: i32) -> Self {
        Self { lines: TextQueue::new(arena, kilobytes), step: Value::Null }
    }

    pub fn add(
        &mut self,
        aggregate: &str,
        group_key: Option<&str>,
        interval: Interval,
        rows: u64,
        note: &str,
    ) {
        let bound = |bound: f64, is_known: bool| is_known.then(|| float(bound));
        let is_known = interval.estimate.is_some() || interval.lower < interval.upper;
        let line = json!({
            "aggregate": aggregate,
            "group_key": group_key,
            "estimate": interval.estimate.map(float),
            "lower": bound(interval.lower, is_known),
            "upper": bound(interval.upper, is_known),
            "rows_seen": rows,
            "note": Some(note).filter(|note| !note.is_empty()),
        });
        self.lines.push(&line.to_string());
    }

    /// The next row. After the last, it is ready for another step's.
    pub fn next(&mut self) -> Option<String> {
        let (line, step) = (self.lines.pop()?, self.step.to_string());
        Some(format!("{},{}", &step[..step.len() - 1], &line[1..]))
    }

    pub fn close(self) {
        self.lines.close();
    }
}
