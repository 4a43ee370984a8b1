//! Encodes a string as one of the values that its feature takes.

use std::collections::HashMap;

use crate::table::{BINS, Block, Column, Table};

/// A value needs this many rows to be told apart from the other rare ones.
const LEAST_ROWS: u32 = 3;

/// The rows' values as numbers, in order of first appearance. 0 is NULL.
#[derive(Default)]
pub struct Dictionary {
    ids: HashMap<Box<str>, u32>,
    pub rows: Vec<u32>,
}

impl Dictionary {
    /// True if the value is new.
    pub fn push(&mut self, value: Option<&str>) -> bool {
        let next = self.ids.len() as u32 + 1;
        let id = value.map_or(0, |value| self.ids.get(value).copied().unwrap_or(next));
        if let Some(value) = value.filter(|_| id == next) {
            self.ids.insert(value.into(), id);
        }
        self.rows.push(id);
        id == next
    }

    /// By id.
    pub fn values(&self) -> Vec<&str> {
        let mut values = vec![""; self.ids.len() + 1];
        self.ids.iter().for_each(|(value, &id)| values[id as usize] = value);
        values
    }

    pub fn encode(&self, table: &mut Table, name: &str) {
        let values = self.values();
        let Some(block) = Self::one_hot(&self.rows, values.len()) else { return };
        table.blocks.push(block);
        // The commonest values get a bin each, and the rest share the last.
        let counts = count(&self.rows, values.len());
        let mut common: Vec<usize> =
            (1..values.len()).filter(|&id| counts[id] >= LEAST_ROWS).collect();
        common.sort_by_key(|&id| std::cmp::Reverse(counts[id]));
        common.truncate(BINS - 2);
        common.sort_by_key(|&id| values[id]);
        let mut bin_of = vec![common.len() as u8 + 1; values.len()];
        bin_of[0] = 0;
        common.iter().enumerate().for_each(|(place, &id)| bin_of[id] = place as u8 + 1);
        let labels =
            ["NULL"].into_iter().chain(common.iter().map(|&id| values[id])).chain(["(other)"]);
        table.columns.push(Column {
            name: name.to_owned(),
            bins: self.rows.iter().map(|&id| bin_of[id as usize]).collect(),
            values: labels.map(|label| (label.to_owned(), label.to_owned())).collect(),
            is_ordered: false,
        });
    }

    /// A column for each value that repeats, and one for all others. None if that is one in all.
    pub(crate) fn one_hot(rows: &[u32], values: usize) -> Option<Block> {
        let mut width = 1;
        let column = |&rows: &u32| {
            width += u32::from(rows >= LEAST_ROWS);
            if rows >= LEAST_ROWS { width - 1 } else { 0 }
        };
        let columns: Vec<u32> = count(rows, values).iter().map(column).collect();
        let ids: Vec<u32> = rows.iter().map(|&id| columns[id as usize]).collect();
        ids.iter().any(|&id| id != ids[0]).then_some(Block::OneHot { ids, count: width as usize })
    }
}

fn count(rows: &[u32], values: usize) -> Vec<u32> {
    let mut counts = vec![0; values];
    rows.iter().for_each(|&id| counts[id as usize] += 1);
    counts
}
