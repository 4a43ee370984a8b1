//! Approximate selection: finds the rows that match an expensive predicate, to a stated precision
//! and recall, while evaluating few of them.
//!
//! [`select`] takes a validated [`Request`] and a [`Population`], asks an [`Oracle`] for labels,
//! and gives the rows to return with a [`Report`]. `docs/guarantee.md` has the proofs.

#![forbid(unsafe_code)]

mod auto;
mod certify;
mod groups;
mod labels;
mod ranking;
mod report;
mod request;
mod supg;

use rand::SeedableRng;
use rand::rngs::StdRng;
use serde::{Deserialize, Serialize};

use labels::Labels;
pub use labels::{Oracle, Population};
use report::Answer;
pub use report::{GroupReport, Guarantee, Report, Selection, Shortfall};
pub use request::{Arguments, Goal, InvalidArgument, Method, Request};

/// Runs one selection. The same seed on the same population gives the same result.
pub fn select(
    request: &Request,
    population: &Population,
    oracle: &mut dyn Oracle,
    seed: u64,
) -> Result<Selection, Shortfall> {
    let mut rng = StdRng::seed_from_u64(seed);
    let mut labels = Labels::new(population, oracle, request.budget);
    let answer = match request.method {
        _ if request.is_exact() => evaluate_all(&mut labels),
        Method::Supg => supg::run(request, &population.scores, &mut labels, &mut rng),
        Method::Groups => groups::run(request, population, &mut labels, &mut rng),
        _ => auto::run(request, population, &mut labels, &mut rng),
    }?;
    Ok(answer.into_selection(&labels, &population.scores))
}

/// Evaluates every row, or none if the budget cannot cover them all.
fn evaluate_all(labels: &mut Labels) -> Result<Answer, Shortfall> {
    let shortfall = Shortfall::unproven(labels, labels.calls_to_finish());
    if labels.calls_to_finish() > labels.calls_left() {
        return Err(shortfall);
    }
    (0..labels.rows()).try_for_each(|row| labels.evaluate(row).map(drop)).map_err(|_| shortfall)?;
    Ok(Answer::new(Vec::new(), 1.0, 1.0))
}

/// What is known of a selection before its first call.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Prospect {
    pub rows: f64,
    /// The number of distinct argument values among the rows.
    pub distinct: f64,
    /// The share of rows expected to match.
    pub selectivity: f64,
    /// Whether there is a proxy, or features to learn one from.
    pub has_proxy: bool,
}

/// An estimate made without labels. It promises nothing.
#[derive(Clone, Copy, Debug)]
pub struct Forecast {
    pub calls: f64,
    pub rows_returned: f64,
}

/// Estimates what a selection will cost and return, taking a proxy to be of middling quality.
pub fn forecast(request: &Request, prospect: &Prospect) -> Forecast {
    let matches = prospect.rows * prospect.selectivity;
    let exact = Forecast { calls: prospect.distinct, rows_returned: matches };
    if request.is_exact() || prospect.rows < 1.0 {
        return exact;
    }
    let estimate = match request.method {
        Method::Supg => supg::forecast(request, prospect),
        Method::Groups => groups::forecast(request, prospect),
        _ => auto::forecast(request, prospect),
    };
    let budget = request.budget.map_or(f64::INFINITY, |calls| calls as f64);
    // Under two targets the forecast may pass the budget: that warns of the error to come.
    let cap = match request.goal {
        Goal::Joint { .. } => exact.calls,
        _ => exact.calls.min(budget),
    };
    Forecast {
        calls: estimate.calls.clamp(0.0, cap),
        rows_returned: estimate.rows_returned.clamp(0.0, prospect.rows),
    }
}
