//! What one filter was asked and what it did. EXPLAIN and `approx.last_run` both print this.

use std::cell::RefCell;
use std::rc::Rc;

use approx_select::{Report, Request, Selection, Shortfall};
use serde_json::{Value, json};

use super::recheck::Verdicts;
use crate::calls::costs::{Costs, significant};
use crate::calls::scores::PaidScore;
use crate::calls::{Account, Bill, last_run};
use crate::filter::prefilters::Arrangement;
use crate::filter::{Fields, messages};

const COMPLETE: &str = "complete";
const STOPPED: &str = "stopped at limit";

/// What a filter keeps across its rescans and rechecks.
pub struct Filter {
    pub account: Rc<Account>,
    pub record: RefCell<Record>,
    pub verdicts: RefCell<Verdicts>,
}

impl last_run::Report for Filter {
    fn account(&self) -> &Account {
        &self.account
    }

    fn row(&self) -> Value {
        let own = self.record.borrow();
        let heading = [("filter_number", json!(own.number)), ("status", json!(own.status))];
        heading.into_iter().chain(own.asked()).chain(own.done(self.account.bill())).collect()
    }
}

pub struct Record {
    number: u32,
    /// None until options that depend on another node have been computed.
    pub request: Option<Request>,
    /// A filter in a correlated subquery runs once per outer row. The counts are totals.
    pub runs: u64,
    pub rows_considered: u64,
    pub batch_size: Option<usize>,
    pub has_batch_function: bool,
    pub is_remembered: bool,
    pub has_limit: bool,
    /// The rows are evaluated in the order asked, so no score is used.
    pub is_walk: bool,
    /// Those of one evaluation of the predicate, and of each score that the request pays for.
    pub costs: Costs,
    pub paid_scores: Vec<PaidScore>,
    pub calls_models: bool,
    pub features: Vec<String>,
    pub prefilters: Option<Rc<Arrangement>>,
    pub has_scores: bool,
    pub seed: i64,
    status: &'static str,
    /// Thresholds and groups show values of the proxy and the features, which the caller may have no right to read.
    hides_scores: bool,
    /// The sums and the weakest bounds of the earlier runs, and of those with the latest one.
    earlier: Option<Report>,
    report: Option<Report>,
    shortfall: Option<Shortfall>,
}

impl Record {
    pub fn new(number: u32, seed: i64, hides_scores: bool) -> Self {
        Self {
            number,
            request: None,
            runs: 0,
            rows_considered: 0,
            batch_size: None,
            has_batch_function: false,
            is_remembered: false,
            has_limit: false,
            is_walk: false,
            costs: Costs::default(),
            paid_scores: Vec::new(),
            calls_models: false,
            features: Vec::new(),
            prefilters: None,
            earlier: None,
            status: "not run",
            seed,
            hides_scores,
            has_scores: false,
            report: None,
            shortfall: None,
        }
    }

    /// Counts a run, and gives it the seed, with a number that no other run of the statement has.
    pub fn start(&mut self) -> (i64, u64) {
        let stream = (u64::from(self.number - 1) << 40) + self.runs;
        self.runs += 1;
        self.reopen();
        self.earlier = self.report.clone();
        (self.seed, stream)
    }

    /// The run is about to pay, and so may fail.
    pub fn reopen(&mut self) {
        self.status = "incomplete";
    }

    pub fn finish(&mut self, outcome: &Result<Selection, Shortfall>) {
        match outcome {
            Ok(Selection { report, unfinished, .. }) => {
                self.status = if unfinished.is_some() { STOPPED } else { COMPLETE };
                self.report = Some(
                    self.earlier
                        .as_ref()
                        .map_or_else(|| report.clone(), |earlier| earlier.merge(report)),
                );
            }
            Err(shortfall) => {
                (self.status, self.shortfall) = ("budget too small", Some(*shortfall))
            }
        }
    }

