//! When a sample is stale, for predictions and for the view `approx.samples`.

use crate::pg::export;

const STALE_SHARE: f64 = 0.2;

export!("approx_is_stale", |call| call.arena().value(call.values::<1>()[0].get().map(is_stale)));

/// Whether a sample is stale once this share of its table has changed.
pub fn is_stale(changed: f64) -> bool {
    changed > STALE_SHARE
}
