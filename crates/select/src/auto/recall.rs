//! A recall target under a budget: drop as many of the unlikely rows as the proof allows.
//!
//! The more matches are proven to exist, the more may be lost. So the budget is shared between
//! counting matches at the top and sweeping up from the bottom. Where matches are common and spread
//! out, one uniform sample does both jobs better.

use statrs::distribution::{ContinuousCDF, Normal};

use super::board::Board;
use super::droppable;
use super::outlook::{Outlook, allowance};
use super::sketch::{Brief, Sketch};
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

#[derive(Clone, Copy)]
pub struct Plan {
    /// Calls for the top.
    draws: f64,
    /// The rows to draw them from, or none to evaluate the top rows in order.
    pool: Option<f64>,
    /// Spend all the calls on one uniform sample instead.
    is_uniform: bool,
    /// The open non-matches that will be returned; below 0, the calls to spare.
    pub junk: f64,
}

impl Plan {
    pub fn best(outlook: &Outlook, target: f64, risk: f64, calls: f64) -> Self {
        let mut best = Self::new(outlook, target, risk, calls, 0.0, None);
        let z = -Normal::standard().inverse_cdf((risk * COUNT_RISK).max(1e-300));
        for share in &TOP_SHARES[1..] {
            let draws = (share * calls).floor();
            // Of the pools that this sample could cover, the one in which it proves the most.
            let sizes =
                std::iter::successors(Some(draws * outlook.rows_per_call * 1.3 + 1.0), |size| {
                    Some(size * 1.25)
                });
            let pools = sizes.take_while(|&size| size < outlook.open() * 1.25).map(|size| {
                let size = size.min(outlook.open());
                let rate = outlook.top.others_in(size) / size;
                let variance =
                    (rate * (1.0 - rate) + 1.0 / draws) / draws * (1.0 - draws / size).max(0.0);
                (size, size * (rate - z * variance.sqrt()))
            });
            let pool = pools
                .max_by(|a, b| a.1.total_cmp(&b.1))
                .filter(|_| risk > 0.0 && (1.0..=MAX_DRAWS).contains(&draws));
            for pool in [None].into_iter().chain(pool.map(Some)) {
                let plan = Self::new(outlook, target, risk, calls, draws, pool);
                if plan.junk < best.junk {
                    best = plan;
                }
            }
        }
        Self::uniform(outlook, target, risk, calls)
            .filter(|plan| plan.junk < best.junk)
            .unwrap_or(best)
    }

    fn uniform(outlook: &Outlook, target: f64, risk: f64, calls: f64) -> Option<Self> {
        let (open, matches) = (outlook.open(), outlook.bottom.errors());
        let draws = calls.min(open).min(MAX_DRAWS);
        let found = draws * matches / open;
        let index = last_safe_match(found as u64, target, risk)?;
        let kept = open - outlook.bottom.rows_holding(matches * (index + 1) as f64 / (found + 1.0));
        // Draws that repeat are free, and leave calls for the rows just above the cut.
        let seen = -(-draws * outlook.rows_per_call / open).exp_m1();
        let spare = calls * outlook.rows_per_call - seen * open;
        let junk = outlook.top.errors_in(kept - spare / (1.0 - seen)) * (1.0 - seen);
        Some(Self { draws, pool: None, is_uniform: true, junk })
    }

    /// `pool` is its rows, and the matches that the sample is expected to prove among them.
    fn new(
        outlook: &Outlook,
        target: f64,
        risk: f64,
        calls: f64,
        draws: f64,
        pool: Option<(f64, f64)>,
    ) -> Self {
        let (open, paid) = (outlook.open(), draws * outlook.rows_per_call);
        let (top, counted) = pool.unwrap_or((paid, outlook.top.others_in(paid)));
        let matches = outlook.bounds.matches as f64 + counted;
        // A count includes the matches that will be lost. Confirmed matches do not.
        let tolerated =
            if pool.is_some() { matches * (1.0 - target) } else { allowance(matches, target) };
        let brief = Brief {
            side: Side::Reject,
            allowance: tolerated,
            sure: tolerated,
            risk: if pool.is_some() { risk * (1.0 - COUNT_RISK) } else { risk },
            max_rows: open - paid,
            max_calls: calls - draws,
        };
        let sketch = Sketch::best(outlook, &brief);
        let kept = open - sketch.saved - (calls - draws) * outlook.rows_per_call;
        let sampled = outlook.top.errors_in(kept.min(top)) * (paid / top.max(1.0)).min(1.0);
        let junk = if kept > paid { outlook.top.errors_in(kept) - sampled } else { kept - paid };
        Self { draws, pool: pool.map(|pool| pool.0), is_uniform: false, junk }
    }
}

pub fn run(board: &mut Board, target: f64) -> Answer {
    // The budget's end is the usual way out.
    let (Ok(()) | Err(Spent)) = search(board, target);
    board.refit();
    board.answer_at_recall(target)
}

fn search(board: &mut Board, target: f64) -> Result<(), Spent> {
    let budget = board.calls_left().min(board.bounds().open as f64);
    // Once every open row can be dropped, precision is 1.
    let is_clean = |bounds: Bounds| bounds.recall(bounds.open) >= target;
    let is_done = |board: &Board| is_clean(board.bounds());
    if is_done(board) {
        return Ok(());
    }
    let learning = (LEARNING_SHARE * budget).min(3.0 * budget.sqrt());
    let training = TRAINING_SHARE * budget;
    board.probe(learning)?;
    let mut counted = false;
    while !counted && !is_done(board) {
        let outlook = board.refit();
        let plan = Plan::best(&outlook, target, board.certifier.risk_left(), board.calls_left());
        if board.calls() < if board.is_learning() { training } else { learning } {
            let window = plan.pool.unwrap_or(2.0 * plan.draws).max(2.0 * board.batch());
            board
                .explore(Some(0.0..if plan.is_uniform { outlook.open() / 2.0 } else { window }))?;
        } else if plan.is_uniform {
            board.cut(plan.draws as usize, target)?;
            break;
        } else if let Some(pool) = plan.pool {
            board.count(
                pool as usize,
                plan.draws as usize,
                board.certifier.risk_left() * COUNT_RISK,
            )?;
            counted = true;
        } else if plan.draws >= 1.0 {
            board.trim(Side::Accept, board.batch().min(plan.draws), is_clean)?;
        } else {
            break;
        }
    }
    let outlook = board.refit();
    let bounds = outlook.bounds;
    // The ladder claims only what the matches proven so far already tolerate.
    let known = droppable(bounds, target).unwrap_or(0) as f64;
    let brief = Brief {
        side: Side::Reject,
        allowance: known,
        sure: known,
        risk: board.certifier.risk_left(),
        max_rows: outlook.open(),
        max_calls: board.calls_left(),
    };
    let sketch = Sketch::best(&outlook, &brief);
    if sketch.sweeps() && !is_done(board) {
        // No calls may be left to mend a wider claim, so a long ladder loses its spare rungs.
        let mut ladder = sketch.ladder();
        ladder.retain(|rung| rung.bound as f64 <= known);
        board.sweep(Side::Reject, ladder, is_clean)?;
    }
    board.trim(Side::Reject, f64::INFINITY, is_clean).map(drop)
}
