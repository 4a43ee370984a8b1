//! Both targets, for the fewest calls.
//!
//! Learn from the rows that no sweep would pass, sweep down from the top, confirm matches for as
//! long as that pays, sweep up from the bottom, and evaluate what lies between.

use super::fallback::{choose_tail, problem, sweep};
use super::plan::{Plan, Problem, Targets};
use super::planner::Planner;
use super::posterior::{Posterior, allowance};
use super::strata::Focus;
use super::tail::Tail;
use crate::certify::Side;
use crate::labels::Spent;
use crate::report::{Answer, Shortfall};

/// While learning, the best plan is looked for once in this many rounds.
const SEARCH_ROUNDS: u32 = 4;
const LEAST_LEARNING: f64 = 20.0;
/// To learn what a proxy is worth, a table counts as at most this many times the plan's calls.
const ROWS_PER_PLANNED_CALL: f64 = 200.0;
/// A pilot sample looks for matches where the sweep from the bottom will run, until the labels there
/// should have shown this many, or it has taken this share of the calls to come.
const PILOT_MATCHES: f64 = 3.0;
const PILOT_SHARE: f64 = 0.1;
/// Under a light tail the sweep is its own pilot, so a sample gets only so many calls and this share.
const LIGHT_PILOT: (f64, f64) = (300.0, 0.01);
/// What a call at the top teaches is worth this share of its cost.
const INFORMATION: f64 = 0.1;

/// How much to learn before the first sweep, from the rows that lie between the two sweeps.
struct Effort {
    /// Look no further than this many rows per match,
    span: f64,
    /// at this share of them from the top,
    window: f64,
    /// until the calls are this share of what is left of them,
    share: f64,
    /// and this many times the root of all the calls. Few labels make a model overconfident.
    roots: f64,
}

/// With a proxy, labels only tell what its ranking is worth. With features they improve it.
const CALIBRATING: Effort = Effort { span: 4.0, window: 0.75, share: 0.1, roots: 0.5 };
const TRAINING: Effort = Effort { span: 1e9, window: 1.0, share: 0.6, roots: 2.0 };

pub fn run(planner: &mut Planner, targets: Targets) -> Result<Answer, Shortfall> {
    let near_recall_floor = prove(planner, targets).map_err(|Spent| shortfall(planner, targets))?;
    let answer = planner.answer_at_recall(targets.recall);
    Ok(Answer { near_recall_floor, ..answer })
}

/// Pays until the targets are proven. True if the least audit for recall was most of the cost.
fn prove(planner: &mut Planner, targets: Targets) -> Result<bool, Spent> {
    if targets.are_proven(planner.bounds()) {
        return Ok(false);
    }
    planner.probe(f64::INFINITY)?;
    planner.tail = Tail::Heavy;
    let mut plan = learn(planner, targets)?;
    while plan.accept.sweeps() && !sweep(planner, targets, Side::Accept, &plan)? {
        plan = learn(planner, targets)?;
    }
    while plan.accept.is_long() && is_too_wide(planner, targets, &plan) {
        planner.retreat(Side::Accept);
    }
    let (unseen, risk) = (planner.bounds().open as f64, planner.certifier.risk_left());
    plan = confirm(planner, targets, plan)?;
    while plan.reject.sweeps() && !sweep(planner, targets, Side::Reject, &plan)? {
        plan = confirm(planner, targets, plan)?;
    }
    planner.refit();
    while !targets.are_proven(planner.bounds()) {
        // Mending recall confirms matches, which helps precision too.
        let is_recall_short = planner.bounds().recall(0) < targets.recall;
        let short = if is_recall_short { Side::Reject } else { Side::Accept };
        // Open rows come first: each one is a call that the proof needs, and may widen an allowance.
        let is_progress = planner
            .trim(Side::Accept, f64::INFINITY, |bounds| targets.are_proven(bounds))?
            || planner.retract(short, |bounds| targets.are_proven(bounds))?;
        assert!(is_progress, "with no unseen rows on a side, its target is met");
    }
    let tolerated = allowance(planner.bounds().right as f64, targets.recall).floor();
    let floor = unseen * (1.0 - risk.powf(1.0 / (tolerated + 1.0)));
    Ok(plan.reject.sweeps() && floor > (0.5 * planner.calls()).max(0.1 * unseen))
}

/// Whether the sweep from the top claims more errors than precision is expected to tolerate.
fn is_too_wide(planner: &mut Planner, targets: Targets, plan: &Plan) -> bool {
    let posterior = planner.refit();
    let plan = problem(planner, &posterior, targets, plan).without_accept_sweep(plan);
    posterior.bounds.wrong as f64 > allowance(plan.right, targets.precision)
}

