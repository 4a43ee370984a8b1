//! How many requests may be in flight, and how soon the next may go.
//!
//! Each failure takes one request from the window, and each reply gives a quarter back. So a burst
//! of refusals closes it at once, and a few at random leave it open. An endpoint that limits the
//! rate even of one request at a time gets a gap between them.

use std::time::{Duration, Instant};

use crate::Endpoint;

const GROWTH: f64 = 0.25;
/// After this many replies in a row, the trouble is taken to be over, and recovery is quick.
const CLEAR_RUN: u32 = 8;
const GAP_STEP: f64 = 1.15;
/// For a request that is refused again, though it has waited.
const LONG_GAP_STEP: f64 = 1.5;
/// The bounds on the gap, in first backoffs.
const GAPS: (f64, f64) = (0.2, 8.0);
/// What was learned says nothing after this long without a request.
const MEMORY: Duration = Duration::from_secs(30);

pub(crate) struct Pace {
    concurrency: f64,
    /// The gap that the user asked for.
    least_gap: Duration,
    backoff: Duration,
    window: f64,
    /// In first backoffs.
    gap: f64,
    run: u32,
    last_sent: Option<Instant>,
    paused_until: Option<Instant>,
}

impl Pace {
    pub fn new(endpoint: &Endpoint) -> Self {
        let seconds = endpoint.requests_per_minute.map_or(0.0, |rate| 60.0 / rate);
        Self {
            concurrency: endpoint.concurrency as f64,
            least_gap: Duration::from_secs_f64(seconds),
            backoff: endpoint.backoff,
            window: endpoint.concurrency as f64,
            gap: 0.0,
            run: 0,
            last_sent: None,
            paused_until: None,
        }
    }

    pub fn window(&self) -> usize {
        self.window as usize
    }

    /// The earliest time for the next request, if there is one.
    pub fn next(&self) -> Option<Instant> {
        let gap = self.least_gap.max(self.backoff.mul_f64(self.gap));
        self.last_sent.map(|sent| sent + gap).max(self.paused_until)
    }

    pub fn sent(&mut self, now: Instant) {
        self.last_sent = Some(now);
    }

    /// Work starts after a time with none.
    pub fn resume(&mut self, now: Instant) {
        if self.last_sent.is_some_and(|sent| now - sent > MEMORY) {
            self.reset();
        }
    }

    pub fn reset(&mut self) {
        (self.window, self.gap, self.paused_until) = (self.concurrency, 0.0, None);
    }

    pub fn replied(&mut self) {
        self.run = self.run.saturating_add(1);
        let (step, growth) = if self.run > CLEAR_RUN { (2.0, 1.0) } else { (GAP_STEP, GROWTH) };
        self.gap = if self.gap / step < GAPS.0 { 0.0 } else { self.gap / step };
        self.window = self.concurrency.min(self.window + growth);
    }

    pub fn failed(&mut self) {
        self.run = 0;
        self.window = f64::max(self.window - 1.0, 1.0);
    }

    /// A 429. If the request had one before, then all requests wait for as long as it must.
    pub fn limited(&mut self, is_repeated: bool, until: Option<Instant>) {
        if self.window < 2.0 {
            let step = if is_repeated { LONG_GAP_STEP } else { GAP_STEP };
            self.gap = (self.gap * step).clamp(GAPS.0, GAPS.1);
        }
        if is_repeated {
            self.paused_until = self.paused_until.max(until);
        }
        self.failed();
    }
}
