//! A column's values, and how they are stored: as an array, whose layout PostgreSQL keeps stable.

use std::rc::Rc;

use pgrx::pg_sys::{self, Datum, Oid};

use super::{Arena, Value, raw};
use crate::error::trap;

/// Values of one base type, which last for `'a`. A clone shares them.
#[derive(Clone)]
pub struct ColumnValues<'a> {
    kind: Oid,
    datums: Rc<[Option<Datum>]>,
    arena: Arena<'a>,
}

impl ColumnValues<'_> {
    /// One column after the other. None unless there are some, all of one type.
    pub fn concat(parts: &[Self]) -> Option<Self> {
        let first =
            parts.first().filter(|first| parts.iter().all(|part| part.kind == first.kind))?;
        let datums = parts.iter().flat_map(|part| part.datums()).copied().collect();
        Some(Self { kind: first.kind, datums, arena: first.arena })
    }

    pub fn len(&self) -> usize {
        self.datums.len()
    }

    pub(super) fn kind(&self) -> Oid {
        self.kind
    }

    pub(super) fn datums(&self) -> &[Option<Datum>] {
        &self.datums
    }
}

/// How the values of a column's type are packed.
#[derive(Clone, Copy)]
pub struct Packing {
    /// The column's own type, and that under any domains.
    declared: Oid,
    kind: Oid,
    /// An enum's values are OIDs, which a restore would change, so its labels are stored.
    is_enum: bool,
    length: i16,
    by_value: bool,
    alignment: std::ffi::c_char,
}

impl Packing {
    /// None for a type whose values may hold other OIDs: a row, or an array or a range of a user's type.
    /// None too for `aclitem`, whose size differs between versions.
    pub fn of(declared: Oid) -> Option<Self> {
        let kind = super::base_type(declared);
        let element = super::element_type(kind);
        let (class, core) = (super::type_class(kind), element.unwrap_or(kind));
        let is_enum = class == pg_sys::TYPTYPE_ENUM;
        let is_plain = class == pg_sys::TYPTYPE_BASE && element.is_none();
        let is_steady =
            core != pg_sys::ACLITEMOID && super::type_class(core) != pg_sys::TYPTYPE_COMPOSITE;
        let is_usable = is_enum
            || is_steady
                && (is_plain
                    || !super::is_defined_by_user(kind) && class != pg_sys::TYPTYPE_PSEUDO);
        let (mut length, mut by_value, mut alignment) = (0, false, 0);
        let stored = if is_enum { pg_sys::TEXTOID } else { kind };
        // SAFETY: it only reads the catalogs.
        unsafe { pg_sys::get_typlenbyvalalign(stored, &mut length, &mut by_value, &mut alignment) };
        is_usable.then_some(Self { declared, kind, is_enum, length, by_value, alignment })
    }

    /// The base type, which is all that a packed column's layout depends on.
    pub fn kind(self) -> Oid {
        self.kind
    }

    fn datum(self, value: Value) -> Option<Datum> {
        assert!(value.kind() == self.declared, "a value has another type than its column");
        value.datum()
    }

    /// The bytes that a value will take.
    pub fn size(self, value: Value) -> usize {
        self.datum(value).map_or(0, |datum| match self.length {
            // SAFETY: the value has this type, which has variable length.
            -1 if !self.is_enum => unsafe { pg_sys::toast_raw_datum_size(datum) },
            length => length.max(8) as usize,
        })
    }

    /// None if an enum has lost one of the labels.
    ///
    /// # Safety
    ///
    /// The bytes are what [`Packer::pack`] gave for this base type.
    pub unsafe fn unpack<'a>(self, arena: Arena<'a>, packed: &[u8]) -> Option<ColumnValues<'a>> {
        let array = arena.value(packed).datum()?;
        // SAFETY: the copy has its header again and is aligned, so it is an array of this layout.
        let stored = arena.run(|| unsafe {
            super::elements(array.cast_mut_ptr(), self.length, self.by_value, self.alignment)
        });
        let cache = pg_sys::SysCacheIdentifier::ENUMTYPOIDNAME as i32;
        let member = |label: Datum| {
            // SAFETY: an enum is packed as text, and the cache's keys are a type and a C string.
            let member = unsafe {
                let label = super::c_string(super::bytes(label));
                pg_sys::GetSysCacheOid(cache, 1, self.kind.into(), label.into(), 0.into(), 0.into())
            };
            (member != pg_sys::InvalidOid).then(|| member.into())
        };
        let datums = match self.is_enum {
            true => stored
                .into_iter()
                .map(|label| label.map_or(Some(None), |label| member(label).map(Some)))
                .collect::<Option<_>>()?,
            false => stored.into(),
        };
        Some(ColumnValues { kind: self.kind, datums, arena })
    }
}

/// Collects copies of a column's values.
#[derive(Clone)]
pub struct Packer<'a> {
    packing: Packing,
    copies: Vec<Option<Datum>>,
    arena: Arena<'a>,
}

impl<'a> Packer<'a> {
    pub fn new(arena: Arena<'a>, packing: Packing) -> Self {
        Self { packing, copies: Vec::new(), arena }
    }

    pub fn push(&mut self, value: Value) {
        let Packing { is_enum, length, by_value, .. } = self.packing;
        // SAFETY: the datum has the type that the packing describes, and the closure owns nothing.
        let copy = |datum: Datum| unsafe {
            match length {
                _ if is_enum => pg_sys::cstring_to_text(pg_sys::OidOutputFunctionCall(
                    pg_sys::F_ENUM_OUT.into(),
                    datum,
                ))
                .into(),
                -1 => pg_sys::pg_detoast_datum_copy(datum.cast_mut_ptr()).into(),
                _ => trap(|| raw::datumCopy(datum, by_value, length.into())),
            }
        };
        self.copies.push(self.arena.run(|| self.packing.datum(value).map(copy)));
    }

    /// An array without its length word. It names no element type, since that may change.
    pub fn pack<'p>(&self, arena: Arena<'p>) -> &'p [u8] {
        let Packing { length, by_value, alignment, .. } = self.packing;
        let mut nulls: Vec<bool> = self.copies.iter().map(Option::is_none).collect();
        let mut datums: Vec<Datum> =
            self.copies.iter().map(|copy| copy.unwrap_or(Datum::null())).collect();
        let mut count = datums.len() as i32;
        // SAFETY: the copies have that layout, there is a flag for each, and the array is made in the arena.
        arena.run(|| unsafe {
            super::bytes(
                pg_sys::construct_md_array(
                    datums.as_mut_ptr(),
                    nulls.as_mut_ptr(),
                    1,
                    &mut count,
                    &mut 1,
                    pg_sys::InvalidOid,
                    length.into(),
                    by_value,
                    alignment,
                )
                .into(),
            )
        })
    }
}
