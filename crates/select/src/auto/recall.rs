//! A recall target under a budget: drop as many of the unlikely rows as the proof allows.
//!
//! The more matches are proven to exist, the more may be lost. So the budget is shared between
//! counting matches at the top and sweeping up from the bottom. Where matches are common and spread
//! out, one uniform sample does both jobs better.

use statrs::distribution::{ContinuousCDF, Normal};

use super::design::{Constraints, Design, Shape};
use super::droppable;
use super::planner::Planner;
use super::posterior::{Posterior, allowance};
use super::strata::Focus;
use crate::certify::{Bounds, Side, last_safe_match};
use crate::labels::Spent;
use crate::report::Answer;

/// The shares of the remaining calls that are tried for the top.
const TOP_SHARES: [f64; 8] = [0.0, 0.04, 0.1, 0.2, 0.3, 0.45, 0.6, 0.8];
/// The share of the risk that a count by sampling takes.
const COUNT_RISK: f64 = 0.15;
/// The most of the budget that goes on learning what a proxy is worth, and on training a score.
const LEARNING_SHARE: f64 = 0.05;
const TRAINING_SHARE: f64 = 0.15;
/// A larger sample would narrow its bound by less than a percent.
const MAX_DRAWS: f64 = 50_000.0;

/// How the matches are proven to exist, and the calls that go on it.
#[derive(Clone, Copy)]
pub enum Plan {
    /// Evaluate the top rows in order, then sweep.
    Confirm { draws: f64 },
    /// Sample a pool of this many rows at the top, then sweep.
    Count { draws: f64, pool: f64 },
    /// Spend all the calls on one uniform sample.
    Cut { draws: f64 },
}

impl Plan {
    /// The plan that returns the fewest open non-matches, and how many. Below 0, that is the calls
    /// to spare.
    pub fn best(posterior: &Posterior, target: f64, risk: f64, calls: f64) -> (Self, f64) {
        let shape = &mut None;
        let mut best = Self::with_sweep(posterior, target, risk, calls, 0.0, None, shape);
        let z = -Normal::standard().inverse_cdf((risk * COUNT_RISK).max(1e-300));
        for share in &TOP_SHARES[1..] {
            let draws = (share * calls).floor();
            // Of the pools that this sample could cover, the one in which it proves the most.
            let sizes =
                std::iter::successors(Some(draws * posterior.rows_per_call * 1.3 + 1.0), |size| {
                    Some(size * 1.25)
                });
            let pools = sizes.take_while(|&size| size < posterior.open() * 1.25).map(|size| {
                let size = size.min(posterior.open());
                let rate = posterior.top.others_in(size) / size;
                let variance =
                    (rate * (1.0 - rate) + 1.0 / draws) / draws * (1.0 - draws / size).max(0.0);
                (size, size * (rate - z * variance.sqrt()))
            });
            let pool = pools
                .max_by(|a, b| a.1.total_cmp(&b.1))
                .filter(|_| risk > 0.0 && (1.0..=MAX_DRAWS).contains(&draws));
            for pool in [None].into_iter().chain(pool.map(Some)) {
                let plan = Self::with_sweep(posterior, target, risk, calls, draws, pool, shape);
                if plan.1 < best.1 {
                    best = plan;
                }
            }
        }
        Self::with_cut(posterior, target, risk, calls)
            .filter(|plan| plan.1 < best.1)
            .unwrap_or(best)
    }

    fn with_cut(posterior: &Posterior, target: f64, risk: f64, calls: f64) -> Option<(Self, f64)> {
        let (open, matches) = (posterior.open(), posterior.bottom.errors());
        let draws = calls.min(open).min(MAX_DRAWS);
        let found = draws * matches / open;
        let index = last_safe_match(found as u64, target, risk)?;
        let kept =
            open - posterior.bottom.rows_holding(matches * (index + 1) as f64 / (found + 1.0));
        // Draws that repeat are free, and leave calls for the rows just above the cut.
        let seen = -(-draws * posterior.rows_per_call / open).exp_m1();
        let spare = calls * posterior.rows_per_call - seen * open;
        let false_positives = posterior.top.errors_in(kept - spare / (1.0 - seen)) * (1.0 - seen);
        Some((Self::Cut { draws }, false_positives))
    }

