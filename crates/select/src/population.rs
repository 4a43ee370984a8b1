//! The rows to select from.

use approx_learn::{Example, Table};

use crate::Screening;

/// The rows are numbered from 0.
#[derive(Clone, Debug, Default)]
pub struct Population {
    /// One score per row, higher where a match is likelier. NaN stands for no score.
    pub scores: Vec<f64>,
    pub duplicates: Duplicates,
    /// Answers that are already paid for.
    pub known: Vec<Example>,
    /// Answers that may depend on this run's seed. No choice is made by them; they only correct
    /// the result.
    pub withheld: Vec<Example>,
    /// What to learn a score from.
    pub features: Option<Table>,
    /// The cost of passing a row on, where a call costs 1.
    pub retrieve_cost: f64,
    pub limit: Option<Limit>,
    /// For method `prefilters`, under which a row's score is 1 if it passed the plan and otherwise 0.
    pub screening: Screening,
}

impl Population {
    /// Rows that all have different arguments.
    pub fn distinct(scores: Vec<f64>) -> Self {
        Self { scores, ..Self::default() }
    }
}

/// Any this many matches will do for now.
#[derive(Clone, Copy, Debug)]
pub struct Limit {
    pub rows: u64,
    /// No more will ever be asked for.
    pub is_final: bool,
}

/// Links the rows that have the same predicate arguments into rings. By default no two have.
#[derive(Clone, Debug, Default)]
pub struct Duplicates {
    next: Vec<u32>,
    repeats: u64,
}

impl Duplicates {
    /// `firsts` has, for each row, the first row with the same arguments.
    pub fn new(mut firsts: Vec<u32>) -> Self {
        let mut repeats = 0;
        for row in 0..firsts.len() {
            let first = std::mem::replace(&mut firsts[row], row as u32) as usize;
            firsts.swap(row, first);
            repeats += u64::from(first != row);
        }
        if repeats == 0 { Self::default() } else { Self { next: firsts, repeats } }
    }

    /// A row and all its duplicates.
    pub fn of(&self, row: u32) -> impl Iterator<Item = u32> {
        std::iter::successors(Some(row), move |&other| {
            self.next.get(other as usize).copied().filter(|&next| next != row)
        })
    }

    /// Whether no earlier row has the same arguments. A ring runs backwards from its last row.
    pub fn is_first(&self, row: u32) -> bool {
        self.next.get(row as usize).is_none_or(|&next| next >= row)
    }

    /// The rows that are not the first with their arguments.
    pub fn repeats(&self) -> u64 {
        self.repeats
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn rings_hold_the_rows_with_one_first() {
        let duplicates = Duplicates::new(vec![0, 1, 0, 3, 1, 0]);
        assert_eq!(duplicates.of(2).collect::<Vec<_>>(), [2, 0, 5]);
        assert_eq!(duplicates.of(3).collect::<Vec<_>>(), [3]);
        assert_eq!((0..6).filter(|&row| duplicates.is_first(row)).collect::<Vec<_>>(), [0, 1, 3]);
        assert_eq!(duplicates.repeats(), 3);
    }
}
