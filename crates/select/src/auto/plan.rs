//! A plan for both targets: a design for each side, chosen together for the fewest expected calls.
//!
//! The sides share the risk, and the rows between them. They also meet in the matches that are
//! proven returned: the wider the accept sweep's claim, the fewer those are, and the fewer matches
//! the reject sweep may miss.

use approx_learn::sigmoid;

use super::design::{Constraints, Design, LEAST_SAVING, Shape};
use super::posterior::{Posterior, allowance};
use super::reach::Reach;
use super::search::descend;
use super::{SURE_SHARE, droppable};
use crate::certify::{Bounds, Rung, Side};

/// The steps of the search, in the log-odds of the accept sweep's share of the risk and in the
/// logarithm of the share of its allowance that it claims.
const SHARE_STEP: f64 = 0.8;
const SHARES: std::ops::RangeInclusive<i32> = -6..=6;
const CLAIM_STEP: f64 = 0.3;
const CLAIMS: std::ops::RangeInclusive<i32> = -20..=0;

#[derive(Clone, Copy)]
pub struct Targets {
    pub precision: f64,
    pub recall: f64,
}

impl Targets {
    /// Whether the open rows can be shared between the two sides within both targets.
    pub fn are_proven(self, bounds: Bounds) -> bool {
        droppable(bounds, self.recall)
            .is_some_and(|dropped| bounds.precision(bounds.open - dropped) >= self.precision)
    }
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Plan {
    pub accept: Design,
    pub reject: Design,
    /// The matches that will be proven returned in the end.
    pub right: f64,
    pub calls: f64,
    /// The open matches that will be dropped, or returned with no audit.
    unproven: f64,
    /// The accept sweep's share of the risk and its claim, in steps of the search.
    share: i32,
    claim: i32,
}

/// What a plan is made for.
#[derive(Clone, Copy)]
pub struct Problem<'a> {
    pub posterior: &'a Posterior,
    pub targets: Targets,
    pub risk: f64,
}

