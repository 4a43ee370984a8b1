//! A cheap sweep first, and another if the rows turn out worse than it was designed for.
//!
//! To learn whether the lowest scores hide a few matches costs as much as to sweep them. So where it
//! saves enough, the planner designs for clean rows and keeps some of the risk back. If catches come
//! early it abandons the sweep, whose audits have then served as a pilot sample for the next.

use super::plan::{Plan, Problem, Targets};
use super::planner::Planner;
use super::posterior::Posterior;
use super::tail::Tail;
use crate::certify::{Rung, Side};
use crate::labels::Spent;

/// A second sweep costs about this many times the first.
const FALLBACK_COST: f64 = 3.0;
/// The share of the risk that is kept for it, if the tail is taken to be light and if not.
const LIGHT_RESERVE: f64 = 0.1;
const HEAVY_RESERVE: f64 = 0.02;
/// A light tail is counted on if that cuts the calls to this share, and by this many more.
const LIGHT_SHARE: f64 = 0.92;
const LIGHT_SAVING: f64 = 500.0;
/// A sweep is in question once it is expected to take this many times its plan's calls. It is
/// abandoned if a new one would take this share of what it has left.
const OVERDUE: f64 = 1.5;
const ABANDON_SHARE: f64 = 0.9;

/// Whether a second sweep would cost less than to evaluate the rows that a failed one leaves.
fn has_fallback(posterior: &Posterior, plan: &Plan) -> bool {
    FALLBACK_COST * plan.calls * posterior.rows_per_call < posterior.open()
}

/// The problem that is left, with risk kept back if a plan like this one has a fallback.
pub fn problem<'a>(
    planner: &Planner,
    posterior: &'a Posterior,
    targets: Targets,
    near: &Plan,
) -> Problem<'a> {
    let reserve = match planner.tail {
        _ if !has_fallback(posterior, near) => 0.0,
        Tail::Light => LIGHT_RESERVE,
        _ => HEAVY_RESERVE,
    };
    Problem { posterior, targets, risk: (1.0 - reserve) * planner.certifier.risk_left() }
}

/// Sets the planner's prior on the lowest scores, and gives the last fit under it.
pub fn choose_tail(planner: &mut Planner, targets: Targets, near: &Plan) -> Posterior {
    let risk = planner.certifier.risk_left();
    let plan = |posterior: &Posterior| Problem { posterior, targets, risk }.revise(near);
    let (light, heavy) = (planner.posterior(Tail::Light), planner.posterior(Tail::Heavy));
    let is_light = plan(&light).calls + LIGHT_SAVING < LIGHT_SHARE * plan(&heavy).calls;
    planner.tail = if is_light { Tail::Light } else { Tail::Heavy };
    if is_light { light } else { heavy }
}

/// Runs a plan's sweep on one side. False if it met so many errors that it was abandoned.
pub fn sweep(
    planner: &mut Planner,
    targets: Targets,
    side: Side,
    plan: &Plan,
) -> Result<bool, Spent> {
    let ladder = if side == Side::Accept { plan.accept.ladder() } else { plan.reject.ladder() };
    let is_enough = |bounds| targets.are_proven(bounds);
    if !has_fallback(&planner.posterior(planner.tail), plan) {
        return planner.sweep(side, ladder, is_enough).map(|()| true);
    }
    let overdue = planner.calls() + OVERDUE * plan.calls;
    planner.certifier.start(side, ladder);
    let mut goes_on = true;
    while goes_on {
        goes_on = planner.advance(side, is_enough)?;
        if is_enough(planner.bounds()) {
            break;
        }
        let posterior = planner.refit();
        let problem = problem(planner, &posterior, targets, plan);
        let rungs: Vec<Rung> = planner.certifier.rungs_left(side).collect();
        let calls = problem.calls_to_go_on(side, &rungs, plan);
        if planner.calls() + calls > overdue {
            let problem = Problem { posterior: &planner.posterior_without(side), ..problem };
            let anew = match side {
                Side::Accept => problem.best(),
                Side::Reject => problem.without_accept_sweep(plan),
            };
            if anew.calls < ABANDON_SHARE * calls {
                planner.tail = Tail::Heavy;
                planner.abandon(side);
                return Ok(false);
            }
        }
    }
    Ok(true)
}
