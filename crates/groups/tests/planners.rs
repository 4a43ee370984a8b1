use approx_groups::{Conjunct, Conjunction, Decision, Failure, Group, Planner, Problem, plan};
use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};

const PLANNERS: [Planner; 5] = [
    Planner::Integer,
    Planner::Linear,
    Planner::BiGreedy,
    Planner::Independent,
    Planner::Correlated,
];

/// The paper's running example, at its costs of 1 to retrieve and 3 to evaluate.
fn example(size: f64) -> Vec<Group> {
    [0.9, 0.5, 0.1].map(|rate| Group { evaluate_cost: 3.0, ..Group::known(size, rate) }).into()
}

fn problem(groups: &[Group], planner: Planner) -> Problem<'_> {
    Problem {
        groups,
        planner,
        precision: Some(0.9),
        recall: Some(0.9),
        confidence: 0.9,
        budget: None,
        retrieve_cost: 1.0,
    }
}

fn solve(problem: &Problem) -> Vec<Decision> {
    plan(problem, &mut || ()).unwrap()
}

fn cost(problem: &Problem) -> f64 {
    solve(problem)
        .iter()
        .zip(problem.groups)
        .map(|(decision, group)| decision.cost(group, problem.retrieve_cost))
        .sum()
}

fn assert_near(decisions: &[Decision], expected: &[(f64, f64)]) {
    let is_near = |(d, e): (&Decision, &(f64, f64))| {
        (d.retrieve - e.0).abs() + (d.evaluate - e.1).abs() < 1e-4
    };
    assert!(decisions.iter().zip(expected).all(is_near), "{decisions:?} against {expected:?}");
}

#[test]
fn example_3_1_returns_one_group_and_evaluates_another() {
    assert_near(
        &solve(&problem(&example(1000.0), Planner::Integer)),
        &[(1.0, 0.0), (1.0, 1.0), (0.0, 0.0)],
    );
}

#[test]
fn example_3_3_agrees_with_the_margins_worked_by_hand() {
    let margin = (3000.0 * 20.0_f64.ln() / 2.0).sqrt();
    // Recall needs 1,350 matches and the margin; the first two groups hold 1,400.
    let third = (1350.0 + margin - 1400.0) / 100.0;
    // Evaluating the last two gives 0.1 of their matches. The first makes up the rest at 90 a share.
    let first = (margin - 50.0 - 10.0 * third) / 90.0;
    for planner in [Planner::Linear, Planner::BiGreedy] {
        assert_near(
            &solve(&problem(&example(1000.0), planner)),
            &[(1.0, first), (1.0, 1.0), (third, third)],
        );
    }
}

#[test]
fn the_linear_program_can_beat_bigreedy_and_never_loses() {
    let mut rng = StdRng::seed_from_u64(1);
    let mut wins = 0;
    for _ in 0..300 {
        let groups: Vec<Group> =
            (0..5).map(|_| Group::known(rng.random_range(1e4..1e5), rng.random())).collect();
        let linear = Problem {
            precision: Some(0.7),
            recall: Some(rng.random_range(0.05..0.9)),
            retrieve_cost: 0.01,
            ..problem(&groups, Planner::Linear)
        };
        let (best, greedy) =
            (cost(&linear), cost(&Problem { planner: Planner::BiGreedy, ..linear }));
        assert!(best <= greedy * 1.000_001, "{best} against {greedy}");
        wins += u32::from(best < greedy * 0.999);
    }
    assert!(wins > 0);
}

#[test]
fn the_integer_program_agrees_with_trying_every_plan() {
    let mut rng = StdRng::seed_from_u64(2);
    for _ in 0..100 {
        let groups: Vec<Group> =
            (0..6).map(|_| Group::known(rng.random_range(10.0..1000.0), rng.random())).collect();
        let matches: f64 = groups.iter().map(|group| group.size * group.selectivity).sum();
        let costs = (0..729_u32).filter_map(|choices| {
            let (mut right, mut wrong, mut cost) = (0.0, 0.0, 0.0);
            for (place, group) in groups.iter().enumerate() {
                let choice = choices / 3_u32.pow(place as u32) % 3;
                right += f64::from(choice > 0) * group.size * group.selectivity;
                wrong += f64::from(choice == 1) * group.size * (1.0 - group.selectivity);
                cost += f64::from(choice) * group.size;
            }
            (right >= 0.9 * matches && right >= 0.9 * (right + wrong)).then_some(cost)
        });
        assert!(
            (cost(&problem(&groups, Planner::Integer)) - costs.fold(f64::INFINITY, f64::min)).abs()
                < 1e-6
        );
    }
}

#[test]
fn the_convex_programs_are_tight_and_cost_more_the_less_is_known() {
    let groups: Vec<Group> =
        example(100_000.0).iter().map(|&group| Group { variance: 1e-5, ..group }).collect();
    let costs = [Planner::Linear, Planner::Independent, Planner::Correlated]
        .map(|planner| cost(&problem(&groups, planner)));
    assert!(costs.is_sorted() && costs[0] < costs[2] * 0.99, "{costs:?}");
    for planner in [Planner::Independent, Planner::Correlated] {
        let decisions = solve(&problem(&groups, planner));
        let pairs = || decisions.iter().zip(&groups);
        let mean: f64 = pairs().map(|(d, g)| g.size * g.selectivity * (d.retrieve - 0.9)).sum();
        let parts = pairs().map(|(d, g)| {
            (g.variance.sqrt() * g.size * (d.retrieve - 0.9).abs(), 0.5 * g.size.sqrt())
        });
        let deviation = match planner {
            Planner::Independent => parts.map(|(a, b)| a * a + b * b).sum::<f64>().sqrt(),
            _ => parts.map(|(a, b)| a + b).sum(),
        };
        assert!((mean / (deviation / 0.05_f64.sqrt()) - 1.0).abs() < 1e-3, "{planner:?}");
    }
}

