//! The temporary files of features that do not fit in memory.

use std::cell::RefCell;
use std::rc::Rc;

use approx_learn::{File, Storage};

use crate::pg::TemporaryFile;
use crate::rows::messages;

/// A file cannot close itself when it is dropped: that may be after an error, when its resource owner
/// has closed it already. So it waits here for a time at which the statement is surely running.
#[derive(Clone, Default)]
pub struct Files {
    dropped: Rc<RefCell<Vec<TemporaryFile>>>,
}

impl Files {
    pub fn close_dropped(&self) {
        self.dropped.take().into_iter().for_each(TemporaryFile::close);
    }
}

impl Storage for Files {
    fn create(&self) -> Box<dyn File> {
        self.close_dropped();
        Box::new(Spilled { file: Some(TemporaryFile::open()), files: self.clone() })
    }
}

struct Spilled {
    /// None only once this is dropped.
    file: Option<TemporaryFile>,
    files: Files,
}

impl File for Spilled {
    fn append(&mut self, bytes: &[u8]) {
        let appended = self.file.as_mut().expect("the file is open").append(bytes);
        appended.unwrap_or_else(|cause| messages::temporary_file("write", &cause).raise());
    }

    fn read(&self, at: usize, buffer: &mut [u8]) {
        let read = self.file.as_ref().expect("the file is open").read(at, buffer);
        read.unwrap_or_else(|cause| messages::temporary_file("read", &cause).raise());
    }
}

impl Drop for Spilled {
    fn drop(&mut self) {
        self.files.dropped.borrow_mut().extend(self.file.take());
    }
}
