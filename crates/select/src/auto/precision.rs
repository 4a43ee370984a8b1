//! A precision target under a budget: reach as far down the ranking as the proof allows.

use super::design::{Constraints, Design};
use super::planner::Planner;
use super::posterior::{Posterior, allowance};
use super::strata::Focus;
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
    design: Design,
    /// The open rows, from the top, that will be evaluated or returned.
    depth: f64,
    pub returned: f64,
}

impl Plan {
    pub fn best(posterior: &Posterior, target: f64, risk: f64, calls: f64) -> Self {
        let paid = calls * posterior.rows_per_call;
        let confirmed = posterior.bounds.right as f64;
        let mut plan = Self {
            design: Design::default(),
            depth: paid,
            returned: confirmed + posterior.bottom.errors(),
        };
        // A wider allowance reaches more rows, which widens the allowance. Come down from the widest.
        for round in 0..8 {
            let constraints = Constraints {
                side: Side::Accept,
                allowance: (1.0 - target) * plan.returned,
                sure: SURE_SHARE * (1.0 - target) * plan.returned,
                risk,
                max_rows: posterior.open(),
                max_calls: calls,
            };
            let design =
                Design::best(posterior, &constraints, (round > 0).then_some(plan.design.shape));
            let depth = paid + design.reach.saved;
            let returned = confirmed
                + posterior.top.others_in(depth)
                + if design.sweeps() { design.reach.missed } else { 0.0 };
            let settled = (returned - plan.returned).abs() < 0.02 * returned;
            plan = Self { design, depth, returned };
            if settled {
                break;
            }
        }
        plan
    }

    /// A sweep risks the target, so it must add a real share to the matches returned.
    fn is_worth_a_sweep(&self, posterior: &Posterior) -> bool {
        let without =
            posterior.top.others_in(self.depth - self.design.reach.saved + self.design.allowance);
        self.design.sweeps()
            && posterior.top.others_in(self.depth) - without > LEAST_GAIN * self.returned
    }
}

pub fn run(planner: &mut Planner, target: f64) -> Answer {
    // The budget's end is the usual way out.
    let (Ok(()) | Err(Spent)) = search(planner, target);
    let (Ok(()) | Err(Spent)) = spend_the_rest(planner, target);
    while planner.bounds().precision(0) < target {
        planner.retreat(Side::Accept);
    }
    planner.refit();
    let bounds = planner.bounds();
    let blind = spare(bounds.open, |rows| bounds.precision(rows) >= target).unwrap_or(0);
    planner.answer(blind)
}

/// Whether every open row can be returned, so that recall is 1.
fn is_complete(bounds: Bounds, target: f64) -> bool {
    bounds.precision(bounds.open) >= target
}

/// Learns what the top of the ranking holds, and sweeps it if that reaches further.
fn search(planner: &mut Planner, target: f64) -> Result<(), Spent> {
    let budget = planner.calls_left().min(planner.bounds().open as f64);
    let learning = (LEARNING_SHARE * budget).min(5.0 * budget.sqrt());
    let training = TRAINING_SHARE * budget;
    planner.probe(learning / 2.0)?;
    loop {
        let posterior = planner.refit();
        let plan =
            Plan::best(&posterior, target, planner.certifier.risk_left(), planner.calls_left());
        if is_complete(posterior.bounds, target) {
            return Ok(());
        } else if planner.calls() < if planner.is_learning() { training } else { learning } {
            planner.explore(Focus::Window(0.0..plan.depth.max(1.0)))?;
        } else if plan.is_worth_a_sweep(&posterior) {
            return planner
                .sweep(Side::Accept, plan.design.ladder(), |bounds| is_complete(bounds, target));
        } else {
            planner.trim(Side::Accept, planner.batch(), |bounds| is_complete(bounds, target))?;
        }
    }
}

/// Confirms matches just under the sweep, or inside it if its claim is too wide for the target.
fn spend_the_rest(planner: &mut Planner, target: f64) -> Result<(), Spent> {
    loop {
        let posterior = planner.refit();
        let to_come =
            posterior.top.others_in((planner.calls_left() - 1.0) * posterior.rows_per_call);
        let expected = allowance(posterior.bounds.right as f64 + SURE_SHARE * to_come, target);
        let stop =
            planner.calls() + planner.batch().min((planner.calls_left() / 2.0).ceil()).max(1.0);
        let is_enough = |bounds| is_complete(bounds, target);
        while planner.calls() < stop {
            if is_enough(planner.bounds()) {
                return Ok(());
            }
            let too_wide = planner.bounds().wrong as f64 > expected;
            if too_wide || !planner.trim(Side::Accept, stop - planner.calls(), is_enough)? {
                planner.retract(Side::Accept, |bounds| {
                    is_enough(bounds) || bounds.wrong as f64 <= expected
                })?;
            }
        }
    }
}
