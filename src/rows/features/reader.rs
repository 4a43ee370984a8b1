//! The types that can be features, and how their values reach the learner.

use std::cell::Cell;

use approx_learn::{Builder, Kind, Value};
use pgrx::pg_sys;
use serde::{Deserialize, Serialize};

use super::Feature;
use crate::pg::{self, BaseType, Expression, Node, Owned, Slot};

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
    pub(super) relation: Option<usize>,
    kind: Type,
    base: BaseType,
    value: Expression<'q>,
    /// The next row's value, if it has been computed beforehand.
    pub given: Cell<Option<Owned>>,
}

impl<'q> Reader<'q> {
    /// `value` is the feature's own expression.
    pub fn new(feature: &Feature, value: Expression<'q>) -> Self {
        let base = BaseType::of(value.layout().kind());
        Self {
            name: feature.name.clone(),
            relation: feature.relation,
            kind: feature.kind,
            base,
            value,
            given: Cell::new(None),
        }
    }

    pub fn expression(&self) -> &Expression<'q> {
        &self.value
    }

    pub(super) fn kind(&self) -> Kind {
        match self.kind {
            Type::Number => Kind::Number,
            Type::Time => Kind::Time,
            Type::Category => Kind::Category,
            Type::Text => Kind::Text,
            Type::Array | Type::Embedding => Kind::Vector,
        }
    }

    /// Gives the builder this feature's value. If values are likely to repeat, one that is stored as
    /// an earlier one was is not unpacked again.
    pub(super) fn push(&self, row: &Slot, builder: &mut Builder, index: usize, repeats: bool) {
        let given = self.given.take().map(|given| given.value(row.arena()));
        let (value, layout) = (given.unwrap_or_else(|| self.value.value(row)), self.value.layout());
        let is_long = matches!(self.kind, Type::Text | Type::Array | Type::Embedding);
        let key = if repeats && is_long { value.image(layout) } else { None };
        if key.is_some_and(|key| builder.repeat(index, key)) {
            return;
        }
        let mut push =
            |value: Option<Value>| builder.push_keyed(index, value.unwrap_or(Value::Null), key);
        let text = match self.kind {
            Type::Number | Type::Time => return push(value.amount(self.base).map(Value::Number)),
            Type::Array | Type::Embedding => {
                let floats = value.amounts(self.base, Builder::MAX_DIMENSIONS);
                return push(floats.as_deref().map(Value::Vector));
            }
            Type::Category => value.printed().map(|text| text.to_bytes()),
            Type::Text => value.text_prefix(layout, Builder::MAX_TEXT_BYTES as i32),
        };
        push(text.map(pg::decode).as_deref().map(Value::Text));
    }
}
