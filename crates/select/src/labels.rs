//! The only path to the predicate. It keeps the budget, and never asks the same question twice.

use approx_learn::Example;

use crate::population::{Duplicates, Population};
use crate::report::{Progress, share};

/// Rows that are sure to be needed go to the oracle in lots, which it can read in storage order.
const LEAST_LOT: usize = 16;
/// A lot takes memory, so it holds at most one row in this many, unless it is small.
const MAX_LOT_SHARE: usize = 16;
const SMALL_LOT: usize = 4096;
const CONCURRENT_LOT: usize = 1 << 16;

/// Evaluates the expensive predicate. Any method may unwind to abandon the selection.
pub trait Oracle {
    /// Appends an answer for each row, in order. To stop short is to say that no more can be paid
    /// for. The rows ascend, and `group` is their group under method `groups`.
    fn evaluate(&mut self, rows: &[u32], group: Option<usize>, answers: &mut Vec<bool>);

    /// The rows that take no longer to evaluate together than one does alone.
    fn batch_size(&self) -> usize {
        1
    }

    /// Called often during long work, so that the caller can cancel it.
    fn poll(&mut self) {}

    /// Whether a forecast for [`Self::progress`] is worth a few milliseconds.
    fn is_watching(&self) -> bool {
        false
    }

    /// Told before each [`Self::evaluate`].
    fn progress(&mut self, _: Progress) {}
}

/// No more calls can be made: the budget is spent, or enough rows are confirmed.
#[derive(Clone, Copy, Debug)]
pub struct Spent;

#[derive(Clone, Copy, PartialEq)]
enum State {
    Unknown,
    Queued,
    /// Paid for, and not yet revealed.
    HeldFalse,
    HeldTrue,
    False,
    True,
}

pub struct Labels<'a> {
    oracle: &'a mut dyn Oracle,
    duplicates: &'a Duplicates,
    states: Vec<State>,
    /// One row for each answer, in the order that they were revealed.
    answered: Vec<u32>,
    /// The rows that were queued since the last `settle`. The first `paid` of them are paid for.
    queue: Vec<u32>,
    paid: usize,
    /// Room for the oracle's argument and its reply.
    scratch: (Vec<u32>, Vec<bool>),
    unseen: u64,
    confirmed: u64,
    calls: u64,
    budget: u64,
    /// The calls end once this many rows are confirmed.
    pub wanted: Option<u64>,
    /// What the method has proven beyond the labels, and expects.
    pub forecast: Option<Progress>,
}

impl<'a> Labels<'a> {
    pub fn new(
        population: &'a Population,
        oracle: &'a mut dyn Oracle,
        budget: Option<u64>,
    ) -> Self {
        let rows = population.scores.len();
        let mut labels = Self {
            oracle,
            duplicates: &population.duplicates,
            states: vec![State::Unknown; rows],
            answered: Vec::with_capacity(rows - population.duplicates.repeats() as usize),
            queue: Vec::new(),
            paid: 0,
            scratch: Default::default(),
            unseen: rows as u64,
            confirmed: 0,
            calls: 0,
            budget: budget.unwrap_or(u64::MAX),
            wanted: population.limit.map(|limit| limit.rows),
            forecast: None,
        };
        labels.adopt(&population.known);
        labels
    }

    /// Takes in answers that were paid for elsewhere.
    pub fn adopt(&mut self, examples: &[Example]) {
        for &(row, matched) in examples {
            if self.get(row).is_none() {
                self.record(row, matched);
            }
        }
    }

    /// Labels the rows, in order for as far as the calls go.
    pub fn evaluate(
        &mut self,
        rows: impl IntoIterator<Item = u32>,
        group: Option<usize>,
    ) -> Result<(), Spent> {
        let mut rows = rows.into_iter().peekable();
        while rows.peek().is_some() {
            let (calls, batch, mut queued) = (self.calls as usize, self.batch_size(), Ok(()));
            let lot = match self.wanted {
                // Any answer may be the last that is needed.
                Some(wanted) => {
                    (wanted.saturating_sub(self.confirmed) as usize).max(calls).clamp(1, batch)
                }
                // An oracle that works on many rows at once must wait for the slowest at the end of each lot.
                None if batch > 1 => CONCURRENT_LOT.next_multiple_of(batch),
                None => calls.clamp(LEAST_LOT, self.max_lot()).next_multiple_of(batch),
            };
            while queued.is_ok()
                && self.queued() < lot
                && let Some(row) = rows.next()
            {
                queued = self.enqueue(row);
            }
            let paid = self.pay(group);
            self.settle();
            queued.and(paid)?;
        }
        Ok(())
    }

