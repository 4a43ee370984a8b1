//! The planner's hands: finds open rows by their rank, and takes them to the certifier.

use std::collections::VecDeque;
use std::ops::Range;

use rand::Rng;
use rand::rngs::StdRng;
use statrs::distribution::{ContinuousCDF, Normal};

use super::droppable;
use super::model::{Evidence, Model, lone_log_odds, sigmoid};
use super::outlook::Outlook;
use crate::certify::{Bounds, Certifier, Rung, Side};
use crate::labels::Spent;
use crate::ranking::Ranking;
use crate::report::Answer;

/// The width of a stratum in the logit of its rank, so that strata are finest at both ends.
const STRATUM_WIDTH: f64 = 0.08;

/// Rows of neighbouring scores.
struct Stratum {
    all_ranks: Range<usize>,
    /// The ranks among which its open rows lie.
    ranks: Range<usize>,
    open: u64,
    log_odds: f64,
}

pub struct Board<'a, 'l, 'o> {
    pub certifier: Certifier<'l, 'o>,
    ranking: &'a Ranking<'a>,
    rng: &'a mut StdRng,
    /// By falling score. Rows with no score are one more stratum, which no curve speaks for.
    strata: Vec<Stratum>,
    evidence: Vec<Evidence>,
    scored_strata: usize,
    stratum_of: Vec<u16>,
    model: Model,
    /// The strata that had open rows at the last fit, likeliest first.
    order: VecDeque<usize>,
    /// The rows that each side's sweep passed, in that order.
    passed: [Vec<u32>; 2],
}

impl<'a, 'l, 'o> Board<'a, 'l, 'o> {
    pub fn new(
        certifier: Certifier<'l, 'o>,
        ranking: &'a Ranking<'a>,
        rng: &'a mut StdRng,
    ) -> Self {
        let mut ranges = stratify(ranking);
        let scored_strata = ranges.len();
        ranges.push(ranking.scored..ranking.rows.len());
        let mut stratum_of = vec![0; ranking.rows.len()];
        let (mut strata, mut evidence) = (Vec::new(), Vec::new());
        for (index, ranks) in ranges.into_iter().enumerate() {
            let above = (ranks.start + ranks.end) as f64 / 2.0;
            let mut seen = Evidence {
                position: -Normal::standard().inverse_cdf((above / ranking.scored as f64).min(1.0)),
                ..Evidence::default()
            };
            for &row in &ranking.rows[ranks.clone()] {
                stratum_of[row as usize] = index as u16;
                if let Some(matched) = certifier.labels().get(row) {
                    seen.calls += 1.0;
                    seen.matches += f64::from(matched);
                }
            }
            strata.push(Stratum {
                open: ranks.len() as u64 - seen.calls as u64,
                all_ranks: ranks.clone(),
                ranks,
                log_odds: 0.0,
            });
            evidence.push(seen);
        }
        let model = Model::new(&evidence[..scored_strata]);
        let (order, passed) = Default::default();
        Self {
            certifier,
            ranking,
            rng,
            strata,
            evidence,
            scored_strata,
            stratum_of,
            model,
            order,
            passed,
        }
    }

    pub fn bounds(&self) -> Bounds {
        self.certifier.bounds()
    }

    pub fn calls(&self) -> f64 {
        self.certifier.labels().calls() as f64
    }

    pub fn calls_left(&self) -> f64 {
        self.certifier.labels().calls_left() as f64
    }

    /// How many calls to make before the next fit.
    pub fn batch(&self) -> f64 {
        (self.calls() * 0.15).max(8.0).floor()
    }

