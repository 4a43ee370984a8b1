//! Encodes a number by its rank, so that its scale and its outliers do not matter.

use std::rc::Rc;

use statrs::distribution::{ContinuousCDF, Normal};

use super::categories;
use crate::Poll;
use crate::float::print_float;
use crate::store::{Series, Store, Writer};
use crate::table::{BINS, Column, Level};

/// Ranks are taken among at most this many of the values.
const SAMPLE: usize = 100_000;
/// A whole number that repeats this often, on average, may be a code for a category.
const REPEATS: usize = 20;

/// A distinct value, and the number of rows that have it.
type Tie = (f64, usize);

/// None if the values do not vary.
pub fn encode(name: &str, values: &Series<f64>, poll: Poll) -> Option<Column> {
    let mut sorted = sample(values);
    let sampled = sorted.len();
    sorted.retain(|value| !value.is_nan());
    sorted.sort_unstable_by(f64::total_cmp);
    let mut ties: Vec<Tie> = sorted.chunk_by(|a, b| a == b).map(|t| (t[0], t.len())).collect();
    if ties.len() + usize::from(sorted.len() < sampled) < 2 {
        return None;
    } else if ties.len() > usize::from(u16::MAX) {
        let merge = |two: &[Tie]| (two[two.len() - 1].0, two.iter().map(|tie| tie.1).sum());
        ties = ties.chunks(2).map(merge).collect();
    }

    let (tops, mut counts): (Vec<f64>, _) =
        (ties.iter().map(|tie| tie.0).collect(), vec![0; ties.len() + 1]);
    let rows = values.map(poll, |value| {
        let find = || tops.partition_point(|&top| top < value).min(tops.len() - 1) + 1;
        let level = if value.is_nan() { 0 } else { find() };
        counts[level] += 1;
        level as u16
    });
    let mut column = ordered(name, &ties, rows);
    if ties.len() >= BINS
        && ties.len() * REPEATS <= sampled
        && tops.iter().all(|top| top.fract() == 0.0)
    {
        column.categories = categories::number(&mut column.levels, &counts);
    }
    Some(column)
}

/// For a measure whose rarest values matter most, so that a sample would not do. Values are kept
/// to eight significant bits, and all are counted. None if they do not vary.
pub fn encode_measure(
    name: &str,
    values: impl Iterator<Item = f32> + Clone,
    store: &Rc<Store>,
    poll: Poll,
) -> Option<Column> {
    let counts = histogram(values.clone());
    let mut keys: Vec<usize> =
        (0..counts.len()).filter(|&key| counts[key] > 0 && !value_of(key).is_nan()).collect();
    keys.sort_unstable_by(|&a, &b| value_of(a).total_cmp(&value_of(b)));
    if keys.len() + usize::from(counts[key_of(f32::NAN)] > 0) < 2 {
        return None;
    }
    let mut level_of = vec![0; counts.len()];
    keys.iter().zip(1..).for_each(|(&key, level)| level_of[key] = level);
    let mut rows = Writer::new(store);
    for (row, value) in values.enumerate() {
        if row % (1 << 16) == 0 {
            poll();
        }
        rows.push(level_of[key_of(value)]);
    }
    let ties: Vec<Tie> = keys.iter().map(|&key| (value_of(key).into(), counts[key])).collect();
    Some(ordered(name, &ties, rows.finish()))
}

/// The number of values with each [`key_of`].
pub fn histogram(values: impl Iterator<Item = f32>) -> Vec<usize> {
    let mut counts = vec![0; 1 << 16];
    values.for_each(|value| counts[key_of(value)] += 1);
    counts
}

/// A float's upper half. Among values that are not negative, it rises with them, and NaN is last.
#[inline]
pub fn key_of(value: f32) -> usize {
    (if value.is_nan() { f32::NAN.abs() } else { value + 0.0 }.to_bits() >> 16) as usize
}

fn value_of(key: usize) -> f32 {
    f32::from_bits((key as u32) << 16)
}

fn sample(values: &Series<f64>) -> Vec<f64> {
    let mut reader = values.reader();
    if values.len() <= SAMPLE {
        return reader.slice(0..values.len()).to_vec();
    }
    // The golden ratio's multiples follow no period that the rows could share.
    let pick = |i| ((i as f64 * 0.618_033_988_749_895).fract() * values.len() as f64) as usize;
    let mut picks: Vec<usize> = (0..SAMPLE).map(pick).collect();
    picks.sort_unstable();
    picks.into_iter().map(|row| reader.get(row)).collect()
}

/// Level 0 of `rows` is NULL, and the rest are the ties, which rise.
fn ordered(name: &str, ties: &[Tie], rows: Series<u16>) -> Column {
    let ends: Vec<usize> = ties
        .iter()
        .scan(0, |below, tie| {
            *below += tie.1;
            Some(*below)
        })
        .collect();
    let (total, tops) = (ends[ends.len() - 1], bin_tops(&ends));
    let is_few = ties.len() < BINS;
    let level = |(place, (tie, &end)): (usize, (&Tie, &usize))| {
        let bin = tops.partition_point(|&top| top < place) as u8 + 1;
        let middle = (end as f64 - tie.1 as f64 / 2.0) / total as f64;
        Level { bin, rank: Normal::standard().inverse_cdf(middle) as f32, category: bin.into() }
    };
    let levels = ties.iter().zip(&ends).enumerate().map(level);
    let bottoms = [0].into_iter().chain(tops.iter().map(|top| top + 1));
    let ranges = bottoms.zip(&tops).map(|(a, &b)| (print_float(ties[a].0), print_float(ties[b].0)));
    Column {
        name: name.to_owned(),
        values: [("NULL".to_owned(), "NULL".to_owned())].into_iter().chain(ranges).collect(),
        is_ordered: true,
        rows: Rc::new(rows),
        levels: [Level::default()].into_iter().chain(levels).collect(),
        has_line: ties.len() > 2,
        categories: if is_few { tops.len() + 1 } else { 0 },
    }
}

/// The last tie of each bin, given the rows up to the end of each tie. Half the cuts share out the
/// rows and half the distinct values, so that a column that is mostly one value still tells the
/// others apart.
fn bin_tops(ends: &[usize]) -> Vec<usize> {
    if ends.len() < BINS {
        return (0..ends.len()).collect();
    }
    let (cuts, rows) = (BINS / 2 - 1, ends[ends.len() - 1]);
    let by_rows =
        (1..=cuts).map(|cut| ends.partition_point(|&end| end <= (2 * cut - 1) * rows / (2 * cuts)));
    let by_values = (1..=cuts).map(|cut| cut * ends.len() / cuts - 1);
    let mut tops: Vec<usize> = by_rows.chain(by_values).collect();
    tops.sort_unstable();
    tops.dedup();
    tops
}
