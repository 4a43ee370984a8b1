//! What the certifier has proven, and the precision and recall that follow.

use super::Side;
use crate::report::share;

/// Bounds that all hold together, except with the risk that the certifier was given.
#[derive(Clone, Copy, Debug)]
pub struct Bounds {
    /// At least this many matches are confirmed or passed on the accept side.
    pub right: u64,
    /// At most this many non-matches are passed on the accept side.
    pub wrong: u64,
    /// At most this many matches are passed on the reject side.
    pub lost: u64,
    /// At least this many rows match in all.
    pub matches: u64,
    /// Recall is at least this, if no open row is dropped.
    pub cut_recall: f64,
    /// Rows that are neither labelled nor passed.
    pub open: u64,
}

impl Bounds {
    /// The bounds if this many open rows turned out to match.
    pub fn confirming(self, rows: u64) -> Self {
        Self {
            right: self.right + rows,
            matches: self.matches + rows,
            open: self.open - rows,
            ..self
        }
    }

    /// The bounds at their best if this many rows that a side passed were evaluated.
    pub fn mending(self, side: Side, rows: u64) -> Self {
        let better = Self { right: self.right + rows, matches: self.matches + rows, ..self };
        match side {
            Side::Accept => Self { wrong: self.wrong.saturating_sub(rows), ..better },
            Side::Reject => Self { lost: self.lost.saturating_sub(rows), ..better },
        }
    }

    /// Precision, if `accepted` open rows are returned too.
    pub fn precision(&self, accepted: u64) -> f64 {
        share(self.right, self.wrong + accepted)
    }

    /// Recall, if `dropped` open rows are dropped too.
    pub fn recall(&self, dropped: u64) -> f64 {
        let lost = self.lost + dropped;
        let counted = share(self.right.max(self.matches.saturating_sub(lost)), lost);
        if dropped == 0 { counted.max(self.cut_recall) } else { counted }
    }
}
