//! Both targets, for the fewest calls.
//!
//! Learn from the rows that no sweep would pass, sweep down from the top, confirm matches until the
//! allowance for recall is nearly known, sweep up from the bottom, and evaluate what lies between.

use super::design::{Constraints, Design};
use super::planner::Planner;
use super::posterior::{Posterior, allowance};
use super::{SURE_SHARE, droppable};
use crate::certify::{Bounds, Side};
use crate::labels::Spent;
use crate::report::{Answer, Shortfall};

/// The shares of the risk that are tried for precision. Recall gets the rest.
const ACCEPT_SHARES: [f64; 5] = [0.0, 0.1, 0.3, 0.6, 0.9];
/// While learning, the best share is looked for once in this many rounds.
const SEARCH_ROUNDS: u32 = 4;
const LEAST_LEARNING: f64 = 20.0;
/// The sweep from the bottom can start once this share of its expected allowance is proven.
const KNOWN_SHARE: f64 = 0.85;
/// A guess that the lower half of the rows holds this share of the allowance is checked first, for
/// at most this share of the calls to come.
const DOUBTFUL_SHARE: f64 = 0.25;
const PILOT_SHARE: f64 = 0.1;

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

#[derive(Clone, Copy)]
pub struct Targets {
    pub precision: f64,
    pub recall: f64,
}

impl Targets {
    /// Whether the open rows can be shared between the two sides within both targets.
    fn are_proven(self, bounds: Bounds) -> bool {
        droppable(bounds, self.recall)
            .is_some_and(|dropped| bounds.precision(bounds.open - dropped) >= self.precision)
    }
}

#[derive(Clone, Copy, Default)]
pub struct Plan {
    accept: Design,
    reject: Design,
    /// The matches that will be proven returned in the end.
    pub right: f64,
    pub calls: f64,
    /// The share of the risk that is for precision.
    share: f64,
}

impl Plan {
    pub fn best(posterior: &Posterior, targets: Targets, risk: f64) -> Self {
        let mut best = Self::with_share(posterior, targets, risk, 0.0, None);
        let shares: &[f64] = if targets.recall == 1.0 { &[1.0] } else { &ACCEPT_SHARES[1..] };
        for &share in shares {
            let plan = Self::with_share(posterior, targets, risk, share, None);
            if plan.accept.sweeps() && plan.calls < best.calls {
                best = plan;
            } else if share > ACCEPT_SHARES[1] {
                break;
            }
        }
        best
    }

