//! The certifier: all that the guarantee of method `auto` rests on.
//!
//! The planner may evaluate any row, and may offer rows to a sweep in any order. It cannot see a
//! coin before it is tossed, and it gets an [`Answer`] only with the bounds that are proven here.
//! `docs/guarantee.md` has the proof, in the same terms.

mod ladder;
mod sample;

use rand::rngs::StdRng;
use rand::seq::SliceRandom;
use rand::{Rng, SeedableRng};

use crate::labels::{Labels, Spent};
use crate::report::{Answer, share};
pub use ladder::{EXACT_STEPS, Rung, risk};
pub use sample::last_safe_match;

/// What becomes of a row that a sweep passes without an audit.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Side {
    /// It is returned. An error is a non-match.
    Accept,
    /// It is dropped. An error is a match.
    Reject,
}

impl Side {
    fn is_error(self, matched: bool) -> bool {
        matched == (self == Self::Reject)
    }
}

/// What happened on one rung.
#[derive(Clone, Copy, Default)]
struct Tally {
    /// Passed rows that still have no label.
    unseen: u64,
    /// Passed rows that later proved to be errors, and so were put right.
    mended: u64,
}

#[derive(Default)]
struct Sweep {
    ladder: Vec<Rung>,
    tallies: Vec<Tally>,
    rung: usize,
    caught: u32,
}

impl Sweep {
    fn unseen(&self) -> u64 {
        self.tallies.iter().map(|tally| tally.unseen).sum()
    }

    /// The most errors among the unseen passed rows: the best of the rungs' claims, with every
    /// unseen row on a later rung taken for an error.
    fn errors(&self) -> u64 {
        let (mut later, mut mended) = (self.unseen(), 0);
        let mut fewest = later;
        for (rung, tally) in self.ladder.iter().zip(&self.tallies) {
            later -= tally.unseen;
            mended += tally.mended;
            fewest = fewest.min(rung.bound.saturating_sub(mended) + later);
        }
        fewest
    }
}

/// Bounds that all hold together, except with the risk that the certifier was given.
#[derive(Clone, Copy, Debug)]
pub struct Bounds {
    /// At least this many matches are confirmed or passed on the accept side.
    pub right: u64,
    /// At most this many non-matches are passed on the accept side.
    pub wrong: u64,
    /// At most this many matches are passed on the reject side.
    pub lost: u64,
    /// At least this many rows match in all.
    pub matches: u64,
    /// Recall is at least this, if no open row is dropped.
    pub cut_recall: f64,
    /// Rows that are neither labelled nor passed.
    pub open: u64,
}

impl Bounds {
    /// Precision, if `accepted` open rows are returned too.
    pub fn precision(&self, accepted: u64) -> f64 {
        share(self.right, self.wrong + accepted)
    }

    /// Recall, if `dropped` open rows are dropped too.
    pub fn recall(&self, dropped: u64) -> f64 {
        let lost = self.lost + dropped;
        let counted = share(self.right.max(self.matches.saturating_sub(lost)), lost);
        if dropped == 0 { counted.max(self.cut_recall) } else { counted }
    }
}

pub struct Certifier<'l, 'o> {
    labels: &'l mut Labels<'o>,
    coins: StdRng,
    risk_left: f64,
    sweeps: [Sweep; 2],
    /// Where each row was passed, if it was.
    passed: Vec<Option<(Side, u8)>>,
    /// The proven number of matches in the counted pool that are not yet confirmed.
    unconfirmed: u64,
    counted: Vec<bool>,
    cut_recall: f64,
}

