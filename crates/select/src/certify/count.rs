//! A lower bound on the matches in a pool, from one uniform sample (lemma 3 of
//! `docs/guarantee.md`).

use statrs::distribution::{DiscreteCDF, Hypergeometric};

/// The fewest matches that `pool` rows can hold, if `drawn` of them gave `found` matches.
/// It is too high with probability at most `risk`.
pub fn fewest_matches(pool: u64, drawn: u64, found: u64, risk: f64) -> u64 {
    let refuted = |matches: u64| {
        found > 0
            && Hypergeometric::new(pool, matches, drawn).is_ok_and(|law| law.sf(found - 1) < risk)
    };
    let (mut low, mut high) = (found, pool - (drawn - found));
    while low < high {
        let middle = low + (high - low) / 2;
        if refuted(middle) {
            low = middle + 1;
        } else {
            high = middle;
        }
    }
    low
}

#[cfg(test)]
mod tests {
    use super::*;
    use statrs::distribution::Discrete;

    #[test]
    fn overshoots_with_at_most_the_stated_risk() {
        let (pool, drawn) = (120, 30);
        let mut worst: f64 = 0.0;
        for matches in 0..=pool {
            let law = Hypergeometric::new(pool, matches, drawn).unwrap();
            let overshoots =
                (0..=drawn).filter(|&k| fewest_matches(pool, drawn, k, 0.05) > matches);
            worst = worst.max(overshoots.map(|k| law.pmf(k)).sum());
        }
        assert!((0.045..=0.05).contains(&worst), "{worst}");
    }

    #[test]
    fn holds_at_the_extremes() {
        assert_eq!(fewest_matches(50, 50, 20, 0.05), 20);
        assert_eq!(fewest_matches(50, 10, 0, 0.05), 0);
        assert_eq!(fewest_matches(50, 10, 4, 0.0), 4);
        // Clopper and Pearson's limit for 500 of 1,000 is 0.4735.
        assert_eq!(fewest_matches(100_000_000, 1000, 500, 0.05) / 10_000, 4735);
    }
}
