//! Features as the models read them: columns of bins, and blocks of a sparse matrix.

mod block;
mod column;
mod grams;
mod matrix;
mod vectors;

use std::rc::Rc;

pub use block::{Block, Picks, Reach};
pub use column::{BINS, Column, Level};
pub use grams::{GRAMS, Gram, GramLists, Grams, Rarity};
pub use matrix::{Layout, Matrix, View};
pub use vectors::Vectors;

/// The score that ranks the rows before there is any label.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Prior {
    Proxy,
    Likeness,
}

/// Features that do not vary are left out.
#[derive(Clone, Debug, Default)]
pub struct Table {
    /// The prior's comes first, if it has one.
    pub columns: Vec<Column>,
    /// Texts and embeddings.
    pub(crate) blocks: Vec<Rc<dyn Block>>,
    pub(crate) rows: usize,
    pub(crate) prior: Option<Prior>,
    /// Whether some columns compare the two sides of a join.
    pub(crate) has_pairs: bool,
    pub(crate) likeness: Option<Vec<f64>>,
    /// The most entries in a matrix of labelled rows.
    pub(crate) max_entries: usize,
}

impl Table {
    /// Whether there is anything to learn from, besides the proxy.
    pub fn has_features(&self) -> bool {
        self.columns.len() > self.prior_columns() || !self.blocks.is_empty() || self.has_pairs
    }

    /// How alike the two sides of each row are, if they were compared and there is no proxy. It is
    /// to be used as one.
    pub fn take_likeness(&mut self) -> Option<Vec<f64>> {
        self.likeness.take()
    }

    pub(crate) fn prior_columns(&self) -> usize {
        usize::from(self.prior.is_some())
    }

    /// The prior alone.
    pub(crate) fn prior_view(&self) -> View<'_> {
        View {
            columns: &self.columns[..self.prior_columns()],
            blocks: &[],
            ..self.view(Reach::Head)
        }
    }

    pub(crate) fn view(&self, reach: Reach) -> View<'_> {
        View { columns: &self.columns, blocks: &self.blocks, reach, rows: self.rows }
    }

    /// The views that a linear model may do best on, of which the first is the usual one. The rest of
    /// a long text may be only noise, and so may the words of a pair's sides.
    pub(crate) fn views(&self) -> Vec<View<'_>> {
        let mut views = vec![self.view(Reach::Head)];
        if self.blocks.iter().any(|block| block.has_tails()) {
            views.push(self.view(Reach::Whole));
        }
        if self.has_pairs && !self.blocks.is_empty() {
            views.push(View { blocks: &[], ..self.view(Reach::Head) });
        }
        views
    }

    /// About how many numbers a pass over all the rows reads.
    pub(crate) fn size(&self) -> usize {
        self.view(Reach::Whole).blocks().map(Block::size).sum()
    }

    /// How many of the first of these rows fit in memory together, in any view.
    pub(crate) fn fitting(&self, rows: &[u32], poll: crate::Poll) -> usize {
        self.view(Reach::Whole).fitting(rows, self.max_entries, poll)
    }
}
