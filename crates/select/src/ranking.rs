//! Orders the rows by score.

use std::borrow::Cow;
use std::ops::Range;

use rand::Rng;
use rand::rngs::StdRng;
use rand::seq::SliceRandom;

/// The rows are first dealt into buckets of about this size, which sort within the CPU's cache.
const BUCKET_ROWS: usize = 2048;
const MAX_BUCKETS: usize = 1023;
const SAMPLES_PER_BUCKET: usize = 4;
/// The binary searches that go in step, so that none waits for its own last comparison.
const LANES: usize = 8;
/// The rows that are dealt between two chances to cancel.
const POLL_ROWS: usize = 1 << 16;

pub struct Ranking<'a> {
    scores: Cow<'a, [f64]>,
    /// Rows from the highest score to the lowest, then those with none. Ties are in random order,
    /// since the stored order may follow the labels.
    pub rows: Vec<u32>,
    /// The number of rows that have a score.
    pub scored: usize,
    /// The runs of ranks that were left in random order, though their scores differ.
    unsorted: Vec<Range<usize>>,
}

impl<'a> Ranking<'a> {
    pub fn new(scores: Cow<'a, [f64]>, rng: &mut StdRng, poll: &mut dyn FnMut()) -> Self {
        Self::rough(scores, 0.0, rng, poll)
    }

    /// Takes rows for tied if they span less than `blur` of their distance from either end.
    pub fn rough(
        scores: Cow<'a, [f64]>,
        blur: f64,
        rng: &mut StdRng,
        poll: &mut dyn FnMut(),
    ) -> Self {
        let scored = scores.iter().filter(|score| !score.is_nan()).count();
        let (mut rows, ends) = deal(&scores, rng, poll);
        let (mut start, mut keyed, mut unsorted) = (0, Vec::new(), Vec::new());
        for (index, end) in ends.into_iter().enumerate() {
            poll();
            let ranks = std::mem::replace(&mut start, end)..end;
            let is_narrow =
                (ranks.len() as f64) < blur * ranks.start.min(scored.saturating_sub(end)) as f64;
            let bucket = &mut rows[ranks.clone()];
            if is_narrow || index % 2 == 1 {
                unsorted.extend((index % 2 == 0).then_some(ranks));
                bucket.shuffle(rng);
                continue;
            }
            keyed.clear();
            keyed.extend(bucket.iter().map(|&row| (descending_key(scores[row as usize]), row)));
            keyed.sort_unstable_by_key(|entry| entry.0);
            keyed.chunk_by_mut(|a, b| a.0 == b.0).for_each(|ties| ties.shuffle(rng));
            bucket.iter_mut().zip(&keyed).for_each(|(row, entry)| *row = entry.1);
        }
        Self { scores, rows, scored, unsorted }
    }

    pub fn score(&self, rank: usize) -> f64 {
        self.scores[self.rows[rank] as usize]
    }

    /// The ranks that share the score of a scored rank.
    pub fn ties(&self, rank: usize) -> Range<usize> {
        let blurred = self.unsorted.get(self.unsorted.partition_point(|ranks| ranks.end <= rank));
        if let Some(ranks) = blurred.filter(|ranks| ranks.contains(&rank)) {
            return ranks.clone();
        }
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

/// The rows in buckets of falling score, and where each bucket ends. An odd bucket holds one
/// sampled score, and an even one all that lies between two of them.
fn deal(scores: &[f64], rng: &mut StdRng, poll: &mut dyn FnMut()) -> (Vec<u32>, Vec<usize>) {
    let samples = (scores.len() / BUCKET_ROWS).min(MAX_BUCKETS) * SAMPLES_PER_BUCKET;
    let mut sample: Vec<u64> =
        (0..samples).map(|_| descending_key(scores[rng.random_range(0..scores.len())])).collect();
    sample.sort_unstable();
    let mut dividers: Vec<u64> = sample.into_iter().step_by(SAMPLES_PER_BUCKET).collect();
    dividers.dedup();
    let mut padded = dividers.clone();
    padded.resize((dividers.len() + 1).next_power_of_two(), u64::MAX);

    let mut buckets: Vec<u16> = Vec::with_capacity(scores.len());
    for scores in scores.chunks(POLL_ROWS) {
        poll();
        for scores in scores.chunks(LANES) {
            let keys: [u64; LANES] =
                std::array::from_fn(|lane| scores.get(lane).map_or(0, |&own| descending_key(own)));
            let mut before = [0; LANES];
            for step in (0..padded.len().ilog2()).rev().map(|bit| 1 << bit) {
                for (before, key) in before.iter_mut().zip(keys) {
                    *before += usize::from(padded[*before + step - 1] < key) * step;
                }
            }
            let bucket = |lane: usize| {
                2 * before[lane] as u16 + u16::from(dividers.get(before[lane]) == Some(&keys[lane]))
            };
            buckets.extend((0..scores.len()).map(bucket));
        }
    }
    let mut places = vec![0; 2 * dividers.len() + 1];
    buckets.iter().for_each(|&bucket| places[usize::from(bucket)] += 1);
    let mut total = 0;
    places.iter_mut().for_each(|place| total += std::mem::replace(place, total));
    let mut rows = vec![0; scores.len()];
    for (row, &bucket) in buckets.iter().enumerate() {
        if row % POLL_ROWS == 0 {
            poll();
        }
        let place = &mut places[usize::from(bucket)];
        rows[*place] = row as u32;
        *place += 1;
    }
    (rows, places)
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
    fn a_rough_ranking_is_exact_at_its_ends_and_between_its_ties() {
        let scores: Vec<f64> = (0..500_000_u64).map(|i| (i * 7919 % 500_000) as f64).collect();
        let ranking =
            Ranking::rough(scores.into(), 0.04, &mut StdRng::seed_from_u64(1), &mut || ());
        for rank in (0..500_000).step_by(97) {
            let (ties, true_rank) = (ranking.ties(rank), 499_999 - ranking.score(rank) as usize);
            assert!(ties.contains(&rank) && ties.contains(&true_rank));
            assert!(ties.len() <= (rank.min(500_000 - rank) / 25).max(1));
        }
        assert!(!ranking.unsorted.is_empty());
    }

    #[test]
    fn sorts_across_buckets() {
        let scores: Vec<f64> = (0..200_000_u64).map(|i| (i * 7919 % 1000) as f64).collect();
        let ranking = rank(&scores);
        assert!((1..scores.len()).all(|i| ranking.score(i - 1) >= ranking.score(i)));
        assert!(!ranking.rows[ranking.ties(0)].is_sorted());
    }
}
