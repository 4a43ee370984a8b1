//! Values that are kept in Rust's memory, and so outlast their row.

use std::rc::Rc;

use pgrx::pg_sys::{self, Datum, Oid};

use super::{Arena, Layout, Value};

#[derive(Clone)]
enum Stored {
    Null,
    Word(Datum),
    Bytes(Rc<[u8]>),
}

/// A copy of a value that refers to nothing else.
#[derive(Clone)]
pub struct Owned {
    kind: Oid,
    stored: Stored,
}

impl Owned {
    pub fn new(value: Value, layout: Layout) -> Self {
        assert!(value.kind() == layout.kind());
        let stored = match value.datum() {
            None => Stored::Null,
            Some(word) if layout.by_value() => Stored::Word(word),
            Some(_) => {
                Stored::Bytes(value.copy_to(value.arena()).image(layout).unwrap_or_default().into())
            }
        };
        Self { kind: layout.kind(), stored }
    }

    pub fn is_null(&self) -> bool {
        matches!(self.stored, Stored::Null)
    }

    /// The memory that it takes beyond its own size.
    pub fn bytes(&self) -> usize {
        if let Stored::Bytes(bytes) = &self.stored { bytes.len() } else { 0 }
    }

    pub fn value<'a>(&self, arena: Arena<'a>) -> Value<'a> {
        // SAFETY: the bytes are a whole value of this type, and are copied to aligned memory.
        unsafe {
            let datum = match &self.stored {
                Stored::Null => None,
                Stored::Word(word) => Some(*word),
                Stored::Bytes(bytes) => {
                    let copy = pg_sys::MemoryContextAlloc(arena.context(), bytes.len());
                    bytes.as_ptr().copy_to_nonoverlapping(copy.cast(), bytes.len());
                    Some(copy.into())
                }
            };
            Value::new(arena, self.kind, datum)
        }
    }
}
