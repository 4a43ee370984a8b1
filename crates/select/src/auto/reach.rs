//! Forecasts how far a sweep gets, as if errors arrived as a Poisson process along their curve.

use super::posterior::Posterior;
use crate::certify::Side;

/// Normal scores and their weights, for averaging over where the catches fall. They are finest at
/// the low end, since an early catch leaves most of the rows to the higher rates.
const QUADRATURE: [(f64, f64); 7] = [
    (-2.55, 0.015),
    (-1.8, 0.045),
    (-1.2, 0.12),
    (-0.55, 0.22),
    (0.1, 0.28),
    (0.8, 0.22),
    (1.75, 0.1),
];

/// A rung's catches and its hazard, -ln(1 - rate).
pub type Stage = (u32, f64);

#[derive(Clone, Copy, Debug, Default)]
pub struct Reach {
    /// Where the ladder runs out, in rows, at each point of the quadrature.
    ends: [f64; QUADRATURE.len()],
    /// The expected rows offered, rows passed and errors passed.
    pub offered: f64,
    pub saved: f64,
    pub missed: f64,
}

impl Reach {
    /// Rows that are passed with no audit at all.
    pub fn blind(posterior: &Posterior, side: Side, rows: f64) -> Self {
        let missed = posterior.curve(side).errors_in(rows);
        Self { ends: [rows; _], offered: rows, saved: rows, missed }
    }

    /// A sweep that stops after `max_rows` rows or `max_calls` calls, if its ladder lasts so long.
    pub fn of_sweep(
        posterior: &Posterior,
        side: Side,
        stages: impl Iterator<Item = Stage>,
        max_rows: f64,
        max_calls: f64,
    ) -> Self {
        let (curve, rows_per_call) = (posterior.curve(side), posterior.rows_per_call);
        let (mut reach, mut errors_met) = (Self::default(), Moments::default());
        // For each point of the quadrature: rows reached, errors reached, calls left.
        let mut paths = [(0.0, 0.0, max_calls); QUADRATURE.len()];
        let most_errors = curve.errors_in(max_rows);
        for (catches, hazard) in stages {
            let audited = -(-hazard * rows_per_call).exp_m1();
            let wait = rows_per_call / audited;
            errors_met.add(catches, [wait, wait * wait, 2.0 * wait.powi(3)]);
            let quantile =
                errors_met.times_gamma(curve.relative_variance(errors_met.mean)).quantiles();
            for (((z, weight), (rows, errors, calls)), end) in
                QUADRATURE.iter().zip(&mut paths).zip(&mut reach.ends)
            {
                let met = quantile(*z).max(*errors);
                *end = curve.rows_holding(met).max(*end);
                let wanted = (end.min(max_rows) - *rows).max(0.0);
                let offered = wanted.min(*calls * wait);
                let met = match offered < wanted {
                    true => curve.errors_in(*rows + offered),
                    false => met.min(most_errors),
                };
                reach.offered += weight * offered;
                reach.saved += weight * offered * (1.0 - audited);
                reach.missed += weight * (met - *errors) * (1.0 - audited);
                (*rows, *errors) = (*rows + offered, met);
                *calls = (*calls - offered / wait).max(0.0);
            }
        }
        reach
    }

    /// The same, if the rows up to this depth that the sweep does not reach are evaluated.
    pub fn evaluated_to(self, depth: f64) -> Self {
        let short = |(end, point): (&f64, (f64, f64))| point.1 * (depth - end).max(0.0);
        let offered = self.offered + self.ends.iter().zip(QUADRATURE).map(short).sum::<f64>();
        Self { ends: self.ends.map(|end| end.max(depth)), offered, ..self }
    }

    pub fn audited(&self) -> f64 {
        self.offered - self.saved
    }

    /// The expected rows that neither of two sweeps reaches, from the two ends of so many rows.
    pub fn gap(&self, other: &Self, rows: f64) -> f64 {
        let mut gap = 0.0;
        for (end, (_, weight)) in self.ends.iter().zip(QUADRATURE) {
            for (other_end, (_, other_weight)) in other.ends.iter().zip(QUADRATURE) {
                gap += weight * other_weight * (rows - end - other_end).max(0.0);
            }
        }
        gap
    }
}

/// The mean and the second and third central moments of a sum of independent terms.
#[derive(Clone, Copy, Default)]
pub struct Moments {
    pub mean: f64,
    variance: f64,
    third: f64,
}

impl Moments {
    pub fn add(&mut self, terms: u32, [mean, variance, third]: [f64; 3]) {
        self.mean += f64::from(terms) * mean;
        self.variance += f64::from(terms) * variance;
        self.third += f64::from(terms) * third;
    }

    /// Those of the product with an independent gamma variable of mean 1 and this variance.
    fn times_gamma(self, spread: f64) -> Self {
        let Self { mean, variance, third } = self;
        Self {
            mean,
            variance: variance + spread * (variance + mean * mean),
            third: third * (1.0 + spread) * (1.0 + 2.0 * spread)
                + 6.0 * spread * (1.0 + spread) * mean * variance
                + 2.0 * spread * spread * mean.powi(3),
        }
    }

    /// The quantile at each normal score, of the shifted gamma law with these moments (Wilson and
    /// Hilferty).
    pub fn quantiles(self) -> impl Fn(f64) -> f64 {
        let deviation = self.variance.sqrt();
        let skew = (self.third / (self.variance * deviation)).min(2.0);
        move |z| {
            let cube = (1.0 + skew * z / 6.0 - skew * skew / 36.0).max(0.0).powi(3);
            self.mean + deviation * 2.0 / skew * (cube - 1.0)
        }
    }
}
