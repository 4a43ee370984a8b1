//! `EXPLAIN (PREDICT)`: the prediction for a plan is put into the text that EXPLAIN gives for it.

use std::ffi::CStr;
use std::time::Instant;

use super::walk::{self, Subject};
use super::{calibration, messages, print, report};
use crate::pg::{self, ExplainCommand, Explained};

pub const OPTION: &CStr = c"predict";

/// Runs an EXPLAIN that has the option.
pub fn run(mut command: ExplainCommand) {
    if !command.take_flag(OPTION) {
        return command.run();
    } else if !pg::has_extension(c"pg_approx") {
        messages::not_installed().raise();
    } else if command.is_split_by_rules() {
        messages::not_one_query().raise();
    }
    let (calibration, format) = (calibration(), command.text_option(c"format"));
    // The buffers are looked at before ANALYZE runs the plan and changes them.
    let before = |plan, is_timed| {
        let mut subject = Subject::new(plan, is_timed);
        for table in walk::tables(plan.statement()) {
            subject.storages.look_at(table);
        }
        subject
    };
    command.run_amended(before, |Explained { mut lines, plan, elapsed }| {
        let subject = plan.unwrap_or_else(|| messages::not_one_query().raise());
        let report = report::predict(subject, &calibration, Instant::now());
        let actual_ms = elapsed.map(|elapsed| elapsed.as_secs_f64() * 1e3);
        print::insert(&mut lines, format.as_deref(), &report, actual_ms);
        lines
    });
}
