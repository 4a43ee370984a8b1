//! The rows that an operator gives over samples, and the paper's Algorithm 1 on them.

use std::collections::HashMap;

use crate::{Count, Source};

/// Up to this many tuples and partly sampled tables, the variance gets its exact correction.
const CORRECTED_TUPLES: usize = 2000;
const CORRECTED_LANES: usize = 4;

/// One table's sample, drawn without replacement.
#[derive(Clone, Copy, Debug)]
pub struct Lane {
    pub id: u32,
    pub size: usize,
    /// The share of the table's rows that it holds.
    pub fraction: f64,
}

#[derive(Clone, Debug)]
pub struct Tuples {
    /// For each table, the identifier of its row in each tuple.
    lanes: Vec<(Lane, Vec<u32>)>,
    len: usize,
    /// What a tuple counts for, beyond the sampling fractions.
    pub factor: Count,
}

impl Tuples {
    /// One tuple of no table.
    pub fn unit() -> Self {
        Self { lanes: Vec::new(), len: 1, factor: 1.0.into() }
    }

    pub fn of(lane: Lane, rows: Vec<u32>) -> Self {
        Self { len: rows.len(), lanes: vec![(lane, rows)], factor: 1.0.into() }
    }

    pub fn len(&self) -> usize {
        self.len
    }

    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    pub fn lanes(&self) -> impl Iterator<Item = Lane> {
        self.lanes.iter().map(|lane| lane.0)
    }

    pub fn rows(&self, lane: u32) -> Option<&[u32]> {
        self.lanes.iter().find(|own| own.0.id == lane).map(|own| &own.1[..])
    }

    /// The tuples at these places.
    pub fn pick(&self, places: &[u32]) -> Self {
        let pick = |(lane, rows): &(Lane, Vec<u32>)| {
            (*lane, places.iter().map(|&place| rows[place as usize]).collect())
        };
        Self {
            lanes: self.lanes.iter().map(pick).collect(),
            len: places.len(),
            factor: self.factor.clone(),
        }
    }

    /// Joins the tuples at equal positions of two lists of places. The two sides share no table.
    pub fn join(&self, places: &[u32], other: &Self, other_places: &[u32]) -> Self {
        let mut joined = self.pick(places);
        joined.lanes.extend(other.pick(other_places).lanes);
        joined.factor = &self.factor * &other.factor;
        joined
    }

    /// The rows that one tuple stands for.
    pub fn weight(&self) -> f64 {
        self.factor.mean / self.lanes().map(|lane| lane.fraction).product::<f64>()
    }

    /// The rows that they stand for, by Haas's method.
    /// Each table's error is its term of S²ₙ, over its sample's size.
    pub fn extrapolate(&self) -> Count {
        let partial: Vec<_> = self.lanes.iter().filter(|lane| lane.0.fraction < 1.0).collect();
        let terms: Vec<f64> = partial.iter().map(|(lane, rows)| term(lane, rows)).collect();
        let total: f64 = terms.iter().sum();
        // Where tuples are sparse, S²ₙ counts the variance of one tuple once for each of its tables.
        let corrected =
            (total + self.overlap(&partial)).max(terms.iter().copied().fold(0.0, f64::max));
        let mut count = Count::from(self.len as f64);
        for ((lane, _), term) in partial.into_iter().zip(terms).filter(|_| total > 0.0) {
            count = count.with_error(Source::Sample(lane.id), (term * corrected / total).sqrt());
        }
        &(&count * (self.weight() / self.factor.mean.max(f64::MIN_POSITIVE))) * &self.factor
    }

    /// The terms of the variance for two tables or more, by inclusion and exclusion.
    fn overlap(&self, partial: &[&(Lane, Vec<u32>)]) -> f64 {
        if partial.len() > 2 && (self.len > CORRECTED_TUPLES || partial.len() > CORRECTED_LANES) {
            return 0.0;
        }
        let term = |set: usize| {
            let members = || {
                partial
                    .iter()
                    .enumerate()
                    .filter(move |member| set >> member.0 & 1 == 1)
                    .map(|member| member.1)
            };
            let squares = if members().count() == partial.len() && partial.len() == self.lanes.len()
            {
                self.len as f64
            } else {
                let mut sizes: HashMap<u128, f64> = HashMap::new();
                for place in 0..self.len {
                    *sizes
                        .entry(members().fold(0, |key, lane| key << 32 | u128::from(lane.1[place])))
                        .or_default() += 1.0;
                }
                sizes.values().map(|size| size * size).sum()
            };
            -squares * members().map(|lane| lane.0.fraction - 1.0).product::<f64>()
        };
        (0..1_usize << partial.len()).filter(|set| set.count_ones() > 1).map(term).sum()
    }
}

/// The variance of the number of tuples that comes from one table, by how many each of its rows is in.
fn term(lane: &Lane, rows: &[u32]) -> f64 {
    let mut tallies = vec![0_u32; lane.size];
    rows.iter().for_each(|&row| tallies[row as usize] += 1);
    let (size, total) = (lane.size as f64, rows.len() as f64);
    let squares: f64 = tallies.iter().map(|&tally| f64::from(tally).powi(2)).sum();
    // One sampled row tells nothing of the spread, so its tuples are in full doubt.
    let spread = if lane.size > 1 {
        (squares - total * total / size) * size / (size - 1.0)
    } else {
        squares
    };
    (1.0 - lane.fraction) * spread.max(0.0)
}
