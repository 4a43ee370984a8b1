//! Finds the prefilters of a predicate's AND-ed parts, and writes each as a test of the same arguments.

use approx_prefilters::{Predicate, Prefilter, Traits};
use pgrx::pg_sys::{self, FuncExpr, Node, NodeTag, Oid, PlannerInfo};

use crate::calls::costs::{Costs, UNITS_PER_MS};
use crate::calls::inputs;
use crate::catalog::prefilters::{self, Cost, Entry};
use crate::catalog::{self, Registration};
use crate::error::trap;
use crate::filter::prefilters::Prefilters;
use crate::pg::{self, raw};

/// A predicate is taken to be paid for, so unless its cost is declared it counts as at least this.
const LEAST_PREDICATE_MS: f64 = 1.0;
/// A price of 1 counts as an hour.
const MS_PER_PRICE: f64 = 3_600_000.0;
/// Later parts of a predicate are planned without their prefilters once a query has this many.
const MAX_PREFILTERS: usize = 64;

#[derive(Default)]
pub struct Candidates {
    pub prefilters: Prefilters,
    /// For each prefilter, with its function inlined where that is possible.
    pub tests: Vec<*mut Node>,
    pub is_inlined: Vec<bool>,
    /// The parts that call only built-in functions, and those that are the problem's predicates.
    pub free: Vec<*mut Node>,
    pub paid: Vec<*mut Node>,
}

impl Candidates {
    /// # Safety
    ///
    /// `root` is hoisting the predicate's call.
    pub unsafe fn of(root: *mut PlannerInfo, predicate: *mut Node) -> Self {
        let mut found = Self::default();
        // SAFETY: the parts of a preprocessed expression are preprocessed.
        unsafe {
            catalog::depend_on(pg::Arena::current().at(root));
            for part in pg::conjuncts(predicate) {
                if inputs::is_built_in(pg::Arena::current().at(part)) {
                    found.free.push(part);
                    continue;
                }
                let call =
                    pg::cast::<FuncExpr>(part).filter(|call| pg::is_defined_by_user(call.funcid));
                let name = call.as_ref().map_or(String::new(), |call| pg::signature(call.funcid));
                let call = call.filter(|call| {
                    is_free_to_repeat(call.args.cast()) && found.tests.len() < MAX_PREFILTERS
                });
                let entries =
                    call.as_ref().map_or(Vec::new(), |call| prefilters::usable(call.funcid));
                found.prefilters.problem.predicates.push(describe(part, &entries));
                found.prefilters.predicate_names.push(name);
                for entry in entries {
                    found.add(root, part.cast(), entry);
                }
                found.paid.push(part);
            }
        }
        found
    }

    unsafe fn add(&mut self, root: *mut PlannerInfo, call: *mut FuncExpr, entry: Entry) {
        // SAFETY: the catalog has checked that the prefilter has the signature of the call's function.
        unsafe {
            pg_sys::record_plan_function_dependency(root, entry.function);
            let written = pg::make(FuncExpr { funcid: entry.function, ..*pg::copy(call) });
            let mut test = trap(|| raw::eval_const_expressions(root, written.cast()));
            let (place, is_inlined) =
                (self.paid.len(), !pg::user_functions(test).contains(&entry.function));
            let expense =
                expense(entry.cost, pg::Arena::current().at(test).cost().per_tuple / UNITS_PER_MS);
            let matches = self.prefilters.problem.predicates[place].likely_selectivity();
            let mut own = match entry.rates {
                Some(rates) => {
                    let (kept, false_negative) = (1.0 - rates.false_negative, rates.false_negative);
                    // With rare matches, a test passes about as many of the other rows as of all.
                    let false_positive = rates.false_positive.or(rates.selectivity).unwrap_or(1.0);
                    let selectivity = rates
                        .selectivity
                        .unwrap_or(matches * kept + (1.0 - matches) * false_positive);
                    Prefilter {
                        sample: entry.sample,
                        ..Prefilter::new(
                            place,
                            Traits { expense, selectivity, false_positive, false_negative },
                        )
                    }
                }
                None => Prefilter::unrated(place, expense),
            };
            own = if entry.is_lossless { own.lossless() } else { own.oriented() };
            let mut name = pg::signature(entry.function);
            if own.is_negated {
                let kind = pg_sys::BoolTestType::IS_NOT_TRUE;
                test = pg::make(pg_sys::BooleanTest {
                    arg: test.cast(),
                    booltesttype: kind,
                    location: -1,
                    ..Default::default()
                })
                .cast();
                name.insert_str(0, "NOT ");
            }
            // As in `x <> 0 AND f(1 / x)`.
            let is_guarded = !self.free.is_empty() && computes((*call).args.cast());
            if is_guarded {
                let guards = pg::copy(pg::all_of(self.free.iter().copied()));
                test = pg::case(guards, test, Some(pg_sys::makeBoolConst(false, false)));
            }
            self.tests.push(test);
            self.is_inlined.push(is_inlined && !own.is_negated && !is_guarded);
            self.prefilters.names.push(name);
            self.prefilters.problem.prefilters.push(own);
        }
    }
}

fn expense(cost: Cost, guess: f64) -> f64 {
    cost.declared_ms.or(cost.measured_ms).unwrap_or(guess)
        + cost.price.unwrap_or(0.0) * MS_PER_PRICE
}

unsafe fn describe(part: *mut Node, entries: &[Entry]) -> Predicate {
    // SAFETY: the part is preprocessed.
    let guess = unsafe { pg::Arena::current().at(part).cost() }.per_tuple / UNITS_PER_MS;
    let expense = match entries.first().map(|entry| entry.predicate_cost) {
        Some(cost) => {
            let least = cost.measured_ms.unwrap_or(0.0).max(guess).max(LEAST_PREDICATE_MS);
            expense(Cost { measured_ms: None, ..cost }, least)
        }
        // SAFETY: the part is valid.
        None => Costs::of(&unsafe { Registration::all(pg::Arena::current().at(part)) })
            .ms
            .map_or(guess.max(LEAST_PREDICATE_MS), |ms| ms[1]),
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

/// Whether computing some arguments once more for every row is neither paid for nor a new draw.
unsafe fn is_free_to_repeat(arguments: *mut Node) -> bool {
    let is_compiled = |function: Oid| {
        pg::is_written_in(function, pg::Language::C) && Registration::of(function).is_none()
    };
    // SAFETY: the arguments are valid.
    unsafe {
        !pg_sys::contain_subplans(arguments)
            && !pg_sys::contain_volatile_functions(arguments)
            && pg::user_functions(arguments).into_iter().all(is_compiled)
    }
}

/// Whether some arguments are more than columns, constants and parameters, and so could fail.
unsafe fn computes(arguments: *mut Node) -> bool {
    use NodeTag::*;
    // SAFETY: the arguments are valid.
    unsafe {
        pg::contains(arguments, |node| {
            !matches!((*node).type_, T_List | T_Var | T_Const | T_Param | T_RelabelType)
        })
    }
}