impl<'l, 'o> Certifier<'l, 'o> {
    pub fn new(labels: &'l mut Labels<'o>, risk: f64, rng: &mut StdRng) -> Self {
        Self {
            passed: vec![None; labels.rows() as usize],
            labels,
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

    pub fn poll(&mut self) {
        self.labels.poll();
    }

    pub fn risk_left(&self) -> f64 {
        self.risk_left
    }

    pub fn is_passed(&self, row: u32) -> bool {
        self.passed[row as usize].is_some()
    }

    pub fn is_open(&self, row: u32) -> bool {
        self.labels.get(row).is_none() && !self.is_passed(row)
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

    /// Evaluates a row, and with it those that share its arguments.
    pub fn evaluate(&mut self, row: u32) -> Result<bool, Spent> {
        let before = self.labels.history().len();
        let matched = self.labels.evaluate(row)?;
        for &twin in &self.labels.history()[before..] {
            if let Some((side, rung)) = self.passed[twin as usize] {
                let tally = &mut self.sweeps[side as usize].tallies[usize::from(rung)];
                tally.unseen -= 1;
                tally.mended += u64::from(side.is_error(matched));
            }
            if matched && self.counted.get(twin as usize) == Some(&true) {
                self.unconfirmed = self.unconfirmed.saturating_sub(1);
            }
        }
        Ok(matched)
    }

    /// Starts a side's one sweep, and charges the risk of its ladder.
    pub fn start(&mut self, side: Side, ladder: Vec<Rung>) {
        assert!(self.sweeps[side as usize].ladder.is_empty() && ladder.len() <= 256);
        assert!(ladder.iter().all(|rung| rung.catches > 0));
        self.spend(risk(&ladder));
        let tallies = vec![Tally::default(); ladder.len()];
        self.sweeps[side as usize] = Sweep { ladder, tallies, ..Sweep::default() };
    }

    pub fn is_sweeping(&self, side: Side) -> bool {
        let sweep = &self.sweeps[side as usize];
        sweep.rung < sweep.ladder.len()
    }

    /// Offers an open row to a sweep, which audits it or passes it on the toss of a coin.
    pub fn offer(&mut self, side: Side, row: u32) -> Result<(), Spent> {
        assert!(self.is_open(row));
        self.labels.poll();
        if self.labels.calls_left() == 0 {
            return Err(Spent);
        }
        let sweep = &mut self.sweeps[side as usize];
        let rung = sweep.ladder[sweep.rung];
        if !self.coins.random_bool(rung.rate) {
            sweep.tallies[sweep.rung].unseen += 1;
            self.passed[row as usize] = Some((side, sweep.rung as u8));
        } else if side.is_error(self.evaluate(row)?) {
            let sweep = &mut self.sweeps[side as usize];
            sweep.caught += 1;
            if sweep.caught == rung.catches {
                (sweep.rung, sweep.caught) = (sweep.rung + 1, 0);
            }
        }
        Ok(())
    }

    /// Ends a side's sweep and gives up its last rung, whose unseen rows are open again.
    pub fn retreat(&mut self, side: Side) {
        let sweep = &mut self.sweeps[side as usize];
        sweep.tallies.pop().expect("a rung to give up");
        sweep.rung = sweep.ladder.len();
        for place in &mut self.passed {
            place.take_if(|place| *place == (side, sweep.tallies.len() as u8));
        }
    }

    /// Bounds the matches in a pool of open rows from below, by evaluating `draws` of them.
    pub fn count(&mut self, mut pool: Vec<u32>, draws: usize, risk: f64) -> Result<(), Spent> {
        assert!(self.counted.is_empty());
        self.spend(risk);
        self.counted = self.mark_open(&pool);
        let (size, mut found) = (pool.len() as u64, 0);
        let (sample, _) = pool.partial_shuffle(&mut self.coins, draws);
        for &row in &*sample {
            found += u64::from(self.evaluate(row)?);
        }
        let fewest = sample::fewest_matches(size, sample.len() as u64, found, risk);
        let confirmed = pool.iter().filter(|&&row| self.labels.get(row) == Some(true)).count();
        self.unconfirmed = fewest.saturating_sub(confirmed as u64);
        Ok(())
    }

    /// Evaluates `draws` of the open rows in `order`, and passes on the reject side as many of the
    /// first as the sample proves safe for `recall`. It takes all the risk and the side's sweep.
    pub fn cut(&mut self, order: &[u32], draws: usize, recall: f64) -> Result<(), Spent> {
        self.mark_open(order);
        assert!(self.sweeps[Side::Reject as usize].ladder.is_empty());
        let risk = std::mem::take(&mut self.risk_left);
        let mut found = Vec::new();
        for _ in 0..draws {
            let place = self.coins.random_range(0..order.len());
            found.extend(self.evaluate(order[place])?.then_some(place));
        }
        found.sort_unstable();
        let end = sample::last_safe_match(found.len() as u64, recall, risk)
            .map_or(0, |index| found[index as usize]);
        let mut tally = Tally::default();
        for &row in &order[..end] {
            if self.is_open(row) {
                self.passed[row as usize] = Some((Side::Reject, 0));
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

    pub fn bounds(&self) -> Bounds {
        let [accept, reject] = &self.sweeps;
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
            chosen[row as usize] || matches!(self.passed[row as usize], Some((Side::Accept, _)))
        });
        let bounds = self.bounds();
        Answer::new(
            rows.collect(),
            bounds.precision(accepted),
            bounds.recall(bounds.open - accepted),
        )
    }
}
