//! `approx.plan_groups`: the group planners alone, for statistics that are already known.

use approx_groups::{Conjunct, MAX_GROUPS, Planner, Problem, Statistics, plan};
use approx_select::Goal;
use serde_json::{Map, Value, json};

use super::messages;
use super::plan::call;
use crate::error::check_for_interrupts;
use crate::messages::null_option;
use crate::pg::{self, Arguments};

const MAX_KILOBYTES: usize = 1024;

pub fn call(arguments: Arguments<'_>) -> pg::Value<'_> {
    let [groups, precision, recall, confidence, budget, planner, retrieve, evaluate] =
        arguments.values();
    let method = arguments.arena().value("groups");
    let request = call::request([precision, recall, confidence, budget, method]);
    let groups: String = groups
        .get()
        .unwrap_or_else(|| messages::invalid_groups("groups cannot be NULL".to_owned()).raise());
    let planner: String = planner.get().unwrap_or_else(|| null_option("planner").raise());
    let (retrieve_cost, evaluate_cost) =
        (cost(retrieve, "retrieve_cost"), cost(evaluate, "evaluate_cost"));
    let (names, statistics) = parse(&groups);
    let groups: Vec<_> = (1..)
        .zip(&statistics)
        .map(|(number, each)| {
            each.group(evaluate_cost).unwrap_or_else(|problem| invalid(number, &problem.0))
        })
        .collect();
    let planner = match planner.to_ascii_lowercase().as_str() {
        "auto" => Statistics::planner(&statistics),
        name => serde_json::from_value(json!(name))
            .unwrap_or_else(|_| messages::unknown_planner(&planner).raise()),
    };
    if planner == Planner::BiGreedy && !matches!(request.goal, Goal::Joint { .. }) {
        messages::bigreedy_needs_both_targets().raise();
    }
    let problem = Problem {
        groups: &groups,
        planner,
        precision: request.goal.precision(),
        recall: request.goal.recall(),
        confidence: request.confidence,
        budget: request.budget.map(|calls| calls as f64),
        retrieve_cost,
    };
    let decisions = plan(&problem, &mut check_for_interrupts)
        .unwrap_or_else(|failure| messages::no_plan(failure).raise());
    let row = |index: usize| {
        let (given, group, decision) = (&statistics[index], &groups[index], decisions[index]);
        json!({
            "name": names[index],
            "size": given.size,
            "selectivity": group.selectivity,
            "decision": decision.name(),
            "retrieve": decision.retrieve,
            "evaluate": decision.evaluate,
            "expected_calls": decision.calls(group),
            "expected_cost": decision.cost(group, retrieve_cost),
            "predicate_order": given.predicates.as_ref().map(|all| Conjunct::order(all).iter().map(|index| index + 1).collect::<Vec<_>>()),
            "planned_by": planner,
        })
    };
    arguments.json(&(0..groups.len()).map(row).collect())
}

fn cost(value: pg::Value, name: &str) -> f64 {
    let cost = value.get().unwrap_or_else(|| null_option(name).raise());
    if !(0.0..=1e15).contains(&cost) {
        messages::invalid_cost(name).raise();
    }
    cost
}

/// Each group's name, which is its number unless it has one, and its statistics.
fn parse(text: &str) -> (Vec<Value>, Vec<Statistics>) {
    if text.len() > MAX_KILOBYTES * 1024 {
        messages::too_many_groups(MAX_KILOBYTES).raise();
    }
    let objects: Vec<Map<String, Value>> = serde_json::from_str(text).unwrap_or_else(|_| {
        messages::invalid_groups("groups must be an array of objects".to_owned()).raise()
    });
    if objects.len() > MAX_GROUPS {
        messages::too_many_groups(MAX_KILOBYTES).raise();
    }
    let split = |(number, mut object): (usize, Map<String, Value>)| {
        let name = object.remove("name").unwrap_or(json!(number));
        (
            name,
            serde_json::from_value(object.into())
                .unwrap_or_else(|problem| invalid(number, &problem.to_string())),
        )
    };
    (1..).zip(objects).map(split).unzip()
}

fn invalid(number: usize, problem: &str) -> ! {
    messages::invalid_groups(format!("group {number} is invalid: {problem}")).raise()
}
