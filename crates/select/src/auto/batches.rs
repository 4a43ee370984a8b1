//! Cuts the planner's requests to whole batches, since a batch takes as long however few rows it holds.

use std::collections::HashSet;

use crate::labels::Labels;

/// An oracle's batches are filled only up to this share of the rows, or learning would overpay.
const MAX_SHARE: usize = 20;

/// How many calls are worth making at once, even if the first might have made the last needless.
pub fn size(labels: &Labels) -> usize {
    labels.batch_size().min(labels.rows() as usize / MAX_SHARE).max(1)
}

/// The first of `rows`, until they take `calls` calls or label `wanted` rows, and then as many more
/// as fill the last batch.
pub fn take(
    labels: &Labels,
    mut rows: impl Iterator<Item = u32>,
    calls: usize,
    wanted: u64,
) -> Vec<u32> {
    let (size, duplicates) = (size(labels), labels.duplicates());
    let (mut taken, mut labelled, mut seen) = (Vec::new(), 0, HashSet::new());
    while (taken.len() < calls && labelled < wanted || !taken.len().is_multiple_of(size))
        && let Some(row) = rows.next()
    {
        // A duplicate takes no call, so it would leave its place in a batch empty.
        if size > 1 && duplicates.repeats() > 0 {
            if seen.contains(&row) {
                continue;
            }
            seen.extend(duplicates.of(row));
        }
        labelled += duplicates.of(row).count() as u64;
        taken.push(row);
    }
    taken
}
