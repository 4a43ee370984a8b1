//! What a selection is expected to cost, before its first call.

use serde::{Deserialize, Serialize};

use crate::{Goal, Method, Request, auto, groups, supg};

/// How fast the log-odds of a match rise with the logit of a row's rank: for a proxy with an area
/// under the ROC curve of about 0.9, and for one that hardly errs.
const MIDDLING_SLOPE: f64 = 1.35;
const PERFECT_SLOPE: f64 = 4.0;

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
    /// The share of the rows that method `prefilters` is expected to evaluate.
    pub evaluated: f64,
}

/// A forecast made without labels. It promises nothing.
#[derive(Clone, Copy, Debug)]
pub struct Forecast {
    pub calls: f64,
    pub rows_returned: f64,
}

/// Forecasts what a selection will cost and return, taking a proxy to be of middling quality.
pub fn forecast(request: &Request, prospect: &Prospect) -> Forecast {
    forecast_with(request, prospect, MIDDLING_SLOPE)
}

/// The calls in the kindest of some imagined tables, and the most that any table could take.
pub fn range_of_calls(request: &Request, prospect: &Prospect) -> [f64; 2] {
    let most = prospect.distinct.min(request.budget.map_or(f64::INFINITY, |calls| calls as f64));
    let calls = |selectivity| {
        forecast_with(request, &Prospect { selectivity, ..*prospect }, PERFECT_SLOPE).calls
    };
    let kindest = [0.01, 0.1, 0.5, 0.99].map(calls).into_iter().fold(most, f64::min);
    [kindest.min(forecast(request, prospect).calls), most]
}

fn forecast_with(request: &Request, prospect: &Prospect, slope: f64) -> Forecast {
    let matches = prospect.rows * prospect.selectivity;
    let exact = Forecast { calls: prospect.distinct, rows_returned: matches };
    if request.is_exact() || prospect.rows < 1.0 {
        return exact;
    }
    let forecast = match request.method {
        Method::Supg => supg::forecast(request, prospect),
        Method::Groups => groups::forecast(request, prospect),
        Method::Prefilters => Forecast { calls: prospect.evaluated * prospect.distinct, ..exact },
        _ => auto::forecast(request, prospect, if prospect.has_proxy { slope } else { 0.0 }),
    };
    let budget = request.budget.map_or(f64::INFINITY, |calls| calls as f64);
    // Under two targets the forecast may pass the budget: that warns of the error to come.
    let cap = match request.goal {
        Goal::Joint { .. } => exact.calls,
        _ => exact.calls.min(budget),
    };
    Forecast {
        calls: forecast.calls.clamp(0.0, cap),
        rows_returned: forecast.rows_returned.clamp(0.0, prospect.rows),
    }
}
