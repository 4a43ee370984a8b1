//! At plan time: chooses prefilters, and makes conditions of those that should run before the node.

use std::collections::HashMap;

use approx_prefilters::{Formula, Omission, Plan};
use approx_select::{Method, Request};
use pgrx::pg_sys::BOOLOID;

use super::candidates::Candidates;
use super::trials::{Reading, Trials};
use crate::filter::plan::call::Call;
use crate::filter::prefilters::Prefilters;
use crate::pg::{Branch, Node, Planner};
use crate::settings;

/// The most sets of access clauses that the planner is asked about.
const MAX_TRIALS: usize = 40;

pub struct Placed<'a> {
    pub prefilters: Prefilters,
    /// One for each prefilter. It is NULL if the node will not need it.
    pub tests: Vec<Node<'a>>,
    /// To be added to the level's own.
    pub conditions: Vec<Node<'a>>,
    /// Without the parts that the plan leaves out.
    pub predicate: Node<'a>,
}

/// For a call of the level that has this FROM clause.
pub fn place<'a>(root: Planner<'a>, from: Branch<'a>, call: Call<'a>) -> Placed<'a> {
    let (mut predicate, mut conditions) = (call.predicate, Vec::new());
    let found = settings::enable_prefilters().then(|| Candidates::of(root, predicate));
    let Some(mut found) = found.filter(|found| !found.tests.is_empty()) else {
        return Placed {
            prefilters: Prefilters::default(),
            tests: Vec::new(),
            conditions,
            predicate,
        };
    };
    let request = call.fixed_request(root);
    found.prefilters.early = Plan::exact(&found.prefilters.problem).clauses;
    if let Some(request) = request.filter(Prefilters::is_screening) {
        conditions.extend(found.free.iter().map(|part| part.copy()));
        found.choose(&Trials::new(root, from), &request);
        predicate = found.without_omitted(predicate);
    } else if found.free.is_empty() {
        found.prefilters.problem.omission = Omission::AllOrNone;
    }
    conditions.extend(found.prefilters.early.iter().map(|clause| found.condition(clause)));
    let conditions = conditions.into_iter().flat_map(|own| root.canonical_terms(own)).collect();

    let Candidates { prefilters, tests, .. } = found;
    let late: Vec<usize> = prefilters
        .chosen
        .iter()
        .flat_map(|chosen| prefilters.late(&chosen.0.plan))
        .flat_map(|clause| clause.tests())
        .collect();
    let is_needed = |index: usize| match request {
        Some(request) => {
            late.contains(&index)
                || request.method == Method::Auto && prefilters.problem.is_evidence(index)
        }
        None => !prefilters.problem.prefilters[index].is_lossless,
    };
    let test = |(index, test)| match is_needed(index) {
        true => test,
        false => root.arena().null(BOOLOID).constant(),
    };
    let tests = tests.into_iter().enumerate().map(test).collect();
    Placed { prefilters, tests, conditions, predicate }
}

impl Prefilters {
    /// A plan's clauses that the node runs.
    pub fn late(&self, plan: &Plan) -> Vec<Formula> {
        plan.clauses.iter().filter(|clause| !self.early.contains(clause)).cloned().collect()
    }
}

impl<'a> Candidates<'a> {
    fn condition(&self, formula: &Formula) -> Node<'a> {
        let arena = self.root.arena();
        match formula {
            Formula::Test(index) => self.tests[*index].copy(),
            Formula::All(parts) => arena.all_of(parts.iter().map(|part| self.condition(part))),
            Formula::Any(parts) => arena.any_of(parts.iter().map(|part| self.condition(part))),
        }
    }

    fn read(&self, trials: &Trials<'a>, clauses: &[Formula]) -> Reading {
        let tests = clauses.iter().map(|clause| self.condition(clause));
        trials.read(self.free.iter().copied().chain(tests))
    }

    /// Finds which prefilters an index serves here, and has a wrapper choose the plan.
    fn choose(&mut self, trials: &Trials<'a>, request: &Request) {
        let bare = self.read(trials, &[]);
        let mut readings = HashMap::from([(Vec::new(), bare.ms)]);
        for index in 0..self.tests.len() {
            let own = &self.prefilters.problem.prefilters[index];
            if self.is_inlined[index] && own.is_rated && !own.is_lossless {
                let clauses = vec![Formula::Test(index)];
                let reading = self.read(trials, &clauses);
                if reading.indexed > bare.indexed && reading.ms < bare.ms {
                    let own = &mut self.prefilters.problem.prefilters[index];
                    (own.is_access, own.traits.expense) = (true, reading.ms / bare.rows);
                }
                readings.insert(clauses, reading.ms);
            }
        }
        self.prefilters.problem.omission = Omission::Any;
        let (problem, most) = (&self.prefilters.problem, readings.len() + MAX_TRIALS);
        let mut optimiser = |plan: &Plan| {
            let access: Vec<Formula> =
                plan.clauses.iter().filter(|clause| problem.is_access(clause)).cloned().collect();
            if readings.len() == most && !readings.contains_key(&access) {
                return f64::INFINITY;
            }
            let reading =
                *readings.entry(access).or_insert_with_key(|access| self.read(trials, access).ms);
            reading / bare.rows + plan.assess(problem).later_expense
        };
        let choice =
            self.prefilters.choose(request, self.independent_rows(bare.rows), &mut optimiser);

        // In a join, a clause that reads one table is best run before it. A clause that stands
        // for an omitted predicate must not be taken back, as the node may do with its own.
        let is_partial = choice.plan.omitted.len() < problem.predicates.len();
        let is_early = |clause: &&Formula| {
            problem.is_access(clause)
                || is_partial && choice.plan.omitted.contains(&problem.predicate_of(clause))
                || trials.is_join() && self.root.relations_read(self.condition(clause)).len() == 1
        };
        self.prefilters.early = choice.plan.clauses.iter().filter(is_early).cloned().collect();
        self.prefilters.chosen = Some((choice, bare.rows));
    }

    /// A table's row errs in all the rows of a join that it is part of, so those count as one.
    fn independent_rows(&self, rows: f64) -> f64 {
        let problem = &self.prefilters.problem;
        let arguments = |own: usize| {
            let [index] = Vec::from_iter(self.root.relations_read(self.paid[own]))[..] else {
                return None;
            };
            let others = (0..problem.predicates.len()).filter(|&other| other != own);
            let kept: f64 =
                others.map(|other| problem.predicates[other].likely_selectivity()).product();
            Some(f64::from(self.root.parse().counted_rows(index)?) / kept.max(1e-9))
        };
        problem.prefilters.iter().filter_map(|own| arguments(own.predicate)).fold(rows, f64::min)
    }

    /// Takes the parts that the plan leaves out from the predicate, unless they are all that is paid for.
    fn without_omitted(&self, predicate: Node<'a>) -> Node<'a> {
        let omitted = self.prefilters.chosen.iter().flat_map(|chosen| &chosen.0.plan.omitted);
        let omitted = Vec::from_iter(omitted.map(|&own| self.paid[own]));
        if !(1..self.paid.len()).contains(&omitted.len()) {
            return predicate;
        }
        let parts = predicate.conjuncts().into_iter().filter(|part| !omitted.contains(part));
        self.root.arena().all_of(parts)
    }
}
