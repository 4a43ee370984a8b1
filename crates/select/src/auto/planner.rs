//! The planner's state and moves: it keeps the ranking up to date, and takes open rows to the certifier.

use std::collections::HashSet;

use rand::rngs::StdRng;

use super::posterior::Posterior;
use super::scorer::Scorer;
use super::strata::{BLUR, Focus, Strata};
use super::tail::Tail;
use super::{batches, droppable, spare};
use crate::certify::{Bounds, Certifier, Rung, Side};
use crate::labels::Spent;
use crate::ranking::Ranking;
use crate::report::Answer;
use crate::{Population, Progress};

/// A sweep may run past its end by this share of the calls so far, so as to pay in larger lots.
const OVERRUN: f64 = 1.0 / 512.0;

/// With a proxy a fit costs the same on any table, so it need not wait for more calls than this.
const MAX_LEAST_BATCH: f64 = 32.0;
/// The rows that a sweep passed are sampled at steps of this share of their distance from its end.
const PASSED_STEP: usize = 256;
/// From this many calls on, the model of a proxy hardly moves.
const SETTLED_CALLS: f64 = 2000.0;
/// The probe of the low end stops at this many non-matches.
const PROBED_NON_MATCHES: usize = 2;

/// Gives what is proven and what is still to pay.
pub type ProgressFn<'a> = &'a dyn Fn(&Planner, &Posterior) -> Progress;

pub struct Planner<'a, 'l, 'o> {
    pub certifier: Certifier<'l, 'o>,
    rng: &'a mut StdRng,
    scorer: Scorer<'a>,
    strata: Strata,
    /// The rows that each side's sweep passed, in that order.
    passed: [Vec<u32>; 2],
    retracted: u64,
    /// The prior on the lowest scores.
    pub tail: Tail,
    pub progress: Option<ProgressFn<'a>>,
}

impl<'a, 'l, 'o> Planner<'a, 'l, 'o> {
    pub fn new(
        mut certifier: Certifier<'l, 'o>,
        population: &'a Population,
        rng: &'a mut StdRng,
    ) -> Self {
        let proxy = &population.scores;
        let ranking = Ranking::rough(proxy.into(), BLUR, rng, &mut || certifier.poll());
        let strata = Strata::new(ranking, &mut certifier);
        Self {
            certifier,
            rng,
            scorer: Scorer::new(population),
            strata,
            passed: Default::default(),
            retracted: 0,
            tail: Tail::Fitted,
            progress: None,
        }
    }

    /// Whether more labels would improve the ranking itself.
    pub fn is_learning(&self) -> bool {
        self.scorer.has_features() && (!self.scorer.uses_proxy() || self.strata.scored == 0)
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
        let together = batches::size(self.certifier.labels()) as f64;
        // Once a proxy's worth is well known, the next fit can wait.
        let settled =
            if self.is_learning() { 0.0 } else { (self.calls() - SETTLED_CALLS).max(0.0) };
        let least = (f64::from(self.certifier.labels().rows()).sqrt() / 16.0).max(8.0);
        let least = if self.is_learning() { least } else { least.min(MAX_LEAST_BATCH) };
        ((0.15 * self.calls() + 0.35 * settled).max(least) / together).floor().max(1.0) * together
    }

    /// Fits the models to the labels so far, and reorders the open rows by them.
    pub fn refit(&mut self) -> Posterior {
        self.retrain();
        self.strata.refit(&self.certifier);
        let (posterior, labels) = (self.posterior(self.tail), self.certifier.labels());
        if let Some(progress) = self.progress.filter(|_| labels.is_watched()) {
            self.certifier.announce(progress(self, &posterior));
        }
        posterior
    }

    fn rows_per_call(&self) -> f64 {
        let labels = self.certifier.labels();
        (labels.unseen() as f64 / labels.calls_to_finish().max(1) as f64).max(1.0)
    }

    /// A learned score lifts stray matches as it is trained, so it is not charged with a heavy tail.
    fn in_effect(&self, tail: Tail) -> Tail {
        if tail == Tail::Heavy && self.is_learning() { Tail::Fitted } else { tail }
    }

    /// What the last fit gives under a prior on the lowest scores.
    pub fn posterior(&self, tail: Tail) -> Posterior {
        let bins = self.strata.bins(self.in_effect(tail), std::iter::empty());
        Posterior::new(&bins, self.rows_per_call(), self.bounds())
    }

    /// What the last fit would have given, were a side's sweep abandoned.
    pub fn posterior_without(&self, side: Side) -> Posterior {
        let passed = &self.passed[side as usize];
        let step = |back: usize| (1 + back / PASSED_STEP).min(passed.len() - back);
        let sample = std::iter::successors(Some(0), |&back| Some(back + step(back)))
            .take_while(|&back| back < passed.len())
            .map(|back| (passed[passed.len() - 1 - back], step(back) as u64))
            .filter(|&(row, _)| self.certifier.labels().get(row).is_none());
        let bins = self.strata.bins(self.in_effect(self.tail), sample);
        Posterior::new(&bins, self.rows_per_call(), self.certifier.bounds_without(side))
    }

