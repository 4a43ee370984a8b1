//! Encodes a number by its rank, so that its scale and its outliers do not matter.

use std::sync::Arc;

use statrs::distribution::{ContinuousCDF, Normal};

use crate::Poll;
use crate::categories::Dictionary;
use crate::float::print_float;
use crate::table::{BINS, Block, Column, Table};

/// Ranks are taken among at most this many of the values.
const SAMPLE: usize = 100_000;
/// A whole number that repeats this often, on average, may be a code for a category.
const REPEATS: usize = 20;

pub fn encode(table: &mut Table, name: &str, values: &[f64], poll: Poll) {
    // The golden ratio's multiples follow no period that the rows could share.
    let picks = (0..SAMPLE)
        .map(|i| ((i as f64 * 0.618_033_988_749_895).fract() * values.len() as f64) as usize);
    let mut sorted: Vec<f64> = if values.len() <= SAMPLE {
        values.to_vec()
    } else {
        picks.map(|row| values[row]).collect()
    };
    let sampled = sorted.len();
    sorted.retain(|value| !value.is_nan());
    sorted.sort_unstable_by(f64::total_cmp);
    // Each distinct value, and the normal quantile of its middle rank.
    let mut below = 0;
    let distinct: Vec<(f64, f32)> = sorted
        .chunk_by(|a, b| a == b)
        .map(|ties| {
            below += ties.len();
            let share = (below as f64 - ties.len() as f64 / 2.0) / sorted.len() as f64;
            (ties[0], Normal::standard().inverse_cdf(share) as f32)
        })
        .collect();
    if distinct.len() + usize::from(sorted.len() < sampled) < 2 {
        return;
    }

    let tops = bin_tops(&sorted, &distinct);
    let find =
        |value: f64| distinct.partition_point(|known| known.0 < value).min(distinct.len() - 1);
    let bin_of: Vec<u8> =
        distinct.iter().map(|known| tops.partition_point(|&top| top < known.0) as u8 + 1).collect();
    let (bins, ranks): (Vec<u8>, Vec<f32>) = values
        .iter()
        .map(|&value| {
            poll();
            if value.is_nan() { (0, 0.0) } else { (bin_of[find(value)], distinct[find(value)].1) }
        })
        .unzip();
    let bins: Arc<[u8]> = bins.into();
    let bottoms = [distinct[0].0]
        .into_iter()
        .chain(tops.iter().filter_map(|&top| distinct.get(find(top) + 1)).map(|next| next.0));
    let ranges = bottoms.zip(&tops).map(|(bottom, &top)| (print_float(bottom), print_float(top)));
    let labels: Vec<_> =
        [("NULL".to_owned(), "NULL".to_owned())].into_iter().chain(ranges).collect();

    table.blocks.push(Block::Rank(ranks));
    if distinct.len() > 2 {
        table.blocks.push(Block::Line { bins: Arc::clone(&bins), count: labels.len() });
    }
    if distinct.len() < BINS {
        table.blocks.push(Block::OneHot {
            ids: bins.iter().map(|&bin| bin.into()).collect(),
            count: labels.len(),
        });
    } else if distinct.len() * REPEATS <= sampled
        && distinct.iter().all(|known| known.0.fract() == 0.0)
    {
        let codes =
            values.iter().map(|&value| if value.is_nan() { 0 } else { find(value) as u32 + 1 });
        table.blocks.extend(Dictionary::one_hot(&codes.collect::<Vec<_>>(), distinct.len() + 1));
    }
    table.columns.push(Column { name: name.to_owned(), bins, values: labels, is_ordered: true });
}

/// The greatest value of each bin. Half the cuts share out the rows and half the distinct values,
/// so that a column that is mostly one value still tells the others apart.
fn bin_tops(sorted: &[f64], distinct: &[(f64, f32)]) -> Vec<f64> {
    if distinct.len() < BINS {
        return distinct.iter().map(|known| known.0).collect();
    }
    let cuts = BINS / 2 - 1;
    let by_rows = (1..=cuts).map(|cut| sorted[(2 * cut - 1) * sorted.len() / (2 * cuts)]);
    let by_values = (1..=cuts).map(|cut| distinct[cut * distinct.len() / cuts - 1].0);
    let mut tops: Vec<f64> = by_rows.chain(by_values).collect();
    tops.sort_unstable_by(f64::total_cmp);
    tops.dedup();
    tops
}
