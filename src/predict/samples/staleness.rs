//! When a sample is stale.
//!
//! The share stands in the view `approx.samples`, and is read from the view's script. The view itself
//! cannot be asked: it judges a partitioned table as a whole, and leaves out a table of which the
//! caller may read only some columns.

use std::sync::LazyLock;

/// The last script that defines the view.
const SCRIPT: &str = include_str!("../../../sql/pg_approx--0.1.0.sql");

static STALE_SHARE: LazyLock<f64> = LazyLock::new(|| {
    let rule = SCRIPT.lines().find(|line| line.ends_with("THEN 'stale'"));
    let share = rule.and_then(|rule| rule.split_once(" > ")?.1.split(' ').next()?.parse().ok());
    share.expect("the view compares the changed rows with a share of all")
});

/// Whether a sample is stale once this share of its table has changed.
pub fn is_stale(changed: f64) -> bool {
    changed > *STALE_SHARE
}
