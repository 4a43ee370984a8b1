//! A vector of floats for each row. Their lengths may differ.

use crate::Poll;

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

    pub fn iter(&self) -> impl Iterator<Item = &[f32]> {
        (0..self.ends.len()).map(|row| &self.values[self.range(row)])
    }

    /// Gives each element a mean of 0 and the same spread, such that a vector's length is about 1.
    pub fn standardise(&mut self, poll: Poll) {
        let rows = 0..self.ends.len();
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
