//! Collects feature values row by row, and encodes them once all are known.

use std::rc::Rc;

use super::distinct::DistinctWriter;
use super::feature::{Feature, Kind, Values};
use super::{arrays, categories, numbers, pairs, text};
use crate::Poll;
use crate::store::{Series, Storage, Store, Writer};
use crate::table::{Prior, Table};

/// The limit on memory is divided by these: for the rows' features, for the labelled rows' copy of
/// theirs, and for finding values that repeat. The rest is for the encodings and the models.
const STORE_DIVISOR: usize = 4;
const MATRIX_DIVISOR: usize = 4;
const REPEATS_DIVISOR: usize = 8;
/// The bounds on how many of a feature's values are known at once.
const KNOWN_VALUES: (usize, usize) = (1 << 10, 400_000);
/// However little memory there is, a model may learn from this many entries.
const LEAST_ENTRIES: usize = 1 << 20;
/// The memory that a feature needs however much is spilled: so much for each byte of its values, up
/// to a most.
const NUMBER_NEEDS: (usize, usize) = (2, 1 << 20);
const STRING_NEEDS: (usize, usize) = (8, 3 << 20);
const VECTOR_NEEDS: (usize, usize) = (1, 1 << 20);
/// A time's cycles: their names, their lengths in days, and their steps.
const CYCLES: [(&str, f64, f64); 3] =
    [("hour", 1.0, 24.0), ("weekday", 7.0, 7.0), ("season", 365.2425, 12.0)];

