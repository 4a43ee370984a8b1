//! SUPG's importance sampler. It picks a stratum of neighbouring scores, then a row within it.

use std::ops::Range;

use rand::Rng;
use rand::distr::{Distribution, weighted::WeightedIndex};
use rand::rngs::StdRng;

/// The share of the draws that is uniform, against a proxy that misleads.
const DEFENSIVE_SHARE: f64 = 0.1;
/// A stratum ends where a row's weight falls to this share of its first row's.
const STRATUM_RATIO: f64 = 0.95;

#[derive(Clone, Copy)]
pub struct Draw {
    pub rank: usize,
    /// The uniform probability of the row, over the probability that it was drawn with.
    pub mass: f64,
}

/// Draws ranks with replacement, given each rank's score in [0, 1], falling. Sorted by rank.
pub fn draw(scores: &[f64], draws: usize, rng: &mut StdRng) -> Vec<Draw> {
    let rows = scores.len() as f64;
    let roots: f64 = scores.iter().map(|score| score.sqrt()).sum();
    let weight = |score: &f64| {
        let share = if roots > 0.0 { score.sqrt() / roots } else { 1.0 / rows };
        (1.0 - DEFENSIVE_SHARE) * share + DEFENSIVE_SHARE / rows
    };
    let mut strata: Vec<(Range<usize>, f64)> = Vec::new();
    let mut start = 0;
    while let Some(first) = scores.get(start) {
        let size =
            scores[start..].partition_point(|score| weight(score) > STRATUM_RATIO * weight(first));
        strata.push((start..start + size, scores[start..start + size].iter().map(weight).sum()));
        start += size;
    }
    let Ok(choice) = WeightedIndex::new(strata.iter().map(|stratum| stratum.1)) else {
        return Vec::new();
    };
    let mut sample: Vec<Draw> = (0..draws)
        .map(|_| {
            let (ranks, weight) = &strata[choice.sample(rng)];
            Draw {
                rank: rng.random_range(ranks.clone()),
                mass: ranks.len() as f64 / (rows * weight),
            }
        })
        .collect();
    sample.sort_unstable_by_key(|draw| draw.rank);
    sample
}

#[cfg(test)]
mod tests {
    use super::*;
    use rand::SeedableRng;

    #[test]
    fn favours_high_scores_and_reweights_without_bias() {
        let scores: Vec<f64> = (0..1000).map(|rank| 0.98_f64.powi(rank)).collect();
        let sample = draw(&scores, 200_000, &mut StdRng::seed_from_u64(3));
        let top: Vec<&Draw> = sample.iter().filter(|draw| draw.rank < 100).collect();
        // The top tenth holds 1 - 0.98^50 = 0.636 of the square roots.
        assert!((top.len() as f64 / 200_000.0 - (0.9 * 0.636 + 0.01)).abs() < 0.01);
        assert!((top.iter().map(|draw| draw.mass).sum::<f64>() / 200_000.0 - 0.1).abs() < 0.002);
    }
}
