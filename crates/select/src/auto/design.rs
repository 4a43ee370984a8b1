//! Designs the ladder that saves the most calls for a given allowance of errors.
//!
//! Rates rise along a ladder as a power of the catches so far: errors thicken towards the middle,
//! and an audit is worth more where they are thick. Few catches mean cheap audits but a loose
//! bound, so the sweep ends early; many mean the reverse.

use statrs::distribution::{ContinuousCDF, Normal};

use super::posterior::Posterior;
use crate::certify::{EXACT_STEPS, Rung, Side, risk};

/// The most different rates in a ladder.
const MAX_RUNGS: u32 = 12;
/// A ladder is long from this many catches. It has up to this many rungs at each rate, and claims
/// up to this share of its allowance.
const LONG_CATCHES: u32 = 24;
const LONG_PARTS: u32 = 4;
const OVERSHOOT: f64 = 1.3;
const MAX_CATCHES: f64 = 1e5;
/// The powers by which rates may rise.
const GROWTHS: [f64; 4] = [0.5, 0.0, 0.25, 0.9];
/// Rates are kept as hazards, -ln(1 - rate). This one audits all but one row in 10^9.
const MAX_HAZARD: f64 = 20.0;
/// Normal scores and their weights, for averaging over where the catches fall.
const QUADRATURE: [(f64, f64); 5] =
    [(-2.0, 0.06), (-1.0, 0.245), (0.0, 0.39), (1.0, 0.245), (2.0, 0.06)];
/// A sweep that saves fewer rows than this is not worth a chance of missing the target.
const LEAST_SAVING: f64 = 3.0;

/// What a ladder must keep within.
#[derive(Clone, Copy, Debug)]
pub struct Constraints {
    pub side: Side,
    /// The errors that the target is expected to tolerate in the end.
    pub allowance: f64,
    /// The errors that it is safe to count on its tolerating.
    pub sure: f64,
    pub risk: f64,
    /// Rows past this many are not worth reaching.
    pub max_rows: f64,
    /// The calls that the sweep may make.
    pub max_calls: f64,
}

/// A ladder's shape, and what it is expected to do.
#[derive(Clone, Copy, Debug, Default)]
pub struct Design {
    /// 0 means no sweep: the allowance goes on rows that are all taken for errors.
    catches: u32,
    growth: f64,
    scale: f64,
    /// The last rung's claim, and the first's.
    pub allowance: f64,
    sure: f64,
    /// `sure` is proven, not forecast, so no claim need be narrower.
    is_proven: bool,
    risk: f64,
    /// Rows offered.
    pub reach: f64,
    /// Rows offered by a sweep that is luckier than five in six.
    pub far: f64,
    /// Rows passed.
    pub saved: f64,
    /// Errors passed.
    pub missed: f64,
}

impl Design {
    pub fn best(posterior: &Posterior, constraints: &Constraints) -> Self {
        let allowance = constraints.allowance.floor();
        let saved = allowance.min(constraints.max_rows).max(0.0);
        let missed = posterior.curve(constraints.side).errors_in(saved);
        let blind = Self {
            allowance,
            sure: constraints.sure.floor().min(allowance),
            is_proven: constraints.side == Side::Reject,
            risk: constraints.risk,
            reach: saved,
            far: saved,
            saved,
            missed,
            ..Self::default()
        };
        if allowance < 1.0 || constraints.risk < 1e-12 {
            return blind;
        }
        let exact_z = -Normal::standard().inverse_cdf(constraints.risk.min(0.4));
        let candidate = |catches: u32, growth: f64| {
            let is_exact = f64::from(catches) * allowance <= EXACT_STEPS;
            let z = if is_exact { exact_z } else { (-2.0 * constraints.risk.ln()).sqrt() };
            Self { catches, growth, ..blind }.scaled(z).forecast(posterior, constraints)
        };
        let better = |a: Self, b: Self| if b.saved > a.saved { b } else { a };
        // The saving has one peak in the catches. Find it at one growth, then try the others nearby.
        let next = |catches: u32| catches + (catches * 2 / 5).max(1);
        let mut best = candidate(1, 0.0);
        let mut catches = 2;
        while catches <= next(next(next(best.catches)))
            && f64::from(catches) <= (4.0 * allowance).min(MAX_CATCHES)
        {
            best = better(best, candidate(catches, GROWTHS[0]));
            catches = next(catches);
        }
        let peak = best.catches;
        for growth in &GROWTHS[1..] {
            best = [(peak * 5 / 7).max(1), peak, next(peak)]
                .map(|catches| candidate(catches, *growth))
                .into_iter()
                .fold(best, better);
        }
        if best.saved > blind.saved + LEAST_SAVING { best } else { blind }
    }

    pub fn sweeps(&self) -> bool {
        self.catches > 0
    }

    pub fn is_long(&self) -> bool {
        self.catches >= LONG_CATCHES
    }

    /// Each rung's catches, and its hazard at a scale of 1.
    fn shape(&self) -> impl Iterator<Item = (u32, f64)> + use<> {
        let (catches, growth, rungs) = (self.catches, self.growth, self.catches.min(MAX_RUNGS));
        (0..rungs).map(move |rung| {
            let (before, after) = (catches * rung / rungs, catches * (rung + 1) / rungs);
            let at = f64::from(before + after + 1) / f64::from(2 * catches);
            (after - before, at.powf(growth))
        })
    }

