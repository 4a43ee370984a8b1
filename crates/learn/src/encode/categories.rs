//! Encodes a string as one of the values that its feature takes.

use std::cmp::Reverse;
use std::rc::Rc;

use super::distinct::{Count, Distinct};
use crate::Poll;
use crate::table::{BINS, Column, Level};

/// A value needs this many rows to be told apart from the other rare ones.
const LEAST_ROWS: u32 = 3;
/// The levels are NULL, the rare values together, and then the common ones.
const RARE: u16 = 1;
const FIRST_COMMON: u16 = 2;
/// A bin is named by at most this much of its value.
const LABEL_BYTES: usize = 2048;

/// None if no value is told apart from another.
pub fn encode(name: &str, strings: &Distinct<u8>, poll: Poll) -> Option<Column> {
    let mut common: Vec<Count> =
        strings.repeated.iter().copied().filter(|count| count.rows >= LEAST_ROWS).collect();
    common.sort_by_key(|count| Reverse(count.rows));
    common.truncate(usize::from(u16::MAX - FIRST_COMMON));
    let mut counts = vec![strings.nulls, 0];
    counts.extend(common.iter().map(|count| count.rows));
    counts[usize::from(RARE)] = strings.ids.len() as u32 - counts.iter().sum::<u32>();

    // The commonest values get a bin each, and the rest share the last.
    let mut values = strings.values.reader();
    let label = |(count, level): (&Count, usize)| {
        let text = String::from_utf8_lossy(values.get(count.id as usize));
        (text[..text.floor_char_boundary(LABEL_BYTES)].to_owned(), level)
    };
    let mut named: Vec<(String, usize)> =
        common.iter().zip(FIRST_COMMON.into()..).take(BINS - 2).map(label).collect();
    named.sort();
    let mut levels = vec![Level { bin: named.len() as u8 + 1, ..Level::default() }; counts.len()];
    levels[0].bin = 0;
    named.iter().zip(1..).for_each(|(named, bin)| levels[named.1].bin = bin);

    let rare = std::mem::take(&mut counts[usize::from(RARE)]);
    let categories = number(&mut levels, &counts);
    let is_one_value = common.len() == 1 && rare == 0 && strings.nulls == 0;
    if categories == 1 || is_one_value || strings.nulls as usize == strings.ids.len() {
        return None;
    }
    let mut level_of = vec![RARE; strings.values.len()];
    level_of[0] = 0;
    common
        .iter()
        .zip(FIRST_COMMON..)
        .for_each(|(count, level)| level_of[count.id as usize] = level);
    let labels = named.iter().map(|named| named.0.as_str());
    let labels = ["NULL"].into_iter().chain(labels).chain(["(other)"]);
    Some(Column {
        name: name.to_owned(),
        values: labels.map(|label| (label.to_owned(), label.to_owned())).collect(),
        is_ordered: false,
        rows: Rc::new(strings.ids.map(poll, |id| level_of[id as usize])),
        levels,
        has_line: false,
        categories,
    })
}

/// Gives each level that repeats a category of its own, and the others share 0. Returns their number.
pub fn number(levels: &mut [Level], counts: &[u32]) -> usize {
    let mut last = 0;
    for (level, &rows) in levels.iter_mut().zip(counts) {
        last += u16::from(rows >= LEAST_ROWS);
        level.category = if rows >= LEAST_ROWS { last } else { 0 };
    }
    usize::from(last) + 1
}
