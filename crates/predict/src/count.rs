//! A quantity that is known only to within some errors.

use std::ops::{Add, Mul};

/// A cause of error. Different ones are independent.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Source {
    /// Which rows a table's sample happens to hold.
    Sample(u32),
    /// Something that no sample shows.
    Guess(u32),
}

/// A mean, and the standard deviation that each source gives it.
///
/// Two counts are taken to move together as far as they share a source. For a sample that bounds
/// their covariance from above, table by table, and so more tightly than the paper's section 5.3.2.
#[derive(Clone, Debug, Default)]
pub struct Count {
    pub mean: f64,
    /// In order of source.
    errors: Vec<(Source, f64)>,
}

impl From<f64> for Count {
    fn from(mean: f64) -> Self {
        Self { mean, errors: Vec::new() }
    }
}

impl Count {
    /// Larger counts are cut to this, so that products of them stay finite.
    const MAX: f64 = 1e30;

    /// With one more error of the given standard deviation.
    pub fn with_error(self, source: Source, deviation: f64) -> Self {
        Self::linear(
            self.mean,
            &[(1.0, &self), (1.0, &Self { mean: 0.0, errors: vec![(source, deviation)] })],
        )
    }

    /// With one more error, as a share of the mean.
    pub fn doubted(self, source: Source, share: f64) -> Self {
        let deviation = share * self.mean;
        self.with_error(source, deviation)
    }

    /// A function of other counts, from its value and its slope in each.
    pub fn linear(mean: f64, parts: &[(f64, &Self)]) -> Self {
        let scaled = parts.iter().flat_map(|&(slope, part)| {
            part.errors.iter().map(move |error| (error.0, slope * error.1))
        });
        let mut all: Vec<(Source, f64)> = scaled.filter(|error| error.1 != 0.0).collect();
        all.sort_by_key(|error| error.0);
        let shrink = if mean > Self::MAX { Self::MAX / mean } else { 1.0 };
        let sum = |same: &[(Source, f64)]| {
            (same[0].0, shrink * same.iter().map(|error| error.1).sum::<f64>())
        };
        Self {
            mean: mean.clamp(0.0, Self::MAX),
            errors: all.chunk_by(|a, b| a.0 == b.0).map(sum).collect(),
        }
    }

    pub fn covariance(&self, other: &Self) -> f64 {
        let shared = |&(source, own): &(Source, f64)| {
            Some(
                own * other.errors
                    [other.errors.binary_search_by_key(&source, |error| error.0).ok()?]
                .1,
            )
        };
        self.errors.iter().filter_map(shared).sum::<f64>() + 0.0
    }

    pub fn deviation(&self) -> f64 {
        self.covariance(self).sqrt()
    }

    /// The squared coefficient of variation.
    fn doubt(&self) -> f64 {
        self.covariance(self) / (self.mean * self.mean).max(f64::MIN_POSITIVE)
    }

    pub fn over(&self, other: &Self) -> Self {
        let divisor = other.mean.max(1e-12);
        let ratio = self.mean / divisor;
        Self::linear(ratio, &[(1.0 / divisor, self), (-ratio / divisor, other)])
    }

    /// A function of this count, with the slope that it has over one deviation each way.
    pub fn map(&self, function: impl Fn(f64) -> f64) -> Self {
        let (low, high) = ((self.mean - self.deviation()).max(0.0), self.mean + self.deviation());
        let slope = if high > low { (function(high) - function(low)) / (high - low) } else { 0.0 };
        Self::linear(function(self.mean), &[(slope, self)])
    }

    pub fn min(&self, other: &Self) -> Self {
        if self.mean <= other.mean { self } else { other }.clone()
    }

    /// The best of a sample's estimate and a prior one. One tuple of the sample stands for `weight` rows.
    ///
    /// With no tuple, the count is under about one such weight, and is not certain. Otherwise the
    /// two are averaged by their precision in the logarithm, and a prior that is far off loses its say.
    pub fn blend(sampled: &Self, weight: f64, prior: &Self, source: Source) -> Self {
        if sampled.mean == 0.0 {
            let kept = weight / (weight + prior.mean);
            return Self::linear(kept * prior.mean, &[(kept * kept, prior)])
                .doubted(source, (1.0 - kept * kept).sqrt());
        } else if prior.mean == 0.0 {
            return sampled.clone();
        }
        let gap = (prior.mean / sampled.mean).ln();
        let (own, other) = (sampled.doubt(), prior.doubt().max(gap * gap));
        let share = if own == 0.0 { 0.0 } else { own / (own + other) };
        let mean = sampled.mean * (share * gap).exp();
        Self::linear(
            mean,
            &[((1.0 - share) * mean / sampled.mean, sampled), (share * mean / prior.mean, prior)],
        )
    }
}

impl Add for &Count {
    type Output = Count;

    fn add(self, other: Self) -> Count {
        Count::linear(self.mean + other.mean, &[(1.0, self), (1.0, other)])
    }
}

impl Mul for &Count {
    type Output = Count;

    fn mul(self, other: Self) -> Count {
        Count::linear(self.mean * other.mean, &[(other.mean, self), (self.mean, other)])
    }
}

impl Mul<f64> for &Count {
    type Output = Count;

    fn mul(self, factor: f64) -> Count {
        Count::linear(self.mean * factor, &[(factor, self)])
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn guess(mean: f64, source: u32, share: f64) -> Count {
        Count::from(mean).doubted(Source::Guess(source), share)
    }

    #[test]
    fn shared_errors_add_and_cancel() {
        let (a, b) = (guess(100.0, 0, 0.03), guess(40.0, 1, 0.1));
        assert!(((&a + &b).deviation() - 5.0).abs() < 1e-12);
        assert!(((&a + &a).deviation() - 6.0).abs() < 1e-12);
        assert!(((&a * &b).over(&a).deviation() - 4.0).abs() < 1e-12);
    }

    #[test]
    fn an_empty_sample_is_neither_zero_nor_certain() {
        for (prior, expected) in [(1e6, 99.99), (100.0, 50.0), (1.0, 0.99)] {
            let count =
                Count::blend(&Count::default(), 100.0, &guess(prior, 0, 1.0), Source::Guess(1));
            assert!((count.mean - expected).abs() < 0.01 && count.deviation() > 0.8 * count.mean);
        }
    }

    #[test]
    fn a_prior_counts_only_against_few_tuples() {
        let blend = |tuples: f64, prior| {
            let sampled = Count::from(1000.0).doubted(Source::Sample(0), tuples.powf(-0.5));
            Count::blend(&sampled, 1000.0 / tuples, &guess(prior, 0, 0.5), Source::Guess(1)).mean
        };
        assert!((650.0..700.0).contains(&blend(1.0, 600.0)));
        assert!(blend(400.0, 600.0) > 990.0 && blend(25.0, 0.1) > 990.0);
    }
}
