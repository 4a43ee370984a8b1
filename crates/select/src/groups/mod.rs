//! Method `groups`: the system of Joglekar et al. (SIGMOD 2015), around the planners of
//! `approx_groups`.
//!
//! It picks a column, estimates the selectivity of each of its values, and retrieves and evaluates
//! a share of each. It trusts its model of the groups, so it does not pass through the certifier.

mod column;

use approx_groups::{Decision, Group, Planner, Problem, plan};
use approx_learn::{Table, logistic_scores};
use rand::rngs::StdRng;
use rand::seq::SliceRandom;

use crate::labels::Labels;
use crate::ranking::Ranking;
use crate::report::{Answer, GroupReport, Shortfall, share};
use crate::{Forecast, Goal, Population, Prospect, Request};
use column::Grouping;

/// The sample that picks the column: this share of the calls, and at least so many.
const PILOT_SHARE: f64 = 0.01;
const LEAST_PILOT: f64 = 100.0;
/// The logistic score is harder to read than a real column, so it must cut the cost to this.
const VIRTUAL_SHARE: f64 = 0.9;
/// Each round of sampling is this much larger than the last.
const GROWTH: f64 = 1.4;
/// A join's weights split a group at these numbers of rows per call.
const WEIGHT_CLASSES: [u32; 4] = [1, 2, 8, 64];

/// One call, and the rows that it answers for.
#[derive(Clone, Copy)]
struct Call {
    row: u32,
    weight: u32,
}

/// A group's calls in random order. Those at the front are its sample.
#[derive(Clone, Default)]
struct Members {
    value: String,
    calls: Vec<Call>,
}

impl Members {
    fn sampled(&self, labels: &Labels) -> usize {
        self.calls.partition_point(|call| labels.get(call.row).is_some())
    }

    fn posterior(&self, labels: &Labels) -> Group {
        let (sample, rest) = self.calls.split_at(self.sampled(labels));
        let matches = sample.iter().filter(|call| labels.is_match(call.row)).count();
        let mean = |power| {
            rest.iter().map(|call| f64::from(call.weight).powi(power)).sum::<f64>()
                / rest.len().max(1) as f64
        };
        let group = Group::sampled(rest.len() as f64, sample.len() as f64, matches as f64);
        Group { weight: mean(1), square_weight: mean(2), confirmed: 0.0, ..group }
    }
}

fn problem<'a>(
    request: &Request,
    groups: &'a [Group],
    planner: Planner,
    calls: f64,
    retrieve_cost: f64,
) -> Problem<'a> {
    Problem {
        groups,
        planner,
        precision: request.goal.precision(),
        recall: request.goal.recall(),
        confidence: request.confidence,
        // Under two targets the budget does not shape the plan. It is checked afterwards.
        budget: (!matches!(request.goal, Goal::Joint { .. })).then_some(calls),
        retrieve_cost,
    }
}

struct Run<'a, 'o> {
    request: &'a Request,
    population: &'a Population,
    labels: &'a mut Labels<'o>,
    /// The calls still open at the start, in random order.
    calls: Vec<Call>,
}

struct Plan {
    groups: Vec<Group>,
    decisions: Vec<Decision>,
    /// The cost in all, or under a budget the expected errors on the side with no target.
    worth: f64,
}

pub fn run(
    request: &Request,
    population: &Population,
    labels: &mut Labels,
    rng: &mut StdRng,
) -> Result<Answer, Shortfall> {
    if labels.calls_to_finish() == 0 || request.budget_buys_all(labels) {
        return crate::evaluate_all(labels);
    }
    let duplicates = &population.duplicates;
    let open =
        (0..labels.rows()).filter(|&row| duplicates.is_first(row) && labels.get(row).is_none());
    let mut calls: Vec<Call> =
        open.map(|row| Call { row, weight: duplicates.of(row).count() as u32 }).collect();
    calls.shuffle(rng);
    let mut run = Run { request, population, labels, calls };
    let grouping = run.choose_column(rng);
    let members = run.members(&grouping);
    let plan = run.sample(&members);
    let mut answer = run.execute(&members, &plan)?;
    answer.model = Some(format!("groups of {}", grouping.column));
    Ok(answer)
}

impl Run<'_, '_> {
    /// Evaluates calls until `reserve` of the budget is left. False if that stopped it.
    fn evaluate(labels: &mut Labels, calls: &[Call], group: Option<usize>, reserve: u64) -> bool {
        let rows = calls.iter().map(|call| call.row);
        let unknown: Vec<u32> = rows.filter(|&row| labels.get(row).is_none()).collect();
        let affordable = labels.calls_left().saturating_sub(reserve).min(unknown.len() as u64);
        labels.evaluate(unknown[..affordable as usize].iter().copied(), group).is_ok()
            && affordable == unknown.len() as u64
    }

