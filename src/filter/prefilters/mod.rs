//! Registered prefilters in a query. The planner **places** some among the level's conditions, and the
//! node **arranges** the rest, as a plan or as evidence. `docs/prefilters.md` describes both.

mod analysis;
mod arrangement;
mod messages;

use approx_prefilters::{Choice, Formula, Plan, Problem, Targets, Wrapper};
use approx_select::{Method, Prospect, Request};
use serde::{Deserialize, Serialize};

pub use analysis::analyze;
pub use arrangement::{Arrangement, Screen};

/// What the planner found and decided. Expenses are in milliseconds.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Prefilters {
    pub problem: Problem,
    /// Of each prefilter, and of each predicate that is a call of a function.
    pub names: Vec<String>,
    pub predicate_names: Vec<String>,
    /// The clauses that became conditions of the level.
    pub early: Vec<Formula>,
    /// The plan, if the request was known in time, and the rows that it was made for.
    pub chosen: Option<(Choice, f64)>,
}

impl Prefilters {
    pub fn len(&self) -> usize {
        self.names.len()
    }

    pub fn is_screening(request: &Request) -> bool {
        request.method == Method::Prefilters && !request.is_exact()
    }

    /// The cheapest plan for these rows. `distinct` is how many of them can err by themselves.
    pub fn choose(
        &self,
        request: &Request,
        distinct: f64,
        optimiser: &mut dyn FnMut(&Plan) -> f64,
    ) -> Choice {
        let problem = &self.problem;
        if problem.prefilters.iter().all(|own| !own.is_rated && !own.is_lossless) {
            messages::none_rated(problem.prefilters.is_empty()).raise();
        }
        let targets = Targets {
            precision: request.goal.precision().unwrap_or(1.0),
            recall: request.goal.recall().unwrap_or(1.0),
            risk: request.risk(),
            rows: distinct,
        };
        Wrapper::for_problem(problem).choose(
            problem,
            &|plan| targets.tolerate(problem, plan),
            optimiser,
            true,
        )
    }

    pub fn early_plan(&self) -> Plan {
        Plan { clauses: self.early.clone(), omitted: Vec::new() }
    }

    /// The share of the rows that reach the node which a plan evaluates.
    pub fn evaluated(&self, plan: &Plan) -> f64 {
        let passing = |plan: &Plan| plan.assess(&self.problem).passing.max(f64::MIN_POSITIVE);
        let is_omitted = plan.omitted.len() == self.problem.predicates.len();
        if is_omitted { 0.0 } else { (passing(plan) / passing(&self.early_plan())).min(1.0) }
    }

    /// The planner's expectations, with what the catalog adds to them.
    pub fn revise(&self, mut prospect: Prospect, request: &Request) -> Prospect {
        let predicates = &self.problem.predicates;
        if !predicates.is_empty() && predicates.iter().all(|own| own.selectivity.is_some()) {
            let early = self.early_plan().assess(&self.problem);
            prospect.selectivity = (early.matching * (1.0 - early.false_negative)
                / early.passing.max(1e-9))
            .clamp(1e-6, 1.0);
        }
        prospect.has_proxy |= request.method == Method::Auto
            && (0..self.len()).any(|index| self.problem.is_evidence(index));
        prospect.evaluated =
            self.chosen.as_ref().map_or(1.0, |chosen| self.evaluated(&chosen.0.plan));
        prospect
    }
}
