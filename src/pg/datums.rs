//! What can be read from a value without knowing its type ahead: its bytes, and numbers to learn from.

use std::ffi::CStr;
use std::slice;

use pgrx::pg_sys::{self, Oid};

use super::{Layout, Value};

/// The types whose values are amounts.
pub const NUMBERS: [Oid; 10] = {
    use pg_sys::*;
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
};
/// The types whose values are points in time.
pub const TIMES: [Oid; 3] = [pg_sys::DATEOID, pg_sys::TIMESTAMPOID, pg_sys::TIMESTAMPTZOID];

impl<'a> Value<'a> {
    /// The datum, if the value is not NULL and is passed by reference with this layout.
    #[inline]
    fn pointer(self, layout: Layout) -> Option<*mut pg_sys::varlena> {
        assert!(layout.kind() == self.kind() && !layout.by_value());
        Some(self.datum()?.cast_mut_ptr())
    }

    /// The contents of a value that is passed by reference, however they are packed or compressed.
    #[inline]
    pub fn contents(self, layout: Layout) -> Option<&'a [u8]> {
        let start = self.pointer(layout)?;
        // SAFETY: the layout is the type's, and what is unpacked goes into the arena.
        Some(self.arena().run(|| unsafe {
            match layout.length() {
                -1 => super::bytes(start.into()),
                -2 => CStr::from_ptr(start.cast()).to_bytes(),
                length => slice::from_raw_parts(start.cast(), length as usize),
            }
        }))
    }

    /// All the bytes of such a value, an aligned copy of which is the value again. A pointer to a
    /// TOAST table stays one, as in a tuplestore, but a pointer into memory is followed.
    #[inline]
    pub fn image(self, layout: Layout) -> Option<&'a [u8]> {
        let mut start = self.pointer(layout)?;
        // SAFETY: the layout is the type's, and what is flattened goes into the arena.
        unsafe {
            let length = match layout.length() {
                -1 => {
                    if pgrx::varatt_is_1b_e(start)
                        && u32::from(pgrx::vartag_external(start))
                            != pg_sys::vartag_external::VARTAG_ONDISK
                    {
                        start = self.arena().run(|| pg_sys::pg_detoast_datum(start));
                    }
                    pgrx::varsize_any(start)
                }
                -2 => CStr::from_ptr(start.cast()).count_bytes() + 1,
                length => length as usize,
            };
            Some(slice::from_raw_parts(start.cast(), length))
        }
    }

    /// The whole characters in the first bytes of a value of variable length. Only those are unpacked.
    pub fn text_prefix(self, layout: Layout, most: i32) -> Option<&'a [u8]> {
        let start = self.pointer(layout)?;
        assert!(layout.length() == -1 && (0..1 << 30).contains(&most));
        // SAFETY: the value has variable length, and the slice is made in the arena.
        self.arena().run(|| unsafe {
            let start =
                pgrx::varlena_to_byte_slice(pg_sys::pg_detoast_datum_slice(start, 0, most + 4));
            if start.len() <= most as usize {
                return Some(start);
            }
            Some(
                &start[..pg_sys::pg_mbcliplen(start.as_ptr().cast(), start.len() as i32, most)
                    as usize],
            )
        })
    }

    /// The name and the type of each field of every row that it is or holds, at any depth.
    pub fn fields(self, visit: &mut dyn FnMut(&str, Oid)) {
        super::check_stack_depth();
        let kind = BaseType::of(self.kind());
        let Some(datum) = self.datum().filter(|_| kind.row_type().is_some()) else { return };
        if kind.row_type() != Some(kind.base) {
            return self
                .get::<Vec<Value>>()
                .into_iter()
                .flatten()
                .for_each(|row| row.fields(visit));
        }
        // SAFETY: the value is a row, which names its own type. What is made goes into the arena.
        self.arena().run(|| unsafe {
            let row: pg_sys::HeapTupleHeader =
                pg_sys::pg_detoast_datum(datum.cast_mut_ptr()).cast();
            let about = (*row).t_choice.t_datum;
            for column in super::columns(pg_sys::lookup_rowtype_tupdesc_copy(
                about.datum_typeid,
                about.datum_typmod,
            )) {
                let mut is_null = false;
                let field = pg_sys::GetAttributeByNum(row, column.attnum, &mut is_null);
                visit(&super::decode_c(column.attname.data.as_ptr()), column.atttypid);
                Value::new(self.arena(), column.atttypid, (!is_null).then_some(field))
                    .fields(visit);
            }
        });
    }

    /// The value with its domain, if it has one, taken off. `base` saves looking that up each time.
    #[inline]
    fn of_base(self, base: BaseType) -> Option<pg_sys::Datum> {
        assert!(base.own == self.kind());
        self.datum()
    }

    /// One of [`NUMBERS`] as it is, and a date, a time or an interval in days.
    #[inline]
    pub fn amount(self, base: BaseType) -> Option<f64> {
        let datum = self.of_base(base)?;
        assert!(NUMBERS.contains(&base.base) || TIMES.contains(&base.base));
        // SAFETY: the datum has that type.
        Some(self.arena().run(|| unsafe { super::number(datum, base.base) }))
    }

    /// The first members of an array of [`NUMBERS`], with NaN for NULL.
    pub fn amounts(self, base: BaseType, most: usize) -> Option<Vec<f32>> {
        let (array, element) = (self.of_base(base)?, base.element);
        let (mut datum, mut is_null, mut floats) = (pg_sys::Datum::null(), false, Vec::new());
        assert!(NUMBERS.contains(&element));
        // SAFETY: the datum is an array of that type, and the iterator lives in the arena. An unpacked
        // array with no NULL has its members side by side and aligned, after its dimensions and bounds.
        self.arena().run(|| unsafe {
            let array: *mut pg_sys::ArrayType =
                pg_sys::pg_detoast_datum(array.cast_mut_ptr()).cast();
            if (*array).dataoffset == 0 && [pg_sys::FLOAT4OID, pg_sys::FLOAT8OID].contains(&element)
            {
                let (dimensions, sizes) = ((*array).ndim, array.add(1).cast::<i32>());
                let count = most.min(pg_sys::ArrayGetNItems(dimensions, sizes) as usize);
                let start = sizes.add(2 * dimensions as usize);
                match element {
                    pg_sys::FLOAT4OID => {
                        floats.extend(slice::from_raw_parts(start.cast::<f32>(), count))
                    }
                    _ => floats.extend(
                        slice::from_raw_parts(start.cast::<f64>(), count).iter().map(|&x| x as f32),
                    ),
                }
                return;
            }
            let members = pg_sys::array_create_iterator(array, 0, std::ptr::null_mut());
            while floats.len() < most && pg_sys::array_iterate(members, &mut datum, &mut is_null) {
                floats.push(if is_null { f32::NAN } else { super::number(datum, element) as f32 });
            }
        });
        Some(floats)
    }
}

