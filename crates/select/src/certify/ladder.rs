//! Ladders, and the probability that one's bounds fail (lemmas 1 and 2 of `docs/guarantee.md`).
//!
//! A sweep audits each row with the rate of its current rung, so each error is caught or missed by
//! a coin of its own. The misses before each catch are geometric, whatever the data.

/// The most steps that the exact risk may take. Longer ladders use the martingale bound.
pub const EXACT_STEPS: f64 = 1e7;

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Rung {
    /// The probability that a row is audited, in (0, 1].
    pub rate: f64,
    /// The rung ends when its audits have caught this many errors.
    pub catches: u32,
    /// The claim: from the start of the sweep to the end of this rung, at most this many errors
    /// go unaudited. It never falls from one rung to the next.
    pub bound: u64,
}

/// An upper bound on the probability that any rung's claim is false.
pub fn risk(ladder: &[Rung]) -> f64 {
    assert!(ladder.is_sorted_by_key(|rung| rung.bound));
    assert!(ladder.iter().all(|rung| rung.rate > 0.0 && rung.rate <= 1.0));
    let steps = |rung: &Rung| f64::from(rung.catches) * rung.bound as f64;
    if ladder.iter().map(steps).sum::<f64>() <= EXACT_STEPS {
        exact_risk(ladder)
    } else {
        martingale_risk(ladder)
    }
}

fn exact_risk(ladder: &[Rung]) -> f64 {
    // held[m]: the probability of m misses so far with every claim intact.
    let mut held = vec![1.0];
    let mut broken = 0.0;
    for rung in ladder {
        held.resize(rung.bound as usize + 1, 0.0);
        for _ in 0..rung.catches {
            let mut missing = 0.0;
            for mass in &mut held {
                let arriving = *mass + missing;
                *mass = arriving * rung.rate;
                missing = arriving * (1.0 - rung.rate);
            }
            broken += missing;
        }
    }
    broken
}

fn martingale_risk(ladder: &[Rung]) -> f64 {
    // Every tilt below the limit gives a valid bound; the search only looks for a good one.
    let log_risk = |tilt: f64| {
        let mut drift = 0.0;
        ladder.iter().fold(f64::NEG_INFINITY, |worst, rung| {
            let odds = (1.0 - rung.rate) / rung.rate;
            drift -= f64::from(rung.catches) * (-odds * tilt.exp_m1()).ln_1p();
            worst.max(drift - tilt * (rung.bound + 1) as f64)
        })
    };
    let lowest_rate = ladder.iter().fold(0.999, |lowest, rung| rung.rate.min(lowest));
    let (mut low, mut high) = (0.0, -(-lowest_rate).ln_1p());
    for _ in 0..30 {
        let third = (high - low) / 3.0;
        if log_risk(low + third) < log_risk(high - third) {
            high -= third;
        } else {
            low += third;
        }
    }
    log_risk((low + high) / 2.0).exp()
}

#[cfg(test)]
mod tests {
    use super::*;
    use rand::{Rng, SeedableRng, rngs::StdRng};
    use statrs::distribution::{DiscreteCDF, NegativeBinomial};

    fn rung(rate: f64, catches: u32, bound: u64) -> Rung {
        Rung { rate, catches, bound }
    }

    #[test]
    fn one_rung_is_a_negative_binomial_tail() {
        assert!((risk(&[rung(0.4, 1, 5)]) - 0.6_f64.powi(6)).abs() < 1e-15);
        let tail = NegativeBinomial::new(12.0, 0.2).unwrap().sf(75);
        assert!((risk(&[rung(0.2, 12, 75)]) - tail).abs() < 1e-9);
    }

    #[test]
    fn several_rungs_agree_with_tossed_coins() {
        let ladder = [rung(0.2, 1, 14), rung(0.3, 2, 18), rung(0.6, 3, 21)];
        let mut rng = StdRng::seed_from_u64(7);
        let runs = 200_000;
        let broken = (0..runs).filter(|_| {
            let mut misses = 0;
            ladder.iter().any(|rung| {
                for _ in 0..rung.catches {
                    while !rng.random_bool(rung.rate) {
                        misses += 1;
                    }
                }
                misses > rung.bound
            })
        });
        let observed = broken.count() as f64 / f64::from(runs);
        assert!((observed - risk(&ladder)).abs() < 0.003, "{observed}");
    }

    #[test]
    fn the_martingale_never_undercuts_the_exact_risk() {
        let mut rng = StdRng::seed_from_u64(8);
        for _ in 0..300 {
            let mut bound = 0;
            let ladder: Vec<Rung> = (0..rng.random_range(1..5))
                .map(|_| {
                    let (rate, catches) = (rng.random_range(0.02..1.0), rng.random_range(1..20));
                    bound += (f64::from(catches) / rate * rng.random_range(0.5..2.0)) as u64;
                    rung(rate, catches, bound)
                })
                .collect();
            assert!(martingale_risk(&ladder) >= exact_risk(&ladder) * (1.0 - 1e-9), "{ladder:?}");
        }
        assert!(martingale_risk(&[rung(0.1, 400, 4100)]) < 0.05);
    }
}
