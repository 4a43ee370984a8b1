//! Bytes that are first all written and then read at any place: in memory, or in a temporary file.

use pgrx::pg_sys;

use super::messages;
use crate::pg::{self, TemporaryFile};

const BLOCK: usize = pg_sys::BLCKSZ as usize;
/// The most that is written or read at once.
const WINDOW: usize = 16 * BLOCK;
/// A read this close behind the last is taken for part of a run, which reads ahead ever further.
const NEAR: usize = 2 * BLOCK;

/// Room for this many bytes is made without a call.
const SHORT: usize = 32;

/// A `BufFile` would do, but it reads a whole block to give one short row.
pub struct Spool {
    may_spill: bool,
    /// Closed by `clear`, or by the resource owner after an error.
    file: Option<TemporaryFile>,
    written: usize,
    /// Bytes from `start` on: all that are not yet written, or else those last read.
    window: Vec<u8>,
    start: usize,
}

impl Spool {
    pub fn new(may_spill: bool) -> Self {
        Self { may_spill, file: None, written: 0, window: Vec::new(), start: 0 }
    }

    pub fn len(&self) -> usize {
        self.written.max(self.start + self.window.len())
    }

    /// Appends `length` bytes, which start as zeroes for `fill` to set. It may write a word past them.
    #[inline]
    pub fn write_with(&mut self, length: usize, fill: impl FnOnce(&mut [u8])) {
        let start = self.window.len();
        match length <= SHORT - size_of::<u64>() {
            true => self.window.extend_from_slice(&[0; SHORT]),
            false => self.window.resize(start + length + size_of::<u64>(), 0),
        }
        fill(&mut self.window[start..]);
        self.window.truncate(start + length);
    }

    #[inline]
    pub fn write(&mut self, bytes: &[u8]) {
        self.window.extend_from_slice(bytes);
    }

    /// Moves what was written to the file, if there is too much of it.
    #[inline]
    pub fn spill(&mut self) {
        let room = if self.file.is_some() { WINDOW } else { pg::work_mem_bytes() };
        if self.may_spill && self.window.len() > room {
            self.flush();
        }
    }

    fn flush(&mut self) {
        let file = self.file.get_or_insert_with(TemporaryFile::open);
        for piece in self.window.chunks(WINDOW) {
            file.append(piece)
                .unwrap_or_else(|cause| messages::temporary_file("write", &cause).raise());
        }
        self.written += self.window.len();
        self.start = self.written;
        self.window.clear();
        self.window.shrink_to(2 * WINDOW);
    }

    #[inline]
    pub fn read(&mut self, at: usize, length: usize) -> &[u8] {
        if at < self.start || at + length > self.start + self.window.len() {
            self.fill(at, length);
        }
        &self.window[at - self.start..][..length]
    }

    fn fill(&mut self, at: usize, least: usize) {
        if self.len() > self.written {
            self.flush();
        }
        let is_near = (self.start..self.start + self.window.len() + NEAR).contains(&at);
        let ahead = if is_near { (4 * self.window.len()).clamp(NEAR, WINDOW) } else { 0 };
        self.window.resize(ahead.max(least).min(self.written - at), 0);
        self.start = at;
        let file = self.file.as_ref().expect("bytes that are not in memory are in the file");
        file.read(at, &mut self.window)
            .unwrap_or_else(|cause| messages::temporary_file("read", &cause).raise());
    }

    pub fn clear(&mut self) {
        if let Some(file) = std::mem::replace(self, Self::new(self.may_spill)).file {
            file.close();
        }
    }
}
