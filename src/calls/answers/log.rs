//! The answers to one predicate, each with the run that paid for it.

use hashbrown::HashTable;

use super::key::Key;
use crate::catalog::answers::{AnswerTable, MAX_KEYS_PER_QUERY, RunId};
use crate::error::check_for_interrupts;

/// Answers that follow each other in the log, from one attempt.
#[derive(Clone, Copy)]
struct Span {
    start: usize,
    attempt: RunId,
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
    /// The entries that this statement has offered to the table of remembered answers.
    stored: usize,
    /// The entries that earlier statements left.
    inherited: usize,
}

#[derive(Clone, Copy)]
pub struct Found {
    pub matched: bool,
    pub attempt: RunId,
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

    #[inline]
    pub fn push(&mut self, key: Key, matched: bool, attempt: RunId) {
        self.append(key, matched, attempt, false);
    }

    #[inline]
    fn append(&mut self, key: Key, matched: bool, attempt: RunId, is_recalled: bool) {
        if !self
            .spans
            .last()
            .is_some_and(|last| last.attempt == attempt && last.is_recalled == is_recalled)
        {
            self.spans.push(Span { start: self.entries.len(), attempt, is_recalled });
        }
        self.entries.push(key.with_answer(matched));
    }

    pub fn attempts(&self) -> impl Iterator<Item = RunId> {
        self.spans.iter().map(|span| span.attempt)
    }

    /// The latest answer for a key, unless it is from before `oldest`.
    pub fn find(&mut self, key: Key, oldest: i64) -> Option<Found> {
        let entries = &self.entries;
        let key_at = |&at: &u32| entries[at as usize].split().0;
        self.index.reserve(entries.len() - self.indexed, |at| key_at(at).hash());
        while self.indexed < entries.len() {
            check_for_interrupts();
            let at = u32::try_from(self.indexed).expect("more answers than a filter can hold");
            let key = key_at(&at);
            self.index.entry(key.hash(), |at| key_at(at) == key, |at| key_at(at).hash()).insert(at);
            self.indexed += 1;
        }
        let at = *self.index.find(key.hash(), |at| key_at(at) == key)? as usize;
        let span = self.spans[self.spans.partition_point(|span| span.start <= at) - 1];
        let is_reused = span.is_recalled || at < self.inherited;
        (span.attempt.started >= oldest).then(|| Found {
            matched: entries[at].split().1,
            attempt: span.attempt,
            is_reused,
        })
    }

    /// Adds the remembered answers for those keys that have none.
    pub fn recall(&mut self, shelf: &AnswerTable, mut keys: impl Iterator<Item = Key>) {
        loop {
            let missing =
                keys.by_ref().filter(|&key| self.find(key, shelf.memory.oldest).is_none());
            let lot: Vec<[u8; 12]> = missing.take(MAX_KEYS_PER_QUERY).map(Key::to_bytes).collect();
            if lot.is_empty() {
                return;
            }
            shelf.recall(lot.into_iter(), |key, matched, attempt| {
                self.append(Key::from_bytes(key), matched, attempt, true)
            });
        }
    }

    /// Remembers the answers that the table does not have yet, if this transaction can.
    pub fn store(&mut self, shelf: &AnswerTable) {
        if !AnswerTable::is_writable() || self.stored == self.entries.len() {
            return;
        }
        let (done, mut has_written) =
            (std::mem::replace(&mut self.stored, self.entries.len()), false);
        let first = self.spans.partition_point(|span| span.start <= done) - 1;
        for (index, span) in
            self.spans.iter().enumerate().skip(first).filter(|span| !span.1.is_recalled)
        {
            let end = self.spans.get(index + 1).map_or(self.entries.len(), |next| next.start);
            for lot in self.entries[span.start.max(done)..end].chunks(MAX_KEYS_PER_QUERY) {
                let answers = lot
                    .iter()
                    .map(|entry| entry.split())
                    .map(|(key, matched)| (key.to_bytes(), matched));
                shelf.store(span.attempt, &answers.collect::<Vec<_>>());
                has_written = true;
            }
        }
        if has_written {
            shelf.purge();
        }
    }

    /// Readies the log for a later statement. What this one stored was rolled back with it.
    pub fn bequeath(&mut self) {
        self.entries.shrink_to_fit();
        (self.stored, self.inherited) = (0, self.entries.len());
    }
}
