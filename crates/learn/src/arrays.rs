//! Encodes arrays of floats, such as embeddings.

use crate::table::{Block, Table};
use crate::vectors::Vectors;
use crate::{Poll, numbers};

/// Up to this length an array is a list of plain numbers, each a feature of its own.
const SHORT: usize = 16;

pub fn encode(table: &mut Table, name: &str, mut vectors: Vectors, poll: Poll) {
    let lengths: Vec<f64> = vectors.iter().map(|vector| vector.len() as f64).collect();
    numbers::encode(table, &format!("length of {name}"), &lengths, poll);
    if vectors.width() > SHORT {
        vectors.standardise(poll);
        table.blocks.push(Block::Vectors(vectors));
        return;
    }
    for element in 0..vectors.width() {
        let value = |vector: &[f32]| vector.get(element).map_or(f64::NAN, |&value| value.into());
        let values: Vec<f64> = vectors.iter().map(value).collect();
        numbers::encode(table, &format!("{name}[{}]", element + 1), &values, poll);
    }
}
