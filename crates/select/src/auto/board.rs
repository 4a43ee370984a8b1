//! The planner's hands: keeps the ranking up to date, and takes open rows to the certifier.

use std::borrow::Cow;
use std::ops::Range;

use approx_learn::{Learner, Model};
use rand::rngs::StdRng;

use super::droppable;
use super::outlook::Outlook;
use super::strata::Strata;
use crate::Population;
use crate::certify::{Bounds, Certifier, Rung, Side};
use crate::labels::Spent;
use crate::ranking::Ranking;
use crate::report::Answer;

/// A score is learned again when the labels have grown by this factor, so that all the fits
/// together cost a few times the last.
const RETRAINING: f64 = 1.3;

pub struct Board<'a, 'l, 'o> {
    pub certifier: Certifier<'l, 'o>,
    rng: &'a mut StdRng,
    proxy: &'a [f64],
    learner: Option<Learner<'a>>,
    /// The labels and the matches that the learner last saw.
    trained_on: (f64, f64),
    strata: Strata,
    /// The rows that each side's sweep passed, in that order.
    passed: [Vec<u32>; 2],
}

impl<'a, 'l, 'o> Board<'a, 'l, 'o> {
    pub fn new(
        mut certifier: Certifier<'l, 'o>,
        population: &'a Population,
        rng: &'a mut StdRng,
    ) -> Self {
        let proxy = &population.scores;
        let ranking = Ranking::new(proxy.into(), rng, &mut || certifier.poll());
        let strata = Strata::new(ranking, &mut certifier);
        let learner =
            population.features.as_ref().filter(|table| table.has_features()).map(Learner::new);
        Self {
            certifier,
            rng,
            proxy,
            learner,
            trained_on: (0.0, 0.0),
            strata,
            passed: Default::default(),
        }
    }

    /// The model that ranks the rows, if there are features to learn from.
    pub fn model(&self) -> Option<&Model> {
        self.learner.as_ref().map(|learner| &learner.model)
    }

