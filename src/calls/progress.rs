//! Tells the client now and then how a long run is going.

use std::time::{Duration, Instant};

use approx_select::Progress;
use pgrx::PgLogLevel;

use crate::calls::messages;
use crate::{pg, settings};

/// The clock is read after every call, or after this many if calls are quicker than `QUICK`.
const QUICK_CALLS: u64 = 64;
const QUICK: Duration = Duration::from_micros(10);
/// From this time per call, a forecast costs little beside the calls.
const SLOW: Duration = Duration::from_micros(100);

/// One filter's, over all its runs. It is silent if it would count rows that the client may not see.
pub struct Reporter {
    interval: Option<Duration>,
    /// When the first call began, and when the last notice was sent.
    times: Option<(Instant, Instant)>,
    /// The calls at which to read the clock next.
    next_look: u64,
    per_call: Duration,
    /// What the method last said, and the calls that the filter is expected to end at.
    latest: (Progress, u64),
}

impl Reporter {
    pub fn new() -> Self {
        Self {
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

    /// `made` is the calls of this run, which `progress` counts from, and `calls` those of the filter.
    pub fn update(&mut self, progress: Progress, made: u64, calls: u64) {
        self.times.get_or_insert_with(|| (Instant::now(), Instant::now()));
        self.latest = (
            progress,
            calls + progress.calls_needed - (made - progress.calls).min(progress.calls_needed),
        );
    }

    #[inline]
    pub fn after_calls(&mut self, calls: u64) {
        if calls >= self.next_look {
            self.look(calls);
        }
    }

    fn look(&mut self, calls: u64) {
        let (Some(interval), Some((start, last))) = (self.interval, &mut self.times) else {
            return;
        };
        let now = Instant::now();
        self.per_call = (now - *start).div_f64(calls.max(1) as f64);
        self.next_look = calls + if self.per_call < QUICK { QUICK_CALLS } else { 1 };
        if now - *last >= interval {
            *last = now;
            let (progress, expected) = self.latest;
            let left = expected.saturating_sub(calls);
            messages::progress(calls, &progress, left, self.per_call.as_secs_f64() * left as f64)
                .emit(PgLogLevel::NOTICE);
        }
    }
}