    /// `pool` is its rows, and the matches that the sample is expected to prove among them.
    /// `shape` carries the best ladder from one search to the next.
    fn with_sweep(
        posterior: &Posterior,
        target: f64,
        risk: f64,
        calls: f64,
        draws: f64,
        pool: Option<(f64, f64)>,
        shape: &mut Option<Shape>,
    ) -> (Self, f64) {
        let (open, paid) = (posterior.open(), draws * posterior.rows_per_call);
        let (top, counted) = pool.unwrap_or((paid, posterior.top.others_in(paid)));
        let matches = posterior.bounds.matches as f64 + counted;
        // A count includes the matches that will be lost. Confirmed matches do not.
        let tolerated =
            if pool.is_some() { matches * (1.0 - target) } else { allowance(matches, target) };
        let constraints = Constraints {
            side: Side::Reject,
            allowance: tolerated,
            sure: tolerated,
            risk: if pool.is_some() { risk * (1.0 - COUNT_RISK) } else { risk },
            max_rows: open - paid,
            max_calls: calls - draws,
        };
        let design = Design::best(posterior, &constraints, *shape);
        *shape = Some(design.shape);
        let kept = open - design.reach.saved - (calls - draws) * posterior.rows_per_call;
        let sampled = posterior.top.errors_in(kept.min(top)) * (paid / top.max(1.0)).min(1.0);
        let false_positives =
            if kept > paid { posterior.top.errors_in(kept) - sampled } else { kept - paid };
        (
            pool.map_or(Self::Confirm { draws }, |(pool, _)| Self::Count { draws, pool }),
            false_positives,
        )
    }
}

pub fn run(planner: &mut Planner, target: f64) -> Answer {
    // The budget's end is the usual way out.
    let (Ok(()) | Err(Spent)) = search(planner, target);
    planner.refit();
    planner.answer_at_recall(target)
}

fn search(planner: &mut Planner, target: f64) -> Result<(), Spent> {
    let budget = planner.calls_left().min(planner.bounds().open as f64);
    // Once every open row can be dropped, precision is 1.
    let is_clean = |bounds: Bounds| bounds.recall(bounds.open) >= target;
    let is_done = |planner: &Planner| is_clean(planner.bounds());
    if is_done(planner) {
        return Ok(());
    }
    let learning = (LEARNING_SHARE * budget).min(3.0 * budget.sqrt());
    let training = TRAINING_SHARE * budget;
    planner.probe(learning)?;
    while !is_done(planner) {
        let posterior = planner.refit();
        let risk = planner.certifier.risk_left();
        let (plan, _) = Plan::best(&posterior, target, risk, planner.calls_left());
        if planner.calls() < if planner.is_learning() { training } else { learning } {
            let window = match plan {
                Plan::Confirm { draws } => 2.0 * draws.max(planner.batch()),
                Plan::Count { pool, .. } => pool.max(2.0 * planner.batch()),
                Plan::Cut { .. } => posterior.open() / 2.0,
            };
            planner.explore(Focus::Window(0.0..window))?;
            continue;
        }
        match plan {
            Plan::Confirm { draws: draws @ 1.0.. } => {
                planner.trim(Side::Accept, planner.batch().min(draws), is_clean)?;
                continue;
            }
            Plan::Confirm { .. } => {}
            Plan::Count { draws, pool } => {
                planner.count(pool as usize, draws as usize, risk * COUNT_RISK)?
            }
            Plan::Cut { draws } => planner.cut(draws as usize, target)?,
        }
        break;
    }
    let posterior = planner.refit();
    let bounds = posterior.bounds;
    // The ladder claims only what the matches proven so far already tolerate.
    let known = droppable(bounds, target).unwrap_or(0) as f64;
    let constraints = Constraints {
        side: Side::Reject,
        allowance: known,
        sure: known,
        risk: planner.certifier.risk_left(),
        max_rows: posterior.open(),
        max_calls: planner.calls_left(),
    };
    let design = Design::best(&posterior, &constraints, None);
    if design.sweeps() && !is_done(planner) {
        // No calls may be left to mend a wider claim, so a long ladder loses its spare rungs.
        let mut ladder = design.ladder();
        ladder.retain(|rung| rung.bound as f64 <= known);
        planner.sweep(Side::Reject, ladder, is_clean)?;
    }
    planner.trim(Side::Reject, f64::INFINITY, is_clean).map(drop)
}
