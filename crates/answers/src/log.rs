//! The answers to one expression, each with the run that paid for it.

use hashbrown::HashTable;

use crate::Key;

/// One run of a filter, as far as is needed to repeat it.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct RunId {
    /// In microseconds, as a `timestamptz` is.
    pub started: i64,
    /// A digest of its request and its rows.
    pub fingerprint: i64,
    pub seed: i64,
}

/// Answers that follow each other in the log, from one run.
#[derive(Clone, Copy)]
struct Span {
    start: usize,
    run: RunId,
    /// They were read from the table of remembered answers.
    is_recalled: bool,
}

#[derive(Default)]
pub struct Log {
    /// Keys with their answers.
    entries: Vec<Key>,
    spans: Vec<Span>,
    /// Finds the first `indexed` entries. It is built only once something is looked for.
    index: HashTable<u32>,
    indexed: usize,
    /// The entries that the table of remembered answers has.
    stored: usize,
    /// The entries that earlier statements left.
    inherited: usize,
}

#[derive(Clone, Copy)]
pub struct Found {
    pub matched: bool,
    pub run: RunId,
    /// Another statement paid for it.
    pub is_reused: bool,
}

impl Log {
    pub fn is_empty(&self) -> bool {
        self.entries.is_empty()
    }

    /// Room that is never used takes no memory, while growing by steps would leave holes in the heap.
    pub fn reserve(&mut self, answers: usize) {
        self.entries.reserve(answers);
    }

    /// Adds an answer that was just paid for.
    #[inline]
    pub fn push(&mut self, key: Key, matched: bool, run: RunId) {
        self.append(key, matched, run, false);
    }

    /// Adds an answer from the table of remembered answers.
    pub fn push_recalled(&mut self, key: Key, matched: bool, run: RunId) {
        self.append(key, matched, run, true);
    }

    #[inline]
    fn append(&mut self, key: Key, matched: bool, run: RunId, is_recalled: bool) {
        if self.spans.last().is_none_or(|last| last.run != run || last.is_recalled != is_recalled) {
            self.spans.push(Span { start: self.entries.len(), run, is_recalled });
        }
        self.entries.push(key.with_answer(matched));
    }

    pub fn runs(&self) -> impl Iterator<Item = RunId> {
        self.spans.iter().map(|span| span.run)
    }

    /// The latest answer for a key, unless it is from before `oldest`. `poll` may cancel the work.
    pub fn find(&mut self, key: Key, oldest: i64, poll: impl Fn()) -> Option<Found> {
        let entries = &self.entries;
        let key_at = |&at: &u32| entries[at as usize].split().0;
        self.index.reserve(entries.len() - self.indexed, |at| key_at(at).hash());
        while self.indexed < entries.len() {
            poll();
            let at = u32::try_from(self.indexed).expect("more answers than a filter can hold");
            let key = key_at(&at);
            self.index.entry(key.hash(), |at| key_at(at) == key, |at| key_at(at).hash()).insert(at);
            self.indexed += 1;
        }
        let at = *self.index.find(key.hash(), |at| key_at(at) == key)? as usize;
        let span = self.spans[self.span_of(at)];
        let is_reused = span.is_recalled || at < self.inherited;
        (span.run.started >= oldest).then(|| Found {
            matched: entries[at].split().1,
            run: span.run,
            is_reused,
        })
    }

    fn span_of(&self, entry: usize) -> usize {
        self.spans.partition_point(|span| span.start <= entry) - 1
    }

    /// Whether it has a paid answer that the table of remembered answers lacks.
    pub fn has_unstored(&self) -> bool {
        self.stored < self.entries.len()
            && self.spans[self.span_of(self.stored)..].iter().any(|span| !span.is_recalled)
    }

    /// Gives `store` each paid answer that it has not taken before.
    pub fn offer(&mut self, mut store: impl FnMut(Key, bool, RunId)) {
        while let Some(entry) = self.entries.get(self.stored) {
            let (span, (key, matched)) = (self.spans[self.span_of(self.stored)], entry.split());
            if !span.is_recalled {
                store(key, matched, span.run);
            }
            self.stored += 1;
        }
    }

    /// Readies the log for a later statement.
    pub(crate) fn hand_on(&mut self) {
        self.inherited = self.entries.len();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn run(started: i64) -> RunId {
        RunId { started, fingerprint: 0, seed: 0 }
    }

    #[test]
    fn the_latest_answer_is_found_until_it_expires() {
        let mut log = Log::default();
        log.push_recalled(Key::new(1), false, run(10));
        log.push(Key::new(1), true, run(20));
        let mut find = |key, oldest| log.find(Key::new(key), oldest, || ()).map(|own| own.matched);
        assert_eq!([find(1, 20), find(1, 21), find(2, 0)], [Some(true), None, None]);
    }

    #[test]
    fn only_new_paid_answers_are_offered() {
        let (mut log, mut offered) = (Log::default(), Vec::new());
        log.push_recalled(Key::new(1), true, run(10));
        for key in 2..4 {
            log.push(Key::new(key), true, run(20));
            assert!(log.has_unstored());
            log.offer(|key, _, _| offered.push(key));
        }
        log.push_recalled(Key::new(4), true, run(10));
        assert!(!log.has_unstored() && offered == [Key::new(2), Key::new(3)]);
    }
}