    /// Has the next [`Self::pay`] include a row, unless its answer is known or on its way.
    pub fn enqueue(&mut self, row: u32) -> Result<(), Spent> {
        if self.states[row as usize] == State::Unknown {
            if self.queued() as u64 >= self.calls_left() {
                return Err(Spent);
            }
            self.mark(row, State::Queued);
            self.queue.push(row);
        }
        Ok(())
    }

    pub fn queued(&self) -> usize {
        self.queue.len() - self.paid
    }

    /// Buys the queued rows' answers, and holds each until it is revealed.
    pub fn pay(&mut self, group: Option<usize>) -> Result<(), Spent> {
        self.poll();
        if self.queued() == 0 {
            return Ok(());
        }
        let (mut rows, mut answers) = std::mem::take(&mut self.scratch);
        rows.clear();
        answers.clear();
        rows.extend(&self.queue[std::mem::replace(&mut self.paid, self.queue.len())..]);
        rows.sort_unstable();
        self.oracle.progress(self.forecast.unwrap_or(Progress {
            proven_precision: 1.0,
            proven_recall: share(self.confirmed, self.unseen),
            calls_needed: self.calls_to_finish().min(self.calls_left()),
            calls: self.calls,
        }));
        self.oracle.evaluate(&rows, group, &mut answers);
        self.calls += answers.len() as u64;
        for (index, &row) in rows.iter().enumerate() {
            let held = |&matched| if matched { State::HeldTrue } else { State::HeldFalse };
            self.mark(row, answers.get(index).map_or(State::Unknown, held));
        }
        let is_short = answers.len() < rows.len();
        self.scratch = (rows, answers);
        if is_short {
            self.budget = self.calls;
            return Err(Spent);
        }
        Ok(())
    }

    /// Makes a held answer the row's label. None if the row has no held answer.
    pub fn reveal(&mut self, row: u32) -> Option<bool> {
        let matched = match self.states[row as usize] {
            State::HeldFalse => false,
            State::HeldTrue => true,
            _ => return None,
        };
        self.record(row, matched);
        Some(matched)
    }

    /// Reveals every held answer.
    pub fn settle(&mut self) {
        assert_eq!(self.queued(), 0);
        for index in 0..std::mem::take(&mut self.paid) {
            self.reveal(self.queue[index]);
        }
        self.queue.clear();
    }

    /// Sets the state of a row and its duplicates, and counts them.
    fn mark(&mut self, row: u32, state: State) -> u64 {
        self.duplicates.of(row).map(|row| self.states[row as usize] = state).count() as u64
    }

    fn record(&mut self, row: u32, matched: bool) {
        let rows = self.mark(row, if matched { State::True } else { State::False });
        self.answered.push(row);
        self.unseen -= rows;
        self.confirmed += u64::from(matched) * rows;
    }

    pub fn get(&self, row: u32) -> Option<bool> {
        let state = self.states[row as usize];
        matches!(state, State::False | State::True).then_some(state == State::True)
    }

    pub fn is_match(&self, row: u32) -> bool {
        self.states[row as usize] == State::True
    }

    pub fn poll(&mut self) {
        self.oracle.poll();
    }

    pub fn is_watched(&self) -> bool {
        self.oracle.is_watching()
    }

    pub fn max_lot(&self) -> usize {
        (self.states.len() / MAX_LOT_SHARE).max(SMALL_LOT)
    }

    pub fn batch_size(&self) -> usize {
        self.oracle.batch_size()
    }

    pub fn rows(&self) -> u32 {
        self.states.len() as u32
    }

    pub fn duplicates(&self) -> &'a Duplicates {
        self.duplicates
    }

    /// The number of answers, whether paid for in this run or not.
    pub fn answers(&self) -> usize {
        self.answered.len()
    }

    /// A row and its label for each answer after the first `skipped`.
    pub fn examples(&self, skipped: usize) -> impl Iterator<Item = Example> {
        self.answered[skipped..].iter().map(|&row| (row, self.is_match(row)))
    }

    /// Every row that those answers labelled.
    pub fn labelled(&self, skipped: usize) -> impl Iterator<Item = u32> {
        self.answered[skipped..].iter().flat_map(|&row| self.duplicates.of(row))
    }

    /// Rows with no label.
    pub fn unseen(&self) -> u64 {
        self.unseen
    }

    /// Rows known to match.
    pub fn confirmed(&self) -> u64 {
        self.confirmed
    }

    pub fn has_enough(&self) -> bool {
        self.wanted.is_some_and(|wanted| self.confirmed >= wanted)
    }

    pub fn calls(&self) -> u64 {
        self.calls
    }

    pub fn calls_left(&self) -> u64 {
        if self.has_enough() { 0 } else { self.budget - self.calls }
    }

    /// The calls that would label every row.
    pub fn calls_to_finish(&self) -> u64 {
        (self.states.len() - self.answered.len()) as u64 - self.duplicates.repeats()
    }
}
