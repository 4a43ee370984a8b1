//! The types that can be features, and how their values reach the learner.

use approx_learn::{Builder, Kind, Value};
use pgrx::pg_sys;
use serde::{Deserialize, Serialize};

use super::Feature;
use crate::pg::{self, BaseType, Expression, Node, Slot};

#[derive(Clone, Copy, Serialize, Deserialize)]
pub enum Type {
    Number,
    Time,
    /// Read as the text that it prints as.
    Category,
    Text,
    /// An array of numbers.
    Array,
    /// One of pgvector's, which has a cast to `real[]`.
    Embedding,
}

impl Type {
    /// None if the expression's type is unusable.
    pub fn of(value: Node) -> Option<Self> {
        use pg_sys::{BOOLOID, CHAROID, CIDROID, INETOID, NAMEOID, OIDOID, UUIDOID};
        let kind = BaseType::of(value.kind());
        let is_embedding = || {
            let name = pg::type_name(kind.base());
            ["vector", "halfvec"].contains(&name.rsplit('.').next().unwrap_or_default())
                && value.converted(pg_sys::FLOAT4ARRAYOID).is_some()
        };
        match kind.base() {
            base if pg::NUMBERS.contains(&base) => Some(Self::Number),
            base if pg::TIMES.contains(&base) => Some(Self::Time),
            _ if kind.is_text() => Some(Self::Text),
            BOOLOID | CHAROID | NAMEOID | OIDOID | UUIDOID | INETOID | CIDROID => {
                Some(Self::Category)
            }
            _ if kind.is_enum() => Some(Self::Category),
            _ if is_embedding() => Some(Self::Embedding),
            _ => pg::NUMBERS.contains(&kind.element()).then_some(Self::Array),
        }
    }

    /// The expression to evaluate for a value that [`Self::of`] gave this type.
    pub fn prepare(self, value: Node) -> Node {
        match self {
            Self::Embedding => value.converted(pg_sys::FLOAT4ARRAYOID).expect("the cast was found"),
            _ => value,
        }
    }
}

pub struct Reader<'q> {
    pub name: String,
    kind: Type,
    base: BaseType,
    value: Expression<'q>,
}

impl<'q> Reader<'q> {
    /// `value` is the feature's own expression.
    pub fn new(feature: &Feature, value: Expression<'q>) -> Self {
        let base = BaseType::of(value.layout().kind());
        Self { name: feature.name.clone(), kind: feature.kind, base, value }
    }

    pub fn kind(&self) -> Kind {
        match self.kind {
            Type::Number => Kind::Number,
            Type::Time => Kind::Time,
            Type::Category => Kind::Category,
            Type::Text => Kind::Text,
            Type::Array | Type::Embedding => Kind::Vector,
        }
    }

    pub fn read(&self, row: &Slot, take: impl FnOnce(Value)) {
        let value = self.value.value(row);
        let text = match self.kind {
            Type::Number | Type::Time => {
                return take(value.amount(self.base).map_or(Value::Null, Value::Number));
            }
            Type::Array | Type::Embedding => {
                let floats = value.amounts(self.base, Builder::MAX_DIMENSIONS);
                return take(floats.as_deref().map_or(Value::Null, Value::Vector));
            }
            Type::Category => value.printed().map(|text| text.to_bytes()),
            // Half, since a byte of a legacy encoding may decode to two.
            Type::Text => {
                value.text_prefix(self.value.layout(), Builder::MAX_TEXT_BYTES as i32 / 2)
            }
        };
        take(text.map(pg::decode).as_deref().map_or(Value::Null, Value::Text));
    }
}
