//! Takes rows through a sweep: tosses their coins, and pays for the audits in batches.

use rand::Rng;

use super::sweep::Place;
use super::{Certifier, Side};
use crate::labels::Spent;

/// The most coins that are tossed ahead, unless it takes more to fill a batch.
const MAX_TOSSES: usize = 1 << 16;

/// A row, and a number drawn uniformly from [0, 1).
pub type Toss = (u32, f64);

fn is_audit(coin: f64, rate: f64) -> bool {
    coin < rate
}

impl Certifier<'_, '_> {
    /// Offers the open ones among `rows` to a sweep, which audits or passes each on the toss of a
    /// coin, until at least `audits` are audited. Appends those that it passes to `passed`.
    ///
    /// The coins are tossed ahead, so that the audits can be paid for together. Their answers are
    /// held back until each row's turn, and every coin that is tossed is used unless the sweep
    /// ends. So the outcome is that of offering the rows one by one.
    pub fn offer(
        &mut self,
        side: Side,
        mut rows: impl Iterator<Item = u32>,
        audits: usize,
        passed: &mut Vec<u32>,
    ) -> Result<(), Spent> {
        if self.labels.calls_left() == 0 {
            return Err(Spent);
        }
        self.tosses.clear();
        self.toss(&mut rows, self.sweeps[side as usize].rate(), audits);
        let result = self.play(side, &mut rows, audits, passed);
        self.labels.settle();
        self.tally_answers();
        result
    }

    /// Tosses a coin for each open row, until this many more are audits. False if it tossed none.
    fn toss(&mut self, rows: &mut impl Iterator<Item = u32>, rate: f64, mut audits: usize) -> bool {
        let for_batches = if self.labels.batch_size() > 1 { self.labels.max_lot() } else { 0 };
        let (before, most) = (self.tosses.len(), MAX_TOSSES.max(for_batches));
        for row in rows.filter(|&row| self.open.contains(row as usize)).take(most - before) {
            let coin = self.coins.random();
            self.tosses.push((row, coin));
            audits -= usize::from(is_audit(coin, rate));
            if audits == 0 {
                break;
            }
        }
        self.tosses.len() > before
    }

    /// Takes the tossed rows through a sweep in order, each with its coin.
    fn play(
        &mut self,
        side: Side,
        rows: &mut impl Iterator<Item = u32>,
        audits: usize,
        passed: &mut Vec<u32>,
    ) -> Result<(), Spent> {
        self.labels.poll();
        // The audits and the catches since the last payment.
        let (mut audited, mut caught) = (0, 0);
        for turn in 0.. {
            let Some(&(row, coin)) = self.tosses.get(turn).filter(|_| self.is_sweeping(side))
            else {
                break;
            };
            if !self.is_open(row) {
                continue;
            }
            let sweep = &mut self.sweeps[side as usize];
            let rate = sweep.rate();
            if !is_audit(coin, rate) {
                sweep.tallies[sweep.rung].unseen += 1;
                let place = Place::new(side, sweep.rung);
                self.pass(row, place);
                passed.push(row);
                continue;
            }
            let matched = self.labels.reveal(row).or_else(|| {
                let sweep = &self.sweeps[side as usize];
                // Where catches come fast the rate will rise within this batch. To buy ahead at
                // the last rate saves a batch for each rung.
                let is_ending = caught > 0 && sweep.catches_left() * audited <= 2 * audits * caught;
                let last = if caught > 0 { sweep.highest_rate() } else { rate };
                (audited, caught) = (0, 0);
                // If the calls run out, the sweep goes on to the first audit that has no answer.
                for rate in [if is_ending { last } else { rate }, last] {
                    let (Ok(()) | Err(Spent)) = self.enqueue_audits(turn, rows, rate, audits);
                }
                let (Ok(()) | Err(Spent)) = self.labels.pay(None);
                self.labels.reveal(row)
            });
            audited += 1;
            if side.is_error(matched.ok_or(Spent)?) {
                caught += 1;
                let sweep = &mut self.sweeps[side as usize];
                sweep.caught += 1;
                if sweep.caught == sweep.ladder[sweep.rung].catches {
                    (sweep.rung, sweep.caught) = (sweep.rung + 1, 0);
                }
            }
            self.tally_answers();
        }
        Ok(())
    }

    /// Queues the rows from a turn on that are audits at a rate, until this many are queued. It
    /// tosses for further rows if it must.
    fn enqueue_audits(
        &mut self,
        mut turn: usize,
        rows: &mut impl Iterator<Item = u32>,
        rate: f64,
        audits: usize,
    ) -> Result<(), Spent> {
        while let missing @ 1.. = audits - self.labels.queued()
            && (turn < self.tosses.len() || self.toss(rows, rate, missing))
        {
            let (row, coin) = self.tosses[turn];
            if is_audit(coin, rate) {
                self.labels.enqueue(row)?;
            }
            turn += 1;
        }
        Ok(())
    }
}
