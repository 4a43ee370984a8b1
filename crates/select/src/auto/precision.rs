//! A precision target under a budget: reach as far down the ranking as the proof allows.

use super::board::Board;
use super::outlook::{Outlook, allowance};
use super::sketch::{Brief, Sketch};
use super::{SURE_SHARE, spare};
use crate::certify::{Bounds, Side};
use crate::labels::Spent;
use crate::report::Answer;

/// The most of the budget that goes on learning what a proxy is worth, and on training a score.
/// Those calls still confirm matches.
const LEARNING_SHARE: f64 = 0.15;
const TRAINING_SHARE: f64 = 0.4;
const LEAST_GAIN: f64 = 0.005;

pub struct Plan {
    sketch: Sketch,
    /// The open rows, from the top, that will be evaluated or returned.
    depth: f64,
    pub returned: f64,
}

impl Plan {
    pub fn best(outlook: &Outlook, target: f64, risk: f64, calls: f64) -> Self {
        let paid = calls * outlook.rows_per_call;
        let confirmed = outlook.bounds.right as f64;
        let mut plan = Self {
            sketch: Sketch::default(),
            depth: paid,
            returned: confirmed + outlook.bottom.errors(),
        };
        // A wider allowance reaches more rows, which widens the allowance. Come down from the widest.
        for _ in 0..8 {
            let brief = Brief {
                side: Side::Accept,
                allowance: (1.0 - target) * plan.returned,
                sure: SURE_SHARE * (1.0 - target) * plan.returned,
                risk,
                max_rows: outlook.open(),
                max_calls: calls,
            };
            let sketch = Sketch::best(outlook, &brief);
            let depth = paid + sketch.saved;
            let returned = confirmed
                + outlook.top.others_in(depth)
                + if sketch.sweeps() { sketch.missed } else { 0.0 };
            let settled = (returned - plan.returned).abs() < 0.02 * returned;
            plan = Self { sketch, depth, returned };
            if settled {
                break;
            }
        }
        plan
    }

    /// A sweep risks the target, so it must add a real share to the matches returned.
    fn is_worth_a_sweep(&self, outlook: &Outlook) -> bool {
        let without = outlook.top.others_in(self.depth - self.sketch.saved + self.sketch.allowance);
        self.sketch.sweeps()
            && outlook.top.others_in(self.depth) - without > LEAST_GAIN * self.returned
    }
}

pub fn run(board: &mut Board, target: f64) -> Answer {
    // The budget's end is the usual way out.
    let (Ok(()) | Err(Spent)) = search(board, target);
    let (Ok(()) | Err(Spent)) = spend_the_rest(board, target);
    while board.bounds().precision(0) < target {
        board.retreat(Side::Accept);
    }
    board.refit();
    let bounds = board.bounds();
    let blind = spare(bounds.open, |rows| bounds.precision(rows) >= target).unwrap_or(0);
    board.answer(blind)
}

/// Whether every open row can be returned, so that recall is 1.
fn is_complete(bounds: Bounds, target: f64) -> bool {
    bounds.precision(bounds.open) >= target
}

/// Learns what the top of the ranking holds, and sweeps it if that reaches further.
fn search(board: &mut Board, target: f64) -> Result<(), Spent> {
    let budget = board.calls_left().min(board.bounds().open as f64);
    let learning = (LEARNING_SHARE * budget).min(5.0 * budget.sqrt());
    let training = TRAINING_SHARE * budget;
    board.probe(learning / 2.0)?;
    loop {
        let outlook = board.refit();
        let plan = Plan::best(&outlook, target, board.certifier.risk_left(), board.calls_left());
        if is_complete(outlook.bounds, target) {
            return Ok(());
        } else if board.calls() < if board.is_learning() { training } else { learning } {
            board.explore(Some(0.0..plan.depth.max(1.0)))?;
        } else if plan.is_worth_a_sweep(&outlook) {
            return board
                .sweep(Side::Accept, plan.sketch.ladder(), |bounds| is_complete(bounds, target));
        } else {
            board.trim(Side::Accept, board.batch(), |bounds| is_complete(bounds, target))?;
        }
    }
}

/// Confirms matches just under the sweep, or inside it if its claim is too wide for the target.
fn spend_the_rest(board: &mut Board, target: f64) -> Result<(), Spent> {
    loop {
        let outlook = board.refit();
        let to_come = outlook.top.others_in((board.calls_left() - 1.0) * outlook.rows_per_call);
        let expected = allowance(outlook.bounds.right as f64 + SURE_SHARE * to_come, target);
        let stop = board.calls() + board.batch().min((board.calls_left() / 2.0).ceil()).max(1.0);
        let is_enough = |bounds| is_complete(bounds, target);
        while board.calls() < stop {
            if is_enough(board.bounds()) {
                return Ok(());
            }
            let too_wide = board.bounds().wrong as f64 > expected;
            if too_wide || !board.trim(Side::Accept, stop - board.calls(), is_enough)? {
                board.retract(Side::Accept, |bounds| {
                    is_enough(bounds) || bounds.wrong as f64 <= expected
                })?;
            }
        }
    }
}
