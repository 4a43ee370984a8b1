//! Reads a level's rows, with their scores, keys and features.

use approx_learn::{Builder, Kind, Value};
use approx_select::{Method, Population, Request};

use crate::calls::answers::{self, Answers, Key, mix};
use crate::error::check_for_interrupts;
use crate::filter::messages;
use crate::filter::prefilters::Screen;
use crate::rows::expression::Expression;
use crate::rows::features::Reader;
use crate::rows::{Heap, Rows, Source};
use crate::settings;

/// The most that a row takes, and how often it is checked that so much is there.
const BYTES_PER_ROW: usize = 48;
const CHECKED_ROWS: usize = 1 << 16;

/// What to compute from each row.
pub struct Loader<'a> {
    pub proxy: Option<&'a Expression>,
    pub features: &'a [Reader],
    pub screen: Screen<'a>,
    pub inputs: &'a [Expression],
}

pub struct Loaded {
    pub population: Population,
    /// Empty if rows share no answers, or if they are still in their table.
    pub keys: Vec<Key>,
    /// Tells these rows in this order from any others.
    pub fingerprint: u64,
}

impl Loader<'_> {
    /// `answers` is asked for once there is a row, if rows share them.
    pub fn load<'a>(
        &self,
        rows: &mut Rows,
        request: &Request,
        answers: impl Fn() -> Option<&'a Answers>,
    ) -> Loaded {
        let mut loaded = match &mut rows.source {
            Source::Store(_) => self.store(rows, request, answers),
            Source::Heap(heap) => list(heap),
        };
        let scores = loaded.population.scores.iter().map(|score| score.to_bits());
        loaded.fingerprint =
            scores.chain(loaded.keys.iter().map(|key| key.hash())).fold(loaded.fingerprint, mix);
        loaded
    }

    fn store<'a>(
        &self,
        rows: &mut Rows,
        request: &Request,
        answers: impl Fn() -> Option<&'a Answers>,
    ) -> Loaded {
        let (mut scores, mut keys, max_rows) = (Vec::new(), Vec::new(), settings::max_rows());
        let mut kinds: Vec<_> =
            self.features.iter().map(|reader| (reader.name.clone(), reader.kind())).collect();
        // With nothing else to learn from, their weights make a score that needs no label.
        let learns_tests = request.uses_features() && (self.proxy.is_some() || !kinds.is_empty());
        kinds.extend(
            self.screen
                .evidence()
                .filter(|_| learns_tests)
                .map(|name| (name.to_owned(), Kind::Number)),
        );
        let names = kinds.iter().flat_map(|kind| kind.0.bytes());
        let (fingerprint, learns) = (names.map(u64::from).fold(0, mix), !kinds.is_empty());
        let mut builder = Builder::new(kinds);
        while rows.pull() {
            check_rows(scores.len(), max_rows);
            // SAFETY: the slot holds a row, and the proxy is a float8.
            unsafe {
                let screened = self.screen.score(|index, passed| {
                    if learns_tests {
                        builder.push(self.features.len() + index, Value::Number(passed.into()));
                    }
                });
                scores.push(self.proxy.map_or(screened, |proxy| proxy.score()));
                for (index, reader) in self.features.iter().enumerate() {
                    reader.read(|value| builder.push(index, value));
                }
                if let Some(answers) = answers() {
                    keys.push(answers.keys.of(self.inputs));
                }
            }
            if learns && builder.bytes() > settings::max_feature_bytes() {
                messages::features_too_large().raise();
            }
            rows.keep();
        }
        let has_features = learns || request.method == Method::Groups;
        let features = has_features.then(|| builder.finish(&scores, &mut check_for_interrupts));
        Loaded {
            population: Population {
                scores,
                duplicates: answers::duplicates(&keys),
                features,
                screening: self.screen.screening(),
                ..Population::default()
            },
            keys,
            fingerprint,
        }
    }
}

/// Takes the scores from an index, and leaves the rows in their table.
fn list(heap: &mut Heap) -> Loaded {
    let max_rows = settings::max_rows();
    let scores = heap.list(|rows| check_rows(rows, max_rows));
    Loaded {
        population: Population::distinct(scores),
        keys: Vec::new(),
        fingerprint: heap.places().fold(0, mix),
    }
}

#[inline]
fn check_rows(before: usize, max_rows: usize) {
    if before == max_rows {
        messages::too_many_rows(max_rows).raise();
    } else if before % CHECKED_ROWS == CHECKED_ROWS - 1 {
        check_memory(before);
    }
}

/// Rust aborts the process if an allocation fails, and PostgreSQL would then restart. So this asks
/// ahead for as much as these rows can still take, and gives it back untouched.
#[cold]
fn check_memory(rows: usize) {
    let mut probe: Vec<u8> = Vec::new();
    if probe.try_reserve_exact(BYTES_PER_ROW * (rows + CHECKED_ROWS)).is_err() {
        messages::out_of_memory(rows).raise();
    }
    std::hint::black_box(probe);
}
