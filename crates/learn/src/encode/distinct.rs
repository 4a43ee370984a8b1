//! Texts or vectors as they were read. One that repeats is kept, and later encoded, only once.

use std::collections::HashMap;
use std::hash::BuildHasher;
use std::rc::Rc;

use bytemuck::Pod;
use foldhash::quality::FixedState;

use crate::Poll;
use crate::store::{ListWriter, Lists, Series, Store, Writer};

#[derive(Clone, Copy)]
pub struct Count {
    pub id: u32,
    pub rows: u32,
}

pub struct DistinctWriter<T> {
    ids: Writer<u32>,
    values: ListWriter<T>,
    /// By a hash of the value. Two values with one hash are taken for equal, which can only cost calls.
    known: HashMap<u64, Count, FixedState>,
    /// The most values that are known at once. One that was forgotten is kept again when it returns.
    capacity: usize,
    nulls: u32,
}

impl<T: Pod> DistinctWriter<T> {
    /// The most memory that a known value takes, while the map grows.
    pub const BYTES_PER_KNOWN: usize = 64;

    pub fn new(store: &Rc<Store>, capacity: usize) -> Self {
        let mut values = ListWriter::new(store);
        values.push(&[]);
        Self { ids: Writer::new(store), values, known: HashMap::default(), capacity, nulls: 0 }
    }

    /// True if the value is new. It is known by its key if it has one, and otherwise by itself.
    pub fn push(&mut self, value: Option<&[T]>, key: Option<&[u8]>) -> bool {
        let Some(value) = value else {
            self.ids.push(0);
            self.nulls += 1;
            return false;
        };
        let hash = FixedState::default().hash_one(key.unwrap_or(bytemuck::cast_slice(value)));
        if self.repeat_hash(hash) {
            return false;
        } else if self.known.len() >= self.capacity {
            self.forget();
        }
        let id = self.values.len() as u32;
        self.known.insert(hash, Count { id, rows: 1 });
        self.values.push(value);
        self.ids.push(id);
        true
    }

    /// Pushes the value that had this key. False if none is known.
    pub fn repeat(&mut self, key: &[u8]) -> bool {
        self.repeat_hash(FixedState::default().hash_one(key))
    }

    fn repeat_hash(&mut self, hash: u64) -> bool {
        let Some(count) = self.known.get_mut(&hash) else { return false };
        count.rows += 1;
        self.ids.push(count.id);
        true
    }

    /// Forgets the rarer half of the values, or more.
    #[cold]
    fn forget(&mut self) {
        let mut least = 1;
        while self.known.len() > self.capacity / 2 {
            least *= 2;
            self.known.retain(|_, count| u64::from(count.rows) >= least);
        }
    }

    pub fn finish(self) -> Distinct<T> {
        let mut repeated: Vec<Count> =
            self.known.into_values().filter(|count| count.rows > 1).collect();
        repeated.sort_unstable_by_key(|count| count.id);
        let (ids, values) = (Rc::new(self.ids.finish()), self.values.finish());
        Distinct { ids, values, repeated, nulls: self.nulls }
    }
}

pub struct Distinct<T> {
    /// Each row's value, numbered in order of first appearance. 0 is NULL, and is empty.
    pub ids: Rc<Series<u32>>,
    pub values: Lists<T>,
    /// The values that are known to repeat.
    pub repeated: Vec<Count>,
    pub nulls: u32,
}

impl<T: Pod> Distinct<T> {
    /// The length of each row's value.
    pub fn lengths(&self, poll: Poll) -> Series<f64> {
        let mut lengths = Vec::with_capacity(self.values.len());
        self.values.lengths(poll, |length| lengths.push(length as u32));
        self.ids.map(poll, |id| lengths[id as usize].into())
    }
}
