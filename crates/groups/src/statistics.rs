//! What a user can say of a group, and the planner that it calls for.

use serde::Deserialize;

use crate::{Conjunct, Group, Planner};

/// The most that a size, a weight or a cost may be.
const LARGEST: f64 = 1e15;

#[derive(Clone, Debug, Default, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Statistics {
    pub size: f64,
    /// Of the whole group, or of the sample if there is one.
    pub matches: Option<f64>,
    pub sampled: Option<f64>,
    pub selectivity: Option<f64>,
    pub variance: Option<f64>,
    pub predicates: Option<Vec<Conjunct>>,
    pub weight: Option<f64>,
}

/// What is wrong with a group's statistics.
#[derive(Clone, Debug, PartialEq)]
pub struct Invalid(pub String);

impl Statistics {
    /// `evaluate_cost` is that of a group with no `predicates`.
    pub fn group(&self, evaluate_cost: f64) -> Result<Group, Invalid> {
        let within = |name: &str, value: f64, most: f64| match (0.0..=most).contains(&value) {
            true => Ok(value),
            false => Err(Invalid(format!("{name} must be from 0 to {most}"))),
        };
        let size = within("size", self.size, LARGEST)?;
        let mut evaluate_cost = evaluate_cost;
        let mut group = match (self.matches, self.sampled, self.selectivity, &self.predicates) {
            (Some(matches), None, None, None) => Group::known(size, (within("matches", matches, size)? / size).max(0.0)),
            (Some(matches), Some(sampled), None, None) => {
                Group::sampled(size - within("sampled", sampled, size)?, sampled, within("matches", matches, sampled)?)
            }
            (None, None, Some(selectivity), None) => Group::known(size, within("selectivity", selectivity, 1.0)?),
            (None, None, None, Some(predicates)) if !predicates.is_empty() => {
                for predicate in predicates {
                    within("a predicate's cost", predicate.cost, LARGEST)?;
                    within("a predicate's selectivity", predicate.selectivity, 1.0)?;
                }
                let all = Conjunct::combined(predicates);
                evaluate_cost = all.cost;
                Group::known(size, all.selectivity)
            }
            _ => return Err(Invalid("it needs exactly one of matches, selectivity and predicates, and sampled needs matches".to_owned())),
        };
        if let Some(variance) = self.variance {
            group.variance = within("variance", variance, 0.25)?;
        }
        let weight = within("weight", self.weight.unwrap_or(1.0), LARGEST)?;
        Ok(Group {
            weight,
            square_weight: weight * weight,
            confirmed: group.confirmed * weight,
            evaluate_cost,
            ..group
        })
    }

    /// The boldest planner that is sound for all the groups.
    pub fn planner(all: &[Self]) -> Planner {
        if all.iter().any(|group| group.sampled.is_some() || group.variance.is_some()) {
            Planner::Independent
        } else if all.iter().all(|group| group.matches.is_some()) {
            Planner::Integer
        } else {
            Planner::Linear
        }
    }
}
