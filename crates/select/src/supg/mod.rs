//! Method `supg`: Kang et al., "Approximate Selection with Guarantees using Proxies", VLDB 2020.
//!
//! Its bounds are normal approximations of importance-weighted means, so it does not pass through
//! the certifier.

mod strata;

use rand::rngs::StdRng;
use statrs::statistics::Statistics;

use crate::labels::{Labels, Spent};
use crate::ranking::Ranking;
use crate::report::{Answer, Shortfall, share};
use crate::{Forecast, Goal, Prospect, Request};

/// Every so many sampled scores is a candidate threshold for precision.
const CANDIDATE_STEP: usize = 100;
/// More draws in one stage would take memory, and narrow its bounds by next to nothing.
const MAX_DRAWS: usize = 1_000_000;

pub fn run(
    request: &Request,
    scores: &[f64],
    labels: &mut Labels,
    rng: &mut StdRng,
) -> Result<Answer, Shortfall> {
    if matches!(request.goal, Goal::Joint { recall: 1.0, .. }) || request.budget_buys_all(labels) {
        return crate::evaluate_all(labels);
    }
    let ranking = Ranking::new(scores.into(), rng, &mut || labels.poll());
    let mut table = Table::new(&ranking, request.goal.recall().is_some(), labels, rng);
    let budget = table.labels.calls_left() as usize;
    let answer = match request.goal {
        Goal::Precision(target) => {
            table.precise_prefix(target, request.risk(), budget).map(|prefix| {
                let recall = Shortfall::unproven(table.labels, 0).proven_recall;
                Answer::new(table.rows[..prefix].to_vec(), target, recall)
            })
        }
        Goal::Recall(target) => {
            table.complete_prefix(target, request.risk(), budget).map(|prefix| {
                let precision = share(table.labels.confirmed(), table.unseen(prefix));
                Answer::new(table.rows[..prefix].to_vec(), precision, target)
            })
        }
        Goal::Joint { recall, .. } => return table.joint(recall, request.risk()),
    };
    // One target makes no more draws than its budget has calls, so only a limit stops it early.
    answer.map_err(|Spent| Shortfall::unproven(labels, 1))
}

/// The draws of a joint query's first stage, which the SQL interface has no argument for.
fn first_stage(rows: f64, budget: f64) -> f64 {
    (rows / 100.0).max(1000.0).min((rows / 5.0).max(100.0)).min(budget / 2.0)
}

/// A rough forecast: the threshold for recall is taken to keep half of the non-matches.
pub fn forecast(request: &Request, prospect: &Prospect) -> Forecast {
    let matches = prospect.rows * prospect.selectivity;
    let budget = request.budget.map_or(f64::INFINITY, |calls| calls as f64);
    let kept = |target: f64| match prospect.has_proxy {
        true => (matches + prospect.rows) / 2.0,
        false => prospect.rows * (1.0 + target) / 2.0,
    };
    let (calls, rows_returned) = match request.goal {
        Goal::Precision(_) => {
            (budget, (budget * prospect.selectivity).max(matches / 3.0).min(matches))
        }
        Goal::Recall(target) => (budget, kept(target)),
        Goal::Joint { recall, .. } => {
            let calls = first_stage(prospect.rows, budget)
                + kept(recall) * prospect.distinct / prospect.rows.max(1.0);
            (calls, matches * (1.0 + recall) / 2.0)
        }
    };
    Forecast { calls, rows_returned }
}

struct Table<'a, 'o> {
    rows: Vec<u32>,
    /// By rank, in [0, 1].
    scores: Vec<f64>,
    labels: &'a mut Labels<'o>,
    rng: &'a mut StdRng,
}

impl<'a, 'o> Table<'a, 'o> {
    /// Scores that are not all probabilities are replaced by their ranks. Rows with no score go
    /// first when recall is promised, so that no threshold drops them before a scored row.
    fn new(
        ranking: &Ranking,
        unscored_first: bool,
        labels: &'a mut Labels<'o>,
        rng: &'a mut StdRng,
    ) -> Self {
        let (mut rows, scored) = (ranking.rows.clone(), ranking.scored);
        let are_probabilities =
            scored > 0 && ranking.score(0) <= 1.0 && ranking.score(scored - 1) >= 0.0;
        let score = |rank| {
            if are_probabilities { ranking.score(rank) } else { 1.0 - rank as f64 / scored as f64 }
        };
        let mut scores: Vec<f64> = (0..scored).map(score).collect();
        scores.resize(rows.len(), f64::from(unscored_first));
        if unscored_first {
            rows.rotate_left(scored);
            scores.rotate_left(scored);
        }
        Self { rows, scores, labels, rng }
    }