    /// Section 4.4: the column whose plan is forecast to cost least, on one uniform sample.
    fn choose_column(&mut self, rng: &mut StdRng) -> Grouping {
        let (empty, all) = (Table::default(), self.calls.len() as f64);
        let table = self.population.features.as_ref().unwrap_or(&empty);
        let mut pilot = (PILOT_SHARE * all).max(LEAST_PILOT);
        // A column may have as many values as the root of the sample. If none has so few, sample more.
        let fewest =
            table.columns.iter().map(|column| Grouping::by_column(column, 0).values.len()).min();
        pilot = pilot.max((fewest.unwrap_or(0).pow(2) as f64).min(all / 10.0));
        let reserve = self.labels.calls_left() - self.labels.calls_left() / 4;
        Self::evaluate(self.labels, &self.calls[..pilot.min(all / 4.0) as usize], None, reserve);

        let most = pilot.sqrt() as usize;
        let planner = if matches!(self.request.goal, Goal::Joint { .. }) {
            Planner::BiGreedy
        } else {
            Planner::Linear
        };
        let mut best = (f64::INFINITY, Grouping::whole(self.population.scores.len()));
        for grouping in table
            .columns
            .iter()
            .map(|column| Grouping::by_column(column, most))
            .filter(|grouping| grouping.values.len() <= most)
        {
            let worth = self.plan(&self.members(&grouping), planner).worth;
            if worth < best.0 {
                best = (worth, grouping);
            }
        }
        if table.has_features() || !table.columns.is_empty() {
            let examples = self.labels.examples(0).collect::<Vec<_>>();
            let poll = &mut || self.labels.poll();
            let scores = logistic_scores(table, &examples, rng, poll);
            let grouping = Grouping::by_score(&Ranking::new(scores.into(), rng, poll).rows);
            if self.plan(&self.members(&grouping), planner).worth < VIRTUAL_SHARE * best.0 {
                return grouping;
            }
        }
        best.1
    }

    fn members(&self, grouping: &Grouping) -> Vec<Members> {
        let mut members = vec![Members::default(); grouping.values.len() * WEIGHT_CLASSES.len()];
        for &call in &self.calls {
            let class = WEIGHT_CLASSES.partition_point(|&least| least <= call.weight) - 1;
            members[usize::from(grouping.of_row[call.row as usize]) * WEIGHT_CLASSES.len() + class]
                .calls
                .push(call);
        }
        for (index, group) in members.iter_mut().enumerate() {
            let value = &grouping.values[index / WEIGHT_CLASSES.len()];
            group.value = match WEIGHT_CLASSES[index % WEIGHT_CLASSES.len()] {
                1 => value.clone(),
                least => format!("{value}, repeated {least} times or more"),
            };
        }
        members.retain(|group| !group.calls.is_empty());
        members
    }

    fn plan(&mut self, members: &[Members], planner: Planner) -> Plan {
        let mut groups: Vec<Group> =
            members.iter().map(|group| group.posterior(self.labels)).collect();
        groups[0].confirmed = self.labels.confirmed() as f64;
        let retrieve_cost = self.population.retrieve_cost;
        let problem =
            problem(self.request, &groups, planner, self.labels.calls_left() as f64, retrieve_cost);
        let decisions = plan(&problem, &mut || self.labels.poll())
            .expect("only two targets under a budget can lack a plan");
        let total = |of: &dyn Fn(&Decision, &Group) -> f64| {
            decisions.iter().zip(&groups).map(|(d, g)| of(d, g)).sum::<f64>()
        };
        let worth = match self.request.goal {
            Goal::Joint { .. } => {
                self.labels.calls() as f64 * (1.0 + retrieve_cost)
                    + total(&|d, g| d.cost(g, retrieve_cost))
            }
            Goal::Precision(_) => {
                total(&|d, g| (1.0 - d.retrieve) * g.size * g.weight * g.selectivity)
            }
            Goal::Recall(_) => {
                total(&|d, g| (d.retrieve - d.evaluate) * g.size * g.weight * (1.0 - g.selectivity))
            }
        };
        Plan { groups, decisions, worth }
    }

