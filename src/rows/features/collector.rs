//! Takes each row's features to the learner, and has them encoded.

use std::time::{Duration, Instant};

use approx_learn::{Builder, Kind, Table, Value};
use pgrx::PgLogLevel;

use super::{Files, Reader};
use crate::error::{Message, check_for_interrupts};
use crate::pg::{self, Slot};
use crate::rows::messages;
use crate::settings;

/// The clock is read after this many rows.
const CLOCK_ROWS: usize = 64;

pub struct Collector<'a, 'q> {
    /// The SQL function that notices speak of.
    subject: &'static str,
    readers: &'a [Reader<'q>],
    builder: Builder,
    files: Files,
    /// Features come from several relations, so their values repeat from row to row.
    is_join: bool,
    rows: usize,
    notices: Notices,
}

impl<'a, 'q> Collector<'a, 'q> {
    /// `extras` names further numbers, which the caller gives for each row.
    pub fn new(
        subject: &'static str,
        readers: &'a [Reader<'q>],
        extras: &[&str],
        files: &Files,
    ) -> Self {
        let own = readers.iter().map(|reader| (reader.name.clone(), reader.kind()));
        let kinds = own.chain(extras.iter().map(|&name| (name.to_owned(), Kind::Number)));
        let (files, memory) = (files.clone(), settings::max_feature_bytes());
        let mut builder = Builder::spilling(kinds, memory, Box::new(files.clone()));
        for (index, reader) in readers.iter().enumerate() {
            reader.relation.inspect(|&relation| builder.set_side(index, relation));
        }
        let mut relations = readers.iter().filter_map(|reader| reader.relation);
        let is_join = relations.next().is_some_and(|first| relations.any(|other| other != first));
        Self { subject, readers, builder, files, is_join, rows: 0, notices: Notices::new() }
    }

    pub fn push_extra(&mut self, extra: usize, number: f64) {
        self.builder.push(self.readers.len() + extra, Value::Number(number));
    }

    pub fn push(&mut self, row: &Slot) {
        for (index, reader) in self.readers.iter().enumerate() {
            reader.push(row, &mut self.builder, index, self.is_join);
        }
        if !self.builder.fits() {
            messages::features_too_large().raise();
        }
        self.rows += 1;
        if self.rows.is_multiple_of(CLOCK_ROWS) {
            self.notices.send(|| messages::reading_features(self.subject, self.rows));
        }
    }

    /// `scores` has the proxy's, or NaN. With no proxy, it becomes how alike a join's two sides are.
    pub fn finish(mut self, scores: &mut Vec<f64>) -> Table {
        let rows = scores.len();
        let mut table = self.builder.finish(scores, &mut || {
            check_for_interrupts();
            self.notices.send(|| messages::encoding_features(self.subject, rows));
        });
        if let Some(likeness) = table.take_likeness() {
            *scores = likeness;
        }
        self.files.close_dropped();
        table
    }
}

/// The time between notices and that of the last. There are none if the client may not see the rows.
struct Notices(Option<(Duration, Instant)>);

impl Notices {
    fn new() -> Self {
        let interval = settings::progress_interval().filter(|_| pg::client_has_rights());
        Self(interval.map(|interval| (interval, Instant::now())))
    }

    /// Sends one, if it is due.
    fn send(&mut self, notice: impl FnOnce() -> Message) {
        if let Some((_, last)) = self.0.as_mut().filter(|own| own.1.elapsed() >= own.0) {
            *last = Instant::now();
            notice().emit(PgLogLevel::NOTICE);
        }
    }
}
