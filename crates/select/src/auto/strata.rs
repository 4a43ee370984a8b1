//! A ranking cut into strata, with what is known and believed of each. It finds open rows by their
//! place in the order of belief.

use std::collections::VecDeque;
use std::ops::Range;

use approx_learn::sigmoid;
use rand::Rng;
use rand::rngs::StdRng;
use statrs::distribution::{ContinuousCDF, Normal};

use super::model::{Evidence, Model, lone_log_odds};
use super::posterior::Bin;
use super::tail::Tail;
use crate::certify::{Certifier, Side};
use crate::ranking::Ranking;

/// The width of a stratum in the logit of its rank, so that strata are finest at both ends.
const WIDTH: f64 = 0.08;
/// The order of rows matters little within a part of a stratum, so a large table is not sorted further.
pub const BLUR: f64 = WIDTH / 2.0;
/// Under [`Focus::Below`], the draws above a depth grow as this power of it.
const THINNING: f64 = 0.25;

/// Where to draw rows. Depths are in open rows from the top.
pub enum Focus {
    /// Evenly over these depths.
    Window(Range<f64>),
    /// Over all the rows, most thickly where the model is in doubt.
    Doubt,
    /// From this depth down, ever more thinly.
    Below(f64),
}

/// Rows of neighbouring scores.
struct Stratum {
    all_ranks: Range<usize>,
    /// The ranks among which its open rows lie.
    ranks: Range<usize>,
    open: u64,
    log_odds: f64,
}

pub struct Strata {
    /// Rows from the highest score to the lowest, then those with none.
    pub rows: Vec<u32>,
    pub scored: usize,
    /// By falling score. Rows with no score are the last, which no curve speaks for.
    strata: Vec<Stratum>,
    evidence: Vec<Evidence>,
    /// How many of the labels' examples are in the evidence.
    examples: usize,
    of_row: Vec<u16>,
    model: Model,
    /// The strata at the last fit, likeliest first, and those of them that had open rows.
    all_in_order: Vec<usize>,
    order: VecDeque<usize>,
}

impl Strata {
    pub fn new(ranking: Ranking, certifier: &mut Certifier) -> Self {
        let mut ranges = stratify(&ranking);
        let Ranking { rows, scored, .. } = ranking;
        ranges.push(scored..rows.len());
        let mut of_row = vec![0; rows.len()];
        let (mut strata, mut evidence) = (Vec::new(), Vec::new());
        for (index, ranks) in ranges.into_iter().enumerate() {
            let above = (ranks.start + ranks.end) as f64 / 2.0 / scored as f64;
            evidence.push(Evidence {
                position: -Normal::standard().inverse_cdf(above.min(1.0)),
                ..Evidence::default()
            });
            certifier.poll();
            rows[ranks.clone()].iter().for_each(|&row| of_row[row as usize] = index as u16);
            let open = ranks.len() as u64;
            strata.push(Stratum { all_ranks: ranks.clone(), ranks, open, log_odds: 0.0 });
        }
        for (row, &index) in (0..).zip(&of_row) {
            if !certifier.is_open(row) {
                strata[usize::from(index)].open -= 1;
            }
        }
        let model = Model::new(&evidence[..evidence.len() - 1]);
        Self {
            rows,
            scored,
            strata,
            evidence,
            examples: 0,
            of_row,
            model,
            all_in_order: Vec::new(),
            order: VecDeque::new(),
        }
    }

    pub fn close(&mut self, rows: impl Iterator<Item = u32>) {
        // Looked up apart from the counting, the rows' cache misses overlap.
        let strata: Vec<u16> = rows.map(|row| self.of_row[row as usize]).collect();
        strata.into_iter().for_each(|index| self.strata[usize::from(index)].open -= 1);
    }

    pub fn reopen(&mut self, row: u32) {
        let stratum = &mut self.strata[usize::from(self.of_row[row as usize])];
        stratum.open += 1;
        stratum.ranks = stratum.all_ranks.clone();
    }

    /// Fits the model to the labels, and reorders the strata by it.
    pub fn refit(&mut self, certifier: &Certifier) {
        let labels = certifier.labels();
        for (row, matched) in
            labels.examples(std::mem::replace(&mut self.examples, labels.answers()))
        {
            let evidence = &mut self.evidence[usize::from(self.of_row[row as usize])];
            evidence.calls += 1.0;
            evidence.matches += f64::from(matched);
        }
        let (scored, unscored) = self.evidence.split_at(self.evidence.len() - 1);
        let mut fit = self.model.fit(scored);
        fit.push(lone_log_odds(&unscored[0], fit.get(fit.len() / 2).copied().unwrap_or(0.0)));
        self.strata
            .iter_mut()
            .zip(&fit)
            .for_each(|(stratum, &log_odds)| stratum.log_odds = log_odds);
        self.all_in_order = (0..fit.len()).collect();
        self.all_in_order.sort_by(|&a, &b| fit[b].total_cmp(&fit[a]));
        let has_open = |index: &usize| self.strata[*index].open > 0;
        self.order = self.all_in_order.iter().copied().filter(has_open).collect();
    }

