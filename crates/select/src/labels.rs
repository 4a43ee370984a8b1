//! The only path to the predicate. It keeps the budget, and never asks the same question twice.

use approx_learn::{Example, Table};

/// Evaluates the expensive predicate. Either method may unwind to abandon the selection.
pub trait Oracle {
    /// `group` is the row's group, under method `groups`.
    fn evaluate(&mut self, row: u32, group: Option<usize>) -> bool;

    /// Called often during long work, so that the caller can cancel it.
    fn poll(&mut self) {}
}

/// The rows to select from, numbered from 0.
#[derive(Clone, Debug, Default)]
pub struct Population {
    /// One score per row, higher where a match is likelier. NaN stands for no score.
    pub scores: Vec<f64>,
    /// For each row, the first row with the same predicate arguments.
    pub first_twin: Vec<u32>,
    /// Answers that are already paid for.
    pub known: Vec<Example>,
    /// What to learn a score from.
    pub features: Option<Table>,
    /// The cost of passing a row on, where a call costs 1.
    pub retrieve_cost: f64,
}

impl Population {
    /// Rows that all have different arguments.
    pub fn distinct(scores: Vec<f64>) -> Self {
        let first_twin = (0..scores.len() as u32).collect();
        Self { scores, first_twin, ..Self::default() }
    }
}

/// The budget is spent.
#[derive(Clone, Copy, Debug)]
pub struct Spent;

pub struct Labels<'a> {
    oracle: &'a mut dyn Oracle,
    label: Vec<Option<bool>>,
    /// Links the rows that share arguments into rings.
    next_twin: Vec<u32>,
    /// Every labelled row, in the order of labelling.
    history: Vec<u32>,
    /// One row for each answer.
    examples: Vec<Example>,
    confirmed: u64,
    calls: u64,
    budget: u64,
    calls_to_finish: u64,
}

impl<'a> Labels<'a> {
    pub fn new(population: &Population, oracle: &'a mut dyn Oracle, budget: Option<u64>) -> Self {
        let rows = population.scores.len();
        let mut next_twin: Vec<u32> = (0..rows as u32).collect();
        let mut distinct = 0;
        for (row, &first) in population.first_twin.iter().enumerate() {
            oracle.poll();
            next_twin.swap(row, first as usize);
            distinct += u64::from(row == first as usize);
        }
        let mut labels = Self {
            oracle,
            label: vec![None; rows],
            next_twin,
            history: Vec::new(),
            examples: Vec::new(),
            confirmed: 0,
            calls: 0,
            budget: budget.unwrap_or(u64::MAX),
            calls_to_finish: distinct,
        };
        for &(row, matched) in &population.known {
            if labels.get(row).is_none() {
                labels.record(row, matched);
            }
        }
        labels
    }

    /// The row's label, paid for unless it is known.
    pub fn evaluate(&mut self, row: u32) -> Result<bool, Spent> {
        self.evaluate_in(row, None)
    }

    pub fn evaluate_in(&mut self, row: u32, group: Option<usize>) -> Result<bool, Spent> {
        self.poll();
        if let Some(matched) = self.get(row) {
            return Ok(matched);
        }
        if self.calls_left() == 0 {
            return Err(Spent);
        }
        self.calls += 1;
        let matched = self.oracle.evaluate(row, group);
        self.record(row, matched);
        Ok(matched)
    }

    fn record(&mut self, row: u32, matched: bool) {
        self.calls_to_finish -= 1;
        self.examples.push((row, matched));
        let mut twin = row;
        while self.get(twin).is_none() {
            self.label[twin as usize] = Some(matched);
            self.history.push(twin);
            self.confirmed += u64::from(matched);
            twin = self.next_twin[twin as usize];
        }
    }

    pub fn get(&self, row: u32) -> Option<bool> {
        self.label[row as usize]
    }

    pub fn poll(&mut self) {
        self.oracle.poll();
    }

    pub fn rows(&self) -> u32 {
        self.label.len() as u32
    }

    pub fn history(&self) -> &[u32] {
        &self.history
    }

    pub fn examples(&self) -> &[Example] {
        &self.examples
    }

    /// Rows with no label.
    pub fn unseen(&self) -> u64 {
        (self.label.len() - self.history.len()) as u64
    }

    /// Rows known to match.
    pub fn confirmed(&self) -> u64 {
        self.confirmed
    }

    pub fn calls(&self) -> u64 {
        self.calls
    }

    pub fn calls_left(&self) -> u64 {
        self.budget - self.calls
    }

    /// The calls that would label every row.
    pub fn calls_to_finish(&self) -> u64 {
        self.calls_to_finish
    }
}
