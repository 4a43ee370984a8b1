//! Reads a level's rows, with their scores, keys and features.

use approx_answers::{Key, first_rows, mix};
use approx_learn::{Builder, Kind, Value};
use approx_select::{Duplicates, Method, Population, Request};

use crate::calls::Answers;
use crate::error::check_for_interrupts;
use crate::filter::prefilters::Screen;
use crate::pg::{Expression, Slot};
use crate::rows::features::Reader;
use crate::rows::{Rows, messages};

/// What to compute from each row.
pub struct Loader<'a> {
    pub proxy: Option<&'a Expression<'a>>,
    pub features: &'a [Reader<'a>],
    pub screen: Screen<'a>,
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
        answers: impl Fn(&Slot) -> Option<&'a Answers<'a>>,
    ) -> Loaded {
        let listed = rows.list().map(|(scores, places)| Loaded {
            population: Population::distinct(scores),
            keys: Vec::new(),
            fingerprint: places.fold(0, mix),
        });
        let mut loaded = listed.unwrap_or_else(|| self.store(rows, request, answers));
        let scores = loaded.population.scores.iter().map(|score| score.to_bits());
        loaded.fingerprint =
            scores.chain(loaded.keys.iter().map(|key| key.hash())).fold(loaded.fingerprint, mix);
        loaded
    }

    fn store<'a>(
        &self,
        rows: &mut Rows,
        request: &Request,
        answers: impl Fn(&Slot) -> Option<&'a Answers<'a>>,
    ) -> Loaded {
        let (mut scores, mut keys) = (Vec::new(), Vec::new());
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
        rows.read_all(|row| {
            let screened = self.screen.score(row, |index, passed| {
                if learns_tests {
                    builder.push(self.features.len() + index, Value::Number(passed.into()));
                }
            });
            scores.push(self.proxy.map_or(screened, |proxy| proxy.score(row)));
            for (index, reader) in self.features.iter().enumerate() {
                reader.read(row, |value| builder.push(index, value));
            }
            if let Some(answers) = answers(row) {
                keys.push(answers.key(row));
            }
            if learns && !builder.fits() {
                messages::features_too_large().raise();
            }
        });
        let firsts = first_rows(&keys, &mut check_for_interrupts);
        let has_features = learns || request.method == Method::Groups;
        let features = has_features.then(|| builder.finish(&scores, &mut check_for_interrupts));
        Loaded {
            population: Population {
                scores,
                duplicates: firsts.map_or_else(Duplicates::default, Duplicates::new),
                features,
                screening: self.screen.screening(),
                ..Population::default()
            },
            keys,
            fingerprint,
        }
    }
}