/// A type with the one under its domains, and the same for its members if it is an array.
#[derive(Clone, Copy)]
pub struct BaseType {
    own: Oid,
    base: Oid,
    element: Oid,
}

impl BaseType {
    pub fn of(own: Oid) -> Self {
        let base = super::base_type(own);
        let element = super::element_type(base).map_or(pg_sys::InvalidOid, super::base_type);
        Self { own, base, element }
    }

    pub fn own(self) -> Oid {
        self.own
    }

    pub fn base(self) -> Oid {
        self.base
    }

    /// Invalid unless the type is an array.
    pub fn element(self) -> Oid {
        self.element
    }

    /// The type of the rows that it is, or is an array of.
    pub fn row_type(self) -> Option<Oid> {
        let is_row = |&kind: &Oid| {
            kind == pg_sys::RECORDOID || super::type_class(kind) == pg_sys::TYPTYPE_COMPOSITE
        };
        [self.base, self.element].into_iter().find(is_row)
    }

    pub fn is_enum(self) -> bool {
        // SAFETY: it only reads the catalogs.
        unsafe { pg_sys::type_is_enum(self.base) }
    }

    /// Whether it is text of variable length, as `varchar` and `citext` are.
    pub fn is_text(self) -> bool {
        let mut category = 0;
        // SAFETY: it only reads the catalogs, for a type that exists.
        unsafe { pg_sys::get_type_category_preferred(self.base, &mut category, &mut false) };
        category as u8 == pg_sys::TYPCATEGORY_STRING && Layout::of(self.base).length() == -1
    }
}
