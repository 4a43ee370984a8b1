//! What every kind of encoded feature can do.

use std::fmt::Debug;

use crate::Poll;
use crate::store::Series;

/// A column within a block or a matrix, and its value.
pub type Entry = (u32, f32);

/// How much of each text is read.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reach {
    Head,
    Whole,
}

/// Neighbouring columns of a sparse matrix that has a row for each of the table's.
pub trait Block: Debug {
    fn width(&self) -> usize;

    /// No row has more entries.
    fn most_entries(&self) -> usize;

    /// About how many numbers [`Self::multiply`] reads.
    fn size(&self) -> usize;

    /// Whether its columns are n-grams, of which few tell anything.
    fn is_text(&self) -> bool {
        false
    }

    /// Whether the reach makes a difference.
    fn has_tails(&self) -> bool {
        false
    }

    /// Visits each picked row's place and its entries.
    fn read(&self, picks: &Picks, reach: Reach, visit: &mut dyn FnMut(usize, &[Entry]));

    /// Adds to each row's sum the product of its entries and the weights, in one pass. The weights
    /// that are not given are 0.
    fn multiply(&self, weights: &[Entry], reach: Reach, sums: &mut [f32], poll: Poll);
}

/// Some rows, each with its place in a list, in the order in which they are stored.
pub struct Picks(Vec<(u32, u32)>);

impl Picks {
    pub fn new(rows: impl IntoIterator<Item = u32>) -> Self {
        let mut picks: Vec<(u32, u32)> = rows.into_iter().zip(0..).collect();
        picks.sort_unstable();
        Self(picks)
    }

    pub fn len(&self) -> usize {
        self.0.len()
    }

    /// Each place, and its row's item in a series.
    pub fn of<T: bytemuck::Pod>(&self, series: &Series<T>) -> impl Iterator<Item = (usize, T)> {
        let mut reader = series.reader();
        self.0.iter().map(move |&(row, place)| (place as usize, reader.get(row as usize)))
    }
}

/// The weights of all of a block's columns.
pub fn dense(weights: &[Entry], width: usize) -> Vec<f32> {
    let mut dense = vec![0.0; width];
    weights.iter().for_each(|&(column, weight)| dense[column as usize] = weight);
    dense
}

/// Adds to each row's sum the product of the value that it has.
pub fn add_by_id<T>(ids: &Series<T>, products: &[f32], sums: &mut [f32], poll: Poll)
where
    T: bytemuck::Pod + Into<u32>,
{
    ids.pass(poll, |start, ids| {
        for (sum, &id) in sums[start..].iter_mut().zip(ids) {
            *sum += products[id.into() as usize];
        }
    });
}
