//! What the planner believes about the open rows.

use crate::certify::{Bounds, Side};

/// The model's shape is trusted as much as if this many errors had been seen.
const PRIOR_ERRORS: f64 = 6.0;

/// Expected errors against rows, both counted from one end of the open rows.
#[derive(Clone, Debug)]
pub struct Curve {
    rows: Vec<f64>,
    errors: Vec<f64>,
    /// The errors that the labels so far should have shown, in the same strata.
    observable: Vec<f64>,
}

/// Open rows with one match rate, and the calls made and matches found among their neighbours.
#[derive(Clone, Copy, Debug, Default)]
pub struct Bin {
    pub rows: f64,
    pub rate: f64,
    pub calls: f64,
    pub matches: f64,
}

impl Curve {
    /// The bins' rates are error rates.
    fn new(bins: impl Iterator<Item = Bin>) -> Self {
        let mut curve = Self { rows: vec![0.0], errors: vec![0.0], observable: vec![0.0] };
        let mut observable = 0.0;
        for Bin { rows, rate, calls, .. } in bins {
            observable += calls * rate;
            curve.observable.push(observable);
            curve.errors.push(curve.errors() + rows * rate.max(1e-12));
            curve.rows.push(curve.rows() + rows);
        }
        curve
    }

    /// The relative variance of the belief that so many errors lie in so many rows.
    pub fn relative_variance(&self, errors: f64) -> f64 {
        1.0 / (PRIOR_ERRORS + self.observable(errors))
    }

    /// The errors that the labels should have shown, among the rows that hold so many.
    pub fn observable(&self, errors: f64) -> f64 {
        interpolate(&self.errors, &self.observable, errors)
    }

    pub fn rows(&self) -> f64 {
        self.rows[self.rows.len() - 1]
    }

    pub fn errors(&self) -> f64 {
        self.errors[self.errors.len() - 1]
    }

    pub fn errors_in(&self, rows: f64) -> f64 {
        interpolate(&self.rows, &self.errors, rows)
    }

    /// The rows from the start that are not errors.
    pub fn others_in(&self, rows: f64) -> f64 {
        rows.clamp(0.0, self.rows()) - self.errors_in(rows)
    }

    pub fn rows_holding(&self, errors: f64) -> f64 {
        interpolate(&self.errors, &self.rows, errors)
    }
}

fn interpolate(from: &[f64], to: &[f64], at: f64) -> f64 {
    match from.partition_point(|&x| x < at) {
        0 => 0.0,
        i if i == from.len() => to[i - 1],
        i => to[i - 1] + (to[i] - to[i - 1]) * (at - from[i - 1]) / (from[i] - from[i - 1]),
    }
}

#[derive(Clone, Debug)]
pub struct Posterior {
    /// Non-matches, from the likeliest row down.
    pub top: Curve,
    /// Matches, from the least likely row up.
    pub bottom: Curve,
    /// The match rate of each bin, likeliest first.
    rates: Vec<f64>,
    /// The rows that one call labels, on average.
    pub rows_per_call: f64,
    pub bounds: Bounds,
}

impl Posterior {
    /// The bins are in order, likeliest first.
    pub fn new(bins: &[Bin], rows_per_call: f64, bounds: Bounds) -> Self {
        Self {
            top: Curve::new(bins.iter().map(|&bin| Bin { rate: 1.0 - bin.rate, ..bin })),
            bottom: Curve::new(bins.iter().rev().copied()),
            rates: bins.iter().map(|bin| bin.rate).collect(),
            rows_per_call,
            bounds,
        }
    }

    pub fn curve(&self, side: Side) -> &Curve {
        match side {
            Side::Accept => &self.top,
            Side::Reject => &self.bottom,
        }
    }

    /// The precision and recall that are proven, were the likely open rows returned and the rest dropped.
    pub fn proven(&self) -> (f64, f64) {
        let likely = self.rows_likelier_than(0.5) as u64;
        (self.bounds.precision(likely), self.bounds.recall(self.bounds.open - likely))
    }

    pub fn rows_likelier_than(&self, rate: f64) -> f64 {
        self.top.rows[self.rates.partition_point(|&other| other > rate)]
    }

    pub fn open(&self) -> f64 {
        self.top.rows()
    }
}

/// The most errors that a target tolerates beside `right` rows.
pub fn allowance(right: f64, target: f64) -> f64 {
    // 54 rows at 0.9 tolerate 6 errors, but the quotient comes out a hair under 6.
    let errors = right.max(0.0) * (1.0 - target) / target + 1e-9;
    // At a target of 0 that is infinite or NaN, and `min` takes the cap for both.
    errors.min(f64::from(u32::MAX))
}
