//! Features as the models read them: small columns of bins, and blocks of a sparse matrix.

use std::sync::Arc;

use crate::grams::Grams;
use crate::vectors::Vectors;

/// The most bins in a column.
pub const BINS: usize = 64;
/// How far a plain column may move the linear model, against 1 for a whole text.
pub const COLUMN_SCALE: f32 = 0.25;
/// The knots of the broken line that the linear model fits along an ordered column.
const KNOTS: usize = 8;

/// One feature, cut into at most [`BINS`] bins. Bin 0 is NULL.
#[derive(Clone, Debug)]
pub struct Column {
    pub name: String,
    pub bins: Arc<[u8]>,
    /// Each bin's value; in an ordered column, its least and its greatest.
    pub values: Vec<(String, String)>,
    /// The bins after 0 are ranges of rising numbers.
    pub is_ordered: bool,
}

/// Neighbouring columns of the linear model's matrix.
#[derive(Clone, Debug)]
pub(crate) enum Block {
    /// The normal quantile of a number's rank.
    Rank(Vec<f32>),
    /// Weights on the two knots around an ordered bin, and one for NULL.
    Line {
        bins: Arc<[u8]>,
        count: usize,
    },
    OneHot {
        ids: Vec<u32>,
        count: usize,
    },
    Grams(Grams),
    Vectors(Vectors),
}

impl Block {
    pub fn width(&self) -> usize {
        match self {
            Self::Rank(_) => 1,
            Self::Line { .. } => KNOTS + 2,
            Self::OneHot { count, .. } => *count,
            Self::Grams(grams) => grams.width(),
            Self::Vectors(vectors) => vectors.width(),
        }
    }

    /// Visits a row's non-zero entries.
    #[inline]
    pub fn each(&self, row: usize, mut visit: impl FnMut(usize, f32)) {
        match self {
            Self::Rank(ranks) => visit(0, COLUMN_SCALE * ranks[row]),
            Self::Line { bins, .. } if bins[row] == 0 => visit(KNOTS + 1, COLUMN_SCALE),
            Self::Line { bins, count } => {
                let place = f32::from(bins[row] - 1) * KNOTS as f32 / (count - 1) as f32;
                let (knot, beyond) = (place as usize, place - (place as usize) as f32);
                visit(knot, COLUMN_SCALE * (1.0 - beyond));
                visit(knot + 1, COLUMN_SCALE * beyond);
            }
            Self::OneHot { ids, .. } => visit(ids[row] as usize, COLUMN_SCALE),
            Self::Grams(grams) => grams.each(row, visit),
            Self::Vectors(vectors) => vectors.each(row, visit),
        }
    }
}

/// Features that do not vary are left out.
#[derive(Clone, Debug, Default)]
pub struct Table {
    pub columns: Vec<Column>,
    pub(crate) rows: usize,
    pub(crate) blocks: Vec<Block>,
    /// How many of the first blocks are the proxy's.
    pub(crate) proxy_blocks: usize,
}

impl Table {
    pub(crate) fn new(rows: usize) -> Self {
        Self { rows, ..Self::default() }
    }

    /// Whether there is anything to learn from, besides the proxy.
    pub fn has_features(&self) -> bool {
        self.blocks.len() > self.proxy_blocks
    }
}
