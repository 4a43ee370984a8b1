//! Keeps a level's rows for reading in any order: in memory up to `work_mem`, then in a file.
//!
//! A tuplestore would do, but it cannot seek to a row. A row here is a bit for each NULL, and then
//! the values with no padding.

use std::ffi::CStr;

use pgrx::pg_sys::{self, Datum, TupleTableSlot};

use super::spool::Spool;
use crate::pg;

/// Rows of up to this many bytes stay in memory, and count among the bytes that a row may take.
const NARROW_BYTES: usize = 9;
const WORD: usize = size_of::<u64>();

#[derive(Clone, Copy)]
struct Column {
    /// In the slot, from 0.
    index: usize,
    /// As in `pg_type`.
    length: i16,
    by_value: bool,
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

/// A slot's values and null flags.
///
/// # Safety
///
/// The slot is valid, and nothing else uses its arrays while these are borrowed.
pub unsafe fn cells<'a>(slot: *mut TupleTableSlot) -> (&'a mut [Datum], &'a mut [bool]) {
    // SAFETY: both arrays have a member for each column.
    unsafe {
        let count = (*(*slot).tts_tupleDescriptor).natts as usize;
        (
            std::slice::from_raw_parts_mut((*slot).tts_values, count),
            std::slice::from_raw_parts_mut((*slot).tts_isnull, count),
        )
    }
}

/// All the bytes of a value that is passed by reference. A pointer to a TOAST table stays one, as
/// in a tuplestore, but a pointer into memory is followed.
unsafe fn referent<'a>(value: Datum, length: i16) -> &'a [u8] {
    // SAFETY: the caller gives a value of a type with this length.
    unsafe {
        let mut start: *mut pg_sys::varlena = value.cast_mut_ptr();
        let length = match length {
            -1 => {
                if pgrx::varatt_is_1b_e(start)
                    && u32::from(pgrx::vartag_external(start))
                        != pg_sys::vartag_external::VARTAG_ONDISK
                {
                    start = pg_sys::pg_detoast_datum(start);
                }
                pgrx::varsize_any(start)
            }
            -2 => CStr::from_ptr(start.cast()).count_bytes() + 1,
            length => length as usize,
        };
        std::slice::from_raw_parts(start.cast(), length)
    }
}

impl Store {
    /// # Safety
    ///
    /// `slot` is valid, and `kept` are some of its columns.
    pub unsafe fn new(slot: *mut TupleTableSlot, kept: &[usize]) -> Self {
        // SAFETY: as the caller promises; a plan's slot has no dropped columns.
        let all = unsafe { pg::attributes((*slot).tts_tupleDescriptor) };
        let column = |&index: &usize| Column {
            index,
            length: all[index].attlen,
            by_value: all[index].attbyval,
        };
        let columns: Vec<Column> = kept.iter().map(column).collect();
        let values =
            columns.iter().filter(|column| column.by_value).map(|column| column.length as usize);
        let fixed = kept.len().div_ceil(8) + values.sum::<usize>();
        let has_references = columns.iter().any(|column| !column.by_value);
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
    ///
    /// # Safety
    ///
    /// `slot` is the slot that the store was made for, and holds a row. The current memory context
    /// is the row's.
    #[inline]
    pub unsafe fn push(&mut self, slot: *mut TupleTableSlot) {
        // SAFETY: as the caller promises.
        let (values, nulls) = unsafe { cells(slot) };
        self.spool.write_with(self.fixed, |bytes| {
            let mut at = self.columns.len().div_ceil(8);
            for (bit, column) in self.columns.iter().enumerate() {
                bytes[bit / 8] |= u8::from(nulls[column.index]) << (bit % 8);
                if column.by_value {
                    // Of the whole word, only the value's own bytes are not written over.
                    bytes[at..at + WORD]
                        .copy_from_slice(&(values[column.index].value() as u64).to_le_bytes());
                    at += column.length as usize;
                }
            }
        });
        if self.has_references {
            for column in
                self.columns.iter().filter(|column| !column.by_value && !nulls[column.index])
            {
                // SAFETY: the value has the column's type.
                let bytes = unsafe { referent(values[column.index], column.length) };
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

    /// Puts a row's values in a slot, where they last until the next call.
    ///
    /// # Safety
    ///
    /// `slot` is the slot that the store was made for.
    #[inline]
    pub unsafe fn read(&mut self, row: usize, slot: *mut TupleTableSlot) {
        let (start, end) = match self.has_references {
            true => (row.checked_sub(1).map_or(0, |before| self.end(before)), self.end(row)),
            false => (row * self.fixed, (row + 1) * self.fixed),
        };
        let (fixed, mut rest) = self.spool.read(start, end - start).split_at(self.fixed);
        let (flags, mut fixed) = fixed.split_at(self.columns.len().div_ceil(8));
        // SAFETY: as the caller promises.
        let (values, nulls) = unsafe { cells(slot) };
        let (words, mut used) = (rest.len() / WORD + self.columns.len(), 0);
        if self.aligned.len() < words {
            self.aligned.resize(words, 0);
        }
        let aligned = self.aligned.as_mut_ptr();
        for (bit, column) in self.columns.iter().enumerate() {
            nulls[column.index] = flags[bit / 8] >> (bit % 8) & 1 == 1;
            if column.by_value {
                // A short datum has its sign extended.
                values[column.index] =
                    Datum::from(match *take(&mut fixed, column.length as usize) {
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
