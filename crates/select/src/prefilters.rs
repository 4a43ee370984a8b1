//! Method `prefilters`: drops the rows that failed the plan, on the word of the catalog's rates.
//!
//! The plan was made for the rows that were expected. If those that came are too few to prove a
//! target at these rates, the method evaluates what the plan meant to spare.

use approx_prefilters::{most_errors, most_lost};

use crate::labels::{Labels, Spent};
use crate::report::{Answer, Shortfall, share};
use crate::{Goal, Population, Request};

/// The rates of a plan of prefilters.
#[derive(Clone, Copy, Debug, Default)]
pub struct Screening {
    /// The share of the matches that fail the plan.
    pub misses: f64,
    /// The same for the part of the plan that ran before the rows were read.
    pub early_misses: f64,
    /// The share of the rows that pass the plan and do not match.
    pub impurity: f64,
    /// The plan leaves the whole predicate out.
    pub accepts_unseen: bool,
    /// If it leaves out a part, the share of the rows evaluated as true that fail that part.
    pub doubt: Option<f64>,
}

impl Screening {
    /// Whether the plan returns rows that are not known to match.
    pub(crate) fn omits(&self) -> bool {
        self.accepts_unseen || self.doubt.is_some()
    }
}

pub fn run(
    request: &Request,
    population: &Population,
    labels: &mut Labels,
) -> Result<Answer, Shortfall> {
    let Population { screening, scores, duplicates, .. } = population;
    let is_joint = matches!(request.goal, Goal::Joint { .. });
    let is_split = !is_joint || screening.omits();
    let risk = if is_split { request.risk() / 2.0 } else { request.risk() };
    let all = || 0..scores.len() as u32;
    let passed: Vec<u32> = all().filter(|&row| scores[row as usize] > 0.0).collect();
    // Rows with the same arguments err together, so each set of them is one trial.
    let count = |rows: &[u32], labels: &Labels, label| {
        rows.iter().filter(|&&row| duplicates.is_first(row) && labels.get(row) == label).count()
            as u64
    };
    let prove = |rows: Vec<u32>, labels: &Labels, misses: f64, impurity: f64| {
        let (confirmed, unseen) = (count(&rows, labels, Some(true)), count(&rows, labels, None));
        let wrong = most_errors(impurity, unseen, risk)
            + most_errors(screening.doubt.unwrap_or(0.0), confirmed, risk);
        let right = confirmed + unseen - wrong;
        Answer::new(rows, share(right, wrong), share(right, most_lost(misses, right, risk)))
    };
    let is_enough = |answer: &Answer| {
        request.goal.precision() <= Some(answer.precision)
            && request.goal.recall() <= Some(answer.recall)
    };
    let evaluate = |rows: &[u32], labels: &mut Labels| {
        let calls = count(rows, labels, None);
        if is_joint && calls > labels.calls_left() {
            return Err(Shortfall::unproven(labels, calls));
        }
        match labels.evaluate(rows.iter().copied(), None) {
            Err(Spent) if is_joint => Err(Shortfall::unproven(labels, count(rows, labels, None))),
            _ => Ok(()),
        }
    };

    if screening.accepts_unseen {
        let answer = prove(passed.clone(), labels, screening.misses, screening.impurity);
        if is_enough(&answer) {
            return Ok(answer);
        }
    }
    evaluate(&passed, labels)?;
    let answer = prove(passed, labels, screening.misses, screening.impurity);
    if request.goal.recall() <= Some(answer.recall) {
        return Ok(answer);
    }
    let all: Vec<u32> = all().collect();
    evaluate(&all, labels)?;
    Ok(prove(all, labels, screening.early_misses, 1.0))
}
