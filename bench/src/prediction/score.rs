//! How good some predictions were.

use statrs::distribution::{ContinuousCDF, Normal};
use statrs::statistics::{Data, OrderStatistics, RankTieBreaker, Statistics};

/// One query.
pub struct Outcome {
    pub set: &'static str,
    pub kind: &'static str,
    pub actual: f64,
    pub mean: f64,
    pub deviation: f64,
    pub interval: [f64; 2],
    pub cost: f64,
    pub predicting: f64,
}

pub const HEADING: [&str; 11] = [
    "Queries",
    "Count",
    "Median q",
    "90th q",
    "Cost: median q",
    "Cost: 90th q",
    "Covered",
    "p95 / p05",
    "Spearman",
    "D_n",
    "Overhead",
];

fn quantile(values: impl Iterator<Item = f64>, share: f64) -> f64 {
    Data::new(values.collect::<Vec<_>>()).quantile(share)
}

pub fn row(name: &str, outcomes: &[&Outcome]) -> Vec<String> {
    let each = |figure: fn(&Outcome) -> f64| outcomes.iter().map(move |outcome| figure(outcome));
    let q_errors = |ratio: fn(&Outcome) -> f64, scale: f64| {
        [0.5, 0.9]
            .map(|share| quantile(each(ratio).map(|ratio| (ratio * scale).ln().abs().exp()), share))
    };
    // The planner's cost, under whichever scale factor gives it the least median error.
    let by_cost: fn(&Outcome) -> f64 = |own| own.cost / own.actual;
    let best = each(by_cost)
        .map(|ratio| q_errors(by_cost, 1.0 / ratio))
        .min_by(|a, b| a[0].total_cmp(&b[0]));
    let ranks = |figure| Data::new(each(figure).collect::<Vec<_>>()).ranks(RankTieBreaker::Average);
    let (deviations, errors) =
        (ranks(|own| own.deviation), ranks(|own| (own.actual - own.mean).abs()));
    let spearman = deviations.iter().covariance(errors.iter())
        / deviations.iter().std_dev()
        / errors.iter().std_dev();
    // The paper's distance from a normal law, averaged from 0 to 6 deviations.
    let distance = |alpha: f64| {
        let within = each(|own| (own.actual - own.mean).abs() / own.deviation)
            .map(|error| f64::from(error <= alpha))
            .mean();
        (within - (2.0 * Normal::standard().cdf(alpha) - 1.0)).abs()
    };
    let percent = |share: f64, decimals: usize| format!("{:.decimals$}%", 100.0 * share);
    let mut row = vec![name.to_owned(), outcomes.len().to_string()];
    row.extend(
        [q_errors(|own| own.mean / own.actual, 1.0), best.unwrap_or_default()]
            .concat()
            .iter()
            .map(|q| format!("{q:.2}")),
    );
    row.push(percent(
        each(|own| f64::from((own.interval[0]..=own.interval[1]).contains(&own.actual))).mean(),
        0,
    ));
    let width = quantile(each(|own| own.interval[1] / own.interval[0]), 0.5);
    row.extend(
        [width, spearman, (1..60).map(|step| distance(f64::from(step) / 10.0)).mean()]
            .map(|figure| format!("{figure:.2}")),
    );
    row.push(percent(quantile(each(|own| own.predicting / own.actual), 0.5), 1));
    row
}
