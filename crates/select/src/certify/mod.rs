//! The certifier: all that the guarantee of method `auto` rests on.
//!
//! The planner may evaluate any row, and may offer rows to a sweep in any order. It cannot see a
//! coin before it is tossed, and it gets an [`Answer`] only with the bounds that are proven here.
//! `docs/guarantee.md` has the proof, in the same terms.

mod bounds;
mod ladder;
mod offer;
mod sample;
mod sweep;

use fixedbitset::FixedBitSet;
use rand::rngs::StdRng;
use rand::seq::SliceRandom;
use rand::{Rng, SeedableRng};

use crate::labels::{Labels, Spent};
use crate::report::{Answer, Progress};
pub use bounds::Bounds;
pub use ladder::{EXACT_STEPS, Rung, risk};
use offer::Toss;
pub use sample::last_safe_match;
pub use sweep::Side;
use sweep::{Place, Sweep, Tally};

pub struct Certifier<'l, 'o> {
    labels: &'l mut Labels<'o>,
    /// How many of the labels' answers are in the tallies.
    tallied: usize,
    coins: StdRng,
    tosses: Vec<Toss>,
    risk_left: f64,
    sweeps: [Sweep; 2],
    passed: Vec<Place>,
    /// The rows that are neither labelled nor passed, and those that left it since the planner asked.
    open: FixedBitSet,
    closed: Vec<u32>,
    /// The proven number of matches in the counted pool that are not yet confirmed.
    unconfirmed: u64,
    counted: Vec<bool>,
    cut_recall: f64,
}

impl<'l, 'o> Certifier<'l, 'o> {
    pub fn new(labels: &'l mut Labels<'o>, risk: f64, rng: &mut StdRng) -> Self {
        let mut open = FixedBitSet::with_capacity(labels.rows() as usize);
        open.insert_range(..);
        labels.labelled(0).for_each(|row| open.remove(row as usize));
        Self {
            open,
            closed: Vec::new(),
            passed: vec![Place::default(); labels.rows() as usize],
            tallied: labels.answers(),
            labels,
            tosses: Vec::new(),
            coins: StdRng::from_rng(rng),
            risk_left: risk,
            sweeps: Default::default(),
            unconfirmed: 0,
            counted: Vec::new(),
            cut_recall: 0.0,
        }
    }

