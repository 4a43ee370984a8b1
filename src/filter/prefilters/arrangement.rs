//! At run time: what the node does with the prefilters for one request, and how that is reported.

use approx_prefilters::{Choice, Formula, Plan};
use approx_select::{Method, Request, Screening};
use serde_json::json;

use super::Prefilters;
use crate::filter::Fields;
use crate::pg::{Expression, Slot};

const LOSSLESS: &str = "prefilters that are declared lossless pass every match";
const ENOUGH_ROWS: &str = "there are about as many matches as the planner expects";

/// A prefilter that method `auto` ranks rows by.
struct Evidence {
    index: usize,
    name: String,
    /// For a row that fails it, and for one that passes.
    weights: [f64; 2],
}

#[derive(Default)]
pub struct Arrangement {
    evidence: Vec<Evidence>,
    /// For method `prefilters`: the clauses that the node tests, and the rates of the whole plan.
    screen: Option<(Formula, Screening)>,
    /// The share of the node's rows that are expected to be evaluated under that method.
    pub evaluated: f64,
    /// Each use of a prefilter, in order. Those as evidence come last.
    steps: Vec<String>,
    pub assumptions: Vec<&'static str>,
    pub expectations: Fields,
}

impl Arrangement {
    pub fn steps(&self, with_evidence: bool) -> &[String] {
        &self.steps[..self.steps.len() - if with_evidence { 0 } else { self.evidence.len() }]
    }

    pub fn is_screen(&self) -> bool {
        self.screen.is_some()
    }
}

impl Prefilters {
    /// `rows` is the distinct rows that the node expects.
    pub fn arrange(&self, request: &Request, rows: f64, has_limit: bool) -> Arrangement {
        let problem = &self.problem;
        let mut own = Arrangement { evaluated: 1.0, ..Arrangement::default() };
        for clause in &self.early {
            let is_lossless = problem.prefilters[clause.tests()[0]].is_lossless;
            let kind = if is_lossless {
                "lossless"
            } else if problem.is_access(clause) {
                "access"
            } else {
                "restriction"
            };
            own.steps.push(self.step(clause, kind));
            own.assumptions.push(if is_lossless { LOSSLESS } else { ENOUGH_ROWS });
        }
        if Self::is_screening(request) {
            let choose = || {
                (self.choose(request, rows, &mut |plan| plan.assess(problem).later_expense), rows)
            };
            let (choice, rows) = self.chosen.clone().unwrap_or_else(choose);
            self.screen(&choice, rows, &mut own);
        } else if request.method == Method::Auto && (has_limit || !request.is_exact()) {
            for index in (0..self.len()).filter(|&index| problem.is_evidence(index)) {
                own.steps.push(self.step(&Formula::Test(index), "evidence"));
                own.evidence.push(Evidence {
                    index,
                    name: self.names[index].clone(),
                    weights: problem.prefilters[index].weights(),
                });
            }
        }
        own.assumptions.dedup();
        own
    }

    fn step(&self, clause: &Formula, kind: &str) -> String {
        format!("{} [{kind}]", clause.text(&|index| self.names[index].clone()))
    }

    fn screen(&self, choice: &Choice, rows: f64, own: &mut Arrangement) {
        let (problem, plan @ Plan { omitted, .. }) = (&self.problem, &choice.plan);
        let (late, expected, all) =
            (self.late(plan), plan.assess(problem), 0..problem.predicates.len());
        let screening = Screening {
            misses: plan.miss_rate(problem),
            early_misses: self.early_plan().miss_rate(problem),
            // A built-in part that is still in the predicate has no rate.
            impurity: if problem.omission == approx_prefilters::Omission::None {
                1.0
            } else {
                plan.impurity(problem, all.clone())
            },
            accepts_unseen: omitted.len() == all.len(),
            doubt: (1..all.len())
                .contains(&omitted.len())
                .then(|| plan.impurity(problem, omitted.iter().copied())),
        };
        own.steps.extend(late.iter().map(|clause| self.step(clause, "restriction")));
        (own.screen, own.evaluated) = (Some((Formula::All(late), screening)), self.evaluated(plan));
        let left_out: Vec<_> = omitted.iter().map(|&index| &self.predicate_names[index]).collect();
        let rounded = |share: f64| (share * 1e4).round() / 1e4;
        own.expectations = vec![
            ("left_out", json!((!left_out.is_empty()).then_some(left_out))),
            ("wrapper", json!(choice.wrapper)),
            ("plans_tried", json!(choice.tried)),
            ("expected_expense_ms", json!((choice.expense * rows * 10.0).round() / 10.0)),
            ("expected_precision", json!(rounded(expected.precision))),
            ("expected_recall", json!(rounded(1.0 - expected.false_negative))),
        ];
    }
}

/// An arrangement with the node's compiled tests.
#[derive(Clone, Copy)]
pub struct Screen<'a> {
    pub arrangement: &'a Arrangement,
    pub tests: &'a [Expression<'a>],
}

impl Screen<'_> {
    /// The names of the prefilters that are evidence.
    pub fn evidence(&self) -> impl Iterator<Item = &str> {
        self.arrangement.evidence.iter().map(|own| &own.name[..])
    }

    pub fn screening(&self) -> Screening {
        self.arrangement.screen.as_ref().map(|screen| screen.1).unwrap_or_default()
    }

    /// The row's score, or NaN with no prefilter. `note` is told the outcome of each piece of evidence.
    #[inline]
    pub fn score(&self, row: &Slot, mut note: impl FnMut(usize, bool)) -> f64 {
        let mut test = |index: usize| self.tests[index].is_true(row);
        if let Some((clauses, _)) = &self.arrangement.screen {
            return clauses.holds(&mut test).into();
        }
        let weigh = |(place, own): (usize, &Evidence)| {
            let passed = test(own.index);
            note(place, passed);
            own.weights[usize::from(passed)]
        };
        self.arrangement
            .evidence
            .iter()
            .enumerate()
            .map(weigh)
            .reduce(|a, b| a + b)
            .unwrap_or(f64::NAN)
    }
}
