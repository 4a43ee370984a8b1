//! Encodes arrays of floats, such as embeddings. Their lengths may differ.

use std::rc::Rc;

use super::distinct::Distinct;
use super::numbers;
use crate::Poll;
use crate::store::{ListWriter, Lists, Store, Writer};
use crate::table::{Table, Vectors};

/// Up to this length an array is a list of plain numbers, each a feature of its own.
pub const SHORT: usize = 16;
/// Each element's mean and spread are taken from about this many of the vectors.
const SAMPLE: usize = 50_000;

pub fn encode(
    table: &mut Table,
    name: &str,
    arrays: &Distinct<f32>,
    store: &Rc<Store>,
    poll: Poll,
) {
    table.columns.extend(numbers::encode(
        &format!("length of {name}"),
        &arrays.lengths(poll),
        poll,
    ));
    let vectors = &arrays.values;
    if vectors.longest() <= SHORT {
        for element in 0..vectors.longest() {
            let mut reader = vectors.reader();
            let values = arrays.ids.map(poll, |id| {
                reader.get(id as usize).get(element).map_or(f64::NAN, |&value| value.into())
            });
            table.columns.extend(numbers::encode(
                &format!("{name}[{}]", element + 1),
                &values,
                poll,
            ));
        }
        return;
    }

    let (means, factors) = standards(vectors, poll);
    let (mut all_steps, mut scales) = (ListWriter::new(store), Writer::new(store));
    let (mut values, mut steps) = (Vec::new(), Vec::new());
    vectors.pass(poll, |vector| {
        let standardise = |((value, mean), factor): ((&f32, &f32), &f32)| {
            let standard = (value - mean) * factor;
            if standard.is_finite() { standard.clamp(-1.0, 1.0) } else { 0.0 }
        };
        values.clear();
        values.extend(vector.iter().zip(&means).zip(&factors).map(standardise));
        // The bits of floats that are not negative are in their order, and quicker to compare.
        let most = values.iter().map(|value| value.abs().to_bits()).fold(0, u32::max);
        let scale = f32::from_bits(most).max(1e-12) / f32::from(i8::MAX);
        steps.clear();
        steps.extend(values.iter().map(|value| nearest(value / scale)));
        all_steps.push(&steps);
        scales.push(scale);
    });
    let (ids, steps, scales) = (Rc::clone(&arrays.ids), all_steps.finish(), scales.finish());
    table.blocks.push(Rc::new(Vectors { ids, steps, scales }));
}

/// Rounds a value that an `i8` can hold. Adding 1.5 × 2²³ leaves the whole number in a float's lowest
/// bits, which is several times quicker than `round` and a cast.
#[inline]
fn nearest(value: f32) -> i8 {
    (value + 12_582_912.0).to_bits() as i8
}

/// What to take from each element and to multiply it by, for a mean of 0 and such a spread that a
/// vector's length is about 1.
fn standards(vectors: &Lists<f32>, poll: Poll) -> (Vec<f32>, Vec<f32>) {
    let (mut sums, mut reader) = (vec![(0.0, 0.0, 0.0); vectors.longest()], vectors.reader());
    for id in (0..vectors.len()).step_by(vectors.len().div_ceil(SAMPLE)) {
        poll();
        for (&value, sums) in reader.get(id).iter().zip(&mut sums).filter(|pair| pair.0.is_finite())
        {
            *sums = (sums.0 + 1.0, sums.1 + f64::from(value), sums.2 + f64::from(value).powi(2));
        }
    }
    let standard = |&(count, sum, square): &(f64, f64, f64)| {
        let mean = sum / count;
        let variance = square / count - mean * mean;
        (mean as f32, (1.0 / (variance * vectors.longest() as f64).sqrt()) as f32)
    };
    sums.iter().map(standard).unzip()
}