    pub fn labels(&self) -> &Labels<'o> {
        self.labels
    }

    pub fn announce(&mut self, progress: Progress) {
        self.labels.forecast = Some(progress);
    }

    pub fn poll(&mut self) {
        self.labels.poll();
    }

    pub fn risk_left(&self) -> f64 {
        self.risk_left
    }

    pub fn is_passed(&self, row: u32) -> bool {
        self.passed[row as usize].get().is_some()
    }

    pub fn is_open(&self, row: u32) -> bool {
        self.open.contains(row as usize)
    }

    /// The rows that were closed since this was last asked.
    pub fn take_closed(&mut self) -> impl Iterator<Item = u32> {
        self.closed.drain(..)
    }

    fn pass(&mut self, row: u32, place: Place) {
        self.passed[row as usize] = place;
        self.open.remove(row as usize);
        self.closed.push(row);
    }

    /// Marks rows that must be open and all different.
    fn mark_open(&self, rows: &[u32]) -> Vec<bool> {
        let mut marks = vec![false; self.passed.len()];
        assert!(rows.iter().all(|&row| self.is_open(row) && !std::mem::replace(&mut marks[row as usize], true)));
        marks
    }

    fn spend(&mut self, risk: f64) {
        assert!((0.0..=self.risk_left).contains(&risk), "the planner overdrew its risk");
        self.risk_left -= risk;
    }

    /// Evaluates rows, and with them those that share their arguments.
    pub fn evaluate(&mut self, rows: impl IntoIterator<Item = u32>) -> Result<(), Spent> {
        let result = self.labels.evaluate(rows, None);
        self.tally_answers();
        result
    }

    /// Brings the tallies up to date with the labels.
    fn tally_answers(&mut self) {
        let tallied = std::mem::replace(&mut self.tallied, self.labels.answers());
        for row in self.labels.labelled(tallied) {
            if self.open.contains(row as usize) {
                self.open.remove(row as usize);
                self.closed.push(row);
            } else if let Some((side, rung)) = self.passed[row as usize].get() {
                let tally = &mut self.sweeps[side as usize].tallies[rung];
                tally.unseen -= 1;
                tally.mended += u64::from(side.is_error(self.labels.is_match(row)));
            }
            if self.counted.get(row as usize) == Some(&true) && self.labels.is_match(row) {
                self.unconfirmed = self.unconfirmed.saturating_sub(1);
            }
        }
    }

    /// Starts a side's sweep, and charges the risk of its ladder. Any earlier one was abandoned.
    pub fn start(&mut self, side: Side, ladder: Vec<Rung>) {
        assert!(self.sweeps[side as usize].ladder.is_empty() && ladder.len() <= Place::MAX_RUNGS);
        assert!(ladder.iter().all(|rung| rung.catches > 0));
        self.spend(risk(&ladder));
        let tallies = vec![Tally::default(); ladder.len()];
        self.sweeps[side as usize] = Sweep { ladder, tallies, ..Sweep::default() };
    }

    pub fn is_sweeping(&self, side: Side) -> bool {
        let sweep = &self.sweeps[side as usize];
        sweep.rung < sweep.ladder.len()
    }

    /// Ends a side's sweep and gives up its last rung, whose unseen rows are open again.
    pub fn retreat(&mut self, side: Side) {
        const RUN: usize = 32;
        let sweep = &mut self.sweeps[side as usize];
        sweep.tallies.pop().expect("a rung to give up");
        sweep.rung = sweep.ladder.len();
        let given_up = Place::new(side, sweep.tallies.len());
        for (start, places) in (0..).step_by(RUN).zip(self.passed.chunks_mut(RUN)) {
            // Most runs have none, and this test of a whole run has no branch.
            if places.iter().fold(false, |has_any, &place| has_any | (place == given_up)) {
                for (row, place) in (start..).zip(places).filter(|entry| *entry.1 == given_up) {
                    *place = Place::default();
                    self.open.set(row as usize, self.labels.get(row).is_none());
                }
            }
        }
    }

    /// Gives up a side's whole sweep, so that another can start. Its claims go, its unseen rows are
    /// open again, and its risk stays spent.
    pub fn abandon(&mut self, side: Side) {
        assert!(self.cut_recall == 0.0, "a cut cannot be given up");
        self.sweeps[side as usize] = Sweep::default();
        for (row, place) in (0..).zip(&mut self.passed) {
            if place.get().is_some_and(|(passed_by, _)| passed_by == side) {
                *place = Place::default();
                self.open.set(row as usize, self.labels.get(row).is_none());
            }
        }
    }

    /// Bounds the matches in a pool of open rows from below, by evaluating `draws` of them.
    pub fn count(&mut self, mut pool: Vec<u32>, draws: usize, risk: f64) -> Result<(), Spent> {
        assert!(self.counted.is_empty());
        self.spend(risk);
        self.counted = self.mark_open(&pool);
        let size = pool.len() as u64;
        let (sample, _) = pool.partial_shuffle(&mut self.coins, draws);
        self.evaluate(sample.iter().copied())?;
        let found = sample.iter().filter(|&&row| self.labels.is_match(row)).count() as u64;
        let fewest = sample::fewest_matches(size, sample.len() as u64, found, risk);
        let confirmed = pool.iter().filter(|&&row| self.labels.is_match(row)).count();
        self.unconfirmed = fewest.saturating_sub(confirmed as u64);
        Ok(())
    }

    /// Evaluates `draws` of the open rows in `order`, and passes on the reject side as many of the
    /// first as the sample proves safe for `recall`. It takes all the risk and the side's sweep.
    pub fn cut(&mut self, order: &[u32], draws: usize, recall: f64) -> Result<(), Spent> {
        self.mark_open(order);
        assert!(self.sweeps[Side::Reject as usize].ladder.is_empty());
        let risk = std::mem::take(&mut self.risk_left);
        let mut found: Vec<usize> =
            (0..draws).map(|_| self.coins.random_range(0..order.len())).collect();
        self.evaluate(found.iter().map(|&place| order[place]))?;
        found.retain(|&place| self.labels.is_match(order[place]));
        found.sort_unstable();
        let end = sample::last_safe_match(found.len() as u64, recall, risk)
            .map_or(0, |index| found[index as usize]);
        let mut tally = Tally::default();
        for &row in &order[..end] {
            if self.is_open(row) {
                self.pass(row, Place::new(Side::Reject, 0));
                tally.unseen += 1;
            }
        }
        // One spent rung, whose claim is certain.
        let ladder = vec![Rung { rate: 1.0, catches: 1, bound: tally.unseen }];
        self.sweeps[Side::Reject as usize] =
            Sweep { ladder, tallies: vec![tally], rung: 1, caught: 0 };
        self.cut_recall = recall;
        Ok(())
    }

    /// The rungs that a side's sweep has yet to finish, with the catches that each has left.
    pub fn rungs_left(&self, side: Side) -> impl Iterator<Item = Rung> {
        self.sweeps[side as usize].rungs_left()
    }

    pub fn bounds(&self) -> Bounds {
        self.bounds_of(self.sweeps.each_ref())
    }

    /// The bounds if a side's sweep were abandoned.
    pub fn bounds_without(&self, side: Side) -> Bounds {
        let (none, mut sweeps) = (Sweep::default(), self.sweeps.each_ref());
        sweeps[side as usize] = &none;
        self.bounds_of(sweeps)
    }

    fn bounds_of(&self, [accept, reject]: [&Sweep; 2]) -> Bounds {
        let wrong = accept.errors();
        Bounds {
            right: self.labels.confirmed() + accept.unseen() - wrong,
            wrong,
            lost: reject.errors(),
            matches: self.labels.confirmed() + self.unconfirmed,
            cut_recall: self.cut_recall,
            open: self.labels.unseen() - accept.unseen() - reject.unseen(),
        }
    }

    /// Returns the rows passed on the accept side and the given open rows, and drops the rest.
    pub fn answer(&self, open: &[u32]) -> Answer {
        let (chosen, accepted) = (self.mark_open(open), open.len() as u64);
        let rows = (0..self.labels.rows()).filter(|&row| {
            chosen[row as usize]
                || matches!(self.passed[row as usize].get(), Some((Side::Accept, _)))
        });
        let bounds = self.bounds();
        Answer::new(
            rows.collect(),
            bounds.precision(accepted),
            bounds.recall(bounds.open - accepted),
        )
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{Oracle, Population};

    const ROWS: u32 = 40;
    const MATCHES: u64 = 20;
    const RISK: f64 = 0.1;

    struct EvenRows;

    impl Oracle for EvenRows {
        fn evaluate(&mut self, rows: &[u32], _: Option<usize>, answers: &mut Vec<bool>) {
            answers.extend(rows.iter().map(|row| row % 2 == 0));
        }
    }

    /// Plays a planner that knows the matches, always claims one too few, and begins again at each catch.
    fn proves_a_false_claim(seed: u64) -> bool {
        let (population, mut oracle) = (Population::distinct(vec![0.0; ROWS as usize]), EvenRows);
        let mut labels = Labels::new(&population, &mut oracle, None);
        let mut certifier = Certifier::new(&mut labels, RISK, &mut StdRng::seed_from_u64(seed));
        (0..3).any(|_| {
            let hidden = MATCHES - certifier.bounds().right;
            let rate = 1.0 - (certifier.risk_left() / 2.0).powf(1.0 / hidden as f64);
            certifier.start(Side::Reject, vec![Rung { rate, catches: 1, bound: hidden - 1 }]);
            while certifier.is_sweeping(Side::Reject) && certifier.bounds().open > 0 {
                certifier.offer(Side::Reject, 0..ROWS, 1, &mut Vec::new()).unwrap();
            }
            let Bounds { right, lost, open, .. } = certifier.bounds();
            certifier.abandon(Side::Reject);
            let reopened = (0..ROWS).filter(|&row| certifier.is_open(row)).count() as u64;
            assert_eq!([reopened, certifier.bounds().open], [certifier.labels().unseen(); 2]);
            right + lost + open < MATCHES
        })
    }

    #[test]
    fn abandoned_sweeps_share_one_risk() {
        let (runs, most) = (10_000, 1000);
        let misses = (0..runs).filter(|&seed| proves_a_false_claim(seed)).count();
        assert!(
            (most * 3 / 4..=most).contains(&misses),
            "{misses} misses in {runs} runs; at most {most} are allowed"
        );
    }
}