    fn unseen(&self, prefix: usize) -> u64 {
        self.rows[..prefix].iter().filter(|&&row| self.labels.get(row).is_none()).count() as u64
    }

    /// Labelled draws from the first `prefix` ranks: each one's rank, mass, and mass if it matched.
    fn sample(&mut self, prefix: usize, draws: usize) -> Result<Vec<(usize, f64, f64)>, Spent> {
        let draws = strata::draw(&self.scores[..prefix], draws.min(MAX_DRAWS), self.rng);
        self.labels.evaluate(draws.iter().map(|draw| self.rows[draw.rank]), None)?;
        let label = |draw: strata::Draw| {
            let matched = self.labels.is_match(self.rows[draw.rank]);
            (draw.rank, draw.mass, draw.mass * f64::from(matched))
        };
        Ok(draws.into_iter().map(label).collect())
    }

    /// Algorithm 4: how many of the top rows hold the target's share of the matches.
    fn complete_prefix(&mut self, target: f64, risk: f64, draws: usize) -> Result<usize, Spent> {
        let everything = self.rows.len();
        let sample = self.sample(everything, draws)?;
        let total: f64 = sample.iter().map(|draw| draw.2).sum();
        let prefix_with = |recall: f64| {
            let mut found = 0.0;
            let enough = sample.iter().find(|draw| {
                found += draw.2;
                found >= recall * total
            });
            enough.map_or(everything, |draw| draw.0 + 1)
        };
        let cut = prefix_with(target);
        let part = |inside: bool| {
            sample.iter().map(move |draw| if (draw.0 < cut) == inside { draw.2 } else { 0.0 })
        };
        let (above, below) =
            (interval(part(true), risk / 2.0).1, interval(part(false), risk / 2.0).0);
        // With no sampled match, or too few draws, the bounds are 0 or NaN and nothing is dropped.
        Ok(if below > 0.0 { prefix_with(above / (above + below)) } else { everything })
    }

    /// Algorithm 5: how many of the top rows can be returned at the target's precision.
    fn precise_prefix(&mut self, target: f64, risk: f64, draws: usize) -> Result<usize, Spent> {
        let rows = self.rows.len();
        let first = self.sample(rows, draws / 2)?;
        let most_matches = rows as f64 * interval(first.iter().map(|draw| draw.2), risk / 2.0).1;
        let eligible = ((most_matches / target).ceil().min(rows as f64) as usize)
            .max(draws - draws / 2)
            .min(rows);
        let second = self.sample(eligible, draws - draws / 2)?;
        let candidates = second.len() / CANDIDATE_STEP;
        // A sample of matches alone says nothing of a precision of 1, though its variance is 0.
        let passes = |&size: &usize| {
            self.labels.poll();
            let end = second.partition_point(|draw| draw.0 <= second[size - 1].0);
            let mass = second[..end].iter().map(|draw| draw.1).mean();
            let precision = second[..end].iter().map(|draw| draw.2).mean() / mass;
            let terms =
                second[..end].iter().map(|draw| precision + (draw.2 - precision * draw.1) / mass);
            target < 1.0 && interval(terms, risk / (2 * candidates) as f64).0 > target
        };
        let longest = (1..=candidates).rev().map(|i| i * CANDIDATE_STEP).find(passes);
        Ok(longest.map_or(0, |size| second[size - 1].0 + 1))
    }

    /// The recall method, then an evaluation of all that it returns.
    fn joint(&mut self, recall: f64, risk: f64) -> Result<Answer, Shortfall> {
        let draws = first_stage(self.rows.len() as f64, self.labels.calls_left() as f64);
        let prefix = self.complete_prefix(recall, risk, draws as usize).unwrap_or(self.rows.len());
        if self.labels.evaluate(self.rows[..prefix].iter().copied(), None).is_err() {
            let needed = self.unseen(prefix).min(self.labels.calls_to_finish());
            return Err(Shortfall::unproven(self.labels, needed));
        }
        Ok(Answer::new(Vec::new(), 1.0, if self.labels.unseen() == 0 { 1.0 } else { recall }))
    }
}

/// Lower and upper bounds on a mean, each at the given risk, as the authors' code computes them.
fn interval(values: impl Iterator<Item = f64>, risk: f64) -> (f64, f64) {
    let values: Vec<f64> = values.collect();
    let mean = values.iter().mean();
    let margin = values.iter().std_dev() * (2.0 * (0.5 / risk).ln() / values.len() as f64).sqrt();
    (mean - margin, mean + margin)
}
