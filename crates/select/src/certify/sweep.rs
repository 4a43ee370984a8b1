//! A sweep's tallies, and the errors that they bound.

use super::Rung;

/// What becomes of a row that a sweep passes without an audit.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Side {
    /// It is returned. An error is a non-match.
    Accept,
    /// It is dropped. An error is a match.
    Reject,
}

impl Side {
    pub fn is_error(self, matched: bool) -> bool {
        matched == (self == Self::Reject)
    }
}

/// Where a row was passed, if it was, in one byte: a row is looked up far more often than it is paid for.
#[derive(Clone, Copy, Default, PartialEq)]
pub struct Place(u8);

impl Place {
    pub const MAX_RUNGS: usize = 127;

    pub fn new(side: Side, rung: usize) -> Self {
        Self(2 * (rung as u8 + 1) + side as u8)
    }

    pub fn get(self) -> Option<(Side, usize)> {
        let side = if self.0 % 2 == Side::Accept as u8 { Side::Accept } else { Side::Reject };
        Some((side, usize::from(self.0 / 2).checked_sub(1)?))
    }
}

/// What happened on one rung.
#[derive(Clone, Copy, Default)]
pub struct Tally {
    /// Passed rows that still have no label.
    pub unseen: u64,
    /// Passed rows that later proved to be errors, and so were put right.
    pub mended: u64,
}

#[derive(Default)]
pub struct Sweep {
    pub ladder: Vec<Rung>,
    pub tallies: Vec<Tally>,
    pub rung: usize,
    pub caught: u32,
}

impl Sweep {
    pub fn rate(&self) -> f64 {
        self.ladder[self.rung].rate
    }

    pub fn highest_rate(&self) -> f64 {
        self.ladder.iter().map(|rung| rung.rate).fold(0.0, f64::max)
    }

    pub fn rungs_left(&self) -> impl Iterator<Item = Rung> {
        let mut caught = self.caught;
        let left = move |rung: &Rung| Rung {
            catches: rung.catches - std::mem::take(&mut caught),
            ..*rung
        };
        self.ladder[self.rung..].iter().map(left)
    }

    pub fn catches_left(&self) -> usize {
        self.rungs_left().map(|rung| rung.catches as usize).sum()
    }

    pub fn unseen(&self) -> u64 {
        self.tallies.iter().map(|tally| tally.unseen).sum()
    }

    /// The most errors among the unseen passed rows: the best of the rungs' claims, with every
    /// unseen row on a later rung taken for an error.
    pub fn errors(&self) -> u64 {
        let (mut later, mut mended) = (self.unseen(), 0);
        let mut fewest = later;
        for (rung, tally) in self.ladder.iter().zip(&self.tallies) {
            later -= tally.unseen;
            mended += tally.mended;
            fewest = fewest.min(rung.bound.saturating_sub(mended) + later);
        }
        fewest
    }
}
