//! When a request is sent again, and when it is given up.

use std::time::Duration;

use crate::{Cause, Failure};

/// The replies that are paid for before an input is said to have no answer.
const MAX_UNUSABLE: u32 = 3;
/// Failures that may have been billed, however well other requests fare.
const MAX_COSTLY: u32 = 10;
const MAX_RETRY_AFTER: Duration = Duration::from_secs(300);
/// In first backoffs.
const MAX_BACKOFF: f64 = 120.0;

/// What has happened to one request.
#[derive(Clone, Copy, Default)]
pub(crate) struct History {
    pub tries: u32,
    pub rate_limits: u32,
    unusable: u32,
    costly: u32,
    /// Failures since the endpoint last replied to any request, and its count of replies then.
    in_a_row: u32,
    replies: u64,
}

impl History {
    /// Notes a reply that was no answer, and says whether to ask again.
    pub fn retries_unusable(&mut self) -> bool {
        self.unusable += 1;
        self.unusable < MAX_UNUSABLE
    }

    /// Notes a failure, and gives the least wait before another try, if there is to be one. An
    /// endpoint that still replies to others is busy and not down, so it is given longer.
    pub fn wait_after(
        &mut self,
        failure: &Failure,
        replies: u64,
        first: Duration,
    ) -> Option<Duration> {
        self.in_a_row = if replies == self.replies { self.in_a_row + 1 } else { 1 };
        self.replies = replies;
        let is_limited = failure.cause == Cause::RateLimited;
        *(if is_limited { &mut self.rate_limits } else { &mut self.costly }) += 1;
        let most = match failure.cause {
            // The waits add up to over a minute, which is the period of most limits.
            Cause::RateLimited => 9,
            Cause::TimedOut => 4,
            _ => 6,
        };
        let asked = failure.retry_after.unwrap_or_default();
        let doublings = (self.in_a_row - 1).max(self.tries.saturating_sub(1) / 2);
        let backoff = first.mul_f64(f64::from(doublings).exp2().min(MAX_BACKOFF));
        let has_hope = self.in_a_row < most && self.costly < MAX_COSTLY && asked <= MAX_RETRY_AFTER;
        (failure.cause.is_transient() && has_hope).then_some(backoff.max(asked))
    }
}