#[test]
fn a_linear_plan_meets_both_targets_on_rows_drawn_from_its_model() {
    let groups = [
        Group::known(600.0, 0.9),
        Group { weight: 5.0, square_weight: 25.0, ..Group::known(600.0, 0.6) },
        Group::known(600.0, 0.1),
    ];
    let decisions = solve(&Problem {
        precision: Some(0.7),
        recall: Some(0.7),
        confidence: 0.5,
        ..problem(&groups, Planner::Linear)
    });
    let mut rng = StdRng::seed_from_u64(3);
    let misses = (0..1000).filter(|_| {
        let (mut right, mut returned, mut matches) = (0.0, 0.0, 0.0);
        for (group, decision) in groups.iter().zip(&decisions) {
            for _ in 0..group.size as u32 {
                let (matched, coin) = (rng.random_bool(group.selectivity), rng.random::<f64>());
                let is_kept = coin < decision.retrieve && (matched || coin >= decision.evaluate);
                matches += group.weight * f64::from(matched);
                returned += group.weight * f64::from(is_kept);
                right += group.weight * f64::from(is_kept && matched);
            }
        }
        right < 0.7 * returned || right < 0.7 * matches
    });
    assert!((1..500).contains(&misses.count()));
}

#[test]
fn a_budget_is_spent_on_the_other_target() {
    let groups = example(1000.0);
    let budgeted = |precision, recall, budget| Problem {
        precision,
        recall,
        budget: Some(budget),
        ..problem(&groups, Planner::Linear)
    };
    assert_near(&solve(&budgeted(Some(1.0), None, 1500.0)), &[(1.0, 1.0), (0.5, 0.5), (0.0, 0.0)]);
    assert_near(&solve(&budgeted(None, Some(1.0), 1500.0)), &[(1.0, 0.0), (1.0, 0.5), (1.0, 1.0)]);
    assert_eq!(plan(&budgeted(Some(0.9), Some(0.9), 500.0), &mut || ()), Err(Failure::OverBudget));
}

#[test]
fn a_call_that_answers_for_many_rows_is_made_first() {
    let groups = [
        Group::known(1e5, 0.6),
        Group { weight: 10.0, square_weight: 100.0, ..Group::known(1e5, 0.3) },
    ];
    let decisions = solve(&Problem {
        precision: Some(1.0),
        recall: Some(0.5),
        ..problem(&groups, Planner::Linear)
    });
    assert!(decisions[0].evaluate == 0.0 && decisions[1].evaluate > 0.6, "{decisions:?}");
}

#[test]
fn there_is_always_a_plan_unless_a_budget_forbids_it() {
    let mut rng = StdRng::seed_from_u64(4);
    for _ in 0..3000 {
        let mut pick = |values: &[f64]| *values.choose(&mut rng).unwrap();
        let groups: Vec<Group> = (0..pick(&[0.0, 1.0, 2.0, 6.0]) as usize)
            .map(|_| {
                let weight = pick(&[1.0, 1.0, 0.0, 1e6]);
                let group = Group::known(
                    pick(&[0.0, 1.0, 50.0, 1e4, 1e15]),
                    pick(&[0.0, 0.01, 0.5, 0.95, 1.0]),
                );
                Group {
                    variance: pick(&[0.0, 1e-4, 0.25]),
                    weight,
                    square_weight: weight * weight,
                    evaluate_cost: pick(&[0.0, 1.0, 1e15]),
                    ..group
                }
            })
            .collect();
        let (targets, planner) = (
            [pick(&[0.0, 0.5, 0.9, 1.0]), pick(&[0.0, 0.5, 0.9, 1.0])],
            PLANNERS[pick(&[0.0, 1.0, 2.0, 3.0, 4.0]) as usize],
        );
        let free = if planner == Planner::BiGreedy { 0.0 } else { pick(&[0.0, 1.0, 2.0]) };
        let problem = Problem {
            precision: (free != 1.0).then_some(targets[0]),
            recall: (free != 2.0).then_some(targets[1]),
            budget: (free > 0.0).then(|| pick(&[0.0, 30.0, 1e18])),
            confidence: pick(&[1e-9, 0.95, 1.0]),
            ..problem(&groups, planner)
        };
        let decisions =
            plan(&problem, &mut || ()).unwrap_or_else(|failure| panic!("{failure:?}: {problem:?}"));
        assert!(
            decisions
                .iter()
                .all(|d| 0.0 <= d.evaluate && d.evaluate <= d.retrieve && d.retrieve <= 1.0),
            "{problem:?}"
        );
    }
}

#[test]
fn conjuncts_run_in_the_order_that_is_cheapest_for_their_group() {
    let all = [Conjunct { cost: 10.0, selectivity: 0.1 }, Conjunct { cost: 1.0, selectivity: 0.8 }];
    assert_eq!(Conjunct::order(&all), [1, 0]);
    assert_eq!(Conjunct::combined(&all).cost, 9.0);

    // In each group one predicate always passes and the other nearly never does.
    let (mut conjunction, mut calls) = (Conjunction::new(vec![1.0, 1.0]), 0);
    for row in 0..2000 {
        let holds = |index: usize| {
            calls += 1;
            index == row % 2 || row % 100 < 2
        };
        assert_eq!(conjunction.evaluate(row % 2, holds), row % 100 < 2);
    }
    assert!((2040..2100).contains(&calls), "{calls}");
}
