//! Numbers the groups as they turn up, and keeps them in the order of their keys.

use std::cmp::Ordering;

use approx_estimate::{Full, Run};

use super::shape::{Key, Shape, key_object};
use crate::pg::{self, Arena, Comparator, Value};

struct Column<'a> {
    name: String,
    order: Comparator<'a>,
}

struct Group<'a> {
    key: Box<[Value<'a>]>,
    /// As JSON.
    text: String,
}

pub struct Groups<'a> {
    columns: Vec<Column<'a>>,
    groups: Vec<Group<'a>>,
    sorted: Vec<usize>,
    /// Holds the keys.
    arena: Arena<'a>,
    /// What each group takes besides its key.
    group_bytes: usize,
    bytes_left: usize,
}

impl<'a> Groups<'a> {
    pub fn new(shape: &Shape<'a>, bytes: usize) -> Self {
        let column = |key: &Key<'a>| Column {
            name: key.name.clone(),
            order: Comparator::new(key.value, key.order),
        };
        Self {
            columns: shape.keys.iter().map(column).collect(),
            groups: Vec::new(),
            sorted: Vec::new(),
            arena: shape.query.arena(),
            group_bytes: 2 * size_of::<Group>()
                + 32 * shape.keys.len()
                + Run::CELL_BYTES * shape.aggregates.len(),
            bytes_left: bytes,
        }
    }

    pub fn width(&self) -> usize {
        self.columns.len()
    }

    /// None if the query has no GROUP BY.
    pub fn text(&self, group: usize) -> Option<&str> {
        self.groups.get(group).map(|group| group.text.as_str())
    }

    /// Each group's place in the order.
    pub fn places(&self) -> Vec<usize> {
        let mut places = vec![0; self.sorted.len().max(1)];
        self.sorted.iter().enumerate().for_each(|(place, &group)| places[group] = place);
        places
    }

    /// `key` gives the key's value for each column.
    pub fn number<'r>(&mut self, key: impl Fn(usize) -> Value<'r>) -> Result<usize, Full> {
        if self.columns.is_empty() {
            return Ok(0);
        }
        let found = self.sorted.binary_search_by(|&group| {
            let pairs = self.columns.iter().zip(&self.groups[group].key).enumerate();
            let mut orderings =
                pairs.map(|(at, (column, &own))| column.order.compare(own, key(at)));
            orderings.find(|ordering| ordering.is_ne()).unwrap_or(Ordering::Equal)
        });
        match found {
            Ok(place) => Ok(self.sorted[place]),
            Err(place) => {
                let group = self.keep(&Vec::from_iter((0..self.width()).map(key)))?;
                self.sorted.insert(place, self.groups.len());
                self.groups.push(group);
                Ok(self.groups.len() - 1)
            }
        }
    }

    fn keep(&mut self, key: &[Value]) -> Result<Group<'a>, Full> {
        let text: String = pg::with_scratch(|scratch| {
            let names = self.columns.iter().map(|column| column.name.as_str());
            let values = key.iter().map(|value| value.copy_as_stored(scratch).constant());
            key_object(scratch, names.zip(values)).value_of_calls().get().expect("it is not NULL")
        });
        let bytes =
            self.group_bytes + text.len() + key.iter().map(|own| own.stored_size()).sum::<usize>();
        self.bytes_left = self.bytes_left.checked_sub(bytes).ok_or(Full)?;
        Ok(Group { key: key.iter().map(|value| value.copy_as_stored(self.arena)).collect(), text })
    }
}