    pub fn asked(&self) -> Fields {
        let request = self.request.as_ref();
        vec![
            ("method", json!(request.map(|request| request.method))),
            ("guarantee", json!(request.map(Request::guarantee))),
            ("assumption", json!(self.assumption())),
            ("min_precision", json!(request.and_then(|request| request.goal.precision()))),
            ("min_recall", json!(request.and_then(|request| request.goal.recall()))),
            ("confidence", json!(request.map(|request| request.confidence))),
            ("budget", json!(request.and_then(|request| request.budget))),
            (
                "features",
                json!(Some(&self.features).filter(|names| !names.is_empty()
                    && !self.is_walk
                    && request.is_none_or(Request::uses_features))),
            ),
            (
                "prefilters",
                json!(
                    self.prefilters
                        .as_ref()
                        .map(|own| own.steps(!self.is_walk))
                        .filter(|steps| !steps.is_empty())
                ),
            ),
        ]
    }

    fn assumption(&self) -> Option<String> {
        let own = self.request?.guarantee().assumption();
        let all: Vec<_> = own
            .into_iter()
            .chain(self.prefilters.iter().flat_map(|own| own.assumptions.iter().copied()))
            .collect();
        (!all.is_empty()).then(|| all.join("; "))
    }

    pub fn done(&self, bill: Bill) -> Fields {
        let report = self.report.as_ref().filter(|_| [COMPLETE, STOPPED].contains(&self.status));
        let (usage, pays_scores) = (
            Some(bill.usage).filter(|usage| self.calls_models || usage.requests > 0),
            !self.paid_scores.is_empty(),
        );
        let mut costs = self.paid_scores.iter().map(|own| own.costs).chain([self.costs]);
        let has_price = costs.any(|own| own.price_of(1.0).is_some());
        let proven = report.map(|report| (report.proven_precision, report.proven_recall));
        let proven = proven.or(self
            .shortfall
            .map(|shortfall| (shortfall.proven_precision, shortfall.proven_recall)));
        let threshold = |pick: fn(&Report) -> Option<f64>| match report
            .filter(|_| !self.hides_scores)
            .and_then(pick)
        {
            // JSON has no infinity.
            Some(score) if score.is_infinite() => json!(crate::messages::number(score)),
            score => json!(score),
        };
        vec![
            ("rows_considered", json!(self.rows_considered)),
            (
                "rows_unscored",
                json!(report.filter(|_| self.has_scores).map(|report| report.rows_unscored)),
            ),
            ("calls", json!(bill.calls)),
            ("calls_saved", json!(report.map(|_| self.rows_considered.saturating_sub(bill.calls)))),
            ("answers_reused", json!(bill.answers_reused)),
            (
                "batches",
                json!((self.has_batch_function || bill.batches > 0).then_some(bill.batches)),
            ),
            ("proxy_calls", json!(pays_scores.then_some(bill.proxy_calls))),
            ("proxy_answers_reused", json!(pays_scores.then_some(bill.proxy_answers_reused))),
            ("requests", json!(usage.map(|usage| usage.requests))),
            ("input_tokens", json!(usage.map(|usage| usage.input_tokens.min(i64::MAX as u64)))),
            ("output_tokens", json!(usage.map(|usage| usage.output_tokens.min(i64::MAX as u64)))),
            ("unanswered", json!(usage.map(|_| bill.unanswered))),
            ("price", json!(bill.price.or(has_price.then_some(0.0)).map(significant))),
            ("rows_returned", json!(report.map(|report| report.rows_returned))),
            ("rows_confirmed", json!(report.map(|report| report.rows_confirmed))),
            ("proven_precision", json!(proven.map(|proven| proven.0))),
            (
                "proven_recall",
                json!(proven.filter(|_| !bill.has_unjudged_rows).map(|proven| proven.1)),
            ),
            ("accept_threshold", threshold(|report| report.accept_threshold)),
            ("reject_threshold", threshold(|report| report.reject_threshold)),
            ("model", json!(report.and_then(|report| report.model.as_ref()))),
            (
                "groups",
                json!(
                    report
                        .map(|report| &report.groups)
                        .filter(|groups| !groups.is_empty() && !self.hides_scores)
                ),
            ),
            ("runs", json!(self.runs)),
            ("seed", json!(self.seed)),
            (
                "hint",
                json!(
                    report.filter(|report| report.near_recall_floor).map(|_| messages::FLOOR_HINT)
                ),
            ),
        ]
    }

    pub fn is_stopped(&self) -> bool {
        self.status == STOPPED
    }
}
