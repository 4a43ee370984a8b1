//! Hands a program to a solver: microlp through good_lp, or clarabel for the cones.

use clarabel::algebra::CscMatrix;
use clarabel::solver::{DefaultSettings, DefaultSolver, IPSolver, SolverStatus, SupportedConeT};
use good_lp::solvers::{SolutionStatus, WithTimeLimit};
use good_lp::{
    Expression, ProblemVariables, ResolutionError, Solution, SolverModel, Variable, microlp,
    variable,
};

use crate::program::{Program, Sum, Term};
use crate::{Decision, Failure, Planner, Problem, bigreedy};

/// The integer program is NP-hard. It gets this long, and cannot be cancelled meanwhile.
const INTEGER_SECONDS: f64 = 1.0;
/// microlp's tolerance is absolute, and must be far under one row.
const SCALE: f64 = 1e4;
/// A probability this close to 0 or 1 is the solver's rounding.
const ROUNDING: f64 = 1e-6;

/// None if the program has no solution.
pub fn solve(
    program: &Program,
    problem: &Problem,
    poll: &mut dyn FnMut(),
) -> Result<Option<Vec<Decision>>, Failure> {
    poll();
    let has_cones = program.constraints().any(|constraint| !constraint.spread.is_empty());
    let decisions = match problem.planner {
        _ if problem.groups.is_empty() => Some(Vec::new()),
        Planner::BiGreedy => Some(bigreedy::solve(program, problem.groups)),
        Planner::Independent if has_cones => conic(program),
        planner => linear(program, planner == Planner::Integer)?,
    };
    let round = |share: f64| {
        if (share - share.round()).abs() < ROUNDING { share.round().abs() } else { share }
    };
    let tidy = |decision: Decision| {
        let retrieve =
            if program.retrieves_all { 1.0 } else { round(decision.retrieve).clamp(0.0, 1.0) };
        let is_all = program.evaluates_all_retrieved || retrieve - decision.evaluate < ROUNDING;
        Decision {
            retrieve,
            evaluate: if is_all { retrieve } else { round(decision.evaluate).max(0.0) },
        }
    };
    let decisions = decisions.map(|decisions| decisions.into_iter().map(tidy).collect::<Vec<_>>());
    Ok(decisions.filter(|decisions| program.is_met(decisions, problem.planner)))
}

fn linear(program: &Program, is_integer: bool) -> Result<Option<Vec<Decision>>, Failure> {
    let mut variables = ProblemVariables::new();
    let mut share = |least: bool| {
        let share = variable().min(u8::from(least)).max(1);
        variables.add(if is_integer { share.integer() } else { share })
    };
    let shares: Vec<(Variable, Variable)> = program
        .objective
        .terms
        .iter()
        .map(|_| (share(program.retrieves_all), share(false)))
        .collect();
    let term = |(term, &(retrieve, evaluate)): (&Term, &(Variable, Variable))| {
        term.retrieve * retrieve + term.evaluate * evaluate + term.constant
    };
    let sum =
        |sum: &Sum| sum.terms.iter().zip(&shares).map(term).sum::<Expression>() + sum.constant;

    let mut constraints: Vec<good_lp::Constraint> = shares
        .iter()
        .map(|&(retrieve, evaluate)| {
            if program.evaluates_all_retrieved {
                (retrieve - evaluate).eq(0)
            } else {
                (retrieve - evaluate).geq(0)
            }
        })
        .collect();
    for constraint in program.constraints() {
        let mut slack = sum(&constraint.mean) - constraint.noise;
        for spread in constraint.spread.iter().zip(&shares).map(term) {
            let size = variables.add(variable().min(0));
            constraints.extend([(size - spread.clone()).geq(0), (size + spread).geq(0)]);
            slack -= size;
        }
        constraints.push((slack * SCALE).geq(0));
    }
    let model =
        variables.minimise(sum(&program.objective) * SCALE).using(microlp).with_all(constraints);
    match if is_integer { model.with_time_limit(INTEGER_SECONDS) } else { model }.solve() {
        Ok(solution) if matches!(solution.status(), SolutionStatus::TimeLimit) => {
            Err(Failure::TooHard)
        }
        Ok(solution) => Ok(Some(
            shares
                .iter()
                .map(|&(r, e)| Decision {
                    retrieve: solution.value(r),
                    evaluate: solution.value(e),
                })
                .collect(),
        )),
        Err(ResolutionError::Other(_)) if is_integer => Err(Failure::TooHard),
        Err(_) => Ok(None),
    }
}

/// Clarabel's form: each row is `constant - coefficients * x`, and runs of rows lie in cones.
#[derive(Default)]
struct Rows {
    entries: (Vec<usize>, Vec<usize>, Vec<f64>),
    constants: Vec<f64>,
}

impl Rows {
    fn push(&mut self, terms: impl IntoIterator<Item = (usize, Term)>, constant: f64) {
        let mut constant = constant;
        for (group, term) in terms {
            constant += term.constant;
            for (column, value) in [(2 * group, term.retrieve), (2 * group + 1, term.evaluate)] {
                self.entries.0.push(self.constants.len());
                self.entries.1.push(column);
                self.entries.2.push(-value);
            }
        }
        self.constants.push(constant);
    }
}

fn conic(program: &Program) -> Option<Vec<Decision>> {
    let groups = program.objective.terms.len();
    let (mut rows, mut cones) = (Rows::default(), Vec::new());
    // 1 - R, R - E and E.
    for ([retrieve, evaluate, constant], is_zero) in [
        ([-1.0, 0.0, 1.0], program.retrieves_all),
        ([1.0, -1.0, 0.0], program.evaluates_all_retrieved),
        ([0.0, 1.0, 0.0], false),
    ] {
        (0..groups)
            .for_each(|group| rows.push([(group, Term { retrieve, evaluate, constant })], 0.0));
        cones.push(if is_zero {
            SupportedConeT::ZeroConeT(groups)
        } else {
            SupportedConeT::NonnegativeConeT(groups)
        });
    }
    for constraint in program.constraints() {
        rows.push(constraint.mean.terms.iter().copied().enumerate(), constraint.mean.constant);
        constraint.spread.iter().copied().enumerate().for_each(|term| rows.push([term], 0.0));
        rows.push([], constraint.noise);
        cones.push(SupportedConeT::SecondOrderConeT(constraint.spread.len() + 2));
    }
    let costs: Vec<f64> =
        program.objective.terms.iter().flat_map(|term| [term.retrieve, term.evaluate]).collect();
    let matrix = CscMatrix::new_from_triplets(
        rows.constants.len(),
        2 * groups,
        rows.entries.0,
        rows.entries.1,
        rows.entries.2,
    );
    let settings = DefaultSettings { verbose: false, ..DefaultSettings::default() };
    let mut solver = DefaultSolver::new(
        &CscMatrix::zeros((2 * groups, 2 * groups)),
        &costs,
        &matrix,
        &rows.constants,
        &cones,
        settings,
    )
    .ok()?;
    solver.solve();
    let decisions =
        solver.solution.x.chunks(2).map(|pair| Decision { retrieve: pair[0], evaluate: pair[1] });
    matches!(solver.solution.status, SolverStatus::Solved | SolverStatus::AlmostSolved)
        .then(|| decisions.collect())
}
