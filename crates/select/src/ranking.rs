//! Orders the rows by score.

use std::borrow::Cow;

use rand::Rng;
use rand::rngs::StdRng;

/// The longest slice that is sorted without a chance to cancel.
const SORT_CHUNK: usize = 1 << 16;

pub struct Ranking<'a> {
    scores: Cow<'a, [f64]>,
    /// Rows from the highest score to the lowest, then those with none. Ties are in random order,
    /// since the stored order may follow the labels.
    pub rows: Vec<u32>,
    /// The number of rows that have a score.
    pub scored: usize,
}

impl<'a> Ranking<'a> {
    pub fn new(scores: Cow<'a, [f64]>, rng: &mut StdRng, poll: &mut dyn FnMut()) -> Self {
        let mut keys: Vec<(u64, u32, u32)> = Vec::with_capacity(scores.len());
        for (row, &score) in scores.iter().enumerate() {
            poll();
            keys.push((descending_key(score), rng.random(), row as u32));
        }
        sort(&mut keys, poll);
        Self {
            scores,
            scored: keys.partition_point(|key| key.0 != u64::MAX),
            rows: keys.iter().map(|key| key.2).collect(),
        }
    }

    pub fn score(&self, rank: usize) -> f64 {
        self.scores[self.rows[rank] as usize]
    }

    /// The ranks that share the score of a scored rank.
    pub fn ties(&self, rank: usize) -> std::ops::Range<usize> {
        let (score, scored) = (self.score(rank), &self.rows[..self.scored]);
        scored.partition_point(|&row| self.scores[row as usize] > score)
            ..scored.partition_point(|&row| self.scores[row as usize] >= score)
    }
}

/// An integer that falls as the score rises, with NaN last and the two zeros equal.
fn descending_key(score: f64) -> u64 {
    let bits = (score + 0.0).to_bits();
    match score {
        _ if score.is_nan() => u64::MAX,
        _ if score < 0.0 => bits,
        _ => !bits ^ (1 << 63),
    }
}

fn sort<T: Ord>(keys: &mut [T], poll: &mut dyn FnMut()) {
    poll();
    if keys.len() <= SORT_CHUNK {
        return keys.sort_unstable();
    }
    let (low, _, high) = keys.select_nth_unstable(keys.len() / 2);
    sort(low, poll);
    sort(high, poll);
}

#[cfg(test)]
mod tests {
    use super::*;
    use rand::SeedableRng;

    fn rank(scores: &[f64]) -> Ranking<'_> {
        Ranking::new(scores.into(), &mut StdRng::seed_from_u64(1), &mut || ())
    }

    #[test]
    fn orders_every_kind_of_float() {
        let scores = [-1.0, f64::NAN, f64::INFINITY, 0.0, f64::NEG_INFINITY, 1e-320, -0.0, -1e300];
        let ranking = rank(&scores);
        assert_eq!(ranking.rows[..2], [2, 5]);
        assert_eq!(ranking.ties(2), 2..4);
        assert_eq!(ranking.rows[4..], [0, 7, 4, 1]);
        assert_eq!(ranking.scored, 7);
    }

    #[test]
    fn sorts_across_chunks() {
        let scores: Vec<f64> = (0..200_000_u64).map(|i| (i * 7919 % 1000) as f64).collect();
        let ranking = rank(&scores);
        assert!((1..scores.len()).all(|i| ranking.score(i - 1) >= ranking.score(i)));
        assert!(!ranking.rows[ranking.ties(0)].is_sorted());
    }
}
