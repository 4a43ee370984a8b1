//! The planners of Joglekar, Garcia-Molina, Parameswaran and Ré, "Exploiting Correlations for
//! Expensive Predicate Evaluation", SIGMOD 2015.
//!
//! Given each group's size and selectivity, [`plan`] finds the cheapest shares of it to retrieve
//! and to evaluate. A row that is retrieved and not evaluated is returned unseen.

#![forbid(unsafe_code)]

mod bigreedy;
mod conjunction;
mod program;
mod solve;
mod statistics;

use serde::{Deserialize, Serialize};

pub use conjunction::{Conjunct, Conjunction};
use program::Program;
pub use statistics::{Invalid, Statistics};

/// The most groups in a plan. It keeps each solver's run to a fraction of a second.
pub const MAX_GROUPS: usize = 256;

/// Calls that are all alike. Each call answers for `weight` rows, as after a join.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Group {
    /// The calls that would label the rest of the group.
    pub size: f64,
    pub selectivity: f64,
    /// How far the selectivity may be from the truth.
    pub variance: f64,
    pub weight: f64,
    /// The mean of the squared weights.
    pub square_weight: f64,
    /// Rows outside `size` that are already known to match.
    pub confirmed: f64,
    /// The cost of one call.
    pub evaluate_cost: f64,
}

impl Group {
    pub fn known(size: f64, selectivity: f64) -> Self {
        Self {
            size,
            selectivity,
            variance: 0.0,
            weight: 1.0,
            square_weight: 1.0,
            confirmed: 0.0,
            evaluate_cost: 1.0,
        }
    }

    /// The `unseen` rest of a group, from a sample of it, by a uniform Beta prior (section 4.1).
    pub fn sampled(unseen: f64, sampled: f64, matches: f64) -> Self {
        let selectivity = (matches + 1.0) / (sampled + 2.0);
        Self {
            variance: selectivity * (1.0 - selectivity) / (sampled + 3.0),
            confirmed: matches,
            ..Self::known(unseen, selectivity)
        }
    }

    fn rows(&self) -> f64 {
        self.size * self.weight
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Planner {
    /// Each group's matches are known exactly, and a group is taken whole (problem 1).
    Integer,
    /// Each row matches independently with a known probability (linear program 3.4).
    Linear,
    /// The same program, solved greedily. It may cost more than the optimum.
    BiGreedy,
    /// Selectivities are estimates whose errors are independent (convex programs 3.11 and 4.1).
    Independent,
    /// Their errors may be correlated in any way (convex program 3.10).
    Correlated,
}

#[derive(Clone, Copy, Debug)]
pub struct Problem<'a> {
    pub groups: &'a [Group],
    pub planner: Planner,
    /// With a budget, an absent target is made as high as possible. One at most may be absent.
    pub precision: Option<f64>,
    pub recall: Option<f64>,
    /// That both targets hold together.
    pub confidence: f64,
    /// The most calls to expect.
    pub budget: Option<f64>,
    pub retrieve_cost: f64,
}

/// The probabilities that a row of a group is retrieved, and that it is retrieved and evaluated.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Decision {
    pub retrieve: f64,
    pub evaluate: f64,
}

impl Decision {
    /// What happens to the group, in a word.
    pub fn name(&self) -> &'static str {
        match (self.retrieve, self.evaluate) {
            (0.0, _) => "drop",
            (1.0, 0.0) => "return",
            (_, 1.0) => "evaluate",
            _ => "mixed",
        }
    }

    pub fn calls(&self, group: &Group) -> f64 {
        self.evaluate * group.size
    }

    pub fn cost(&self, group: &Group, retrieve_cost: f64) -> f64 {
        group.size * (self.retrieve * retrieve_cost + self.evaluate * group.evaluate_cost)
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Failure {
    /// Both targets cannot be met within the budget.
    OverBudget,
    /// The integer program was not solved in time.
    TooHard,
}

/// One decision per group. `poll` is called between the solver's runs, and may unwind.
pub fn plan(problem: &Problem, poll: &mut dyn FnMut()) -> Result<Vec<Decision>, Failure> {
    assert!(problem.groups.len() <= MAX_GROUPS);
    // On few rows no plan clears the margins for chance. A target needs none if it is met with
    // certainty: precision by evaluating all that is retrieved, and recall by retrieving all.
    let raised = |precision: bool, recall: bool| Problem {
        precision: problem.precision.map(|target| if precision { 1.0 } else { target }),
        recall: problem.recall.map(|target| if recall { 1.0 } else { target }),
        ..*problem
    };
    let mut best: Option<(f64, Vec<Decision>)> = None;
    for (index, problem) in
        [*problem, raised(true, false), raised(false, true), raised(true, true)].iter().enumerate()
    {
        let program = Program::new(problem);
        let Some(decisions) = solve::solve(&program, problem, poll)? else { continue };
        let value = program.objective.at(&decisions);
        if index == 0 {
            return Ok(decisions);
        } else if best.as_ref().is_none_or(|best| value < best.0) {
            best = Some((value, decisions));
        }
    }
    // Even those can defeat a solver, when the numbers span many orders of magnitude.
    let all = |retrieve, evaluate| vec![Decision { retrieve, evaluate }; problem.groups.len()];
    let calls: f64 = problem.groups.iter().map(|group| group.size).sum();
    match (best, problem.precision, problem.recall) {
        (Some(best), ..) => Ok(best.1),
        _ if problem.budget.is_none_or(|budget| budget >= calls) => Ok(all(1.0, 1.0)),
        (_, _, None) => Ok(all(0.0, 0.0)),
        (_, None, _) => Ok(all(1.0, 0.0)),
        _ => Err(Failure::OverBudget),
    }
}