    /// Whether more labels would improve the ranking itself.
    pub fn is_learning(&self) -> bool {
        self.model().is_some_and(|model| *model != Model::Proxy || self.strata.scored == 0)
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

    /// Fits the models to the labels so far, and reorders the open rows by them.
    pub fn refit(&mut self) -> Outlook {
        self.retrain();
        let runs = self.strata.refit(&self.certifier);
        let labels = self.certifier.labels();
        let rows_per_call =
            (labels.unseen() as f64 / labels.calls_to_finish().max(1) as f64).max(1.0);
        Outlook::new(&runs, rows_per_call, self.bounds())
    }

    fn retrain(&mut self) {
        let Some(learner) = &mut self.learner else { return };
        let examples = self.certifier.labels().examples().to_vec();
        let now =
            (examples.len() as f64, examples.iter().filter(|example| example.1).count() as f64);
        if now.0 <= RETRAINING * self.trained_on.0 && now.1 <= 2.0 * self.trained_on.1 {
            return;
        }
        self.trained_on = now;
        let (was_proxy, poll) = (learner.model == Model::Proxy, &mut || self.certifier.poll());
        let scores = match learner.fit(&examples, self.rng, poll) {
            Some(scores) => Cow::Owned(scores),
            None if was_proxy => return,
            None => Cow::Borrowed(self.proxy),
        };
        let ranking = Ranking::new(scores, self.rng, poll);
        self.strata = Strata::new(ranking, &mut self.certifier);
    }

    /// Gives up the last rung of a side's sweep. The open rows then need a new fit.
    pub fn retreat(&mut self, side: Side) {
        self.certifier.retreat(side);
        while let Some(row) =
            self.passed[side as usize].pop_if(|&mut row| !self.certifier.is_passed(row))
        {
            if self.certifier.is_open(row) {
                self.strata.reopen(row);
            }
        }
    }

    /// Runs one step of the certifier, and closes the rows that it labelled.
    fn track<T>(&mut self, step: impl FnOnce(&mut Certifier<'l, 'o>) -> T) -> T {
        let before = self.certifier.labels().history().len();
        let result = step(&mut self.certifier);
        let fresh = self.certifier.labels().history()[before..].iter();
        fresh
            .filter(|&&row| !self.certifier.is_passed(row))
            .for_each(|&row| self.strata.close(row));
        result
    }

    fn evaluate(&mut self, row: u32) -> Result<bool, Spent> {
        self.track(|certifier| certifier.evaluate(row))
    }

    /// Evaluates the open row at a side's end. False if no row is open.
    pub fn trim(&mut self, side: Side) -> Result<bool, Spent> {
        self.strata
            .outermost(side, &self.certifier)
            .map_or(Ok(false), |row| self.evaluate(row).map(|_| true))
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
        let (scored, stop) = (self.strata.scored, self.calls() + most);
        let depths = std::iter::successors(Some(1), |depth| Some(depth * 3));
        // The low end is probed for only as long as it holds matches.
        let mut blanks = 0;
        for depth in depths.take_while(|depth| depth * 2 <= scored) {
            if self.calls() < stop {
                self.evaluate(self.strata.rows[depth - 1])?;
            }
            if self.calls() < stop && blanks < 2 {
                blanks += u32::from(!self.evaluate(self.strata.rows[scored - depth])?);
            }
        }
        Ok(())
    }

    /// Evaluates a batch of the rows that [`Strata::spread`] picks, and at least one if any is open.
    pub fn explore(&mut self, window: Option<Range<f64>>) -> Result<(), Spent> {
        let before = self.calls();
        for stratum in self.strata.spread(window, self.batch(), self.rng) {
            if let Some(row) = self.strata.any_open_row(stratum, &self.certifier, self.rng) {
                self.evaluate(row)?;
            }
        }
        if self.calls() == before {
            self.trim(Side::Accept)?;
        }
        Ok(())
    }

    /// Offers open rows to a sweep, from its side's end, until the ladder or the rows run out, or
    /// the bounds are good enough.
    pub fn sweep(
        &mut self,
        side: Side,
        ladder: Vec<Rung>,
        is_enough: impl Fn(Bounds) -> bool,
    ) -> Result<(), Spent> {
        self.certifier.start(side, ladder);
        let mut next_fit = self.calls() + self.batch();
        while self.certifier.is_sweeping(side) {
            let Some(row) = self.strata.outermost(side, &self.certifier) else { break };
            self.track(|certifier| certifier.offer(side, row))?;
            if self.certifier.is_passed(row) {
                self.strata.close(row);
                self.passed[side as usize].push(row);
            } else if is_enough(self.bounds()) {
                break;
            } else if self.calls() >= next_fit {
                self.refit();
                next_fit = self.calls() + self.batch();
            }
        }
        Ok(())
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
        self.certifier.cut(&order, draws, recall)?;
        order
            .iter()
            .filter(|&&row| !self.certifier.is_open(row))
            .for_each(|&row| self.strata.close(row));
        Ok(())
    }

    /// Returns this many of the open rows, the likeliest, and drops the rest.
    pub fn answer(&self, accepted: u64) -> Answer {
        let answer = self.certifier.answer(
            &self.strata.open_rows(&self.certifier).take(accepted as usize).collect::<Vec<_>>(),
        );
        // With no proxy and no match to learn from, nothing ranked the rows.
        let model = self.model().filter(|_| self.strata.scored > 0);
        Answer { model: model.map(Model::to_string), ..answer }
    }

    /// Drops as many open rows as a recall target allows, and returns only the rest.
    pub fn answer_at_recall(&self, target: f64) -> Answer {
        let bounds = self.bounds();
        self.answer(bounds.open - droppable(bounds, target).unwrap_or(0))
    }
}
