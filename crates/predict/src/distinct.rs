//! The number of distinct values, for groups, caches and the rows of one key.

/// How often the values of a sample repeat.
#[derive(Clone, Copy, Debug)]
pub struct Frequencies {
    pub distinct: f64,
    pub once: f64,
    twice: f64,
}

impl Frequencies {
    pub fn of(mut hashes: Vec<u64>) -> Self {
        hashes.sort_unstable();
        let mut counts = Self { distinct: 0.0, once: 0.0, twice: 0.0 };
        for same in hashes.chunk_by(|a, b| a == b) {
            counts.distinct += 1.0;
            counts.once += f64::from(same.len() == 1);
            counts.twice += f64::from(same.len() == 2);
        }
        counts
    }

    /// The values in the whole, of which the sample is this fraction (Chao and Lin's estimator).
    pub fn in_whole(&self, fraction: f64) -> f64 {
        if fraction >= 1.0 || self.once == 0.0 {
            return self.distinct;
        }
        self.distinct
            + self.once.powi(2) / (2.0 * self.twice + self.once * fraction / (1.0 - fraction))
    }
}

/// The distinct values among some draws from equally likely ones.
pub fn distinct_among(draws: f64, values: f64) -> f64 {
    -values * (-draws / values.max(1e-9)).exp_m1()
}

#[cfg(test)]
mod tests {
    use super::*;
    use rand::{SeedableRng, rngs::StdRng, seq::index};

    #[test]
    fn finds_few_many_and_all_distinct() {
        let rows = index::sample(&mut StdRng::seed_from_u64(1), 1_000_000, 20_000);
        for copies in [1, 4, 100, 50_000] {
            let values = Frequencies::of(rows.iter().map(|row| row as u64 / copies).collect())
                .in_whole(0.02);
            let ratio = values * copies as f64 / 1e6;
            assert!((0.85..1.4).contains(&ratio), "{copies}: {ratio}");
        }
    }
}