    fn retrain(&mut self) {
        if let Some(scores) = self.scorer.retrain(&mut self.certifier, self.rng) {
            let ranking = Ranking::rough(scores, BLUR, self.rng, &mut || self.certifier.poll());
            self.strata = Strata::new(ranking, &mut self.certifier);
        }
    }

    /// Gives up the last rung of a side's sweep. The open rows then need a new fit.
    pub fn retreat(&mut self, side: Side) {
        self.certifier.retreat(side);
        self.reopen(side);
    }

    /// Gives up the whole of a side's sweep. The open rows then need a new fit.
    pub fn abandon(&mut self, side: Side) {
        self.certifier.abandon(side);
        self.reopen(side);
    }

    fn reopen(&mut self, side: Side) {
        while let Some(row) =
            self.passed[side as usize].pop_if(|&mut row| !self.certifier.is_passed(row))
        {
            if self.certifier.is_open(row) {
                self.strata.reopen(row);
            }
        }
    }

    /// Runs one step of the certifier, and notes the rows that it closed.
    fn track<T>(&mut self, step: impl FnOnce(&mut Certifier<'l, 'o>) -> T) -> T {
        let result = step(&mut self.certifier);
        self.strata.close(self.certifier.take_closed());
        result
    }

    fn evaluate(&mut self, rows: impl IntoIterator<Item = u32>) -> Result<(), Spent> {
        self.track(|certifier| certifier.evaluate(rows))
    }

    /// The open rows from a side's end, as [`batches::take`] cuts them.
    fn outermost(&mut self, side: Side, calls: usize, rows: u64) -> Vec<u32> {
        let ranked = self.strata.rows_from(side, &self.certifier).into_iter().flatten();
        let open = ranked.filter(|&row| self.certifier.is_open(row));
        batches::take(self.certifier.labels(), open, calls, rows)
    }

    /// Evaluates up to this many of the likeliest open rows, even if that leaves a batch part empty.
    pub fn evaluate_likeliest(&mut self, calls: usize) -> Result<(), Spent> {
        let rows = self.outermost(Side::Accept, calls, self.bounds().open);
        self.evaluate(rows.into_iter().take(calls))
    }

    /// Evaluates open rows from a side's end, until it has made `calls` calls or the bounds are good
    /// enough. False if no row was open.
    pub fn trim(
        &mut self,
        side: Side,
        calls: f64,
        is_enough: impl Fn(Bounds) -> bool,
    ) -> Result<bool, Spent> {
        let (stop, was_open) = (self.calls() + calls, self.bounds().open > 0);
        while self.calls() < stop
            && let bounds @ Bounds { open: 1.., .. } = self.bounds()
            && let Some(too_few) = spare(bounds.open, |rows| !is_enough(bounds.confirming(rows)))
        {
            // Even if all these rows match, only the calls that fill the last batch are needless.
            let most =
                ((stop - self.calls()).ceil() as usize).min(self.certifier.labels().max_lot());
            let mut rows = self.outermost(side, most, too_few + 1);
            // The last batch need hold no more rows than are enough if none matches.
            let is_short = |rows| !is_enough(Bounds { open: bounds.open - rows, ..bounds });
            rows.truncate(spare(bounds.open, is_short).unwrap_or(0).max(too_few) as usize + 1);
            // If all will be paid for, their own order is kinder to the cache.
            let labels = self.certifier.labels();
            if labels.wanted.is_none() && rows.len() as u64 <= labels.calls_left() {
                rows.sort_unstable();
            }
            self.evaluate(rows)?;
        }
        Ok(was_open)
    }

    /// Evaluates the last rows that a side's sweep passed: as many as it must take to make the bounds
    /// good enough, which are at least one. False if none is unseen.
    pub fn retract(
        &mut self,
        side: Side,
        is_enough: impl Fn(Bounds) -> bool,
    ) -> Result<bool, Spent> {
        let (bounds, labels) = (self.bounds(), self.certifier.labels());
        let too_few = spare(labels.max_lot() as u64, |rows| !is_enough(bounds.mending(side, rows)));
        let last = std::iter::from_fn(|| self.passed[side as usize].pop());
        let unseen = last.filter(|&row| labels.get(row).is_none());
        let calls = labels.calls_left().max(1) as usize;
        // Rows that mend nothing would each take a batch of their own.
        let wanted = too_few.unwrap_or(0) + 1;
        let wanted = wanted.max((2 * wanted + self.retracted).min(labels.batch_size() as u64));
        let mut rows = batches::take(labels, unseen, calls, wanted);
        // The rows that would only fill the last batch stay passed.
        let needed = rows.len().min(wanted as usize);
        self.passed[side as usize].extend(rows.drain(needed..).rev());
        self.retracted += rows.len() as u64;
        self.evaluate(rows.iter().copied()).map(|()| !rows.is_empty())
    }

