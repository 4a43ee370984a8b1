//! Designs a ladder for a given allowance of errors and a given risk.
//!
//! The first rung ends at one catch. If the rows start clean it covers nearly all of them, so its
//! rate is most of the cost, and that rate is near the floor if the later rungs' are far higher.
//! Those rise in a line with the catches: errors thicken towards the middle, and an audit is worth
//! more where they are thick. Few catches mean cheap audits but a loose bound, so the sweep ends
//! early; many mean the reverse.

use statrs::distribution::{ContinuousCDF, Normal};

use super::posterior::Posterior;
use super::reach::{Moments, Reach, Stage};
use super::search::descend;
use crate::certify::{EXACT_STEPS, Rung, Side, risk};

/// The most different rates in a ladder, after the first.
const MAX_RATES: u32 = 8;
/// A ladder is long from this many catches. It has about this many rungs, and claims up to this
/// share of its allowance.
const LONG_CATCHES: u32 = 24;
const LONG_RUNGS: u32 = 48;
const OVERSHOOT: f64 = 1.3;
/// Rates are kept as hazards, -ln(1 - rate). This one audits all but one row in 10^9.
const MAX_HAZARD: f64 = 20.0;
/// A sweep that saves fewer rows than this is not worth a chance of missing the target.
pub const LEAST_SAVING: f64 = 3.0;

/// A ladder up to a common factor in its hazards, as the logarithms of three numbers: its catches,
/// the jump from the first hazard to the second, and the rise from there to the last.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Shape(pub [i32; 3]);

impl Shape {
    const BASE: f64 = 1.4;
    const LARGEST: [i32; 3] = [32, 24, 14];
    /// More catches at higher rates pass as many errors, so the search also moves that way.
    pub const MOVES: [[i32; 3]; 5] = [[0, 1, 0], [1, 0, 0], [1, 1, 0], [0, 0, 1], [0, 1, -1]];

    /// Where to start a search: for errors all along the rows, and for rows that start clean.
    pub fn starts(allowance: f64) -> [Self; 2] {
        let catches = (allowance.max(1.0).sqrt().log(Self::BASE) as i32).min(Self::LARGEST[0]);
        [Self([catches, 0, 3]), Self([3, 6, 3])]
    }

    pub fn new(point: [i32; 3]) -> Option<Self> {
        let is_within = |(step, largest): (&i32, i32)| (0..=largest).contains(step);
        point.iter().zip(Self::LARGEST).all(is_within).then_some(Self(point))
    }

    fn catches(self) -> u32 {
        (Self::BASE.powi(self.0[0]) as u32).max(self.0[0] as u32 + 1)
    }

    /// The stages at which the first hazard is `scale`.
    fn stages(self, scale: f64) -> impl Iterator<Item = Stage> + Clone {
        let [_, jump, rise] = self.0.map(|step| Self::BASE.powi(step));
        let later = self.catches() - 1;
        let rates = later.min(MAX_RATES);
        // The early rungs are short, since the rate changes by a larger factor there.
        let end = move |rung: u32| rung + (later - rates) * rung * rung / (rates * rates);
        let stage = move |rung: u32| {
            let along = f64::from(end(rung) + end(rung + 1) - 1) / f64::from(2 * later);
            (end(rung + 1) - end(rung), scale * jump * (1.0 + (rise - 1.0) * along))
        };
        std::iter::once((1, scale)).chain((0..rates).map(stage))
    }
}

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

/// A ladder, and what it is expected to do.
#[derive(Clone, Copy, Debug, Default)]
pub struct Design {
    pub shape: Shape,
    /// The first rung's hazard. 0 means no sweep: the allowance goes on rows that are all taken for
    /// errors.
    scale: f64,
    /// The last rung's claim, and the first's.
    pub allowance: f64,
    sure: f64,
    /// `sure` is proven, not forecast, so no claim need be narrower.
    is_proven: bool,
    risk: f64,
    pub reach: Reach,
}

impl Design {
    pub fn blind(posterior: &Posterior, constraints: &Constraints) -> Self {
        let allowance = constraints.allowance.floor();
        let rows = allowance.min(constraints.max_rows).max(0.0);
        Self {
            allowance,
            sure: constraints.sure.floor().min(allowance),
            is_proven: constraints.side == Side::Reject,
            risk: constraints.risk,
            reach: Reach::blind(posterior, constraints.side, rows),
            ..Self::default()
        }
    }

