//! A feature that is one number or one category.

use std::ops::Range;
use std::rc::Rc;

use super::block::{Block, Entry, Picks, Reach, add_by_id, dense};
use crate::Poll;
use crate::store::Series;

/// The most bins in a column.
pub const BINS: usize = 64;
/// How far a plain column may move the linear model, against 1 for a whole text.
const SCALE: f32 = 0.25;
/// The knots of the broken line that the linear model fits along an ordered column.
const KNOTS: usize = 8;
/// The block's columns: the rank, each knot, NULL, and then the categories.
const RANK: u32 = 0;
const FIRST_KNOT: u32 = 1;
const NULL: u32 = FIRST_KNOT + KNOTS as u32 + 1;
const FIRST_CATEGORY: u32 = NULL + 1;

/// One of the values that a column tells apart.
#[derive(Clone, Copy, Debug, Default)]
pub struct Level {
    pub bin: u8,
    /// The normal quantile of a number's rank.
    pub rank: f32,
    pub category: u16,
}

/// One feature, cut into at most [`BINS`] bins. Bin 0 is NULL.
#[derive(Clone, Debug)]
pub struct Column {
    pub name: String,
    /// Each bin's value; in an ordered column, its least and its greatest.
    pub values: Vec<(String, String)>,
    /// The bins after 0 are ranges of rising numbers.
    pub is_ordered: bool,
    /// Each row's place among the levels.
    pub(crate) rows: Rc<Series<u16>>,
    pub(crate) levels: Vec<Level>,
    /// Whether the linear model fits a broken line along the bins.
    pub(crate) has_line: bool,
    /// 0 if the linear model does not take the values for categories.
    pub(crate) categories: usize,
}

impl Column {
    /// Each row's bin.
    pub fn bins(&self) -> Vec<u8> {
        let mut bins = Vec::new();
        self.bin_reader()(0..self.rows.len(), &mut bins);
        bins
    }

    /// The bins of the picked rows, by place.
    pub(crate) fn bins_of(&self, picks: &Picks) -> Vec<u8> {
        let mut bins = vec![0; picks.len()];
        picks.of(&self.rows).for_each(|(place, level)| bins[place] = self.bin(level));
        bins
    }

    /// Replaces a buffer's contents with the bins of a run of rows.
    pub(crate) fn bin_reader(&self) -> impl FnMut(Range<usize>, &mut Vec<u8>) {
        let mut reader = self.rows.reader();
        move |rows, bins| {
            bins.clear();
            bins.extend(reader.slice(rows).iter().map(|&level| self.bin(level)));
        }
    }

    #[inline]
    fn bin(&self, level: u16) -> u8 {
        self.levels[usize::from(level)].bin
    }

    fn entries(&self, level: Level, mut visit: impl FnMut(Entry)) {
        if self.is_ordered {
            visit((RANK, SCALE * level.rank));
        }
        if self.has_line && level.bin == 0 {
            visit((NULL, SCALE));
        } else if self.has_line {
            let place = f32::from(level.bin - 1) * KNOTS as f32 / (self.values.len() - 1) as f32;
            let (knot, beyond) = (FIRST_KNOT + place as u32, place - place as u32 as f32);
            visit((knot, SCALE * (1.0 - beyond)));
            visit((knot + 1, SCALE * beyond));
        }
        if self.categories > 0 {
            visit((FIRST_CATEGORY + u32::from(level.category), SCALE));
        }
    }
}

impl Block for Column {
    fn width(&self) -> usize {
        FIRST_CATEGORY as usize + self.categories
    }

    fn most_entries(&self) -> usize {
        4
    }

    fn size(&self) -> usize {
        self.rows.len()
    }

    fn read(&self, picks: &Picks, _: Reach, visit: &mut dyn FnMut(usize, &[Entry])) {
        let mut entries = Vec::new();
        for (place, level) in picks.of(&self.rows) {
            entries.clear();
            self.entries(self.levels[usize::from(level)], |entry| entries.push(entry));
            visit(place, &entries);
        }
    }

    fn multiply(&self, weights: &[Entry], _: Reach, sums: &mut [f32], poll: Poll) {
        let weights = dense(weights, self.width());
        let product = |&level: &Level| {
            let mut sum = 0.0;
            self.entries(level, |(column, value)| sum += weights[column as usize] * value);
            sum
        };
        add_by_id(&self.rows, &self.levels.iter().map(product).collect::<Vec<_>>(), sums, poll);
    }
}
