//! The algebra against simulated rows, and the wrappers against each other.

use approx_prefilters::Formula::{All, Any, Test};
use approx_prefilters::*;
use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};

fn problem(matches: f64, prefilters: impl IntoIterator<Item = Prefilter>) -> Problem {
    Problem {
        predicates: vec![Predicate {
            expense: 1000.0,
            selectivity: Some(matches),
            is_conditional: true,
        }],
        prefilters: prefilters.into_iter().collect(),
        omission: Omission::None,
    }
}

fn random_traits(matches: f64, rng: &mut StdRng) -> Traits {
    let (false_positive, false_negative) =
        (rng.random_range(0.05..0.9), rng.random_range(0.0..0.3));
    let selectivity = matches * (1.0 - false_negative) + (1.0 - matches) * false_positive;
    Traits { expense: rng.random_range(1.0..300.0), selectivity, false_positive, false_negative }
}

#[test]
fn the_algebra_matches_rows_that_are_independent_given_the_answer() {
    const ROWS: usize = 400_000;
    let rng = &mut StdRng::seed_from_u64(1);
    let problem = problem(0.3, (0..5).map(|_| Prefilter::new(0, random_traits(0.3, rng))));
    let formula =
        All(vec![Any(vec![Test(0), All(vec![Test(1), Test(2)])]), Any(vec![Test(3), Test(4)])]);
    let (mut sample, mut expense) = (Sample::default(), 0.0);
    for _ in 0..ROWS {
        let matched = rng.random_bool(0.3);
        let passed = formula.holds(&mut |index| {
            let own = problem.prefilters[index].traits;
            expense += own.expense;
            rng.random_bool(if matched { 1.0 - own.false_negative } else { own.false_positive })
        });
        sample.push(matched, passed);
    }
    let seen = sample.traits(expense / ROWS as f64);
    let errors = |own: Traits| {
        [
            own.expense / seen.expense - 1.0,
            own.selectivity - seen.selectivity,
            own.false_positive - seen.false_positive,
            own.false_negative - seen.false_negative,
        ]
    };
    let [conditional, local] = [Dependence::Conditional(0.3), Dependence::Local]
        .map(|model| errors(problem.filter(&formula).traits(model)));
    assert!(conditional.iter().all(|error| error.abs() < 0.004), "{conditional:?}");
    assert!(local[1].abs() > 0.01, "{local:?}");
}

#[test]
fn a_reversed_prefilter_is_negated() {
    let traits =
        Traits { expense: 1.0, selectivity: 0.75, false_positive: 0.875, false_negative: 1.0 };
    let own = Prefilter::new(0, traits).oriented();
    assert!(own.is_negated && own.weights()[1] > 0.0);
    assert_eq!(
        own.traits,
        Traits { expense: 1.0, selectivity: 0.25, false_positive: 0.125, false_negative: 0.0 }
    );
}

#[test]
fn thorough_wrappers_are_no_worse_and_linear_is_within_its_bound() {
    let rng = &mut StdRng::seed_from_u64(2);
    let mut gains_from_or = 0;
    for round in 0..200 {
        let prefilters = (0..5).map(|_| Prefilter {
            is_access: round % 4 < 2 && rng.random(),
            ..Prefilter::new(0, random_traits(0.1, rng))
        });
        let mut problem = problem(0.1, prefilters);
        problem.predicates[0].is_conditional = false;
        let bound = if round % 2 == 0 { 1.0 } else { 0.08 };
        let tolerates = |plan: &Plan| plan.assess(&problem).false_negative <= bound;
        let [linear, conjunctive, protected, exhaustive] = [
            (Wrapper::Linear, false),
            (Wrapper::Conjunctive, false),
            (Wrapper::Conjunctive, true),
            (Wrapper::Exhaustive, false),
        ]
        .map(|(wrapper, tries_or)| {
            let choice = wrapper.choose(
                &problem,
                &tolerates,
                &mut |plan| plan.assess(&problem).expense(),
                tries_or,
            );
            assert!(tolerates(&choice.plan));
            choice.expense
        });
        assert!([exhaustive, protected, conjunctive, linear].is_sorted_by(|a, b| *a <= b + 1e-9));
        gains_from_or += usize::from(protected < conjunctive);
        if bound == 1.0 {
            assert!(linear <= 2.0 * conjunctive);
            // An OR can turn an access prefilter into a restriction, which sees fewer rows.
            assert!(round % 4 < 2 || conjunctive <= exhaustive + 1e-9);
        }
    }
    assert!(gains_from_or > 20, "{gains_from_or}");
}

/// Prefilters as measured on 1,000 rows. `passes` is given the row's answer, and says what each makes of it.
fn measured(rng: &mut StdRng, passes: impl Fn(bool, &mut StdRng) -> Vec<bool>) -> Problem {
    let mut samples = Vec::new();
    for _ in 0..1000 {
        let matched = rng.random_bool(0.15);
        let outcomes = passes(matched, rng);
        samples.resize(outcomes.len(), Sample::default());
        samples.iter_mut().zip(outcomes).for_each(|(sample, passed)| sample.push(matched, passed));
    }
    let prefilter = |sample: &Sample| {
        Prefilter { sample: Some(sample.clone()), ..Prefilter::new(0, sample.traits(1.0)) }
            .oriented()
    };
    problem(samples[0].match_share(), samples.iter().map(prefilter))
}

fn plan_for_recall(problem: &Problem) -> Plan {
    let targets = Targets { precision: 1.0, recall: 0.9, risk: 0.05, rows: 40_000.0 };
    let tolerates = |plan: &Plan| targets.tolerate(problem, plan);
    Wrapper::for_problem(problem)
        .choose(problem, &tolerates, &mut |plan| plan.assess(problem).expense(), true)
        .plan
}

#[test]
fn two_prefilters_with_the_same_misses_do_not_protect_each_other() {
    let rng = &mut StdRng::seed_from_u64(3);
    let alike =
        measured(rng, |matched, rng| vec![rng.random_bool(if matched { 0.8 } else { 0.1 }); 2]);
    assert_eq!(plan_for_recall(&alike), Plan::default());
    let apart = measured(rng, |matched, rng| {
        (0..2).map(|_| rng.random_bool(if matched { 0.85 } else { 0.1 })).collect()
    });
    assert!(matches!(plan_for_recall(&apart).clauses[..], [Any(_)]));
}

#[test]
fn the_luckiest_of_many_prefilters_seldom_lose_too_much() {
    let rng = &mut StdRng::seed_from_u64(4);
    let mut short = 0;
    for _ in 0..60 {
        let problem = measured(rng, |matched, rng| {
            (0..20).map(|_| rng.random_bool(if matched { 0.975 } else { 0.7 })).collect()
        });
        let plan = plan_for_recall(&problem);
        assert!(plan.clauses.len() > 1);
        let kept = |clause: &Formula| 1.0 - 0.025_f64.powi(clause.tests().len() as i32);
        short += usize::from(plan.clauses.iter().map(kept).product::<f64>() < 0.9);
    }
    assert!(short <= 6, "{short}");
}

#[test]
fn only_telling_and_cheap_prefilters_are_evidence() {
    let rng = &mut StdRng::seed_from_u64(5);
    let mut problem = measured(rng, |matched, rng| {
        let good = rng.random_bool(if matched { 0.98 } else { 0.2 });
        vec![good, good, rng.random(), !good]
    });
    problem.prefilters[1].traits.expense = 900.0;
    assert_eq!([0, 1, 2, 3].map(|index| problem.is_evidence(index)), [true, false, false, true]);
}
