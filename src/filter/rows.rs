//! Keeps a level's rows for reading in any order: in memory up to `work_mem`, then in a file.
//!
//! A tuplestore would do, but it cannot seek to a row.

use std::ptr::null_mut;

use pgrx::pg_sys::{self, TupleTableSlot};

/// Rows are kept as whole words, since a tuple must be aligned.
const WORD: usize = size_of::<u64>();

pub struct Rows {
    /// Where each row ends, in words from the start of memory and on into the file.
    ends: Vec<usize>,
    memory: Vec<u64>,
    /// Closed by `clear`, or by the resource owner after an error.
    file: *mut pg_sys::BufFile,
    scratch: Vec<u64>,
}

impl Rows {
    pub fn new() -> Self {
        Self { ends: Vec::new(), memory: Vec::new(), file: null_mut(), scratch: Vec::new() }
    }

    pub fn len(&self) -> usize {
        self.ends.len()
    }

    /// Appends the row in `from`, and shows it in `to` until the next call. No row has been read yet.
    ///
    /// # Safety
    ///
    /// `from` holds a row, and `to` is a virtual slot of the same columns.
    pub unsafe fn push(&mut self, from: *mut TupleTableSlot, to: *mut TupleTableSlot) {
        // SAFETY: a minimal tuple is `t_len` bytes long, and the scratch buffer is made to fit it.
        unsafe {
            let mut is_copy = false;
            let tuple = pg_sys::ExecFetchSlotMinimalTuple(from, &mut is_copy);
            let bytes = (*tuple).t_len as usize;
            self.scratch.clear();
            self.scratch.resize(bytes.div_ceil(WORD), 0);
            tuple.cast::<u8>().copy_to_nonoverlapping(self.scratch.as_mut_ptr().cast(), bytes);
            if is_copy {
                pg_sys::pfree(tuple.cast());
            }
            let end = self.ends.last().unwrap_or(&0) + self.scratch.len();
            if self.file.is_null() && end * WORD > pg_sys::work_mem as usize * 1024 {
                self.file = pg_sys::BufFileCreateTemp(false);
            }
            if self.file.is_null() {
                self.memory.extend(&self.scratch);
            } else {
                pg_sys::BufFileWrite(
                    self.file,
                    self.scratch.as_mut_ptr().cast(),
                    self.scratch.len() * WORD,
                );
            }
            self.ends.push(end);
            pg_sys::ExecForceStoreMinimalTuple(self.scratch.as_mut_ptr().cast(), to, false);
        }
    }

    /// Shows a row in `to` until the next call.
    ///
    /// # Safety
    ///
    /// `to` is a virtual slot of the rows' columns.
    pub unsafe fn read(&mut self, row: usize, to: *mut TupleTableSlot) {
        let (start, end) =
            (row.checked_sub(1).map_or(0, |before| self.ends[before]), self.ends[row]);
        // SAFETY: `push` stored a tuple at this range, and the file exists if the range is past memory.
        unsafe {
            let tuple = if end <= self.memory.len() {
                self.memory[start..end].as_mut_ptr()
            } else {
                let (offset, bytes) = ((start - self.memory.len()) * WORD, (end - start) * WORD);
                self.scratch.resize(end - start, 0);
                let is_whole = pg_sys::BufFileSeek(self.file, 0, offset as i64, libc::SEEK_SET)
                    == 0
                    && pg_sys::BufFileRead(self.file, self.scratch.as_mut_ptr().cast(), bytes)
                        == bytes;
                assert!(is_whole, "could not read a row back from a temporary file");
                self.scratch.as_mut_ptr()
            };
            pg_sys::ExecForceStoreMinimalTuple(tuple.cast(), to, false);
        }
    }

    pub fn clear(&mut self) {
        let file = std::mem::replace(self, Self::new()).file;
        if !file.is_null() {
            // SAFETY: the file is open, and this was the last pointer to it.
            unsafe { pg_sys::BufFileClose(file) }
        }
    }
}
