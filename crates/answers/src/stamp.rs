//! Whether a function that nobody has vouched for could now answer otherwise, because of this
//! connection's settings, or of rows that it wrote or rolled back.
//!
//! Writes are told by the transaction's command counter, which moves only after a command that may
//! have written. Subtransactions are numbered in the order that they start, so rolling one back
//! undoes those with its number or a higher one. Every doubt is settled against the answers.

/// The number of the transaction itself among its subtransactions.
const TOP: u32 = 1;

/// How far the transaction has written.
#[derive(Clone, Copy, Debug)]
pub struct Writes {
    pub command: u32,
    pub subtransaction: u32,
    /// Without an id the transaction has written nothing. A sequence can give it one too.
    pub has_id: bool,
    /// The same for the current subtransaction, with those that were committed into it.
    pub subtransaction_has_id: bool,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Ending {
    /// It may still fail.
    Committing,
    Committed,
    Prepared,
    /// The transaction itself has no parent.
    RolledBack {
        subtransaction: u32,
        parent: Option<u32>,
    },
}

impl Ending {
    pub const ROLLED_BACK: Self = Self::RolledBack { subtransaction: TOP, parent: None };
}

/// What some answers were given under.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Stamp {
    /// A digest of the settings.
    settings: u128,
    /// The command up to which nothing has been written since, and the subtransaction that was then current.
    command: u32,
    seen_in: u32,
    /// No later subtransaction holds rows that the function saw and that are not yet committed.
    rests_on: u32,
}

impl Stamp {
    pub fn new(settings: u128, now: Writes) -> Self {
        let rests_on = match now {
            Writes { has_id: false, .. } | Writes { command: 0, .. } => 0,
            Writes { subtransaction_has_id: true, .. } => now.subtransaction,
            _ => now.subtransaction - 1,
        };
        Self { settings, command: now.command, seen_in: now.subtransaction, rests_on }
    }

    fn saw_all(&self, now: Writes) -> bool {
        now.command == self.command || !now.has_id
    }

    pub fn holds(&self, settings: u128, now: Writes) -> bool {
        self.settings == settings && self.saw_all(now)
    }

    /// Passes over the commands since it last held.
    pub fn moved_to(self, now: Writes) -> Self {
        Self { command: now.command, seen_in: now.subtransaction, ..self }
    }

    /// None if it can never hold again.
    pub fn after(self, ending: Ending, now: Writes) -> Option<Self> {
        let anew = Self { command: 0, seen_in: TOP, rests_on: 0, ..self };
        match ending {
            Ending::Committing => self.saw_all(now).then_some(self),
            Ending::Committed => Some(anew),
            Ending::Prepared => None,
            Ending::RolledBack { subtransaction, .. } if subtransaction <= self.rests_on => None,
            Ending::RolledBack { parent: None, .. } => Some(anew),
            // All that was written since it last held is undone.
            Ending::RolledBack { subtransaction, parent: Some(parent) }
                if subtransaction <= self.seen_in =>
            {
                Some(Self { command: now.command, seen_in: parent, ..self })
            }
            Ending::RolledBack { .. } => Some(self),
        }
    }
}
