//! The labelled rows, copied into memory for a linear model to be fitted to.

use std::rc::Rc;

use super::block::{Block, Entry, Picks, Reach};
use super::column::Column;
use crate::Poll;

/// The value of the matrix's first column, whose weight is the intercept.
const CONSTANT: f32 = 0.7;

/// A choice among a table's features.
#[derive(Clone, Copy)]
pub struct View<'a> {
    pub(super) columns: &'a [Column],
    pub(super) blocks: &'a [Rc<dyn Block>],
    pub(super) reach: Reach,
    pub(super) rows: usize,
}

impl<'a> View<'a> {
    pub fn reads_tails(self) -> bool {
        self.reach == Reach::Whole
    }

    pub(super) fn blocks(self) -> impl Iterator<Item = &'a dyn Block> {
        let columns = self.columns.iter().map(|column| column as &dyn Block);
        columns.chain(self.blocks.iter().map(Rc::as_ref))
    }

    /// The entries of each picked row.
    fn sizes(self, picks: &Picks, poll: Poll) -> Vec<usize> {
        let mut sizes = vec![1; picks.len()];
        self.read(picks, poll, |_, place, entries| sizes[place] += entries.len());
        sizes
    }

    /// Visits the picked rows' entries, block after block.
    fn read(self, picks: &Picks, poll: Poll, mut visit: impl FnMut(usize, usize, &[Entry])) {
        for (index, block) in self.blocks().enumerate() {
            block.read(picks, self.reach, &mut |place, entries| {
                if place % 256 == 0 {
                    poll();
                }
                visit(index, place, entries);
            });
        }
    }

    /// How many of the first rows have at most so many entries together.
    pub(super) fn fitting(self, rows: &[u32], entries: usize, poll: Poll) -> usize {
        if rows.len() * (1 + self.blocks().map(Block::most_entries).sum::<usize>()) <= entries {
            return rows.len();
        }
        let sizes = self.sizes(&Picks::new(rows.iter().copied()), poll);
        sizes.iter().scan(entries, |left, &size| left.checked_sub(size).map(|n| *left = n)).count()
    }
}

/// Where a matrix's columns come from. It has only those that its rows use.
#[derive(Clone)]
pub struct Layout<'a> {
    view: View<'a>,
    /// For each block, its own numbers for the matrix's next columns.
    origins: Rc<[Vec<u32>]>,
}

impl Layout<'_> {
    pub fn width(&self) -> usize {
        1 + self.origins.iter().map(Vec::len).sum::<usize>()
    }

    /// For each of the matrix's columns, whether it is an n-gram.
    pub fn are_grams(&self) -> impl Iterator<Item = bool> {
        let blocks = self.view.blocks().zip(self.origins.iter());
        let of_blocks =
            blocks.flat_map(|(block, own)| std::iter::repeat_n(block.is_text(), own.len()));
        [false].into_iter().chain(of_blocks)
    }

    /// For every row of the table, its product with a weight for each of the matrix's columns.
    pub fn multiply(&self, weights: &[f32], poll: Poll) -> Vec<f32> {
        let mut sums = vec![CONSTANT * weights[0]; self.view.rows];
        let mut rest = weights[1..].iter().copied();
        for (block, origins) in self.view.blocks().zip(self.origins.iter()) {
            let weights: Vec<Entry> = origins.iter().copied().zip(&mut rest).collect();
            block.multiply(&weights, self.view.reach, &mut sums, poll);
        }
        sums
    }
}

pub struct Matrix<'a> {
    pub layout: Layout<'a>,
    /// How many of the entries are n-grams.
    pub gram_entries: usize,
    /// Where each row's entries start, and where the last's end.
    bounds: Vec<usize>,
    entries: Vec<Entry>,
}

impl<'a> Matrix<'a> {
    pub fn new(view: View<'a>, picks: &Picks, poll: Poll) -> Self {
        let mut bounds = vec![0];
        view.sizes(picks, poll)
            .iter()
            .for_each(|size| bounds.push(bounds[bounds.len() - 1] + size));
        let mut entries = vec![(0, CONSTANT); bounds[picks.len()]];
        let mut filled: Vec<usize> = bounds.iter().map(|start| start + 1).collect();

        let (blocks, mut gram_entries) = (Vec::from_iter(view.blocks()), 0);
        let mut origins = vec![Vec::new(); blocks.len()];
        // The matrix's number for each column of the present block, or 0 if it has none yet.
        let (mut numbers, mut present, mut width) = (Vec::new(), None, 1);
        view.read(picks, poll, |block, place, own| {
            if present.replace(block) != Some(block) {
                numbers = vec![0; blocks[block].width()];
            }
            for (entry, &(column, value)) in entries[filled[place]..].iter_mut().zip(own) {
                let number = &mut numbers[column as usize];
                if *number == 0 {
                    (*number, width) = (width, width + 1);
                    origins[block].push(column);
                }
                *entry = (*number, value);
            }
            filled[place] += own.len();
            gram_entries += if blocks[block].is_text() { own.len() } else { 0 };
        });
        Self { layout: Layout { view, origins: origins.into() }, gram_entries, bounds, entries }
    }

    /// The entries of the row at a place among those that were picked.
    #[inline]
    pub fn row(&self, place: usize) -> &[Entry] {
        &self.entries[self.bounds[place]..self.bounds[place + 1]]
    }
}
