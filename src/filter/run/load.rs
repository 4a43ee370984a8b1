//! Reads a level's rows, with their scores, keys and features.

use approx_answers::{Key, first_rows, mix};
use approx_select::{Duplicates, Method, Population, Request};

use super::recheck::Identifier;
use crate::calls::Answers;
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
        rows.read_all(|row| {
            if let Some(answers) = answers(row) {
                keys.push(answers.key(row));
            }
            if let Some(identifier) = self.identifier {
                digests.push(identifier.digest(row));
            }
            if let Some(peers) = self.peers {
                ties.push(peers.ties(row));
            }
            if scores.len() >= self.scored_rows {
                return scores.push(f64::NAN);
            }
            let screened = self.screen.score(row, |index, passed| {
                if learns_tests {
                    collector.push_extra(index, passed.into());
                }
            });
            scores.push(self.proxy.map_or(screened, |proxy| proxy.score(row)));
            if learns {
                collector.push(row);
            }
        });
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
}