    /// A ladder of this shape, or no sweep if the constraints leave room for none.
    pub fn new(posterior: &Posterior, constraints: &Constraints, shape: Shape) -> Self {
        let Constraints { side, risk, max_rows, max_calls, .. } = *constraints;
        let design = Self { shape, ..Self::blind(posterior, constraints) };
        if f64::from(shape.catches()) > 4.0 * design.allowance || risk < 1e-12 {
            return design;
        }
        let design = design.scaled(match f64::from(shape.catches()) * design.allowance {
            ..=EXACT_STEPS => -Normal::standard().inverse_cdf(risk.min(0.4)),
            _ => (-2.0 * risk.ln()).sqrt(),
        });
        let stages = shape.stages(design.scale);
        Self { reach: Reach::of_sweep(posterior, side, stages, max_rows, max_calls), ..design }
    }

    /// The design that passes the most rows, searched for from a shape if one is likely to be near.
    pub fn best(posterior: &Posterior, constraints: &Constraints, near: Option<Shape>) -> Self {
        let start = near.unwrap_or(Shape::starts(constraints.allowance)[0]);
        let best = descend(start.0, &Shape::MOVES, |point| {
            let design = Self::new(posterior, constraints, Shape::new(point)?);
            Some((-design.reach.saved, design))
        });
        let blind = Self { shape: best.shape, ..Self::blind(posterior, constraints) };
        if best.reach.saved > blind.reach.saved + LEAST_SAVING { best } else { blind }
    }

    /// What is left of a sweep that is under way, which will claim so many errors more.
    pub fn under_way(allowance: f64, reach: Reach) -> Self {
        Self { allowance, reach, ..Self::default() }
    }

    pub fn sweeps(&self) -> bool {
        self.scale > 0.0
    }

    pub fn is_long(&self) -> bool {
        self.sweeps() && self.shape.catches() >= LONG_CATCHES
    }

    /// Sets the scale at which the misses' quantile at normal score `z` is about the last claim.
    ///
    /// A sweep may meet no error and end on its first rung, so that rung's claim must be a sure
    /// one. The last claim exceeds it by no more than the later rungs are expected to miss.
    fn scaled(mut self, z: f64) -> Self {
        let stages: Vec<Stage> = self.shape.stages(1.0).collect();
        let wanted = self.allowance;
        let waits: f64 = stages.iter().map(|&(catches, hazard)| f64::from(catches) / hazard).sum();
        self.scale = (waits + 2.0) / (wanted + 0.5 + waits / 2.0);
        for _ in 0..8 {
            let (mut misses, mut first) = (Moments::default(), None);
            for &(catches, hazard) in &stages {
                let odds = 1.0 / (self.scale * hazard).min(MAX_HAZARD).exp_m1();
                let variance = odds * (1.0 + odds);
                misses.add(catches, [odds, variance, variance * (1.0 + 2.0 * odds)]);
                first.get_or_insert(misses.mean);
            }
            self.allowance = wanted.min(self.sure + (misses.mean - first.unwrap_or(0.0)).round());
            // The misses are about waits / scale - slack.
            let slack = (waits / self.scale - misses.mean).max(0.0);
            let excess = (misses.quantiles()(z) + slack) / (self.allowance + 0.5 + slack);
            self.scale *= excess;
            if (excess - 1.0).abs() < 0.005 {
                break;
            }
        }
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
        let longest = self.shape.catches().div_ceil(LONG_RUNGS).max(2);
        let split = |(catches, hazard): Stage| {
            let (rate, parts) = (-(-hazard).exp_m1(), catches.div_ceil(longest));
            (0..parts).map(move |part| Rung {
                rate,
                catches: catches * (part + 1) / parts - catches * part / parts,
                bound: 0,
            })
        };
        let misses = |rung: &Rung| f64::from(rung.catches) * (1.0 - rung.rate) / rung.rate;
        let mut ladder: Vec<Rung> = self.shape.stages(scale).flat_map(split).collect();
        let least = if self.is_long() && !self.is_proven { 0.0 } else { self.sure };
        let mut bound = self.allowance;
        for rung in ladder.iter_mut().rev() {
            rung.bound = bound.round().max(least) as u64;
            bound -= misses(rung);
        }
        ladder[0].bound = ladder[0].bound.min(self.sure as u64);
        let (last, most, mut bound) = (ladder[ladder.len() - 1], 2 * ladder.len(), self.allowance);
        while self.is_long()
            && self.allowance > self.sure
            && bound < OVERSHOOT * self.allowance
            && ladder.len() < most
        {
            bound += misses(&last);
            ladder.push(Rung { bound: bound.round() as u64, ..last });
        }
        ladder
    }
}
