//! What to believe of the lowest scores, where the labels are too few to show a thin spread of
//! matches.
//!
//! Such a spread sets the cost of recall, and to measure it costs as much as the sweep itself. The
//! fitted curve only extrapolates there, so the planner weighs two priors in its place.

use super::posterior::Bin;

/// Under a light tail, the fitted rates are divided by 4 at this many times the deepest match's depth
/// below it, and fall with the square of the depth from there.
const LIGHT_DEPTHS: f64 = 5.0;
/// Under a heavy tail, this share of the matches is expected to be spread out, with as many above each
/// depth as this power of it. The labels outweigh that once they should have shown one.
const HEAVY_SHARE: f64 = 0.1;
const HEAVY_POWER: f64 = 0.2;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Tail {
    /// As the model extrapolates.
    Fitted,
    /// There are next to no matches far below the deepest one seen.
    Light,
    /// Some share of the matches is spread over all the scores, as it is under most real proxies.
    Heavy,
}

impl Tail {
    /// Changes the rates of all the strata, which are in order, likeliest first. Their rows include
    /// those that are not open.
    pub fn apply(self, strata: &mut [Bin]) {
        match self {
            Self::Fitted => {}
            Self::Light => lighten(strata),
            Self::Heavy => thicken(strata),
        }
    }
}

fn lighten(strata: &mut [Bin]) {
    let Some(last) = strata.iter().rposition(|bin| bin.matches > 0.0) else { return };
    let (seen, below) = strata.split_at_mut(last + 1);
    let scale = LIGHT_DEPTHS * seen.iter().map(|bin| bin.rows).sum::<f64>();
    let mut depth = 0.0;
    for bin in below {
        // The mean of 1 / (1 + depth / scale)^2 over the stratum.
        bin.rate /= (1.0 + depth / scale) * (1.0 + (depth + bin.rows) / scale);
        depth += bin.rows;
    }
}

fn thicken(strata: &mut [Bin]) {
    let matches: f64 = strata.iter().map(|bin| bin.rows * bin.rate).sum();
    let rows: f64 = strata.iter().map(|bin| bin.rows).sum();
    let mass = |depth: f64| (depth + matches).powf(HEAVY_POWER);
    let scale = HEAVY_SHARE * matches / (mass(rows) - mass(0.0));
    let mut depth = 0.0;
    let rate = |bin: &Bin| {
        depth += bin.rows;
        scale * (mass(depth) - mass(depth - bin.rows)) / bin.rows.max(1.0)
    };
    let rates: Vec<f64> = strata.iter().map(rate).collect();
    // A gamma prior on the spread's size, updated where the spread outweighs the fit.
    let (mut found, mut expected) = (1.0, 1.0);
    for (bin, rate) in strata.iter().zip(&rates).filter(|(bin, rate)| **rate > bin.rate) {
        found += bin.matches;
        expected += bin.calls * rate;
    }
    for (bin, rate) in strata.iter_mut().zip(rates) {
        bin.rate = bin.rate.max((rate * found / expected).min(0.5));
    }
}
