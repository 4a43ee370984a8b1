//! Tells the client now and then how a long run is going.

use std::time::{Duration, Instant};

use pgrx::PgLogLevel;

use super::messages;
use crate::{pg, settings};

/// The clock is read after every call, or after this many if calls are quicker than `QUICK`.
const QUICK_CALLS: u64 = 64;
const QUICK: Duration = Duration::from_micros(10);
/// From this time per call, a forecast costs little beside the calls.
const SLOW: Duration = Duration::from_micros(100);

/// The names of up to two measures, with the least that each is proven to be.
pub type Proven = [Option<(&'static str, f64)>; 2];

/// One node's, over all its runs. It is silent if it would count rows that the client may not see.
pub struct Reporter {
    subject: &'static str,
    interval: Option<Duration>,
    /// When the first call began, and when the last notice was sent.
    times: Option<(Instant, Instant)>,
    /// The calls at which to read the clock next.
    next_look: u64,
    per_call: Duration,
    /// What the method last said, and the calls that the node is expected to end at.
    latest: (Proven, u64),
}

impl Reporter {
    pub fn new(subject: &'static str) -> Self {
        Self {
            subject,
            interval: settings::progress_interval().filter(|_| pg::client_has_rights()),
            times: None,
            next_look: 0,
            per_call: Duration::ZERO,
            latest: Default::default(),
        }
    }

    pub fn is_watching(&self) -> bool {
        let (Some(interval), Some((start, _))) = (self.interval, self.times) else { return false };
        self.per_call >= SLOW || start.elapsed() > interval / 2
    }

    pub fn update(&mut self, proven: Proven, expected_calls: u64) {
        self.times.get_or_insert_with(|| (Instant::now(), Instant::now()));
        self.latest = (proven, expected_calls);
    }

    #[inline]
    pub fn after_calls(&mut self, calls: u64) {
        if calls >= self.next_look {
            self.look(calls);
        }
    }

    /// Sends a notice if one is due, whether or not there were calls since the last look.
    pub fn look(&mut self, calls: u64) {
        let (Some(interval), Some((start, last))) = (self.interval, &mut self.times) else {
            return;
        };
        let now = Instant::now();
        self.per_call = (now - *start).div_f64(calls.max(1) as f64);
        self.next_look = calls + if self.per_call < QUICK { QUICK_CALLS } else { 1 };
        if now - *last >= interval {
            *last = now;
            let (proven, expected) = self.latest;
            let left = expected.saturating_sub(calls);
            messages::progress(
                self.subject,
                calls,
                proven,
                left,
                self.per_call.as_secs_f64() * left as f64,
            )
            .emit(PgLogLevel::NOTICE);
        }
    }
}
