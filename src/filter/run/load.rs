//! Reads a level's rows, with their scores, keys and features.

use approx_answers::{Key, first_rows, mix};
use approx_select::{Duplicates, Method, Population, Request};

use super::recheck::Identifier;
use crate::calls::{Answers, Meter, scores};
use crate::error::check_for_interrupts;
use crate::filter::prefilters::Screen;
use crate::pg::{Expression, Peers, Slot};
use crate::rows::Rows;
use crate::rows::features::{Collector, Reader};

/// What to compute from each row.
pub struct Loader<'a> {
    pub proxy: Option<&'a Expression<'a>>,
    pub features: &'a [Reader<'a>],
    pub screen: Screen<'a>,
    /// More rows than these will be walked through, which takes no score and no feature.
    pub scored_rows: usize,
    pub identifier: Option<&'a Identifier<'a>>,
    pub peers: Option<&'a Peers<'a>>,
    pub meter: &'a Meter,
    /// Whether the proxy is paid for, and then each feature.
    pub is_paid: Vec<bool>,
}

pub struct Loaded {
    pub population: Population,
    /// Empty if rows share no answers, or if they are still in their table.
    pub keys: Vec<Key>,
    /// Tells these rows in this order from any others.
    pub fingerprint: u64,
    /// What the identifier gave for each row.
    pub digests: Vec<u64>,
    /// Under `WITH TIES`, whether each row ties with the one before it.
    pub ties: Vec<bool>,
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
            digests: Vec::new(),
            ties: Vec::new(),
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
        let (mut digests, mut ties) = (Vec::new(), Vec::new());
        // With nothing else to learn from, their weights make a score that needs no label.
        let learns_tests =
            request.uses_features() && (self.proxy.is_some() || !self.features.is_empty());
        let tests = Vec::from_iter(self.screen.evidence().filter(|_| learns_tests));
        let names = self.features.iter().map(|reader| reader.name.as_str()).chain(tests.clone());
        let fingerprint = names.flat_map(str::bytes).map(u64::from).fold(0, mix);
        let learns = !self.features.is_empty() || !tests.is_empty();
        let mut collector = Collector::new("approx.filter", self.features, &tests, &rows.files);
        let note = |row: &Slot| {
            if let Some(answers) = answers(row) {
                keys.push(answers.key(row));
            }
            if let Some(identifier) = self.identifier {
                digests.push(identifier.digest(row));
            }
            if let Some(peers) = self.peers {
                ties.push(peers.ties(row));
            }
        };
        let count = self.read(rows, note, |row, proxy| {
            let screened = self.screen.score(row, |index, passed| {
                if learns_tests {
                    collector.push_extra(index, passed.into());
                }
            });
            scores.push(proxy.unwrap_or(screened));
            if learns {
                collector.push(row);
            }
        });
        scores.resize(count, f64::NAN);
        let firsts = first_rows(&keys, &mut check_for_interrupts);
        let has_features =
            (learns || request.method == Method::Groups) && scores.len() <= self.scored_rows;
        let features = has_features.then(|| collector.finish(&mut scores));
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
            digests,
            ties,
        }
    }

    /// Stores the rows, shows each to `note`, and gives their number. Those to be scored are also shown
    /// to `visit`, in order, with the proxy's score. Values that are paid for are computed for many
    /// rows at once, so all must be stored first.
    #[inline]
    fn read<'q>(
        &self,
        rows: &mut Rows<'q>,
        mut note: impl FnMut(&Slot),
        mut visit: impl FnMut(&Slot<'q>, Option<f64>),
    ) -> usize {
        let score = |row: &Slot| self.proxy.map(|proxy| proxy.score(row));
        let proxy = self.proxy.filter(|_| self.is_paid[0]);
        let features = self.features.iter().zip(&self.is_paid[1..]).filter(|own| *own.1);
        let features = Vec::from_iter(features.map(|own| own.0));
        let (is_free, mut count) = (proxy.is_none() && features.is_empty(), 0);
        rows.read_all(|row| {
            note(row);
            if is_free && count < self.scored_rows {
                visit(row, score(row));
            }
            count += 1;
        });
        if is_free || count > self.scored_rows {
            return count;
        }
        let paid = Vec::from_iter(features.iter().map(|own| own.expression()).chain(proxy));
        scores::for_each_row(self.meter, rows, count, &paid, |row, values| {
            let mut values = values.into_iter();
            features.iter().for_each(|reader| reader.given.set(values.next()));
            let given = values.next().map(|own| own.value(row.arena()).get().unwrap_or(f64::NAN));
            visit(row, given.or_else(|| score(row)));
        });
        count
    }
}