    /// Sets the scale at which the misses' upper quantile is about the last claim.
    ///
    /// A sweep may meet no error and end on its first rung, so that rung's claim must be a sure
    /// one. The last claim exceeds it by no more than the later rungs are expected to miss.
    fn scaled(mut self, z: f64) -> Self {
        let shape: Vec<(u32, f64)> = self.shape().collect();
        let (half, wanted) = (f64::from(self.catches) / 2.0, self.allowance);
        self.scale = 3.0 * half / (wanted + 0.5 + half);
        for _ in 0..5 {
            let (mut mean, mut variance, mut third) = (0.0, 0.0, 0.0);
            let mut first = None;
            for &(catches, hazard) in &shape {
                let odds = 1.0 / (self.scale * hazard).min(MAX_HAZARD).exp_m1();
                mean += f64::from(catches) * odds;
                variance += f64::from(catches) * odds * (1.0 + odds);
                third += f64::from(catches) * odds * (1.0 + odds) * (1.0 + 2.0 * odds);
                first.get_or_insert(mean);
            }
            self.allowance = wanted.min(self.sure + (mean - first.unwrap_or(0.0)).round());
            let deviation = variance.sqrt();
            let skew = (third / (variance * deviation)).min(2.0);
            self.scale *=
                (mean + deviation * skewed(z, skew) + half) / (self.allowance + 0.5 + half);
        }
        self
    }

    /// Forecasts the sweep, as if errors arrived as a Poisson process along the curve.
    fn forecast(mut self, posterior: &Posterior, constraints: &Constraints) -> Self {
        let (curve, rows_per_call) = (posterior.curve(constraints.side), posterior.rows_per_call);
        let (mut mean, mut variance) = (0.0, 0.0);
        // For each point of the quadrature: rows reached, errors reached, calls left.
        let mut paths = [(0.0, 0.0, constraints.max_calls); QUADRATURE.len()];
        let most_errors = curve.errors_in(constraints.max_rows);
        (self.reach, self.saved, self.missed) = (0.0, 0.0, 0.0);
        for (catches, hazard) in self.shape() {
            let audited = -(-self.scale * hazard * rows_per_call).exp_m1();
            mean += f64::from(catches) * rows_per_call / audited;
            variance += f64::from(catches) * (rows_per_call / audited).powi(2);
            let spread = (variance / (mean * mean) + curve.relative_variance(mean)).sqrt();
            for ((z, weight), (rows, errors, calls)) in QUADRATURE.iter().zip(&mut paths) {
                let end = (mean * (1.0 + spread * skewed(*z, 2.0 * spread)))
                    .clamp(*errors, most_errors.max(*errors));
                let wanted = (curve.rows_holding(end) - *rows).max(0.0);
                let offered = wanted.min(*calls * rows_per_call / audited);
                let end = if offered < wanted { curve.errors_in(*rows + offered) } else { end };
                self.reach += weight * offered;
                self.saved += weight * offered * (1.0 - audited);
                self.missed += weight * (end - *errors) * (1.0 - audited);
                (*rows, *errors) = (*rows + offered, end);
                *calls = (*calls - offered * audited / rows_per_call).max(0.0);
            }
        }
        self.far = paths[3].0;
        self
    }

    /// The ladder with this shape and the lowest rates whose risk is within the constraints.
    pub fn ladder(&self) -> Vec<Rung> {
        let is_safe = |scale: f64| risk(&self.ladder_at(scale)) <= self.risk;
        // At a high enough scale every row is audited and the risk is nil, so this ends.
        let (mut low, mut high) = (self.scale / 1.15, self.scale);
        while !is_safe(high) {
            (low, high) = (high, high * 1.15);
        }
        while high <= self.scale && low > self.scale / 8.0 && is_safe(low) {
            (low, high) = (low / 1.15, low);
        }
        for _ in 0..6 {
            let middle = (low + high) / 2.0;
            if is_safe(middle) { high = middle } else { low = middle }
        }
        self.ladder_at(high)
    }

    /// The allowance may turn out other than expected, so the claims run parallel to the expected
    /// misses. A long ladder claims from as little as may be needed to beyond the allowance, which
    /// costs it little risk. A short one claims only from what is sure to what is expected.
    fn ladder_at(&self, scale: f64) -> Vec<Rung> {
        let parts = (self.catches / MAX_RUNGS).clamp(1, LONG_PARTS);
        let split = |(catches, hazard): (u32, f64)| {
            let rate = -(-scale * hazard).exp_m1();
            (0..parts).map(move |part| Rung {
                rate,
                catches: catches * (part + 1) / parts - catches * part / parts,
                bound: 0,
            })
        };
        let misses = |rung: &Rung| f64::from(rung.catches) * (1.0 - rung.rate) / rung.rate;
        let mut ladder: Vec<Rung> = self.shape().flat_map(split).collect();
        let mut bound = self.allowance;
        for rung in ladder.iter_mut().rev() {
            rung.bound =
                bound.round().max(if self.is_long() && !self.is_proven { 0.0 } else { self.sure })
                    as u64;
            bound -= misses(rung);
        }
        ladder[0].bound = ladder[0].bound.min(self.sure as u64);
        let (last, mut bound) = (ladder[ladder.len() - 1], self.allowance);
        while self.is_long()
            && bound < OVERSHOOT * self.allowance
            && ladder.len() < 2 * (MAX_RUNGS * parts) as usize
        {
            bound += misses(&last);
            ladder.push(Rung { bound: bound.round() as u64, ..last });
        }
        ladder
    }
}

/// The quantile at normal score `z` of a standardised gamma law (Wilson and Hilferty).
fn skewed(z: f64, skew: f64) -> f64 {
    2.0 / skew * ((1.0 + skew * z / 6.0 - skew * skew / 36.0).max(0.0).powi(3) - 1.0)
}
