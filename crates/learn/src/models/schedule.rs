//! Decides when to learn again. Each time costs a pass over the table.

/// A score is learned again when the labels have grown by this factor, so that all the fits
/// together cost a few times the last. So it is when the matches have doubled.
const GROWTH: f64 = 1.3;
/// On a large table, the new labels must also pay for the pass: each for reading this many numbers,
const SIZE_PER_LABEL: f64 = 500_000.0;
/// and only if those of the rarer kind have grown by this factor. An audit that finds nothing teaches little.
const RARER_GROWTH: f64 = 1.1;
/// But labels or matches that have grown by this factor are always learned from.
const SURE_GROWTH: f64 = 2.0;
/// A pass that reads no more numbers than this takes too little time to be worth saving.
const SMALL: f64 = 50e6;
/// Ranking a row by its new score takes as long as reading this many numbers.
const SIZE_PER_ROW: usize = 60;

#[derive(Clone, Copy, Debug, Default)]
struct Counts {
    labels: f64,
    matches: f64,
}

impl Counts {
    fn rarer(self) -> f64 {
        self.matches.min(self.labels - self.matches)
    }
}

#[derive(Debug)]
pub struct Schedule {
    /// The numbers that a pass reads.
    size: f64,
    last: Counts,
}

impl Schedule {
    pub fn new(size: usize, rows: usize) -> Self {
        Self { size: (size + SIZE_PER_ROW * rows) as f64, last: Counts::default() }
    }

    /// Whether to learn from these labels. If so, they are taken to be learned from.
    pub fn advance(&mut self, labels: usize, matches: usize) -> bool {
        let (now, last) = (Counts { labels: labels as f64, matches: matches as f64 }, self.last);
        let is_paid = (now.labels - last.labels) * SIZE_PER_LABEL >= self.size
            && now.rarer() > RARER_GROWTH * last.rarer();
        let growth = if self.size <= SMALL || is_paid { GROWTH } else { SURE_GROWTH };
        let is_due = now.labels > growth * last.labels || now.matches > SURE_GROWTH * last.matches;
        if is_due {
            self.last = now;
        }
        is_due
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The passes while the labels grow from 10 to 10,000.
    fn passes(size: usize, matches: impl Fn(usize) -> usize) -> usize {
        let mut schedule = Schedule::new(size, 0);
        (10..10_000).filter(|&labels| schedule.advance(labels, matches(labels))).count()
    }

    #[test]
    fn a_larger_table_gets_fewer_passes() {
        let passes = [1 << 20, 1 << 28, 1 << 36].map(|size| passes(size, |labels| labels / 3));
        assert!(
            passes[0] > 24 && passes[1] < 18 && passes[1] > 12 && passes[2] <= 10,
            "{passes:?}"
        );
    }

    #[test]
    fn an_audit_that_finds_nothing_gets_few_passes() {
        assert_eq!(passes(1 << 28, |_| 5), 10);
    }
}
