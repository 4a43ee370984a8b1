//! At plan time: chooses prefilters, and makes conditions of those that should run before the node.

use std::collections::HashMap;

use approx_prefilters::{Formula, Omission, Plan};
use approx_select::{Method, Request};
use pgrx::pg_sys::{self, FromExpr, Node, PlannerInfo};

use super::candidates::Candidates;
use super::trials::Trials;
use crate::filter::plan::call::Call;
use crate::filter::prefilters::Prefilters;
use crate::{pg, settings};

/// The most sets of access clauses that the planner is asked about.
const MAX_TRIALS: usize = 40;

/// Gives the prefilters, and for each a test, which is NULL if the node will not need it.
///
/// # Safety
///
/// `root` is hoisting the call out of the level that has this FROM clause.
pub unsafe fn place(
    root: *mut PlannerInfo,
    from: *mut FromExpr,
    call: &mut Call,
) -> (Prefilters, Vec<*mut Node>) {
    // SAFETY: the tests and the level's conditions are preprocessed, and the latter are a list.
    unsafe {
        let found = settings::enable_prefilters().then(|| Candidates::of(root, call.predicate));
        let Some(mut found) = found.filter(|found| !found.tests.is_empty()) else {
            return Default::default();
        };
        let (request, mut conditions) = (call.fixed_request(root), Vec::new());
        found.prefilters.early = Plan::exact(&found.prefilters.problem).clauses;
        if let Some(request) = request.filter(Prefilters::is_screening) {
            conditions.extend(found.free.iter().map(|&part| pg::copy(part)));
            found.choose(root, &Trials::new(root, from), &request);
            found.omit(call);
        } else if found.free.is_empty() {
            found.prefilters.problem.omission = Omission::AllOrNone;
        }
        conditions.extend(found.prefilters.early.iter().map(|clause| found.condition(clause)));
        for condition in conditions {
            let terms = pg_sys::make_ands_implicit(pg_sys::canonicalize_qual(
                flattened(root, condition).cast(),
                false,
            ));
            (*from).quals = pg_sys::list_concat((*from).quals.cast(), terms).cast();
        }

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
        let test = |index: usize| {
            if is_needed(index) { tests[index] } else { pg_sys::makeBoolConst(false, true) }
        };
        let tests = (0..tests.len()).map(test).collect();
        (prefilters, tests)
    }
}

/// The planner takes no AND directly under an AND, and no OR under an OR.
unsafe fn flattened(root: *mut PlannerInfo, condition: *mut Node) -> *mut Node {
    // SAFETY: the condition is valid, and the closure owns nothing.
    unsafe { crate::error::trap(|| pg::raw::eval_const_expressions(root, condition)) }
}

impl Prefilters {
    /// A plan's clauses that the node runs.
    pub fn late(&self, plan: &Plan) -> Vec<Formula> {
        plan.clauses.iter().filter(|clause| !self.early.contains(clause)).cloned().collect()
    }
}

impl Candidates {
    unsafe fn condition(&self, formula: &Formula) -> *mut Node {
        // SAFETY: the tests are valid booleans.
        unsafe {
            match formula {
                Formula::Test(index) => pg::copy(self.tests[*index]),
                Formula::All(parts) => pg::all_of(parts.iter().map(|part| self.condition(part))),
                Formula::Any(parts) => pg::any_of(parts.iter().map(|part| self.condition(part))),
            }
        }
    }

    /// Finds which prefilters an index serves here, and has a wrapper choose the plan.
    unsafe fn choose(&mut self, root: *mut PlannerInfo, trials: &Trials, request: &Request) {
        // SAFETY: the parts and the tests are preprocessed booleans of the level.
        unsafe {
            let read = |own: &Self, clauses: &[Formula]| {
                trials.read(
                    &own.free
                        .iter()
                        .copied()
                        .chain(clauses.iter().map(|clause| own.condition(clause)))
                        .collect::<Vec<_>>(),
                )
            };
            let bare = read(self, &[]);
            let mut readings = HashMap::from([(Vec::new(), bare.ms)]);
            for index in 0..self.tests.len() {
                let own = &self.prefilters.problem.prefilters[index];
                if self.is_inlined[index] && own.is_rated && !own.is_lossless {
                    let clauses = vec![Formula::Test(index)];
                    let reading = read(self, &clauses);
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
                let access: Vec<Formula> = plan
                    .clauses
                    .iter()
                    .filter(|clause| problem.is_access(clause))
                    .cloned()
                    .collect();
                if readings.len() == most && !readings.contains_key(&access) {
                    return f64::INFINITY;
                }
                let reading =
                    *readings.entry(access).or_insert_with_key(|access| read(self, access).ms);
                reading / bare.rows + plan.assess(problem).later_expense
            };
            let choice = self.prefilters.choose(
                request,
                self.independent_rows(root, bare.rows),
                &mut optimiser,
            );

            // In a join, a clause that reads one table is best run before it. A clause that stands
            // for an omitted predicate must not be taken back, as the node may do with its own.
            let is_partial = choice.plan.omitted.len() < problem.predicates.len();
            let is_early = |clause: &&Formula| {
                problem.is_access(clause)
                    || is_partial && choice.plan.omitted.contains(&problem.predicate_of(clause))
                    || trials.is_join()
                        && pg_sys::bms_num_members(pg_sys::pull_varnos(
                            root,
                            self.condition(clause),
                        )) == 1
            };
            self.prefilters.early = choice.plan.clauses.iter().filter(is_early).cloned().collect();
            self.prefilters.chosen = Some((choice, bare.rows));
        }
    }

    /// A table's row errs in all the rows of a join that it is part of, so those count as one.
    unsafe fn independent_rows(&self, root: *mut PlannerInfo, rows: f64) -> f64 {
        let problem = &self.prefilters.problem;
        // SAFETY: a preprocessed expression's relations are in the range table, and are locked.
        let arguments = |own: usize| unsafe {
            let mut index = 0;
            if !pg_sys::bms_get_singleton_member(
                pg_sys::pull_varnos(root, self.paid[own]),
                &mut index,
            ) {
                return None;
            }
            let entry = &*pg::entry((*root).parse, index);
            let counted = (entry.rtekind == pg_sys::RTEKind::RTE_RELATION)
                .then(|| pgrx::PgRelation::open(entry.relid).reltuples())??;
            let others = (0..problem.predicates.len()).filter(|&other| other != own);
            let kept: f64 =
                others.map(|other| problem.predicates[other].likely_selectivity()).product();
            (counted > 0.0).then(|| f64::from(counted) / kept.max(1e-9))
        };
        problem.prefilters.iter().filter_map(|own| arguments(own.predicate)).fold(rows, f64::min)
    }

    /// Takes the parts that the plan leaves out from the predicate, unless they are all that is paid for.
    fn omit(&self, call: &mut Call) {
        let Some((choice, _)) = &self.prefilters.chosen else { return };
        let omitted: Vec<*mut Node> =
            choice.plan.omitted.iter().map(|&own| self.paid[own]).collect();
        if (1..self.paid.len()).contains(&omitted.len()) {
            // SAFETY: the predicate is valid.
            let parts = unsafe { pg::conjuncts(call.predicate) };
            call.set_predicate(pg::all_of(
                parts.into_iter().filter(|part| !omitted.contains(part)),
            ));
        }
    }
}