/// A value of the wrong shape for its feature counts as NULL.
#[derive(Clone, Copy, Debug)]
pub enum Value<'a> {
    Null,
    Number(f64),
    Text(&'a str),
    Vector(&'a [f32]),
}

enum Collected {
    Numbers(Writer<f64>),
    Strings(DistinctWriter<u8>),
    Vectors(DistinctWriter<f32>),
}

struct Collector {
    name: String,
    kind: Kind,
    side: Option<usize>,
    values: Collected,
    needs: usize,
}

pub struct Builder {
    features: Vec<Collector>,
    store: Rc<Store>,
    memory: usize,
    needs: usize,
}

impl Builder {
    /// Only this much of a text is read, and this many of a vector's elements.
    pub const MAX_TEXT_BYTES: usize = 64 << 10;
    pub const MAX_DIMENSIONS: usize = 4096;

    /// Keeps everything in memory.
    pub fn new(features: impl IntoIterator<Item = (String, Kind)>) -> Self {
        Self::with(features.into_iter().collect(), usize::MAX, None)
    }

    /// The table and a learner on it take about `memory` bytes at most, beyond a few for each row.
    pub fn spilling(
        features: impl IntoIterator<Item = (String, Kind)>,
        memory: usize,
        storage: Box<dyn Storage>,
    ) -> Self {
        Self::with(features.into_iter().collect(), memory, Some(storage))
    }

    fn with(
        features: Vec<(String, Kind)>,
        memory: usize,
        storage: Option<Box<dyn Storage>>,
    ) -> Self {
        let store = Store::new(storage, memory / STORE_DIVISOR);
        let is_number = |kind| matches!(kind, Kind::Number | Kind::Time);
        let sharing = features.iter().filter(|feature| !is_number(feature.1)).count().max(1);
        let known = memory / REPEATS_DIVISOR / sharing / DistinctWriter::<u8>::BYTES_PER_KNOWN;
        let known = known.clamp(KNOWN_VALUES.0, KNOWN_VALUES.1);
        let collector = |(name, kind)| {
            let values = match kind {
                Kind::Number | Kind::Time => Collected::Numbers(Writer::new(&store)),
                Kind::Category | Kind::Text => {
                    Collected::Strings(DistinctWriter::new(&store, known))
                }
                Kind::Vector => Collected::Vectors(DistinctWriter::new(&store, known)),
            };
            Collector { name, kind, side: None, values, needs: 0 }
        };
        Self { features: features.into_iter().map(collector).collect(), store, memory, needs: 0 }
    }

    /// Says which side of a join a feature comes from. Features of different sides are compared.
    pub fn set_side(&mut self, feature: usize, side: usize) {
        self.features[feature].side = Some(side);
    }

    /// Gives a feature its value for the next row.
    pub fn push(&mut self, feature: usize, value: Value) {
        self.push_keyed(feature, value, None);
    }

    /// Gives a feature the value that [`Self::push_keyed`] gave it with this key, which saves reading
    /// it again. False if that is not known, and then the value is still to be given.
    pub fn repeat(&mut self, feature: usize, key: &[u8]) -> bool {
        match &mut self.features[feature].values {
            Collected::Numbers(_) => false,
            Collected::Strings(strings) => strings.repeat(key),
            Collected::Vectors(vectors) => vectors.repeat(key),
        }
    }

    /// As [`Self::push`]. Values with one key must be equal.
    pub fn push_keyed(&mut self, feature: usize, value: Value, key: Option<&[u8]>) {
        let feature = &mut self.features[feature];
        let (bytes, (each, most)) = match (&mut feature.values, value) {
            (Collected::Numbers(numbers), value) => {
                numbers.push(if let Value::Number(number) = value { number } else { f64::NAN });
                (size_of::<f64>(), NUMBER_NEEDS)
            }
            (Collected::Strings(strings), Value::Text(text)) => {
                let text = &text.as_bytes()[..text.floor_char_boundary(Self::MAX_TEXT_BYTES)];
                (usize::from(strings.push(Some(text), key)) * text.len(), STRING_NEEDS)
            }
            (Collected::Vectors(vectors), Value::Vector(vector)) => {
                let vector = &vector[..vector.len().min(Self::MAX_DIMENSIONS)];
                (usize::from(vectors.push(Some(vector), key)) * size_of_val(vector), VECTOR_NEEDS)
            }
            (Collected::Strings(strings), _) => (strings.push(None, key).into(), STRING_NEEDS),
            (Collected::Vectors(vectors), _) => (vectors.push(None, key).into(), VECTOR_NEEDS),
        };
        let more = (bytes * each).min(most - feature.needs);
        feature.needs += more;
        self.needs += more;
    }

    /// Whether what cannot be spilled is within the limit on memory. That is a few megabytes for
    /// each feature at most, however many rows there are.
    pub fn fits(&self) -> bool {
        self.needs <= self.memory
    }

    /// `proxy` has a score for each row, NaN where there is none. If it has any, it is a feature too.
    pub fn finish(self, proxy: &[f64], poll: Poll) -> Table {
        let (rows, store) = (proxy.len(), &self.store);
        let max_entries =
            (self.memory / MATRIX_DIVISOR / size_of::<(u32, f32)>()).max(LEAST_ENTRIES);
        let mut table = Table { rows, max_entries, ..Table::default() };
        let features: Vec<Feature> = self.features.into_iter().map(Collector::finish).collect();
        let pairs = pairs::encode(&features, rows, store, poll);

        if proxy.iter().any(|score| !score.is_nan()) {
            let mut scores = Writer::new(store);
            proxy.chunks(1024).for_each(|chunk| scores.extend(chunk));
            table.columns.extend(numbers::encode("proxy", &scores.finish(), poll));
            table.prior = table.columns.first().map(|_| Prior::Proxy);
        }
        if let Some(pairs) = pairs {
            let likeness = pairs.likeness.iter().copied();
            let column = pairs::similarity_column("likeness", likeness.clone(), store, poll);
            if table.prior.is_none() && column.is_some() {
                table.prior = Some(Prior::Likeness);
                table.likeness = Some(likeness.map(f64::from).collect());
            }
            table.columns.extend(column.into_iter().chain(pairs.columns));
            table.has_pairs = true;
        }
        for Feature { name, kind, values, .. } in features {
            match values {
                Values::Numbers(values) => {
                    table.columns.extend(numbers::encode(&name, &values, poll));
                    if kind == Kind::Time {
                        encode_cycles(&mut table, &name, &values, poll);
                    }
                }
                Values::Strings(strings) => {
                    table.columns.extend(categories::encode(&name, &strings, poll));
                    if kind == Kind::Text {
                        text::encode(&mut table, &name, &strings, store, poll);
                    }
                }
                Values::Vectors(vectors) => {
                    arrays::encode(&mut table, &name, &vectors, store, poll)
                }
            }
        }
        table
    }
}

impl Collector {
    fn finish(self) -> Feature {
        let values = match self.values {
            Collected::Numbers(numbers) => Values::Numbers(numbers.finish()),
            Collected::Strings(strings) => Values::Strings(strings.finish()),
            Collected::Vectors(vectors) => Values::Vectors(vectors.finish()),
        };
        Feature { name: self.name, kind: self.kind, side: self.side, values }
    }
}

fn encode_cycles(table: &mut Table, name: &str, days: &Series<f64>, poll: Poll) {
    for (cycle, length, steps) in CYCLES {
        let phases = days.map(poll, |day| (day.rem_euclid(length) * steps / length + 1e-6).floor());
        table.columns.extend(numbers::encode(&format!("{cycle} of {name}"), &phases, poll));
    }
}
