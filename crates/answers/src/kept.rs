//! The logs of a connection: those in use, and those that failed statements left for their retries.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::time::{Duration, Instant};

use crate::stamp::Stamp;
use crate::{Ending, Identity, Log, Writes};

/// The most expressions whose answers are kept. The oldest make room.
const MAX_EXPRESSIONS: usize = 32;
/// Other connections' writes and the world outside cannot be watched, so answers that nobody has
/// vouched for wait no longer than this for a retry.
pub const RETRY_WINDOW: Duration = Duration::from_secs(60);

#[derive(Clone, Copy)]
enum Status {
    InUse,
    /// Its executor ended well, within this statement of the client's and this subtransaction. The
    /// statement can still fail.
    Ended {
        statement: i64,
        subtransaction: u32,
    },
    Failed(Instant),
}

/// One expression's log.
pub struct Entry {
    pub log: RefCell<Log>,
    /// None if it serves only one node.
    identity: Option<Identity>,
    is_vouched: bool,
    /// None before the first check, and once the answers can never serve again.
    stamp: Cell<Option<Stamp>>,
    status: Cell<Status>,
}

impl Entry {
    /// Whether the arguments alone decide the answers, by the word of the functions' owners.
    pub fn is_vouched(&self) -> bool {
        self.is_vouched
    }

    /// Drops the answers if they could now be otherwise, and says so. It must come before they are
    /// used or added to, whenever anything else has run since.
    pub fn check(&self, settings: u128, now: Writes) -> bool {
        let held = self.stamp.get().filter(|stamp| stamp.holds(settings, now));
        self.stamp
            .set(Some(held.map_or_else(|| Stamp::new(settings, now), |own| own.moved_to(now))));
        if held.is_none() {
            self.log.take();
        }
        held.is_none()
    }

    /// Passes over what the expression's own calls have written since the check. An answer must not
    /// depend on which other rows were asked about, so those writes change none.
    pub fn excuse(&self, now: Writes) {
        self.stamp.update(|stamp| stamp.map(|stamp| stamp.moved_to(now)));
    }

    /// `statement` tells the client's statements apart.
    pub fn end(&self, statement: i64, now: Writes) {
        self.status.set(Status::Ended { statement, subtransaction: now.subtransaction });
    }

    /// Unless it has ended.
    pub fn fail(&self, time: Instant) {
        if self.is_in_use() {
            self.status.set(Status::Failed(time));
        }
    }

    fn is_in_use(&self) -> bool {
        matches!(self.status.get(), Status::InUse)
    }

    /// Whether a retry could gain anything from it.
    fn is_worth_keeping(&self, time: Instant) -> bool {
        let is_late =
            matches!(self.status.get(), Status::Failed(then) if time - then > RETRY_WINDOW);
        // A backend that is terminated cleans up from wherever it was, with the log still borrowed.
        self.identity.is_some()
            && (self.is_vouched || self.stamp.get().is_some() && !is_late)
            && self.log.try_borrow().is_ok_and(|log| log.has_unstored())
    }
}

#[derive(Default)]
pub struct Kept(Vec<Rc<Entry>>);

impl Kept {
    /// Drops those that are not in use and fail a test.
    fn retain(&mut self, test: impl Fn(&Entry, &Identity) -> bool) {
        self.0.retain(|own| {
            own.is_in_use() || own.identity.as_ref().is_some_and(|its| test(own, its))
        });
    }

    /// An expression's log, which has the answers that a failed statement left.
    pub fn open(
        &mut self,
        identity: Option<Identity>,
        is_vouched: bool,
        time: Instant,
    ) -> Rc<Entry> {
        let has_failed = |own: &Entry| matches!(own.status.get(), Status::Failed(_));
        self.retain(|own, its| {
            let is_replaced = |new| its.is_outdated_by(new) || its == new && !has_failed(own);
            own.is_worth_keeping(time) && !identity.as_ref().is_some_and(is_replaced)
        });
        let left = self.0.iter().position(|own| has_failed(own) && own.identity == identity);
        let left =
            left.map(|place| self.0.remove(place)).filter(|own| own.is_vouched == is_vouched);
        let (mut log, stamp) =
            left.map(|own| (own.log.take(), own.stamp.get())).unwrap_or_default();
        log.hand_on();
        while self.0.iter().filter(|own| !own.is_in_use()).count() >= MAX_EXPRESSIONS {
            self.0
                .remove(self.0.iter().position(|own| !own.is_in_use()).expect("some were counted"));
        }
        let (log, stamp, status) = (log.into(), stamp.into(), Status::InUse.into());
        self.0.push(Rc::new(Entry { log, identity, is_vouched, stamp, status }));
        Rc::clone(&self.0[self.0.len() - 1])
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Follows the end of a transaction or a subtransaction, within a statement of the client's.
    pub fn follow(&mut self, ending: Ending, statement: i64, now: Writes, time: Instant) {
        self.0.retain(|own| {
            own.stamp.update(|stamp| stamp?.after(ending, now));
            let Status::Ended { statement: then, subtransaction: within } = own.status.get() else {
                return true;
            };
            if then == statement && matches!(ending, Ending::RolledBack { subtransaction, .. } if subtransaction <= within) {
                own.status.set(Status::Failed(time));
            }
            then == statement && !matches!(ending, Ending::Committed | Ending::Prepared)
        });
        self.retain(|own, _| own.is_worth_keeping(time));
    }

    pub fn drop_other_roles(&mut self, role: u32) {
        self.retain(|_, identity| identity.role == role);
    }

    pub fn forget(&mut self, function: u32) {
        self.0.retain(|own| own.identity.as_ref().is_none_or(|its| !its.calls(function)));
    }

    pub fn clear(&mut self) {
        self.retain(|_, _| false);
    }
}
