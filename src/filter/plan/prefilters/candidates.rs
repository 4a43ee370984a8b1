//! Finds the prefilters of a predicate's AND-ed parts, and writes each as a test of the same arguments.

use approx_prefilters::{Predicate, Prefilter, Traits};
use pgrx::pg_sys::{FuncExpr, NodeTag, Oid};

use crate::calls::costs::{Costs, UNITS_PER_MS};
use crate::calls::inputs;
use crate::catalog::prefilters::{self, Cost, Entry};
use crate::catalog::{self, Registration};
use crate::filter::prefilters::Prefilters;
use crate::pg::{self, Node, Planner, Ref};

/// A predicate is taken to be paid for, so unless its cost is declared it counts as at least this.
const LEAST_PREDICATE_MS: f64 = 1.0;
/// A price of 1 counts as an hour.
const MS_PER_PRICE: f64 = 3_600_000.0;
/// Later parts of a predicate are planned without their prefilters once a query has this many.
const MAX_PREFILTERS: usize = 64;

pub struct Candidates<'a> {
    pub root: Planner<'a>,
    pub prefilters: Prefilters,
    /// For each prefilter, with its function inlined where that is possible.
    pub tests: Vec<Node<'a>>,
    pub is_inlined: Vec<bool>,
    /// The parts that call only built-in functions, and those that are the problem's predicates.
    pub free: Vec<Node<'a>>,
    pub paid: Vec<Node<'a>>,
}

impl<'a> Candidates<'a> {
    pub fn of(root: Planner<'a>, predicate: Node<'a>) -> Self {
        let (prefilters, tests, is_inlined, free, paid) = Default::default();
        let mut found = Self { root, prefilters, tests, is_inlined, free, paid };
        catalog::depend_on(root);
        for part in predicate.conjuncts() {
            if inputs::is_built_in(part) {
                found.free.push(part);
                continue;
            }
            let call = part.cast::<FuncExpr>().filter(|call| pg::is_defined_by_user(call.funcid));
            let name = call.map_or(String::new(), |call| pg::signature(call.funcid));
            let call = call.filter(|call| {
                call.args().into_iter().all(is_free_to_repeat) && found.tests.len() < MAX_PREFILTERS
            });
            let entries = call.map_or(Vec::new(), |call| prefilters::usable(call.funcid));
            found.prefilters.problem.predicates.push(describe(part, &entries));
            found.prefilters.predicate_names.push(name);
            if let Some(call) = call {
                entries.into_iter().for_each(|entry| found.add(call, entry));
            }
            found.paid.push(part);
        }
        found
    }

    fn add(&mut self, call: Ref<'a, FuncExpr>, entry: Entry) {
        let (root, arena) = (self.root, self.root.arena());
        root.depend_on_function(entry.function);
        let mut test = root.simplified(call.with_function(entry.function).node());
        let (place, is_inlined) =
            (self.paid.len(), !test.user_functions().contains(&entry.function));
        let expense = expense(entry.cost, test.cost().per_tuple / UNITS_PER_MS);
        let matches = self.prefilters.problem.predicates[place].likely_selectivity();
        let mut own = match entry.rates {
            Some(rates) => {
                let (kept, false_negative) = (1.0 - rates.false_negative, rates.false_negative);
                // With rare matches, a test passes about as many of the other rows as of all.
                let false_positive = rates.false_positive.or(rates.selectivity).unwrap_or(1.0);
                let selectivity =
                    rates.selectivity.unwrap_or(matches * kept + (1.0 - matches) * false_positive);
                let traits = Traits { expense, selectivity, false_positive, false_negative };
                Prefilter { sample: entry.sample, ..Prefilter::new(place, traits) }
            }
            None => Prefilter::unrated(place, expense),
        };
        own = if entry.is_lossless { own.lossless() } else { own.oriented() };
        let mut name = pg::signature(entry.function);
        if own.is_negated {
            test = test.is_not_true_test();
            name.insert_str(0, "NOT ");
        }
        // As in `x <> 0 AND f(1 / x)`.
        let is_guarded = !self.free.is_empty() && call.args().into_iter().any(computes);
        if is_guarded {
            let guards = arena.all_of(self.free.iter().copied()).copy();
            test = guards.case(test, Some(arena.value(false).constant()));
        }
        self.tests.push(test);
        self.is_inlined.push(is_inlined && !own.is_negated && !is_guarded);
        self.prefilters.names.push(name);
        self.prefilters.problem.prefilters.push(own);
    }
}

fn expense(cost: Cost, guess: f64) -> f64 {
    cost.declared_ms.or(cost.measured_ms).unwrap_or(guess)
        + cost.price.unwrap_or(0.0) * MS_PER_PRICE
}

fn describe(part: Node, entries: &[Entry]) -> Predicate {
    let guess = part.cost().per_tuple / UNITS_PER_MS;
    let expense = match entries.first().map(|entry| entry.predicate_cost) {
        Some(cost) => {
            let least = cost.measured_ms.unwrap_or(0.0).max(guess).max(LEAST_PREDICATE_MS);
            expense(Cost { measured_ms: None, ..cost }, least)
        }
        None => {
            Costs::of(&Registration::all(part)).ms.map_or(guess.max(LEAST_PREDICATE_MS), |ms| ms[1])
        }
    };
    let measured =
        entries.iter().filter_map(|entry| entry.sample.as_ref()).max_by_key(|sample| sample.id);
    // A prefilter's selectivity is a mean of its two rates of passing, weighted by the predicate's.
    let implied = entries.iter().filter_map(|entry| {
        let rates = entry.rates?;
        let (all, others, kept) =
            (rates.selectivity?, rates.false_positive?, 1.0 - rates.false_negative);
        ((kept - others).abs() > 0.01).then(|| ((all - others) / (kept - others)).clamp(0.0, 1.0))
    });
    let selectivity = measured.map(|sample| sample.match_share()).or(implied.reduce(f64::min));
    Predicate { expense, selectivity, is_conditional: selectivity.is_some() }
}

/// Whether computing an argument once more for every row is neither paid for nor a new draw.
fn is_free_to_repeat(argument: Node) -> bool {
    let is_compiled = |function: Oid| {
        pg::is_written_in(function, pg::Language::C) && Registration::of(function).is_none()
    };
    !argument.has_subquery()
        && !argument.has_volatile_function()
        && argument.user_functions().into_iter().all(is_compiled)
}

/// Whether an argument is more than columns, constants and parameters, and so could fail.
fn computes(argument: Node) -> bool {
    use NodeTag::*;
    argument.walk().any(|node| !matches!(node.tag(), T_Var | T_Const | T_Param | T_RelabelType))
}