/// Trains the model, as far as possible on rows that must be evaluated anyway.
fn learn(planner: &mut Planner, targets: Targets) -> Result<Plan, Spent> {
    let (mut plan, mut round) = (Plan::default(), 0);
    while !targets.are_proven(planner.bounds()) {
        let mut posterior = planner.refit();
        let is_searched = round % SEARCH_ROUNDS == 0;
        if is_searched && round > 0 {
            posterior = choose_tail(planner, targets, &plan);
        }
        let problem = problem(planner, &posterior, targets, &plan);
        plan = if is_searched { problem.best() } else { problem.revise(&plan) };
        round += 1;
        let start = plan.accept.reach.offered;
        let middle = (posterior.open() - plan.reject.reach.offered - start).max(0.0);
        let effort = if planner.is_learning() { TRAINING } else { CALIBRATING };
        let middle = middle.min(effort.span * plan.right);
        let calls = |rows: f64| rows / posterior.rows_per_call;
        let most =
            if planner.is_learning() { f64::INFINITY } else { ROWS_PER_PLANNED_CALL * plan.calls };
        let enough = (effort.share * calls(middle) + LEAST_LEARNING)
            .max(effort.roots * calls(posterior.open()).min(most).sqrt());
        if planner.calls() >= enough {
            return Ok(if is_searched { plan } else { problem.best() });
        }
        let window = start..start + effort.window * middle;
        // The middle alone does not show how fast the match rate changes outside it.
        let is_middle =
            calls(middle) > 2.0 * planner.batch() && (planner.is_learning() || round % 2 == 1);
        planner.explore(if is_middle { Focus::Window(window) } else { Focus::Doubt })?;
    }
    Ok(Plan::default())
}

/// Whether the sweep from the bottom is shaped by matches that the model expects, where it has
/// hardly looked. A ladder cannot be changed, so an audit that is too thick is paid for in full.
fn is_guesswork(posterior: &Posterior, plan: &Plan) -> bool {
    plan.reject.sweeps() && posterior.bottom.observable(plan.reject.allowance / 2.0) < PILOT_MATCHES
}

/// Evaluates from the top, for as long as that costs less than it saves the sweep from the bottom.
fn confirm(planner: &mut Planner, targets: Targets, mut plan: Plan) -> Result<Plan, Spent> {
    let mut pilot_calls = 0.0;
    while !targets.are_proven(planner.bounds()) {
        planner.refit();
        plan.accept = Default::default();
        let posterior = choose_tail(planner, targets, &plan);
        let problem = problem(planner, &posterior, targets, &plan);
        plan = problem.without_accept_sweep(&plan);
        let mut calls = calls_to_confirm(&problem, &plan, planner.batch());
        if calls.is_none() {
            let (near, anew) = (problem.starting_now(Some(&plan)), problem.starting_now(None));
            let now = if anew.calls < near.calls { anew } else { near };
            calls = calls_to_confirm(&problem, &now, planner.batch());
            if calls.is_none() {
                pilot_calls += planner.batch();
                let mut most = PILOT_SHARE * now.calls;
                if planner.tail == Tail::Light {
                    most = most.min(LIGHT_PILOT.0 + LIGHT_PILOT.1 * now.calls);
                }
                if pilot_calls >= most || !is_guesswork(&posterior, &now) {
                    return Ok(now);
                }
                planner.explore(Focus::Below(posterior.open() - now.reject.reach.offered))?;
            }
        }
        if let Some(calls) = calls {
            planner.trim(Side::Accept, calls, |bounds| targets.are_proven(bounds))?;
        }
    }
    Ok(Plan::default())
}

/// How many calls to make at the top before the next fit, if the plan gains by any.
fn calls_to_confirm(problem: &Problem, plan: &Plan, batch: f64) -> Option<f64> {
    let Problem { posterior, .. } = problem;
    let after = |calls: f64| {
        let rows = (calls * posterior.rows_per_call).min(posterior.open());
        problem.starting_after(plan, plan.reject.shape, rows).calls
    };
    let (now, all) = (after(0.0), posterior.open() / posterior.rows_per_call);
    let larger = std::iter::successors(Some(batch), |calls| Some(calls * 3.0));
    let larger = larger.take_while(|&calls| calls < all.min(now));
    let mut tried = larger.chain([(batch.min(all) / 4.0).ceil()]);
    tried
        .find(|&calls| after(calls) < now + INFORMATION * calls.min(batch))
        .map(|calls| calls.min(batch))
}

/// What is proven when the budget ends.
fn shortfall(planner: &mut Planner, targets: Targets) -> Shortfall {
    let posterior = planner.refit();
    let plan =
        Problem { posterior: &posterior, targets, risk: planner.certifier.risk_left() }.best();
    let (proven_precision, proven_recall) = posterior.proven();
    Shortfall { proven_precision, proven_recall, calls_needed: (plan.calls.ceil() as u64).max(1) }
}