    /// Section 4.3: samples `num * size / cbrt(n)` of each group, with a `num` that grows until the
    /// forecast gets worse.
    fn sample(&mut self, members: &[Members]) -> Plan {
        let mut share = self.request.goal.precision().unwrap_or(1.0).max(0.5)
            / (self.calls.len() as f64).cbrt();
        let (reserve, mut best) = (self.labels.calls_left() / 2, f64::INFINITY);
        loop {
            let mut grow = |(index, group): (usize, &Members)| {
                let size = (share * group.calls.len() as f64).ceil() as usize;
                Self::evaluate(
                    self.labels,
                    &group.calls[..size.min(group.calls.len())],
                    Some(index),
                    reserve,
                )
            };
            let is_affordable = members.iter().enumerate().all(&mut grow);
            let plan = self.plan(members, Planner::Independent);
            if !is_affordable || plan.worth >= best {
                return plan;
            }
            (share, best) = (share * GROWTH, plan.worth);
        }
    }

    /// Takes fixed numbers of each group at random, which varies less than a coin per row. Rounding
    /// only ever evaluates more.
    fn execute(&mut self, members: &[Members], plan: &Plan) -> Result<Answer, Shortfall> {
        let mut answer = Answer::new(Vec::new(), 1.0, 1.0);
        let mut work = Vec::new();
        for ((group, posterior), decision) in members.iter().zip(&plan.groups).zip(&plan.decisions)
        {
            let (sample, rest) = group.calls.split_at(group.sampled(self.labels));
            let retrieved =
                &rest[..((decision.retrieve * posterior.size).ceil() as usize).min(rest.len())];
            work.push(
                retrieved
                    .split_at(((decision.retrieve - decision.evaluate) * posterior.size) as usize),
            );
            answer.groups.push(GroupReport {
                value: group.value.clone(),
                size: group.calls.iter().map(|call| u64::from(call.weight)).sum(),
                sampled: sample.len() as u64,
                selectivity: posterior.selectivity,
                decision: decision.name(),
                retrieve: decision.retrieve,
                evaluate: decision.evaluate,
            });
        }
        let needed: u64 = work.iter().map(|work| work.1.len() as u64).sum();
        if matches!(self.request.goal, Goal::Joint { .. }) && needed > self.labels.calls_left() {
            return Err(Shortfall::unproven(self.labels, needed));
        }
        for (index, (accepted, evaluated)) in work.into_iter().enumerate() {
            // Rounding may pass a budget by a few calls. Those rows go to the side that has no target.
            Self::evaluate(self.labels, evaluated, Some(index), 0);
            let unpaid = evaluated.iter().filter(|_| matches!(self.request.goal, Goal::Recall(_)));
            let unseen =
                accepted.iter().chain(unpaid).filter(|call| self.labels.get(call.row).is_none());
            answer.accepted.extend(unseen.flat_map(|call| self.population.duplicates.of(call.row)));
        }
        let (confirmed, accepted) = (self.labels.confirmed(), answer.accepted.len() as u64);
        answer.precision =
            share(confirmed, accepted).max(self.request.goal.precision().unwrap_or(0.0));
        answer.recall = share(confirmed, self.labels.unseen() - accepted)
            .max(self.request.goal.recall().unwrap_or(0.0));
        Ok(answer)
    }
}

/// Plans for three imagined groups, whose selectivities are spread around the expected one.
pub fn forecast(request: &Request, prospect: &Prospect) -> Forecast {
    let (size, mean) = (prospect.distinct.min(1e12) / 3.0, prospect.selectivity);
    let spread = if prospect.has_proxy { 0.8 * mean.min(1.0 - mean) } else { 0.0 };
    let budget = request.budget.map_or(f64::INFINITY, |calls| calls as f64);
    let sampled = (3.0 * size.powf(2.0 / 3.0)).min(size).min(budget / 6.0);
    let groups = [mean + spread, mean, mean - spread]
        .map(|rate| Group::sampled(size - sampled, sampled, rate * sampled));
    let problem = problem(request, &groups, Planner::Independent, budget - 3.0 * sampled, 0.0);
    let decisions = plan(&problem, &mut || ()).unwrap_or_default();
    let pairs = || decisions.iter().zip(&groups);
    let returned: f64 = pairs()
        .map(|(d, g)| g.confirmed + g.size * (d.retrieve - d.evaluate * (1.0 - g.selectivity)))
        .sum();
    Forecast {
        calls: 3.0 * sampled + pairs().map(|(d, g)| d.calls(g)).sum::<f64>(),
        rows_returned: returned * prospect.rows / (3.0 * size).max(1e-9),
    }
}