    /// The allowances depend on the matches returned, which depend on the allowances. A guess at
    /// the matches is refined until it settles. `proven` is the matches that the sweep from the bottom can
    /// count on, if it is to start now.
    fn with_share(
        posterior: &Posterior,
        targets: Targets,
        risk: f64,
        share: f64,
        proven: Option<f64>,
    ) -> Self {
        let (open, Bounds { right, wrong, .. }) = (posterior.open(), posterior.bounds);
        let all = right as f64 + posterior.bottom.errors();
        let mut plan =
            Self { right: all * (1.0 + 2.0 * targets.recall) / 3.0, share, ..Self::default() };
        for round in 0..6 {
            let reject = Constraints {
                side: Side::Reject,
                allowance: allowance(plan.right, targets.recall),
                sure: allowance(proven.unwrap_or(plan.right), targets.recall),
                risk: risk * (1.0 - share),
                max_rows: open - plan.accept.reach.min(posterior.likely).max(plan.accept.allowance),
                max_calls: f64::INFINITY,
            };
            plan.reject = Design::best(posterior, &reject);
            let room = (allowance(plan.right, targets.precision) - wrong as f64).max(0.0);
            let accept = Constraints {
                side: Side::Accept,
                allowance: room,
                sure: SURE_SHARE * room,
                risk: risk * share,
                max_rows: (open - plan.reject.reach)
                    .max(posterior.likely.min(open - plan.reject.allowance)),
                ..reject
            };
            plan.accept = Design::best(posterior, &accept);
            let unproven = if plan.accept.sweeps() {
                accept.allowance.min(plan.accept.saved) - plan.accept.missed
            } else {
                // The rows accepted blind are the least likely of those that no sweep passes.
                posterior.bottom.errors_in(plan.reject.reach + plan.accept.saved)
                    - posterior.bottom.errors_in(plan.reject.reach)
            };
            let result = (all - plan.reject.missed - unproven.max(0.0)).max(right as f64);
            let is_settled = round > 0 && (result - plan.right).abs() < 0.01 * result + 2.0;
            // A wider allowance leaves more unproven, so undamped guesses would swing.
            plan.right += 0.7 * (result - plan.right);
            if is_settled {
                break;
            }
        }
        let audits = plan.accept.reach - plan.accept.saved + plan.reject.reach - plan.reject.saved;
        plan.calls = (audits + (open - plan.accept.reach - plan.reject.reach).max(0.0))
            / posterior.rows_per_call;
        plan
    }
}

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
    let plan = learn(planner, targets)?;
    if plan.accept.sweeps() {
        planner.sweep(Side::Accept, plan.accept.ladder(), |bounds| targets.are_proven(bounds))?;
    }
    while plan.accept.is_long() && is_too_wide(planner, targets) {
        planner.retreat(Side::Accept);
    }
    let (unseen, risk) = (planner.bounds().open as f64, planner.certifier.risk_left());
    let plan = confirm(planner, targets)?;
    if plan.reject.sweeps() {
        planner.sweep(Side::Reject, plan.reject.ladder(), |bounds| targets.are_proven(bounds))?;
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
fn is_too_wide(planner: &mut Planner, targets: Targets) -> bool {
    let posterior = planner.refit();
    let plan = Plan::with_share(&posterior, targets, planner.certifier.risk_left(), 0.0, None);
    posterior.bounds.wrong as f64 > allowance(plan.right, targets.precision)
}

/// Trains the model, as far as possible on rows that must be evaluated anyway.
fn learn(planner: &mut Planner, targets: Targets) -> Result<Plan, Spent> {
    let (risk, mut share, mut round) = (planner.certifier.risk_left(), 0.0, 0);
    while !targets.are_proven(planner.bounds()) {
        let posterior = planner.refit();
        let is_searched = round % SEARCH_ROUNDS == 0;
        let plan = match is_searched {
            true => Plan::best(&posterior, targets, risk),
            false => Plan::with_share(&posterior, targets, risk, share, None),
        };
        (share, round) = (plan.share, round + 1);
        let start = if plan.accept.sweeps() { plan.accept.reach } else { 0.0 };
        let middle = (posterior.open() - plan.reject.reach - start).max(0.0);
        let effort = if planner.is_learning() { TRAINING } else { CALIBRATING };
        let middle = middle.min(effort.span * plan.right);
        let calls = |rows: f64| rows / posterior.rows_per_call;
        let enough = (effort.share * calls(middle) + LEAST_LEARNING)
            .max(effort.roots * calls(posterior.open()).sqrt());
        if planner.calls() >= enough {
            return Ok(if is_searched { plan } else { Plan::best(&posterior, targets, risk) });
        }
        let window = start..start + effort.window * middle;
        planner.explore((calls(middle) > 2.0 * planner.batch()).then_some(window))?;
    }
    Ok(Plan::default())
}

/// Whether the sweep from the bottom is shaped by matches that the model expects, where it has
/// hardly looked. A ladder cannot be changed, so an audit that is too thick is paid for in full.
fn is_guesswork(posterior: &Posterior, plan: &Plan) -> bool {
    let expected = posterior.bottom.errors_in(posterior.open() / 2.0);
    plan.reject.sweeps()
        && expected > DOUBTFUL_SHARE * plan.reject.allowance
        && posterior.bottom.observable(expected) < 1.0
}

/// Evaluates from the top until the matches still to come would add little to the allowance.
fn confirm(planner: &mut Planner, targets: Targets) -> Result<Plan, Spent> {
    let mut pilot_calls = 0.0;
    while !targets.are_proven(planner.bounds()) {
        let posterior = planner.refit();
        let plan = Plan::with_share(&posterior, targets, planner.certifier.risk_left(), 0.0, None);
        let known = allowance(posterior.bounds.right as f64, targets.recall).floor();
        let expected = allowance(plan.right, targets.recall).floor();
        let reach =
            if known >= SURE_SHARE * expected { plan.reject.far } else { plan.reject.reach };
        let middle = (posterior.open() - reach - plan.accept.saved) / posterior.rows_per_call;
        let is_ready = middle < 1.0 || (plan.reject.sweeps() && known >= KNOWN_SHARE * expected);
        if is_ready
            && pilot_calls + planner.batch() < PILOT_SHARE * plan.calls
            && is_guesswork(&posterior, &plan)
        {
            pilot_calls += planner.batch();
            planner.explore(Some(posterior.open() - plan.reject.reach..posterior.open()))?;
            continue;
        } else if is_ready {
            return Ok(Plan::with_share(
                &posterior,
                targets,
                planner.certifier.risk_left(),
                0.0,
                Some(posterior.bounds.right as f64),
            ));
        }
        let calls = planner.batch().min((middle / 2.0).ceil());
        planner.trim(Side::Accept, calls, |bounds| targets.are_proven(bounds))?;
    }
    Ok(Plan::default())
}

/// What is proven when the budget ends.
fn shortfall(planner: &mut Planner, targets: Targets) -> Shortfall {
    let posterior = planner.refit();
    let plan = Plan::best(&posterior, targets, planner.certifier.risk_left());
    let (proven_precision, proven_recall) = posterior.proven();
    Shortfall { proven_precision, proven_recall, calls_needed: (plan.calls.ceil() as u64).max(1) }
}