    /// Fits the model to the labels so far, and reorders the open rows by it.
    pub fn refit(&mut self) -> Outlook {
        let (scored, unscored) = self.evidence.split_at(self.scored_strata);
        let mut fit = self.model.fit(scored);
        fit.push(lone_log_odds(&unscored[0], fit.get(fit.len() / 2).copied().unwrap_or(0.0)));
        self.strata.iter_mut().zip(fit).for_each(|(stratum, log_odds)| stratum.log_odds = log_odds);
        let mut order: Vec<usize> =
            (0..self.strata.len()).filter(|&index| self.strata[index].open > 0).collect();
        order.sort_by(|&a, &b| self.strata[b].log_odds.total_cmp(&self.strata[a].log_odds));
        let runs: Vec<(f64, f64)> = order
            .iter()
            .map(|&index| (self.strata[index].open as f64, sigmoid(self.strata[index].log_odds)))
            .collect();
        self.order = order.into();
        let labels = self.certifier.labels();
        let rows_per_call =
            (labels.unseen() as f64 / labels.calls_to_finish().max(1) as f64).max(1.0);
        Outlook::new(&runs, rows_per_call, self.bounds())
    }

    /// Gives up the last rung of a side's sweep.
    pub fn retreat(&mut self, side: Side) {
        self.certifier.retreat(side);
        while let Some(row) =
            self.passed[side as usize].pop_if(|&mut row| !self.certifier.is_passed(row))
        {
            let stratum = &mut self.strata[usize::from(self.stratum_of[row as usize])];
            stratum.open += u64::from(self.certifier.is_open(row));
            stratum.ranks = stratum.all_ranks.clone();
        }
    }

    /// Runs one step of the certifier, and takes in the labels that it bought.
    fn track<T>(&mut self, step: impl FnOnce(&mut Certifier<'l, 'o>) -> T) -> T {
        let (before, calls) = (self.certifier.labels().history().len(), self.calls());
        let result = step(&mut self.certifier);
        let (labels, calls) = (self.certifier.labels(), self.calls() - calls);
        let fresh = &labels.history()[before..];
        for &row in fresh {
            let index = usize::from(self.stratum_of[row as usize]);
            // Rows that share a call are one piece of evidence between them.
            let weight = calls / fresh.len() as f64;
            self.evidence[index].calls += weight;
            self.evidence[index].matches += weight * f64::from(labels.get(row) == Some(true));
            self.strata[index].open -= u64::from(!self.certifier.is_passed(row));
        }
        result
    }

    fn evaluate(&mut self, row: u32) -> Result<bool, Spent> {
        self.track(|certifier| certifier.evaluate(row))
    }

    /// The open row at a side's end: the likeliest to match, or the least likely.
    fn outermost(&mut self, side: Side) -> Option<u32> {
        loop {
            let index = *if side == Side::Accept { self.order.front() } else { self.order.back() }?;
            let stratum = &mut self.strata[index];
            while stratum.open > 0 {
                let rank =
                    if side == Side::Accept { stratum.ranks.start } else { stratum.ranks.end - 1 };
                let row = self.ranking.rows[rank];
                if self.certifier.is_open(row) {
                    return Some(row);
                }
                if side == Side::Accept { stratum.ranks.start += 1 } else { stratum.ranks.end -= 1 }
            }
            if side == Side::Accept {
                self.order.pop_front()
            } else {
                self.order.pop_back()
            };
        }
    }

    /// Evaluates the open row at a side's end. False if no row is open.
    pub fn trim(&mut self, side: Side) -> Result<bool, Spent> {
        self.outermost(side).map_or(Ok(false), |row| self.evaluate(row).map(|_| true))
    }

    /// Evaluates the last row that a side's sweep passed. False if none is unseen.
    pub fn retract(&mut self, side: Side) -> Result<bool, Spent> {
        while let Some(row) = self.passed[side as usize].pop() {
            if self.certifier.labels().get(row).is_none() {
                return self.evaluate(row).map(|_| true);
            }
        }
        Ok(false)
    }

    /// Evaluates a few rows at the extreme scores and some between, to see what the proxy is worth.
    pub fn probe(&mut self, most: f64) -> Result<(), Spent> {
        let (rows, scored) = (&self.ranking.rows, self.ranking.scored);
        let depths = || {
            std::iter::successors(Some(1), |depth| Some(depth * 3))
                .take_while(move |depth| depth * 2 <= scored)
        };
        let stop = self.calls() + most;
        // The low end is probed for only as long as it holds matches.
        let mut blanks = 0;
        for depth in depths() {
            if self.calls() < stop {
                self.evaluate(rows[depth - 1])?;
            }
            if self.calls() < stop && blanks < 2 {
                blanks += u32::from(!self.evaluate(rows[scored - depth])?);
            }
        }
        Ok(())
    }

