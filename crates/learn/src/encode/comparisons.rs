//! Measures how alike each row's two values of one kind are. NaN stands for a NULL on either side.

use std::rc::Rc;

use bytemuck::Pod;

use super::distinct::Distinct;
use super::tokens::{Counter, Split};
use crate::Poll;
use crate::store::{ListReader, Series, Store};
use crate::table::{GRAMS, Gram, Rarity, Vectors};

/// The rows that are compared between two chances to cancel.
const POLL_ROWS: usize = 1024;

/// A measure of each row's two items.
pub fn by_row<T: Pod>(
    sides: [&Series<T>; 2],
    poll: Poll,
    mut measure: impl FnMut(T, T) -> f32,
) -> Vec<f32> {
    let (rows, [mut left, mut right]) = (sides[0].len(), sides.map(Series::reader));
    let mut measures = Vec::with_capacity(rows);
    for start in (0..rows).step_by(POLL_ROWS) {
        poll();
        let chunk = start..rows.min(start + POLL_ROWS);
        let pairs = left.slice(chunk.clone()).iter().zip(right.slice(chunk));
        measures.extend(pairs.map(|(&left, &right)| measure(left, right)));
    }
    measures
}

/// As [`by_row`], for the numbers of two distinct values, of which neither is NULL.
fn by_ids(
    sides: [&Series<u32>; 2],
    poll: Poll,
    mut measure: impl FnMut(usize, usize) -> f32,
) -> Vec<f32> {
    by_row(sides, poll, |left, right| match left == 0 || right == 0 {
        true => f32::NAN,
        false => measure(left as usize, right as usize),
    })
}

/// The cosine of two texts' n-grams, weighted by their rarity on both sides together. It is from 0
/// to 1. Only so many bytes of each text are read.
pub fn texts(
    mut sides: [&Distinct<u8>; 2],
    split: Split,
    bytes: usize,
    store: &Rc<Store>,
    poll: Poll,
) -> Vec<f32> {
    // The side that changes less from row to row is marked in a table, and the other is looked up.
    if changes(&sides[0].ids, poll) > changes(&sides[1].ids, poll) {
        sides.reverse();
    }
    let mut counter = Counter::new(split, bytes, bytes);
    let lists = sides.map(|side| counter.list(&side.values, store, poll).lists);
    let rarity = Rarity::new(&counter.counts, lists[0].len() + lists[1].len(), 1);
    let lengths = lists.each_ref().map(|lists| {
        let mut lengths = Vec::with_capacity(lists.len());
        lists.pass(poll, |grams| lengths.push(rarity.square(grams).max(1.0).sqrt()));
        lengths
    });
    let [mut outer, mut inner] = lists.each_ref().map(|lists| lists.reader());
    let (marks, mut marked) = (&mut vec![0_u8; GRAMS][..GRAMS], 0);
    by_ids(sides.map(|side| &*side.ids), poll, |left, right| {
        if marked != left {
            outer.get(marked).iter().for_each(|gram| marks[gram.index()] = 0);
            outer.get(left).iter().for_each(|&gram| marks[gram.index()] = rarity.steps(gram));
            marked = left;
        }
        let square = |gram: &Gram| u64::from(marks[gram.index()]).pow(2);
        let shared = inner.get(right).iter().map(square).fold(0, u64::wrapping_add);
        shared as f32 / (lengths[0][left] * lengths[1][right])
    })
}

/// How many rows have another value than the row before.
fn changes(ids: &Series<u32>, poll: Poll) -> usize {
    let mut changes = 0;
    ids.pass(poll, |_, ids| changes += ids.windows(2).filter(|two| two[0] != two[1]).count());
    changes
}

/// The cosine of two embeddings.
pub fn cosines(sides: [&Distinct<f32>; 2], poll: Poll) -> Vec<f32> {
    let lengths = sides.map(|side| {
        let mut lengths = Vec::with_capacity(side.values.len());
        side.values.pass(poll, |vector| lengths.push(Vectors::dot(vector, vector).sqrt()));
        lengths
    });
    let [mut lefts, mut rights] = readers(sides);
    by_ids(sides.map(|side| &*side.ids), poll, |left, right| {
        let product = Vectors::dot(lefts.get(left), rights.get(right));
        let cosine = product / (lengths[0][left] * lengths[1][right]);
        if cosine.is_finite() { cosine } else { f32::NAN }
    })
}

/// The Euclidean distance of two short arrays, such as coordinates.
pub fn distances(sides: [&Distinct<f32>; 2], poll: Poll) -> Vec<f32> {
    let [mut lefts, mut rights] = readers(sides);
    by_ids(sides.map(|side| &*side.ids), poll, |left, right| {
        let pairs = lefts.get(left).iter().zip(rights.get(right));
        pairs.map(|(left, right)| (left - right).powi(2)).sum::<f32>().sqrt()
    })
}

fn readers<T: Pod>(sides: [&Distinct<T>; 2]) -> [ListReader<'_, T>; 2] {
    sides.map(|side| side.values.reader())
}

/// 1 where two categories are equal, and otherwise 0.
pub fn equalities(sides: [&Distinct<u8>; 2], poll: Poll) -> Vec<f32> {
    let [mut lefts, mut rights] = readers(sides);
    by_ids(sides.map(|side| &*side.ids), poll, |a, b| f32::from(lefts.get(a) == rights.get(b)))
}
