//! The types that can be features, and how their values reach the learner.

use approx_learn::{Builder, Kind, Value};
use pgrx::pg_sys::{self, Datum, Node, Oid};
use serde::{Deserialize, Serialize};

use super::Feature;
use crate::pg;
use crate::rows::expression::Expression;

/// The numbers are OIDs of base types.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub enum Type {
    Number(u32),
    Time(u32),
    /// Read as the text that it prints as.
    Category(u32),
    Text,
    /// An array of this type of number.
    Array(u32),
    /// One of pgvector's, which has a cast to `real[]`.
    Embedding,
}

impl Type {
    /// None if the expression's type is unusable.
    ///
    /// # Safety
    ///
    /// `value` is a valid expression.
    pub unsafe fn of(value: *mut Node) -> Option<Self> {
        use pg_sys::*;
        let is_number = |kind| {
            [
                INT2OID,
                INT4OID,
                INT8OID,
                FLOAT4OID,
                FLOAT8OID,
                NUMERICOID,
                MONEYOID,
                TIMEOID,
                TIMETZOID,
                INTERVALOID,
            ]
            .contains(&kind)
        };
        // SAFETY: these only read the catalogs, for a type that an expression has.
        unsafe {
            let kind = getBaseType(exprType(value));
            let (mut category, mut is_preferred) = (0, false);
            get_type_category_preferred(kind, &mut category, &mut is_preferred);
            let element = Some(get_element_type(kind))
                .filter(|&element| element != InvalidOid)
                .map(|element| getBaseType(element));
            let is_embedding = || {
                let name = pg::decode_c(format_type_be(kind));
                ["vector", "halfvec"].contains(&name.rsplit('.').next().unwrap_or_default())
                    && !to_floats(value).is_null()
            };
            match kind {
                _ if is_number(kind) => Some(Self::Number(kind.to_u32())),
                DATEOID | TIMESTAMPOID | TIMESTAMPTZOID => Some(Self::Time(kind.to_u32())),
                _ if category as u8 == TYPCATEGORY_STRING && get_typlen(kind) == -1 => {
                    Some(Self::Text)
                }
                _ if type_is_enum(kind)
                    || [BOOLOID, CHAROID, NAMEOID, OIDOID, UUIDOID, INETOID, CIDROID]
                        .contains(&kind) =>
                {
                    Some(Self::Category(kind.to_u32()))
                }
                _ if is_embedding() => Some(Self::Embedding),
                _ => element
                    .filter(|&element| is_number(element))
                    .map(|element| Self::Array(element.to_u32())),
            }
        }
    }

    /// The expression to evaluate for a value of this type.
    ///
    /// # Safety
    ///
    /// [`Self::of`] gave this type for `value`.
    pub unsafe fn prepare(self, value: *mut Node) -> *mut Node {
        // SAFETY: `of` has found the cast.
        if matches!(self, Self::Embedding) { unsafe { to_floats(value) } } else { value }
    }
}

/// A cast to `real[]`, or null if there is none.
unsafe fn to_floats(value: *mut Node) -> *mut Node {
    use pg_sys::{
        CoercionContext::COERCION_EXPLICIT, CoercionForm::COERCE_EXPLICIT_CAST, FLOAT4ARRAYOID,
    };
    // SAFETY: the value is valid, and a cast needs no parser state.
    unsafe {
        pg_sys::coerce_to_target_type(
            std::ptr::null_mut(),
            value,
            pg_sys::exprType(value),
            FLOAT4ARRAYOID,
            -1,
            COERCION_EXPLICIT,
            COERCE_EXPLICIT_CAST,
            -1,
        )
    }
}

pub struct Reader {
    pub name: String,
    kind: Type,
    value: Expression,
}

impl Reader {
    /// `value` is the feature's own expression.
    pub fn new(feature: &Feature, value: Expression) -> Self {
        Self { name: feature.name.clone(), kind: feature.kind, value }
    }

    pub fn kind(&self) -> Kind {
        match self.kind {
            Type::Number(_) => Kind::Number,
            Type::Time(_) => Kind::Time,
            Type::Category(_) => Kind::Category,
            Type::Text => Kind::Text,
            Type::Array(_) | Type::Embedding => Kind::Vector,
        }
    }

    /// # Safety
    ///
    /// The node's scan slot holds a row.
    pub unsafe fn read(&self, take: impl FnOnce(Value)) {
        // SAFETY: the datum has the type that `Type::of` found for its expression.
        unsafe {
            let Some(datum) = self.value.value() else { return take(Value::Null) };
            self.value.in_row_memory(|| match self.kind {
                Type::Number(kind) | Type::Time(kind) => {
                    take(Value::Number(pg::number(datum, kind.into())))
                }
                Type::Category(kind) => {
                    let (mut print, mut is_varlena) = (pg_sys::InvalidOid, false);
                    pg_sys::getTypeOutputInfo(kind.into(), &mut print, &mut is_varlena);
                    take(Value::Text(&pg::decode_c(pg_sys::OidOutputFunctionCall(print, datum))));
                }
                Type::Text => {
                    // Half, since a byte of a legacy encoding may decode to two. Only whole characters.
                    let most = Builder::MAX_TEXT_BYTES as i32 / 2;
                    let start = pgrx::varlena_to_byte_slice(pg_sys::pg_detoast_datum_slice(
                        datum.cast_mut_ptr(),
                        0,
                        most + 4,
                    ));
                    let whole =
                        pg_sys::pg_mbcliplen(start.as_ptr().cast(), start.len() as i32, most);
                    take(Value::Text(&pg::decode(&start[..whole as usize])));
                }
                Type::Array(element) => take(Value::Vector(&floats(datum, element.into()))),
                Type::Embedding => take(Value::Vector(&floats(datum, pg_sys::FLOAT4OID))),
            });
        }
    }
}

/// The first elements of an array of numbers, with NaN for NULL.
unsafe fn floats(array: Datum, element: Oid) -> Vec<f32> {
    let (mut datum, mut is_null, mut floats) = (Datum::null(), false, Vec::new());
    // SAFETY: the datum is an array of that type, and the iterator lives in the row's memory.
    unsafe {
        let elements = pg_sys::array_create_iterator(
            pg_sys::pg_detoast_datum(array.cast_mut_ptr()).cast(),
            0,
            std::ptr::null_mut(),
        );
        while floats.len() < Builder::MAX_DIMENSIONS
            && pg_sys::array_iterate(elements, &mut datum, &mut is_null)
        {
            floats.push(if is_null { f32::NAN } else { pg::number(datum, element) as f32 });
        }
    }
    floats
}
