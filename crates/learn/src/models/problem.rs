//! What a linear model is fitted to: the examples' rows, and how freely each weight may move.
//!
//! A long text has thousands of n-grams, and often a few decide. Under one penalty for all, the rest
//! drown them. So an n-gram that goes with the label more than chance explains is penalised less.

use std::array::from_fn;

use super::pool::Pool;
use super::{Example, FOLDS};
use crate::Poll;
use crate::table::{Matrix, View};

/// A number for each fold, and a spare one so that they fill a register.
pub type Lanes = [f32; 4];

/// An n-gram's leeway grows with its chi-squared statistic past this, which chance seldom reaches.
const CHANCE: f32 = 8.0;
/// The statistic flatters a rare n-gram. It is halved for one that is in this many examples.
const RARE: f32 = 2.0;
/// The n-grams of a text of about 200 bytes. Shorter texts do no better under selective penalties.
const WORDY: usize = 500;

pub struct Problem<'a, 'p> {
    /// A row for each example.
    pub matrix: Matrix<'a>,
    pub examples: &'p [Example],
    /// What each column's penalty is divided by. A fold's own labels have no part in it.
    pub leeways: Vec<Lanes>,
    /// Each example's squared length, with the columns weighted by their leeways.
    pub squares: Vec<Lanes>,
}

impl<'a, 'p> Problem<'a, 'p> {
    pub fn new(view: View<'a>, pool: &'p Pool, is_selective: bool, poll: Poll) -> Self {
        let (matrix, examples) = (Matrix::new(view, &pool.picks, poll), &pool.examples[..]);
        let mut problem = Self { matrix, examples, leeways: Vec::new(), squares: Vec::new() };
        problem.set_selective(is_selective, poll);
        problem
    }

    /// Whether the examples have enough n-grams for the rest to drown those that tell.
    pub fn is_wordy(&self) -> bool {
        self.matrix.gram_entries >= WORDY * self.examples.len()
    }

    /// Chooses between one penalty for all, and less for the n-grams that tell.
    pub fn set_selective(&mut self, is_selective: bool, poll: Poll) {
        self.leeways = match is_selective {
            true => selective_leeways(&self.matrix, self.examples, poll),
            false => vec![[1.0; 4]; self.matrix.layout.width()],
        };
        let square = |example| {
            self.matrix.row(example).iter().fold([0.0; 4], |sums: Lanes, &(column, value)| {
                let leeway = self.leeways[column as usize];
                from_fn(|fold| sums[fold] + value * value * leeway[fold])
            })
        };
        self.squares = (0..self.examples.len()).map(square).collect();
    }
}

/// The n-grams keep their total leeway, so the same freedom suits both kinds of penalty.
fn selective_leeways(matrix: &Matrix, examples: &[Example], poll: Poll) -> Vec<Lanes> {
    // By column, label and fold: the examples that have it, among those that the fold is fitted to.
    let mut counts = vec![[[0.0; 4]; 2]; matrix.layout.width()];
    let mut squares = vec![0.0; matrix.layout.width()];
    for (example, &(_, matched)) in examples.iter().enumerate() {
        if example % 256 == 0 {
            poll();
        }
        let is_seen: Lanes = from_fn(|fold| f32::from(fold != example % FOLDS));
        for &(column, value) in matrix.row(example) {
            let count = &mut counts[column as usize][usize::from(matched)];
            *count = from_fn(|fold| count[fold] + is_seen[fold]);
            squares[column as usize] += value * value;
        }
    }

    let grams = || (0..).zip(matrix.layout.are_grams()).filter(|own| own.1).map(|own| own.0);
    let mut leeways = vec![[1.0; 4]; counts.len()];
    let (mut before, mut after) = (0.0, [0.0; 4]);
    for gram in grams() {
        // Every example has the first column.
        let [with, all] = [gram, 0].map(|column: usize| counts[column]);
        leeways[gram] = from_fn(|fold| leeway(with.map(|n| n[fold]), all.map(|n| n[fold])));
        before += f64::from(squares[gram]);
        after = from_fn(|fold| after[fold] + f64::from(squares[gram] * leeways[gram][fold]));
    }
    let scales: Lanes = after.map(|after| (before / after) as f32);
    grams().for_each(|gram| leeways[gram] = from_fn(|fold| leeways[gram][fold] * scales[fold]));
    leeways
}

/// From the examples of each label: those with the n-gram, and all.
fn leeway(with: [f32; 2], all: [f32; 2]) -> f32 {
    let (having, total) = (with[0] + with[1], all[0] + all[1]);
    let cross = with[1] * all[0] - with[0] * all[1];
    let margins = all[0] * all[1] * (having + RARE) * (total - having);
    1.0 + (total * cross * cross / margins.max(1.0) - CHANCE).max(0.0)
}