    /// Evaluates `calls` open rows spread over a window, given in open rows from the top.
    /// With no window they are spread over all open rows, most thickly where the model is in doubt.
    pub fn explore(&mut self, window: Option<Range<f64>>, calls: f64) -> Result<(), Spent> {
        let mut above = 0.0;
        let weigh = |&index: &usize| {
            let Stratum { open, log_odds, .. } = self.strata[index];
            let start = above;
            above += open as f64;
            let weight = match &window {
                Some(window) => (above.min(window.end) - start.max(window.start)).max(0.0),
                None => open as f64 * (sigmoid(log_odds) * sigmoid(-log_odds)).sqrt(),
            };
            (index, weight)
        };
        let weights: Vec<(usize, f64)> = self.order.iter().map(weigh).collect();
        let total: f64 = weights.iter().map(|weight| weight.1).sum();
        let mut due: f64 = self.rng.random();
        for (index, weight) in weights {
            due += calls * weight / total;
            while due >= 1.0 && self.strata[index].open > 0 {
                due -= 1.0;
                let ranks = self.strata[index].ranks.clone();
                let start = self.rng.random_range(ranks.clone());
                let mut rows = (start..ranks.end)
                    .chain(ranks.start..start)
                    .map(|rank| self.ranking.rows[rank]);
                if let Some(row) = rows.find(|&row| self.certifier.is_open(row)) {
                    self.evaluate(row)?;
                }
            }
        }
        Ok(())
    }

    /// Offers open rows to a sweep, from its side's end, until the ladder or the rows run out.
    pub fn sweep(&mut self, side: Side, ladder: Vec<Rung>) -> Result<(), Spent> {
        self.certifier.start(side, ladder);
        let mut next_fit = self.calls() + self.batch();
        while self.certifier.is_sweeping(side) {
            let Some(row) = self.outermost(side) else { break };
            self.track(|certifier| certifier.offer(side, row))?;
            if self.certifier.is_passed(row) {
                self.strata[usize::from(self.stratum_of[row as usize])].open -= 1;
                self.passed[side as usize].push(row);
            } else if self.calls() >= next_fit {
                self.refit();
                next_fit = self.calls() + self.batch();
            }
        }
        Ok(())
    }

    /// Has the certifier bound the matches among the likeliest open rows.
    pub fn count(&mut self, rows: usize, draws: usize, risk: f64) -> Result<(), Spent> {
        let pool = self.open_rows().take(rows).collect();
        self.track(|certifier| certifier.count(pool, draws, risk))
    }

    /// Drops as many open rows as a recall target allows, and returns only the rest.
    pub fn answer_at_recall(&self, target: f64) -> Answer {
        let bounds = self.bounds();
        self.certifier.answer(
            self.open_rows().take((bounds.open - droppable(bounds, target).unwrap_or(0)) as usize),
        )
    }

    /// The open rows, likeliest first.
    pub fn open_rows(&self) -> impl Iterator<Item = u32> {
        let ranked = self
            .order
            .iter()
            .flat_map(|&index| &self.ranking.rows[self.strata[index].ranks.clone()]);
        ranked.copied().filter(|&row| self.certifier.is_open(row))
    }
}

/// Cuts the scored ranks into strata, and never between equal scores.
fn stratify(ranking: &Ranking) -> Vec<Range<usize>> {
    let rows = ranking.scored;
    let mut cuts = vec![0, rows];
    let mut position = -(rows as f64).ln();
    while rows > 1 && position < (rows as f64).ln() {
        let ties = ranking.ties(((sigmoid(position) * rows as f64) as usize).min(rows - 1));
        cuts.push(ties.start);
        // A long tie is a stratum by itself.
        if ties.len() as f64 > STRATUM_WIDTH * ties.start.min(rows - ties.start) as f64 {
            cuts.push(ties.end);
        }
        position += STRATUM_WIDTH;
    }
    cuts.sort_unstable();
    cuts.dedup();
    cuts.windows(2).map(|pair| pair[0]..pair[1]).collect()
}
