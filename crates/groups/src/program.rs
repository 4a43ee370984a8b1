//! States a problem as an objective and constraints over each group's two probabilities.
//!
//! A target holds when a sum over the rows is not negative. Each planner requires the sum's mean to
//! clear a margin for chance, which it sizes in its own way. Both targets must hold together, so
//! each gets half of the risk.

use crate::{Decision, Group, Planner, Problem};

/// `retrieve * R + evaluate * E + constant`, for one group's R and E.
#[derive(Clone, Copy, Debug, Default)]
pub struct Term {
    pub retrieve: f64,
    pub evaluate: f64,
    pub constant: f64,
}

impl Term {
    fn new(retrieve: f64, evaluate: f64, constant: f64) -> Self {
        Self { retrieve, evaluate, constant }
    }

    fn times(self, factor: f64) -> Self {
        Self::new(self.retrieve * factor, self.evaluate * factor, self.constant * factor)
    }

    pub fn at(&self, decision: &Decision) -> f64 {
        self.retrieve * decision.retrieve + self.evaluate * decision.evaluate + self.constant
    }
}

/// A term per group, and a constant.
#[derive(Clone, Debug, Default)]
pub struct Sum {
    pub terms: Vec<Term>,
    pub constant: f64,
}

impl Sum {
    pub fn at(&self, decisions: &[Decision]) -> f64 {
        self.constant
            + self
                .terms
                .iter()
                .zip(decisions)
                .map(|(term, decision)| term.at(decision))
                .sum::<f64>()
    }

    /// All of the sum that does not vary.
    pub fn fixed(&self) -> f64 {
        self.constant + self.terms.iter().map(|term| term.constant).sum::<f64>()
    }
}

/// `mean >= norm(spread, noise)`. The norm is Euclidean for `Independent`, and otherwise a sum of
/// absolute values. `spread` has a term per group, or none.
#[derive(Clone, Debug, Default)]
pub struct Constraint {
    pub mean: Sum,
    pub spread: Vec<Term>,
    pub noise: f64,
}

/// All in shares of the rows or of the full cost, so that the solvers see numbers near 1.
#[derive(Debug)]
pub struct Program {
    pub objective: Sum,
    pub precision: Option<Constraint>,
    pub recall: Option<Constraint>,
    pub budget: Option<Constraint>,
    /// A precision of 1: E = R.
    pub evaluates_all_retrieved: bool,
    /// A recall of 1: R = 1.
    pub retrieves_all: bool,
}

/// Where a budget makes errors the objective, cost only breaks ties.
const TIE_BREAK: f64 = 1e-5;

impl Program {
    pub fn new(problem: &Problem) -> Self {
        let groups = problem.groups;
        let total = |of: &dyn Fn(&Group) -> f64| groups.iter().map(of).sum::<f64>();
        let rows = total(&|group| group.rows() + group.confirmed).max(1e-9);
        let full_cost =
            total(&|group| group.size * (problem.retrieve_cost + group.evaluate_cost)).max(1e-9);
        let sum = |term: &dyn Fn(&Group) -> Term, constant: f64| Sum {
            terms: groups.iter().map(term).collect(),
            constant,
        };

        // Known counts leave nothing to chance. Otherwise a confidence of 1 needs a target of 1.
        let is_exact = problem.planner == Planner::Integer;
        let is_certain =
            |target: f64| !is_exact && target > 0.0 && (target == 1.0 || problem.confidence == 1.0);
        let uncertain =
            |target: Option<f64>| target.filter(|&target| target > 0.0 && !is_certain(target));
        let (precision, recall) = (uncertain(problem.precision), uncertain(problem.recall));
        let risk = (1.0 - problem.confidence)
            / if precision.is_some() && recall.is_some() { 2.0 } else { 1.0 };

        // `mean` and `slope` are per row: the sum's mean, and its change with the selectivity.
        let constraint = |target: f64, mean: &dyn Fn(f64) -> Term, slope: Term| {
            let confirmed = total(&|group| group.confirmed) * (1.0 - target) / rows;
            let squares = |group: &Group| group.size * group.square_weight;
            // Hoeffding's inequality for terms of range 1, or Chebyshev's for a variance of 1/4.
            let (noise, has_spread) = match problem.planner {
                Planner::Integer => (0.0, false),
                Planner::Linear | Planner::BiGreedy => {
                    ((total(&squares) * (1.0 / risk).ln() / 2.0).sqrt(), false)
                }
                Planner::Independent => (0.5 * (total(&squares) / risk).sqrt(), true),
                Planner::Correlated => (0.5 * total(&|group| (squares(group) / risk).sqrt()), true),
            };
            let spread =
                |group: &Group| slope.times((group.variance / risk).sqrt() * group.rows() / rows);
            Constraint {
                mean: sum(&|group| mean(group.selectivity).times(group.rows() / rows), confirmed),
                spread: groups.iter().filter(|_| has_spread).map(spread).collect(),
                noise: noise / rows,
            }
        };

        let objective = |group: &Group| {
            let cost = Term::new(problem.retrieve_cost, group.evaluate_cost, 0.0)
                .times(group.size / full_cost);
            let errors = match (problem.precision, problem.recall) {
                (_, None) => Term::new(-1.0, 0.0, 1.0).times(group.selectivity),
                (None, _) => Term::new(1.0, -1.0, 0.0).times(1.0 - group.selectivity),
                _ => return cost,
            };
            let (errors, cost) = (errors.times(group.rows() / rows), cost.times(TIE_BREAK));
            Term::new(
                errors.retrieve + cost.retrieve,
                errors.evaluate + cost.evaluate,
                errors.constant,
            )
        };
        let calls = total(&|group| group.size).max(1e-9);
        Self {
            objective: sum(&objective, 0.0),
            precision: precision.map(|alpha| {
                constraint(
                    alpha,
                    &|s| Term::new(s - alpha, alpha * (1.0 - s), 0.0),
                    Term::new(1.0, -alpha, 0.0),
                )
            }),
            recall: recall.map(|beta| {
                constraint(beta, &|s| Term::new(s, 0.0, -beta * s), Term::new(1.0, 0.0, -beta))
            }),
            budget: problem.budget.filter(|&budget| budget < calls).map(|budget| Constraint {
                mean: sum(&|group| Term::new(0.0, -group.size / calls, 0.0), budget / calls),
                ..Constraint::default()
            }),
            evaluates_all_retrieved: problem.precision.is_some_and(is_certain),
            retrieves_all: problem.recall.is_some_and(is_certain),
        }
    }

    /// Checks a solver's answer, to within its rounding.
    pub fn is_met(&self, decisions: &[Decision], planner: Planner) -> bool {
        let tolerance = if planner == Planner::Integer { 1e-12 } else { 2e-6 };
        self.constraints().all(|constraint| {
            let spread =
                constraint.spread.iter().zip(decisions).map(|(term, decision)| term.at(decision));
            let norm = if planner == Planner::Independent {
                f64::hypot
            } else {
                |a: f64, b: f64| a + b.abs()
            };
            constraint.mean.at(decisions) + tolerance >= spread.fold(constraint.noise, norm)
        })
    }

    pub fn constraints(&self) -> impl Iterator<Item = &Constraint> {
        [&self.precision, &self.recall, &self.budget].into_iter().flatten()
    }
}
