//! Long arrays that share a limit on memory, and move to files when they pass it.

mod lists;
mod series;

use std::cell::Cell;
use std::rc::Rc;

pub use lists::{ListReader, ListWriter, Lists};
pub use series::{Series, Writer};

/// Makes temporary files. Any method of it or of its files may unwind to report a failure.
pub trait Storage {
    fn create(&self) -> Box<dyn File>;
}

/// Bytes that are written in order, and then read at any place. They are not needed once it is dropped.
pub trait File {
    fn append(&mut self, bytes: &[u8]);

    /// Fills `buffer` with bytes that have all been appended.
    fn read(&self, at: usize, buffer: &mut [u8]);
}

/// What the arrays of one table share.
pub struct Store {
    /// Without one, all stays in memory.
    storage: Option<Box<dyn Storage>>,
    /// The bytes that arrays may still keep in memory.
    room: Cell<usize>,
}

impl Store {
    pub fn new(storage: Option<Box<dyn Storage>>, room: usize) -> Rc<Self> {
        Rc::new(Self { storage, room: Cell::new(room) })
    }

    /// False if there is not so much room.
    fn take(&self, bytes: usize) -> bool {
        self.room.get().checked_sub(bytes).inspect(|&left| self.room.set(left)).is_some()
    }

    fn give_back(&self, bytes: usize) {
        self.room.set(self.room.get() + bytes);
    }
}
