//! What one uniform sample proves (lemmas 3 and 4 of `docs/guarantee.md`).

use statrs::distribution::{Binomial, DiscreteCDF, Hypergeometric};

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

/// Of `found` matches drawn with replacement and put in order, the index of the last one that at
/// most `1 - recall` of all matches come before. That is false with probability at most `risk`.
pub fn last_safe_match(found: u64, recall: f64, risk: f64) -> Option<u64> {
    let law = Binomial::new(1.0 - recall, found).ok()?;
    (0..found).take_while(|&index| law.cdf(index) < risk).last()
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
    fn a_cut_needs_enough_matches() {
        // 0.9^29 is the first power under 0.05.
        assert_eq!(
            [0, 28, 29, 100].map(|found| last_safe_match(found, 0.9, 0.05)),
            [None, None, Some(0), Some(4)]
        );
        assert_eq!(last_safe_match(1000, 1.0, 0.05), None);
        assert_eq!(last_safe_match(1000, 0.0, 0.0), None);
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
