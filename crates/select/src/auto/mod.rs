//! Method `auto`: a planner that may guess freely, in front of a certifier that does not.
//!
//! A poor guess in this folder costs calls. It cannot cost the guarantee, whose proof is in
//! `docs/guarantee.md`.
//!
//! | Module | Job |
//! |---|---|
//! | `planner` | Keeps the ranking up to date, and takes open rows to the certifier. |
//! | `batches` | Cuts requests to whole batches. |
//! | `scorer` | Trains the learned score again as labels arrive. |
//! | `strata` | Cuts the ranking into strata, and finds open rows in the order of belief. |
//! | `model` | Fits each stratum's match rate: a line in the log-odds plus a random walk. |
//! | `posterior` | The expected errors from either end of the open rows. |
//! | `tail` | Priors on the lowest scores, where labels are too few. |
//! | `reach` | Forecasts how far a sweep gets. |
//! | `design`, `search` | The shapes of ladders, and the search among them. |
//! | `plan` | Designs both sweeps together, and splits the risk. |
//! | `fallback` | Abandons a sweep that meets errors early, for another. |
//! | `joint`, `precision`, `recall` | The order of moves for each kind of goal. |
//! | `limit` | Confirms the likeliest rows under a limit. |
//!
//! The constants were chosen on generated tables and on public sets other than the benchmark's nine
//! proxy sets. No constant is specific to a set.

mod batches;
mod design;
mod fallback;
mod joint;
mod limit;
mod model;
mod plan;
mod planner;
mod posterior;
mod precision;
mod reach;
mod recall;
mod scorer;
mod search;
mod strata;
mod tail;

use approx_learn::sigmoid;
use rand::rngs::StdRng;

use crate::certify::{Bounds, Certifier};
use crate::labels::{Labels, Spent};
use crate::report::{Answer, Shortfall};
use crate::{Forecast, Goal, Limit, Population, Progress, Prospect, Request};
use plan::{Problem, Targets};
use planner::Planner;
use posterior::{Bin, Posterior};

/// The share of `1 - confidence` that is spent. The bounds are tight, so spending all of it would
/// make half of all honest trials of the guarantee show more misses than it allows.
const RISK_SPENT: f64 = 0.8;
/// The share of a forecast that the planner is ready to count on.
const SURE_SHARE: f64 = 0.75;

pub fn run(
    request: &Request,
    population: &Population,
    labels: &mut Labels,
    rng: &mut StdRng,
) -> Result<Answer, Shortfall> {
    let certifier = Certifier::new(labels, RISK_SPENT * request.risk(), rng);
    let report_progress =
        |planner: &Planner, posterior: &Posterior| progress(request, planner, posterior);
    let planner = &mut Planner::new(certifier, population, rng);
    planner.progress = Some(&report_progress);
    planner.refit();
    let answer = match request.goal {
        Goal::Joint { precision, recall } => joint::run(planner, Targets { precision, recall })?,
        Goal::Precision(target) => precision::run(planner, target),
        Goal::Recall(target) => recall::run(planner, target),
    };
    assert!(
        request.goal.precision() <= Some(answer.precision)
            && request.goal.recall() <= Some(answer.recall),
        "the planner stopped short of a target"
    );
    Ok(answer)
}

/// Confirms the likeliest rows until there are enough, or until a proof looks cheaper.
pub fn search_to_limit(
    request: &Request,
    population: &Population,
    limit: Limit,
    labels: &mut Labels,
    rng: &mut StdRng,
) -> Result<(), Spent> {
    let certifier = Certifier::new(labels, 0.0, rng);
    limit::run(&mut Planner::new(certifier, population, rng), request, limit)
}

fn progress(request: &Request, planner: &Planner, posterior: &Posterior) -> Progress {
    let labels = planner.certifier.labels();
    let needed = match request.goal {
        // A sweep that is under way has been charged its risk, and can still use it.
        Goal::Joint { precision, recall } => {
            let targets = Targets { precision, recall };
            Problem { posterior, targets, risk: request.risk() }.best().calls as u64
        }
        _ => labels.calls_left().min(labels.calls_to_finish()),
    };
    let (proven_precision, proven_recall) = posterior.proven();
    Progress { proven_precision, proven_recall, calls: labels.calls(), calls_needed: needed }
}

/// The most open rows that can be dropped unseen. None if recall is short even so.
fn droppable(bounds: Bounds, recall: f64) -> Option<u64> {
    spare(bounds.open, |rows| bounds.recall(rows) >= recall)
}

/// The most rows, up to `limit`, that pass a test which only gets harder. None if 0 fails.
fn spare(limit: u64, passes: impl Fn(u64) -> bool) -> Option<u64> {
    let (mut low, mut high) = (0, limit);
    while low < high {
        let middle = high - (high - low) / 2;
        if passes(middle) {
            low = middle;
        } else {
            high = middle - 1;
        }
    }
    passes(low).then_some(low)
}

/// Plans for an imagined table, whose log-odds of a match rise with this slope in the logit of rank.
pub fn forecast(request: &Request, prospect: &Prospect, slope: f64) -> Forecast {
    let posterior = imagine(prospect, slope);
    let (risk, budget) =
        (RISK_SPENT * request.risk(), (request.budget.unwrap_or(0) as f64).min(prospect.distinct));
    match request.goal {
        Goal::Joint { precision, recall } => {
            let targets = Targets { precision, recall };
            let plan = Problem { posterior: &posterior, targets, risk }.best();
            Forecast { calls: plan.calls, rows_returned: plan.right / precision.max(1e-9) }
        }
        Goal::Precision(target) => Forecast {
            calls: budget,
            rows_returned: precision::Plan::best(&posterior, target, risk, budget).returned,
        },
        Goal::Recall(target) => {
            let (_, false_positives) = recall::Plan::best(&posterior, target, risk, budget);
            Forecast {
                calls: budget + false_positives.min(0.0) / posterior.rows_per_call,
                rows_returned: posterior.bottom.errors() * (1.0 + target) / 2.0
                    + false_positives.max(0.0),
            }
        }
    }
}

fn imagine(prospect: &Prospect, slope: f64) -> Posterior {
    let bins = |level: f64| -> Vec<Bin> {
        let bin = |step: i32| {
            let position = f64::from(-step) / 4.0;
            let share = sigmoid(position + 0.125) - sigmoid(position - 0.125);
            Bin {
                rows: prospect.rows * share,
                rate: sigmoid(level + slope * position),
                ..Bin::default()
            }
        };
        (-48..=48).map(bin).collect()
    };
    let too_few = |step: u64| {
        let matches: f64 =
            bins(step as f64 / 50.0 - 20.0).iter().map(|bin| bin.rows * bin.rate).sum();
        matches <= prospect.rows * prospect.selectivity
    };
    let level = spare(2000, too_few).unwrap_or(0) as f64 / 50.0 - 20.0;
    let bounds = Bounds {
        right: 0,
        wrong: 0,
        lost: 0,
        matches: 0,
        cut_recall: 0.0,
        open: prospect.rows as u64,
    };
    Posterior::new(&bins(level), (prospect.rows / prospect.distinct.max(1.0)).max(1.0), bounds)
}
