//! Temporary files.

use std::io;

use pgrx::pg_sys::{self, WaitEventIO, pgBufferUsage};

const BLOCK: usize = pg_sys::BLCKSZ as usize;

#[inline]
pub fn work_mem_bytes() -> usize {
    // SAFETY: it only reads a setting.
    unsafe { pg_sys::work_mem as usize * 1024 }
}

/// A file that is written at its end and read anywhere. It counts against `temp_file_limit`, and in
/// EXPLAIN's buffers. If it is not closed, the resource owner closes it after an error.
pub struct TemporaryFile {
    file: pg_sys::File,
    length: usize,
}

impl TemporaryFile {
    pub fn open() -> Self {
        // SAFETY: neither takes a pointer, and both raise an error if they cannot do their work.
        let file = unsafe {
            pg_sys::PrepareTempTablespaces();
            pg_sys::OpenTemporaryFile(false)
        };
        Self { file, length: 0 }
    }

    /// Appends up to a gigabyte.
    pub fn append(&mut self, bytes: &[u8]) -> io::Result<()> {
        let (start, count) = (bytes.as_ptr().cast_mut().cast(), bytes.len().min(1 << 30));
        let (at, wait) = (self.length, WaitEventIO::WAIT_EVENT_BUFFILE_WRITE);
        // SAFETY: the file is open, and the bytes are only read.
        let written = unsafe { pg_sys::FileWrite(self.file, start, count as _, at as i64, wait) };
        if written as usize != bytes.len() {
            return Err(io::Error::last_os_error());
        }
        self.length += count;
        let blocks = (self.length.div_ceil(BLOCK) - at.div_ceil(BLOCK)) as i64;
        // SAFETY: a backend has one thread.
        unsafe { pgBufferUsage.temp_blks_written += blocks };
        Ok(())
    }

    /// Fills a buffer of up to 2 GB from a place in the file.
    pub fn read(&self, at: usize, buffer: &mut [u8]) -> io::Result<()> {
        let (start, count) = (buffer.as_mut_ptr().cast(), buffer.len().min(i32::MAX as usize));
        let wait = WaitEventIO::WAIT_EVENT_BUFFILE_READ;
        // SAFETY: the file is open, and the buffer has room for the count.
        let read = unsafe { pg_sys::FileRead(self.file, start, count as _, at as i64, wait) };
        if read as usize != buffer.len() {
            return Err(io::Error::last_os_error());
        }
        // SAFETY: a backend has one thread.
        unsafe { pgBufferUsage.temp_blks_read += count.div_ceil(BLOCK) as i64 };
        Ok(())
    }

    pub fn close(self) {
        // SAFETY: the file is open, and this was the only handle to it.
        unsafe { pg_sys::FileClose(self.file) }
    }
}
