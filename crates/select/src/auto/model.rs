//! Learns each stratum's match rate from the labels so far.
//!
//! The log-odds of a match follow a straight line in the stratum's position, plus a random walk
//! that lets the curve bend where the labels insist. The slope may turn out negative or nil, so a
//! reversed proxy is used in reverse and a useless one is ignored. Only the planner trusts this.

use approx_learn::sigmoid;

/// The variances per unit of position that are tried for the walk. The evidence picks one.
const ROUGHNESS: [f64; 3] = [0.075, 0.5, 4.0];
/// The prior on the slope, centred on a proxy with an area under the ROC curve of about 0.95.
const SLOPE_MEAN: f64 = 2.5;
const SLOPE_VARIANCE: f64 = 9.0;
/// The prior on the log-odds of the middle stratum.
const LEVEL_MEAN: f64 = -1.0;
const LEVEL_VARIANCE: f64 = 9.0;
/// Both priors have heavy tails, with this many degrees of freedom. Where matches are rare and the
/// proxy is sharp, a normal prior would keep the low scores' rates far too high, and no affordable
/// number of labels could refute it.
const PRIOR_FREEDOM: f64 = 4.0;

/// The labels that were paid for in one stratum.
#[derive(Clone, Copy, Debug, Default)]
pub struct Evidence {
    /// The normal quantile of the share of rows that score lower. It falls from one stratum to the next.
    pub position: f64,
    pub calls: f64,
    pub matches: f64,
}

/// The log-odds of a stratum that stands alone, shrunk towards the `prior` log-odds.
pub fn lone_log_odds(evidence: &Evidence, prior: f64) -> f64 {
    let rate = (evidence.matches + sigmoid(prior).clamp(0.1, 0.9)) / (evidence.calls + 1.0);
    (rate / (1.0 - rate)).ln()
}

/// One fit per roughness, each kept as the starting point of the next.
pub struct Model(Vec<Fit>);

impl Model {
    pub fn new(strata: &[Evidence]) -> Self {
        let start = |roughness| Fit {
            roughness,
            slope: SLOPE_MEAN,
            log_odds: strata.iter().map(|s| LEVEL_MEAN + SLOPE_MEAN * s.position).collect(),
        };
        Self(ROUGHNESS.map(start).into())
    }

    /// Each stratum's likeliest log-odds of a match.
    pub fn fit(&mut self, strata: &[Evidence]) -> Vec<f64> {
        if strata.is_empty() {
            return Vec::new();
        }
        // Each step up in roughness is less likely beforehand, by a factor of e.
        let scored =
            self.0.iter_mut().enumerate().map(|(i, fit)| (fit.converge(strata) - i as f64, &*fit));
        scored
            .max_by(|a, b| a.0.total_cmp(&b.0))
            .map_or_else(Vec::new, |best| best.1.log_odds.clone())
    }
}

struct Fit {
    roughness: f64,
    slope: f64,
    log_odds: Vec<f64>,
}

impl Fit {
    /// Finds the posterior mode, and returns the Laplace approximation of the log evidence.
    fn converge(&mut self, strata: &[Evidence]) -> f64 {
        let mut evidence = 0.0;
        for _ in 0..30 {
            let (moved, latest) = self.newton_step(strata);
            evidence = latest;
            if moved < 0.05 {
                break;
            }
        }
        evidence
    }

