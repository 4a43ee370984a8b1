//! Gradient-boosted oblivious trees: all nodes of one depth ask the same question.
//!
//! That is hard to overfit on few labels, and scores a whole table in a few passes over bytes.

use super::{Example, FOLDS, sigmoid, total_loss};
use crate::Poll;
use crate::table::{BINS, Column};

const DEPTH: usize = 4;
const LEARNING_RATE: f32 = 0.2;
/// The L2 penalty on a leaf's value.
const PENALTY: f32 = 6.0;
const MAX_ROUNDS: usize = 150;
/// Boosting stops after this many rounds with no gain on the held-out labels.
const PATIENCE: usize = 8;

/// Asks whether a column's bin is from `low` to `high`.
#[derive(Clone, Copy, Default)]
struct Question {
    column: usize,
    low: u8,
    high: u8,
}

impl Question {
    fn descend(self, bins: &[u8], leaves: &mut [u8]) {
        for (leaf, bin) in leaves.iter_mut().zip(bins) {
            *leaf = *leaf << 1
                | u8::from(bin.wrapping_sub(self.low) <= self.high.wrapping_sub(self.low));
        }
    }
}

struct Tree {
    questions: [Question; DEPTH],
    values: [f32; 1 << DEPTH],
}

/// The mean of the folds' fits.
pub struct Trees<'a> {
    columns: &'a [Column],
    start: f32,
    trees: Vec<Tree>,
    /// Each example's log-odds by the fit that did not see it.
    pub held_out: Vec<f64>,
}

/// The sums of the loss's first and second derivatives.
type Sums = [f32; 2];

impl<'a> Trees<'a> {
    /// `bins` has each column's, for each example.
    pub fn fit(columns: &'a [Column], bins: &[Vec<u8>], examples: &[Example], poll: Poll) -> Self {
        let matches = examples.iter().filter(|example| example.1).count() as f32;
        let start = ((matches + 0.5) / (examples.len() as f32 - matches + 0.5)).ln();
        let mut log_odds = [(); FOLDS].map(|()| vec![start; examples.len()]);
        let mut fit = Self {
            columns,
            start,
            trees: Vec::new(),
            held_out: vec![start.into(); examples.len()],
        };
        let (mut least_loss, mut kept) = (f64::INFINITY, 0);
        while fit.trees.len() < (kept + PATIENCE * FOLDS).min(MAX_ROUNDS * FOLDS) {
            for (fold, log_odds) in log_odds.iter_mut().enumerate() {
                let training: Vec<(usize, Sums)> = (0..examples.len())
                    .filter(|example| example % FOLDS != fold)
                    .map(|example| {
                        let rate = sigmoid(log_odds[example].into()) as f32;
                        (example, [f32::from(examples[example].1) - rate, rate * (1.0 - rate)])
                    })
                    .collect();
                let (tree, leaves) = grow(columns, bins, &training, poll);
                log_odds
                    .iter_mut()
                    .zip(leaves)
                    .for_each(|(sum, leaf)| *sum += tree.values[usize::from(leaf)]);
                fit.trees.push(tree);
            }
            let held_out: Vec<f64> = (0..examples.len())
                .map(|example| log_odds[example % FOLDS][example].into())
                .collect();
            let total = total_loss(&held_out, examples);
            if total < least_loss {
                (least_loss, kept, fit.held_out) = (total, fit.trees.len(), held_out);
            }
        }
        fit.trees.truncate(kept);
        fit
    }

    /// Every row's log-odds.
    pub fn predict(&self, rows: usize, poll: Poll) -> Vec<f32> {
        const CHUNK: usize = 4096;
        let mut sums = vec![0.0_f32; rows];
        let mut bins = vec![Vec::new(); self.columns.len()];
        let is_asked = |&column: &usize| {
            self.trees.iter().flat_map(|tree| tree.questions).any(|asked| asked.column == column)
        };
        let asked = (0..bins.len()).filter(is_asked);
        let mut readers: Vec<_> =
            asked.map(|index| (index, self.columns[index].bin_reader())).collect();
        for (start, sums) in (0..).step_by(CHUNK).zip(sums.chunks_mut(CHUNK)) {
            poll();
            for (index, read) in &mut readers {
                read(start..start + sums.len(), &mut bins[*index]);
            }
            for tree in &self.trees {
                let leaves = &mut [0; CHUNK][..sums.len()];
                tree.questions
                    .iter()
                    .for_each(|question| question.descend(&bins[question.column], leaves));
                sums.iter_mut()
                    .zip(leaves)
                    .for_each(|(sum, leaf)| *sum += tree.values[usize::from(*leaf) % (1 << DEPTH)]);
            }
        }
        sums.iter_mut().for_each(|sum| *sum = self.start + *sum / FOLDS as f32);
        sums
    }
}

/// Grows a tree on the training examples, and gives the leaf of every example.
fn grow(
    columns: &[Column],
    bins: &[Vec<u8>],
    training: &[(usize, Sums)],
    poll: Poll,
) -> (Tree, Vec<u8>) {
    let mut leaves = vec![0_u8; bins[0].len()];
    let mut questions = [Question::default(); DEPTH];
    for (depth, question) in questions.iter_mut().enumerate() {
        let mut best = f32::NEG_INFINITY;
        for (index, (column, bins)) in columns.iter().zip(bins).enumerate() {
            poll();
            let mut histograms = [[[0.0; 2]; BINS]; 1 << (DEPTH - 1)];
            for &(example, sums) in training {
                add(
                    &mut histograms[usize::from(leaves[example])]
                        [usize::from(bins[example]) % BINS],
                    sums,
                );
            }
            let mut gains = [0.0; BINS];
            for histogram in &histograms[..1 << depth] {
                let histogram = &histogram[..column.values.len()];
                let (mut total, mut inside) = ([0.0; 2], [0.0; 2]);
                histogram.iter().for_each(|&sums| add(&mut total, sums));
                for (gain, &sums) in gains.iter_mut().zip(histogram) {
                    inside = if column.is_ordered { inside } else { [0.0; 2] };
                    add(&mut inside, sums);
                    *gain += inside[0].powi(2) / (inside[1] + PENALTY)
                        + (total[0] - inside[0]).powi(2) / (total[1] - inside[1] + PENALTY);
                }
            }
            for (bin, &gain) in (0..).zip(&gains[..column.values.len()]) {
                if gain > best {
                    (best, *question) = (
                        gain,
                        Question {
                            column: index,
                            low: if column.is_ordered { 0 } else { bin },
                            high: bin,
                        },
                    );
                }
            }
        }
        question.descend(&bins[question.column], &mut leaves);
    }
    let mut totals = [[0.0; 2]; 1 << DEPTH];
    training
        .iter()
        .for_each(|&(example, sums)| add(&mut totals[usize::from(leaves[example])], sums));
    (
        Tree {
            questions,
            values: totals.map(|sums| LEARNING_RATE * sums[0] / (sums[1] + PENALTY)),
        },
        leaves,
    )
}

#[inline]
fn add(total: &mut Sums, sums: Sums) {
    *total = [total[0] + sums[0], total[1] + sums[1]];
}