    /// The open rows as the last fit sees them, likeliest first, were the rows in `more` open too.
    /// Each of those stands for a number of rows.
    pub fn bins(&self, tail: Tail, more: impl Iterator<Item = (u32, u64)>) -> Vec<Bin> {
        let mut open: Vec<u64> = self.strata.iter().map(|stratum| stratum.open).collect();
        more.for_each(|(row, rows)| open[usize::from(self.of_row[row as usize])] += rows);
        let whole = |&index: &usize| {
            let (stratum, Evidence { calls, matches, .. }) =
                (&self.strata[index], self.evidence[index]);
            Bin {
                rows: stratum.all_ranks.len() as f64,
                rate: sigmoid(stratum.log_odds),
                calls,
                matches,
            }
        };
        let mut bins: Vec<Bin> = self.all_in_order.iter().map(whole).collect();
        tail.apply(&mut bins);
        bins.iter_mut()
            .zip(&self.all_in_order)
            .for_each(|(bin, &index)| bin.rows = open[index] as f64);
        bins.retain(|bin| bin.rows > 0.0);
        bins
    }

    /// The rows from a side's end, the likeliest to match or the least likely. The first is open,
    /// and no open row is left out. None if no row is open.
    pub fn rows_from(
        &mut self,
        side: Side,
        certifier: &Certifier,
    ) -> Option<impl Iterator<Item = u32> + use<'_>> {
        self.skip_closed(side, certifier)?;
        let mut rows = self.ranked();
        Some(std::iter::from_fn(move || match side {
            Side::Accept => rows.next(),
            Side::Reject => rows.next_back(),
        }))
    }

    fn ranked(&self) -> impl DoubleEndedIterator<Item = u32> {
        self.order.iter().flat_map(|&index| &self.rows[self.strata[index].ranks.clone()]).copied()
    }

    fn skip_closed(&mut self, side: Side, certifier: &Certifier) -> Option<()> {
        let is_top = side == Side::Accept;
        loop {
            let stratum =
                &mut self.strata[*if is_top { self.order.front() } else { self.order.back() }?];
            while stratum.open > 0 {
                let row =
                    self.rows[if is_top { stratum.ranks.start } else { stratum.ranks.end - 1 }];
                if certifier.is_open(row) {
                    return Some(());
                }
                if is_top { stratum.ranks.start += 1 } else { stratum.ranks.end -= 1 }
            }
            if is_top {
                self.order.pop_front()
            } else {
                self.order.pop_back()
            };
        }
    }

    /// The strata of `draws` open rows.
    pub fn spread(&self, focus: Focus, draws: f64, rng: &mut StdRng) -> Vec<usize> {
        let mut above = 0.0;
        let likely = self.strata.iter().filter(|stratum| stratum.log_odds > 0.0);
        let closed: f64 =
            likely.map(|stratum| stratum.all_ranks.len() as f64 - stratum.open as f64).sum();
        let weigh = |&index: &usize| {
            let Stratum { open, log_odds, .. } = self.strata[index];
            let start = above;
            above += open as f64;
            match &focus {
                Focus::Window(window) => (above.min(window.end) - start.max(window.start)).max(0.0),
                Focus::Doubt => open as f64 * (sigmoid(log_odds) * sigmoid(-log_odds)).sqrt(),
                Focus::Below(depth) => {
                    let mass = |rows: f64| (rows.max(*depth) + closed + 1.0).powf(THINNING);
                    mass(above) - mass(start)
                }
            }
        };
        let weights: Vec<f64> = self.order.iter().map(weigh).collect();
        let total: f64 = weights.iter().sum();
        let (mut due, mut picks) = (rng.random::<f64>(), Vec::new());
        for (&index, weight) in self.order.iter().zip(weights) {
            due += draws * weight / total;
            picks.resize(picks.len() + due as usize, index);
            due = due.fract();
        }
        picks
    }

    /// A random row of a stratum, among those that are free to be picked.
    pub fn any_row(
        &self,
        stratum: usize,
        mut is_free: impl FnMut(u32) -> bool,
        rng: &mut StdRng,
    ) -> Option<u32> {
        let ranks = self.strata.get(stratum).filter(|stratum| stratum.open > 0)?.ranks.clone();
        let start = rng.random_range(ranks.clone());
        (start..ranks.end)
            .chain(ranks.start..start)
            .map(|rank| self.rows[rank])
            .find(|&row| is_free(row))
    }

    /// The open rows, likeliest first.
    pub fn open_rows(&self, certifier: &Certifier) -> impl Iterator<Item = u32> {
        self.ranked().filter(|&row| certifier.is_open(row))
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
        if ties.len() as f64 > WIDTH * ties.start.min(rows - ties.start) as f64 {
            cuts.push(ties.end);
        }
        position += WIDTH;
    }
    cuts.sort_unstable();
    cuts.dedup();
    cuts.windows(2).map(|pair| pair[0]..pair[1]).collect()
}