    /// Evaluates a few rows at the extreme scores and some between, to see what the proxy is worth.
    pub fn probe(&mut self, most: f64) -> Result<(), Spent> {
        let (scored, stop) = (self.strata.scored, self.calls() + most);
        let depths = std::iter::successors(Some(1), |depth| Some(depth * 3));
        let pairs = depths.take_while(|depth| depth * 2 <= scored);
        let pairs: Vec<[u32; 2]> = pairs
            .map(|depth| [depth - 1, scored - depth].map(|rank| self.strata.rows[rank]))
            .collect();
        // The low end is probed for only as long as it holds matches.
        let (shallow, deep) = pairs.split_at(pairs.len().min(PROBED_NON_MATCHES));
        let sure = shallow.iter().flatten().chain(deep.iter().map(|pair| &pair[0]));
        let sure: Vec<u32> = sure.copied().take(most.ceil() as usize).collect();
        let labels = self.certifier.labels();
        if let size @ 2.. = batches::size(labels)
            && most >= size as f64
        {
            // Rows at even steps fill the batch, and stand in for the rest of the probe.
            let (calls, ranked) = (sure.len().max(1), &self.strata.rows);
            let step = ranked.len() / (calls.next_multiple_of(size) - sure.len() + 1);
            let others = ranked.iter().step_by(step.max(1)).skip(1).copied();
            return self.evaluate(batches::take(
                labels,
                sure.into_iter().chain(others),
                calls,
                u64::MAX,
            ));
        }
        self.evaluate(sure)?;
        let mut non_matches = 0;
        for &[_, low] in &pairs {
            if self.calls() < stop && non_matches < PROBED_NON_MATCHES {
                self.evaluate([low])?;
                non_matches += usize::from(!self.certifier.labels().is_match(low));
            }
        }
        Ok(())
    }

    /// Evaluates a batch of the rows that [`Strata::spread`] picks, and at least one if any is open.
    pub fn explore(&mut self, focus: Focus) -> Result<(), Spent> {
        let labels = self.certifier.labels();
        let draws = self.batch().min(labels.max_lot() as f64 / 2.0);
        let mut picked = HashSet::new();
        let mut is_free = |row| self.certifier.is_open(row) && picked.insert(row);
        let strata = self.strata.spread(focus, draws, self.rng).into_iter();
        let rows: Vec<u32> =
            strata.filter_map(|index| self.strata.any_row(index, &mut is_free, self.rng)).collect();
        // The likeliest rows make up for any that the window lacked.
        let calls = rows.len().max(1);
        let others = self.strata.open_rows(&self.certifier).filter(|row| !picked.contains(row));
        let rows = batches::take(labels, rows.into_iter().chain(others), calls, u64::MAX);
        self.evaluate(rows)
    }

    /// Starts a sweep, and runs it until the ladder or the rows run out, or the bounds are good enough.
    pub fn sweep(
        &mut self,
        side: Side,
        ladder: Vec<Rung>,
        is_enough: impl Fn(Bounds) -> bool,
    ) -> Result<(), Spent> {
        self.certifier.start(side, ladder);
        while self.advance(side, &is_enough)? {
            self.refit();
        }
        Ok(())
    }

    /// Offers open rows to a sweep from its side's end, until the next fit is due. False if the
    /// sweep is over before that.
    pub fn advance(
        &mut self,
        side: Side,
        is_enough: impl Fn(Bounds) -> bool,
    ) -> Result<bool, Spent> {
        let next_fit = self.calls() + self.batch();
        while self.certifier.is_sweeping(side) {
            let together = batches::size(self.certifier.labels());
            let audits = ((self.calls() * OVERRUN) as usize / together).max(1) * together;
            let Some(rows) = self.strata.rows_from(side, &self.certifier) else { break };
            let result = self.certifier.offer(side, rows, audits, &mut self.passed[side as usize]);
            self.strata.close(self.certifier.take_closed());
            result?;
            if is_enough(self.bounds()) {
                break;
            } else if self.calls() >= next_fit {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// Has the certifier bound the matches among the likeliest open rows.
    pub fn count(&mut self, rows: usize, draws: usize, risk: f64) -> Result<(), Spent> {
        let pool = self.strata.open_rows(&self.certifier).take(rows).collect();
        self.track(|certifier| certifier.count(pool, draws, risk))
    }

    /// Has the certifier drop as many of the least likely open rows as one uniform sample allows.
    pub fn cut(&mut self, draws: usize, recall: f64) -> Result<(), Spent> {
        let mut order: Vec<u32> = self.strata.open_rows(&self.certifier).collect();
        order.reverse();
        self.track(|certifier| certifier.cut(&order, draws, recall))
    }

    /// Returns this many of the open rows, the likeliest, and drops the rest.
    pub fn answer(&self, accepted: u64) -> Answer {
        let answer = self.certifier.answer(
            &self.strata.open_rows(&self.certifier).take(accepted as usize).collect::<Vec<_>>(),
        );
        // With no proxy and no match to learn from, nothing ranked the rows.
        let model = self.scorer.model_name().filter(|_| self.strata.scored > 0);
        Answer { model, ..answer }
    }

    /// Drops as many open rows as a recall target allows, and returns only the rest.
    pub fn answer_at_recall(&self, target: f64) -> Answer {
        let bounds = self.bounds();
        self.answer(bounds.open - droppable(bounds, target).unwrap_or(0))
    }
}
