//! Encodes arrays of floats, such as embeddings. Their lengths may differ.

use crate::table::{Block, Table};
use crate::{Poll, numbers};

/// Up to this length an array is a list of plain numbers, each a feature of its own.
const SHORT: usize = 16;

#[derive(Clone, Debug, Default)]
pub struct Vectors {
    ends: Vec<usize>,
    values: Vec<f32>,
    width: usize,
}

impl Vectors {
    pub fn push(&mut self, vector: &[f32]) {
        self.values.extend(vector);
        self.ends.push(self.values.len());
        self.width = self.width.max(vector.len());
    }

    fn range(&self, row: usize) -> std::ops::Range<usize> {
        row.checked_sub(1).map_or(0, |before| self.ends[before])..self.ends[row]
    }

    pub fn encode(mut self, table: &mut Table, name: &str, poll: Poll) {
        let rows = 0..self.ends.len();
        let lengths: Vec<f64> = rows.clone().map(|row| self.range(row).len() as f64).collect();
        numbers::encode(table, &format!("length of {name}"), &lengths, poll);
        if self.width <= SHORT {
            for element in 0..self.width {
                let value = |row| {
                    self.values[self.range(row)]
                        .get(element)
                        .map_or(f64::NAN, |&value| value.into())
                };
                numbers::encode(
                    table,
                    &format!("{name}[{}]", element + 1),
                    &rows.clone().map(value).collect::<Vec<_>>(),
                    poll,
                );
            }
            return;
        }

        // Each element gets a mean of 0 and the same spread, such that a vector's length is about 1.
        let mut sums = vec![(0.0, 0.0, 0.0); self.width];
        for row in rows.clone() {
            poll();
            for (&value, sums) in
                self.values[self.range(row)].iter().zip(&mut sums).filter(|pair| pair.0.is_finite())
            {
                *sums =
                    (sums.0 + 1.0, sums.1 + f64::from(value), sums.2 + f64::from(value).powi(2));
            }
        }
        let standardise = |&(count, sum, square): &(f64, f64, f64)| {
            let mean = sum / count;
            (mean, 1.0 / ((square / count - mean * mean) * self.width as f64).sqrt())
        };
        let standards: Vec<(f64, f64)> = sums.iter().map(standardise).collect();
        for row in rows {
            poll();
            let range = self.range(row);
            for (value, (mean, scale)) in self.values[range].iter_mut().zip(&standards) {
                let standard = ((f64::from(*value) - mean) * scale) as f32;
                *value = if standard.is_finite() { standard.clamp(-1.0, 1.0) } else { 0.0 };
            }
        }
        table.blocks.push(Block::Vectors(self));
    }

    pub fn width(&self) -> usize {
        self.width
    }

    #[inline]
    pub fn each(&self, row: usize, mut visit: impl FnMut(usize, f32)) {
        self.values[self.range(row)]
            .iter()
            .enumerate()
            .for_each(|(element, &value)| visit(element, value));
    }
}
