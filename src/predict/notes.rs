//! What a prediction could not do, and had to guess.

use pgrx::pg_sys::Oid;

#[derive(Clone, Copy, PartialEq)]
pub enum Note {
    Missing(Oid),
    /// A temporary table or a system catalog.
    Ineligible(Oid),
    Stale(Oid),
    Outdated(Oid),
    MissingColumn(Oid),
    /// The caller may not read all of the table.
    Unreadable(Oid),
    TooFewCopies(Oid),
    /// A function that is not run on samples.
    Function(Oid),
    /// An expression raised an error on a sample.
    Failed,
    OutOfTime,
    /// A kind of node whose time is only roughly known.
    Unmodelled(&'static str),
}

#[derive(Default)]
pub struct Notes(pub Vec<Note>);

impl Notes {
    /// Gives None, for the step that could not be taken.
    pub fn add<T>(&mut self, note: Note) -> Option<T> {
        if !self.0.contains(&note) {
            self.0.push(note);
        }
        None
    }
}
