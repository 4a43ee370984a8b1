//! Collects feature values row by row, and encodes them once all are known.

use crate::categories::Dictionary;
use crate::table::Table;
use crate::vectors::Vectors;
use crate::{Poll, arrays, numbers, text};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Number,
    /// A number of days from a Saturday, 1 January, at midnight. Its cycles are features too.
    Time,
    /// Text that is only compared for equality.
    Category,
    Text,
    Vector,
}

/// A value of the wrong shape for its feature counts as NULL.
#[derive(Clone, Copy, Debug)]
pub enum Value<'a> {
    Null,
    Number(f64),
    Text(&'a str),
    Vector(&'a [f32]),
}

enum Values {
    Numbers(Vec<f64>),
    Strings(Dictionary),
    Vectors(Vectors),
}

#[derive(Default)]
pub struct Builder {
    features: Vec<(String, Kind, Values)>,
    bytes: usize,
}

impl Builder {
    /// Only this much of a text is read, and this many of a vector's elements.
    pub const MAX_TEXT_BYTES: usize = 4096;
    pub const MAX_DIMENSIONS: usize = 4096;

    pub fn new(features: impl IntoIterator<Item = (String, Kind)>) -> Self {
        let empty = |kind| match kind {
            Kind::Number | Kind::Time => Values::Numbers(Vec::new()),
            Kind::Category | Kind::Text => Values::Strings(Dictionary::default()),
            Kind::Vector => Values::Vectors(Vectors::default()),
        };
        Self {
            features: features.into_iter().map(|(name, kind)| (name, kind, empty(kind))).collect(),
            bytes: 0,
        }
    }

    /// Gives a feature its value for the next row.
    pub fn push(&mut self, feature: usize, value: Value) {
        self.bytes += match (&mut self.features[feature].2, value) {
            (Values::Numbers(numbers), value) => {
                numbers.push(if let Value::Number(number) = value { number } else { f64::NAN });
                16
            }
            (Values::Strings(strings), Value::Text(text)) => {
                let text = &text[..text.floor_char_boundary(Self::MAX_TEXT_BYTES)];
                8 + usize::from(strings.push(Some(text))) * (64 + text.len() * text::BYTES_PER_BYTE)
            }
            (Values::Strings(strings), _) => 8 + usize::from(strings.push(None)),
            (Values::Vectors(vectors), value) => {
                let vector = if let Value::Vector(vector) = value { vector } else { &[] };
                let vector = &vector[..vector.len().min(Self::MAX_DIMENSIONS)];
                vectors.push(vector);
                8 + size_of_val(vector)
            }
        };
    }

    /// About how much memory the table will take at its peak.
    pub fn bytes(&self) -> usize {
        self.bytes
    }

    /// `proxy` has a score for each row, NaN where there is none. If it has any, it is a feature too.
    pub fn finish(self, proxy: &[f64], poll: Poll) -> Table {
        let mut table = Table::new(proxy.len());
        if proxy.iter().any(|score| !score.is_nan()) {
            numbers::encode(&mut table, "proxy", proxy, poll);
            table.proxy_blocks = table.blocks.len();
        }
        for (name, kind, values) in self.features {
            match values {
                Values::Numbers(days) if kind == Kind::Time => {
                    numbers::encode(&mut table, &name, &days, poll);
                    for (cycle, length, steps) in
                        [("hour", 1.0, 24.0), ("weekday", 7.0, 7.0), ("season", 365.2425, 12.0)]
                    {
                        let phases: Vec<f64> = days
                            .iter()
                            .map(|day| (day.rem_euclid(length) * steps / length + 1e-6).floor())
                            .collect();
                        numbers::encode(&mut table, &format!("{cycle} of {name}"), &phases, poll);
                    }
                }
                Values::Numbers(values) => numbers::encode(&mut table, &name, &values, poll),
                Values::Strings(strings) => {
                    strings.encode(&mut table, &name);
                    if kind == Kind::Text {
                        text::encode(&mut table, &name, strings, poll);
                    }
                }
                Values::Vectors(vectors) => arrays::encode(&mut table, &name, vectors, poll),
            }
        }
        table
    }
}
