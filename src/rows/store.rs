//! Keeps a level's rows for reading in any order: in memory up to `work_mem`, then in a file.
//!
//! A tuplestore would do, but it cannot seek to a row. A row here is a bit for each NULL, and then
//! the values with no padding.

use pgrx::pg_sys::Datum;

use super::spool::Spool;
use crate::pg::{Layout, Slot};

/// Rows of up to this many bytes stay in memory, and count among the bytes that a row may take.
const NARROW_BYTES: usize = 9;
const WORD: usize = size_of::<u64>();

#[derive(Clone, Copy)]
struct Column {
    /// In the slot, from 0.
    index: usize,
    layout: Layout,
}

pub struct Store {
    columns: Vec<Column>,
    /// The slot's other columns, which read as NULL.
    dropped: Vec<usize>,
    /// The bytes of a row but for the values that are passed by reference, each of which comes
    /// after these with its length before it.
    fixed: usize,
    has_references: bool,
    /// If it has those: the low bits of where each row ends, and the rows at which they wrap round.
    ends: Vec<u32>,
    wraps: Vec<usize>,
    spool: Spool,
    /// The current row's values that are passed by reference, which must be aligned.
    aligned: Vec<u64>,
}

impl Store {
    /// `kept` are some of the slot's columns.
    pub fn new(slot: &Slot, kept: &[usize]) -> Self {
        let all = slot.columns();
        let column = |&index: &usize| Column { index, layout: all[index] };
        let columns: Vec<Column> = kept.iter().map(column).collect();
        let values = columns
            .iter()
            .filter(|column| column.layout.by_value())
            .map(|column| column.layout.length() as usize);
        let fixed = kept.len().div_ceil(8) + values.sum::<usize>();
        let has_references = columns.iter().any(|column| !column.layout.by_value());
        Self {
            columns,
            dropped: (0..all.len()).filter(|column| !kept.contains(column)).collect(),
            fixed,
            has_references,
            ends: Vec::new(),
            wraps: Vec::new(),
            spool: Spool::new(has_references || fixed > NARROW_BYTES),
            aligned: Vec::new(),
        }
    }

    /// Appends the row in a slot. No row has been read yet.
    #[inline]
    pub fn push(&mut self, slot: &Slot) {
        let (values, nulls) = slot.datums();
        self.spool.write_with(self.fixed, |bytes| {
            let mut at = self.columns.len().div_ceil(8);
            for (bit, column) in self.columns.iter().enumerate() {
                bytes[bit / 8] |= u8::from(nulls[column.index]) << (bit % 8);
                if column.layout.by_value() {
                    // Of the whole word, only the value's own bytes are not written over.
                    let word = values[column.index].value() as u64;
                    bytes[at..at + WORD].copy_from_slice(&word.to_le_bytes());
                    at += column.layout.length() as usize;
                }
            }
        });
        if self.has_references {
            let references = self.columns.iter().filter(|column| !column.layout.by_value());
            for bytes in references.filter_map(|own| slot.value(own.index).image(own.layout)) {
                self.spool.write(&(bytes.len() as u32).to_le_bytes());
                self.spool.write(bytes);
            }
            self.wraps.resize(self.spool.len() >> u32::BITS, self.ends.len());
            self.ends.push(self.spool.len() as u32);
        }
        self.spool.spill();
    }

    fn end(&self, row: usize) -> usize {
        self.wraps.partition_point(|&wrap| wrap <= row) << u32::BITS | self.ends[row] as usize
    }

    /// Gives every column of a row a value or a NULL. The values last until the next call.
    #[inline]
    pub fn read(&mut self, row: usize, values: &mut [Datum], nulls: &mut [bool]) {
        let (start, end) = match self.has_references {
            true => (row.checked_sub(1).map_or(0, |before| self.end(before)), self.end(row)),
            false => (row * self.fixed, (row + 1) * self.fixed),
        };
        let (fixed, mut rest) = self.spool.read(start, end - start).split_at(self.fixed);
        let (flags, mut fixed) = fixed.split_at(self.columns.len().div_ceil(8));
        let (words, mut used) = (rest.len() / WORD + self.columns.len(), 0);
        if self.aligned.len() < words {
            self.aligned.resize(words, 0);
        }
        let aligned = self.aligned.as_mut_ptr();
        for (bit, column) in self.columns.iter().enumerate() {
            nulls[column.index] = flags[bit / 8] >> (bit % 8) & 1 == 1;
            if column.layout.by_value() {
                // A short datum has its sign extended.
                values[column.index] =
                    Datum::from(match *take(&mut fixed, column.layout.length() as usize) {
                        [a] => i64::from(a as i8),
                        [a, b] => i16::from_le_bytes([a, b]).into(),
                        [a, b, c, d] => i32::from_le_bytes([a, b, c, d]).into(),
                        ref word => {
                            i64::from_le_bytes(word.try_into().expect("a datum is at most a word"))
                        }
                    });
            } else if !nulls[column.index] {
                let length = u32::from_le_bytes(take(&mut rest, 4).try_into().expect("four bytes"));
                let bytes = take(&mut rest, length as usize);
                // SAFETY: the buffer has room for all the values, each rounded up to whole words.
                unsafe {
                    bytes.as_ptr().copy_to_nonoverlapping(aligned.add(used).cast(), bytes.len());
                    values[column.index] = aligned.add(used).into();
                }
                used += bytes.len().div_ceil(WORD);
            }
        }
        self.dropped.iter().for_each(|&column| nulls[column] = true);
    }

    pub fn clear(&mut self) {
        (self.ends, self.wraps, self.aligned) = Default::default();
        self.spool.clear();
    }
}

fn take<'a>(bytes: &mut &'a [u8], length: usize) -> &'a [u8] {
    bytes.split_off(..length).expect("the row was written whole")
}