    /// Returns the largest change of a log-odds, and the log evidence before the step.
    ///
    /// The Hessian is tridiagonal in the log-odds, with one border row for the slope.
    fn newton_step(&mut self, strata: &[Evidence]) -> (f64, f64) {
        let n = strata.len();
        let (mut gradient, mut diagonal, mut border) = (vec![0.0; n], vec![0.0; n], vec![0.0; n]);
        let mut links = vec![0.0; n - 1];
        let (mut evidence, mut slope_gradient, mut slope_curvature) =
            student(self.slope - SLOPE_MEAN, SLOPE_VARIANCE);
        let least_curvature = slope_curvature;

        let middle = strata.partition_point(|s| s.position > 0.0).min(n - 1);
        let level = student(self.log_odds[middle] - LEVEL_MEAN, LEVEL_VARIANCE);
        (gradient[middle], diagonal[middle]) = (level.1, level.2);
        evidence += level.0;

        for (i, stratum) in strata.iter().enumerate() {
            let log_odds = self.log_odds[i];
            if stratum.calls > 0.0 {
                let rate = sigmoid(log_odds);
                gradient[i] += stratum.matches - stratum.calls * rate;
                diagonal[i] += stratum.calls * rate * (1.0 - rate);
                evidence += stratum.matches * log_odds
                    - stratum.calls * (log_odds.max(0.0) + (-log_odds.abs()).exp().ln_1p());
            }
            if let Some(next) = strata.get(i + 1) {
                let gap = stratum.position - next.position;
                let link = 1.0 / (self.roughness * gap);
                let bend = log_odds - self.log_odds[i + 1] - self.slope * gap;
                links[i] = link;
                gradient[i] -= link * bend;
                gradient[i + 1] += link * bend;
                diagonal[i] += link;
                diagonal[i + 1] += link;
                border[i] -= link * gap;
                border[i + 1] += link * gap;
                slope_gradient += link * bend * gap;
                slope_curvature += link * gap * gap;
                evidence -= link * bend * bend / 2.0;
            }
        }

        let system = Tridiagonal::factor(diagonal, &links);
        let (free_step, leverage) = (system.solve(gradient), system.solve(border.clone()));
        let dot = |vector: &[f64]| border.iter().zip(vector).map(|(a, b)| a * b).sum::<f64>();
        let slope_precision = (slope_curvature - dot(&leverage)).max(least_curvature);
        let slope_step = (slope_gradient - dot(&free_step)) / slope_precision;
        let step = |i: usize| free_step[i] - leverage[i] * slope_step;
        // Far from even odds, a change matters only in proportion.
        let change = |i: usize| step(i).abs() / (self.log_odds[i].abs() / 8.0).max(1.0);
        let moved = (0..n).map(change).fold(0.0, f64::max);
        // Newton's method overshoots where the labels are far from the curve.
        let damping = (2.0 / moved).min(1.0);
        self.slope += damping * slope_step;
        self.log_odds
            .iter_mut()
            .enumerate()
            .for_each(|(i, log_odds)| *log_odds += damping * step(i));
        let volume: f64 = system.ratios.iter().map(|ratio| ratio.ln()).sum();
        (moved, evidence + (volume - (system.pivots[n - 1] * slope_precision).ln()) / 2.0)
    }
}

/// The log density of Student's law at an offset from its centre, its derivative, and the curvature
/// of the normal law that touches it there.
fn student(offset: f64, variance: f64) -> (f64, f64, f64) {
    let spread = PRIOR_FREEDOM * variance + offset * offset;
    let curvature = (PRIOR_FREEDOM + 1.0) / spread;
    (-(PRIOR_FREEDOM + 1.0) / 2.0 * spread.ln(), -offset * curvature, curvature)
}

/// The LDLᵀ factors of a symmetric tridiagonal matrix whose off-diagonal is minus the links.
struct Tridiagonal {
    pivots: Vec<f64>,
    ratios: Vec<f64>,
}

impl Tridiagonal {
    fn factor(mut pivots: Vec<f64>, links: &[f64]) -> Self {
        let mut ratios = Vec::with_capacity(links.len());
        for (i, link) in links.iter().enumerate() {
            ratios.push(link / pivots[i]);
            pivots[i + 1] -= link * ratios[i];
        }
        Self { pivots, ratios }
    }

    fn solve(&self, mut vector: Vec<f64>) -> Vec<f64> {
        for (i, ratio) in self.ratios.iter().enumerate() {
            vector[i + 1] += ratio * vector[i];
        }
        vector.iter_mut().zip(&self.pivots).for_each(|(value, pivot)| *value /= pivot);
        for (i, ratio) in self.ratios.iter().enumerate().rev() {
            vector[i] += ratio * vector[i + 1];
        }
        vector
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn worst_error(truth: impl Fn(f64) -> f64) -> f64 {
        let strata: Vec<Evidence> = (0..81)
            .map(|i| 4.0 - f64::from(i) / 10.0)
            .map(|position| Evidence { position, calls: 100.0, matches: 100.0 * truth(position) })
            .collect();
        let fit = Model::new(&strata).fit(&strata);
        let errors = strata
            .iter()
            .zip(fit)
            .map(|(s, log_odds)| (sigmoid(log_odds) - truth(s.position)).abs());
        errors.fold(0.0, f64::max)
    }

    #[test]
    fn recovers_rising_reversed_flat_and_u_shaped_curves() {
        assert!(worst_error(|x| sigmoid(2.0 * x - 3.0)) < 0.02);
        assert!(worst_error(|x| sigmoid(-2.0 * x)) < 0.02);
        assert!(worst_error(|_| 0.3) < 0.02);
        assert!(worst_error(|x| sigmoid(x * x / 2.0 - 4.0)) < 0.04);
    }
}