impl Problem<'_> {
    /// The best plan from each of the usual starts, with an accept sweep or without.
    pub fn best(&self) -> Plan {
        let [thick, clean] = self.starts().map(|start| self.with_accept_sweep(&start));
        let with = if clean.calls < thick.calls { clean } else { thick };
        self.cheaper(with, self.without_accept_sweep(&with))
    }

    /// The best plan near an earlier one.
    pub fn revise(&self, plan: &Plan) -> Plan {
        match plan.accept.sweeps() {
            true => self.with_accept_sweep(plan),
            false => self.without_accept_sweep(plan),
        }
    }

    fn cheaper(&self, with: Plan, without: Plan) -> Plan {
        let least = LEAST_SAVING / self.posterior.rows_per_call;
        if with.calls + least < without.calls { with } else { without }
    }

    fn starts(&self) -> [Plan; 2] {
        let Targets { precision, recall } = self.targets;
        let all = self.matches();
        let right = all * (1.0 + 2.0 * recall) / 3.0;
        let [accept, reject] =
            [precision, recall].map(|target| Shape::starts(allowance(right, target)));
        [0, 1].map(|index| {
            let mut plan = Plan { right, unproven: all - right, share: -1, ..Plan::default() };
            (plan.accept.shape, plan.reject.shape) = (accept[index], reject[index]);
            plan
        })
    }

    fn matches(&self) -> f64 {
        self.posterior.bounds.right as f64 + self.posterior.bottom.errors()
    }

    fn with_accept_sweep(&self, start: &Plan) -> Plan {
        let moves: Vec<[i32; 8]> = (Shape::MOVES.iter())
            .flat_map(|&[a, b, c]| [[0, 0, a, b, c, 0, 0, 0], [0, 0, 0, 0, 0, a, b, c]])
            .chain([[1, 0, 0, 0, 0, 0, 0, 0], [0, 1, 0, 0, 0, 0, 0, 0], [0, 1, 1, 0, 0, 0, 0, 0]])
            .collect();
        let ([a, b, c], [d, e, f]) = (start.accept.shape.0, start.reject.shape.0);
        let at = |guess: &Plan, [share, claim, a, b, c, d, e, f]: [i32; 8]| {
            let shapes = (Shape::new([a, b, c])?, Shape::new([d, e, f])?);
            (SHARES.contains(&share) && CLAIMS.contains(&claim))
                .then(|| self.both(&Plan { share, claim, ..*guess }, shapes))
        };
        let point = [start.share, start.claim, a, b, c, d, e, f];
        let again = |plan: &Plan| self.both(plan, (plan.accept.shape, plan.reject.shape));
        let guess = self.settle(*start, again);
        let found =
            descend(point, &moves, |point| at(&guess, point).map(|plan| (plan.calls, plan)));
        self.settle(found, again)
    }

    /// The best plan near an earlier one, in which the top rows are evaluated and not swept.
    pub fn without_accept_sweep(&self, start: &Plan) -> Plan {
        self.search_reject(start, |guess, shape| {
            let top = Reach::default().evaluated_to(self.worth_confirming(guess));
            self.after(guess, Design::default(), top, shape, self.risk, None)
        })
    }

    /// The calls that are expected if a sweep that is under way keeps to the rest of its ladder.
    pub fn calls_to_go_on(&self, side: Side, rungs: &[Rung], start: &Plan) -> f64 {
        let posterior = self.posterior;
        let stages = rungs.iter().map(|rung| (rung.catches, -(-rung.rate).ln_1p()));
        let reach = |rows| Reach::of_sweep(posterior, side, stages, rows, f64::INFINITY);
        match side {
            Side::Accept => {
                let claim = rungs
                    .last()
                    .map_or(0, |rung| rung.bound.saturating_sub(posterior.bounds.wrong));
                let accept = Design::under_way(claim as f64, reach(posterior.open()));
                let plan = |guess: &Plan, shape| {
                    self.after(guess, accept, accept.reach, shape, self.risk, None)
                };
                self.search_reject(start, plan).calls
            }
            Side::Reject => {
                let rows = (posterior.open() - self.room(start)).max(0.0);
                (rows - reach(rows).saved) / posterior.rows_per_call
            }
        }
    }

    /// The best plan in which the reject sweep starts now, with the matches that are proven so far.
    pub fn starting_now(&self, near: Option<&Plan>) -> Plan {
        let search = |start: &Plan| {
            self.search_reject(start, |guess, shape| self.starting_after(guess, shape, 0.0))
        };
        near.map(search).unwrap_or_else(|| {
            let [thick, clean] = self.starts().each_ref().map(search);
            if clean.calls < thick.calls { clean } else { thick }
        })
    }

    /// The plan in which a reject sweep starts once this many of the top rows are evaluated.
    pub fn starting_after(&self, guess: &Plan, shape: Shape, rows: f64) -> Plan {
        let proven = self.posterior.bounds.right as f64 + self.posterior.top.others_in(rows);
        let top = Reach::default().evaluated_to(rows);
        self.after(guess, Design::default(), top, shape, self.risk, Some(proven))
    }

    fn search_reject(&self, start: &Plan, plan: impl Fn(&Plan, Shape) -> Plan) -> Plan {
        let again = |guess: &Plan| plan(guess, guess.reject.shape);
        let guess = self.settle(*start, again);
        let found = descend(start.reject.shape.0, &Shape::MOVES, |point| {
            let plan = plan(&guess, Shape::new(point)?);
            Some((plan.calls, plan))
        });
        self.settle(found, again)
    }

    /// The allowances depend on the matches returned, which depend on the allowances. This refines
    /// a guess at the matches until it settles.
    fn settle(&self, mut guess: Plan, again: impl Fn(&Plan) -> Plan) -> Plan {
        guess.right = guess.right.clamp(self.posterior.bounds.right as f64, self.matches());
        for _ in 0..6 {
            let plan = again(&guess);
            let moves = (plan.right - guess.right, plan.unproven - guess.unproven);
            if moves.0.abs().max(moves.1.abs()) < 0.005 * plan.right + 1.0 {
                return plan;
            }
            // A wider allowance leaves more unproven, so undamped guesses would swing.
            let (right, unproven) = (guess.right + 0.7 * moves.0, guess.unproven + 0.7 * moves.1);
            guess = Plan { right, unproven, ..plan };
        }
        guess
    }

    /// The top rows that pay for their own calls: the reject sweep's audits fall in inverse
    /// proportion to the matches proven.
    fn worth_confirming(&self, guess: &Plan) -> f64 {
        self.posterior.rows_likelier_than(guess.right / guess.reject.reach.audited().max(1e-9))
    }

    /// The non-matches that precision is expected to tolerate, beyond those already claimed.
    fn room(&self, guess: &Plan) -> f64 {
        let wrong = self.posterior.bounds.wrong as f64;
        (allowance(guess.right, self.targets.precision) - wrong).max(0.0)
    }

    fn both(&self, guess: &Plan, shapes: (Shape, Shape)) -> Plan {
        let room = self.room(guess);
        let share = match self.targets.recall {
            1.0 => 1.0,
            _ => sigmoid(SHARE_STEP * f64::from(guess.share)),
        };
        let constraints = Constraints {
            side: Side::Accept,
            allowance: room * (CLAIM_STEP * f64::from(guess.claim)).exp(),
            sure: SURE_SHARE * room,
            risk: self.risk * share,
            max_rows: self.posterior.open(),
            max_calls: f64::INFINITY,
        };
        let accept = Design::new(self.posterior, &constraints, shapes.0);
        let top = accept.reach.evaluated_to(self.worth_confirming(guess));
        self.after(guess, accept, top, shapes.1, self.risk * (1.0 - share), None)
    }

    /// Completes a plan whose work at the top is given. `proven` is the matches that the reject
    /// sweep can count on when it starts, if not all.
    fn after(
        &self,
        guess: &Plan,
        accept: Design,
        top: Reach,
        shape: Shape,
        risk: f64,
        proven: Option<f64>,
    ) -> Plan {
        let (posterior, open) = (self.posterior, self.posterior.open());
        let claimed = accept.allowance.min(top.saved);
        let provable = self.matches() - (claimed - top.missed).max(0.0);
        // What the claim leaves of the room goes on the least likely rows that no sweep passes.
        let blind = (self.room(guess).floor() - claimed).clamp(0.0, (open - top.offered).max(0.0));
        let least = proven.unwrap_or(posterior.bounds.right as f64);
        let right = (provable - guess.unproven).max(least);
        let tolerated =
            |right| (allowance(right, self.targets.recall) - posterior.bounds.lost as f64).max(0.0);
        let constraints = Constraints {
            side: Side::Reject,
            allowance: tolerated(right),
            sure: tolerated(proven.unwrap_or(right)),
            risk,
            max_rows: (open - top.offered - blind).max(0.0),
            max_calls: f64::INFINITY,
        };
        let rows = |reject: &Design| {
            top.audited() + reject.reach.audited() + top.gap(&reject.reach, open - blind)
        };
        let swept = Design::new(posterior, &constraints, shape);
        let mut reject = Design::blind(posterior, &constraints);
        reject.shape = shape;
        if rows(&swept) + LEAST_SAVING < rows(&reject) {
            reject = swept;
        }
        let Reach { offered, missed, .. } = reject.reach;
        let bottom = &posterior.bottom;
        let unproven = missed + bottom.errors_in(offered + blind) - bottom.errors_in(offered);
        let (right, calls) =
            ((provable - unproven).max(least), rows(&reject) / posterior.rows_per_call);
        Plan { accept, reject, right, calls, unproven, ..*guess }
    }
}
