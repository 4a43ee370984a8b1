//! What the system catalogs say of roles, types and relations.

use std::ffi::{CStr, c_char};

use pgrx::pg_sys::{self, Oid};

use super::{decode_c, encode};

/// # Safety
///
/// `text` is a C string or null.
pub(super) unsafe fn name(text: *const c_char) -> Option<String> {
    // SAFETY: as the caller promises.
    (!text.is_null()).then(|| unsafe { decode_c(text) })
}

fn valid(object: Oid) -> Option<Oid> {
    (object != pg_sys::InvalidOid).then_some(object)
}

/// A name as SQL would have it written.
pub fn quoted(name: &str) -> String {
    // SAFETY: it takes and gives a C string.
    unsafe { decode_c(pg_sys::quote_identifier(encode(name))) }
}

/// Whether a function or a type is not built in.
pub fn is_defined_by_user(object: pg_sys::Oid) -> bool {
    object.to_u32() >= pg_sys::FirstNormalObjectId
}

/// Whether a [`super::reader`] has rights that the caller lacks.
pub fn is_borrowed(reader: pg_sys::Oid) -> bool {
    reader != pg_sys::InvalidOid && !has_rights_of(role(), reader)
}

/// Whether a role has another's rights without SET ROLE.
pub fn has_rights_of(member: Oid, role: Oid) -> bool {
    // SAFETY: it only reads the catalogs, and an unknown role has no members.
    unsafe { pg_sys::has_privs_of_role(member, role) }
}

/// Whether the client has the rights that are in force, as it may not in a `SECURITY DEFINER` function.
pub fn client_has_rights() -> bool {
    // SAFETY: it only reads a global.
    has_rights_of(unsafe { pg_sys::GetOuterUserId() }, role())
}

pub fn is_superuser() -> bool {
    // SAFETY: it only reads the catalogs.
    unsafe { pg_sys::superuser() }
}

/// Runs `work` as a role, in a security-restricted operation. After an error, the abort puts the
/// role back.
pub fn as_role<T>(role: Oid, work: impl FnOnce() -> T) -> T {
    let (mut caller, mut restrictions) = (pg_sys::InvalidOid, 0);
    let switched = pg_sys::SECURITY_LOCAL_USERID_CHANGE | pg_sys::SECURITY_RESTRICTED_OPERATION;
    // SAFETY: these only read and set globals, as for a SECURITY DEFINER function.
    unsafe {
        pg_sys::GetUserIdAndSecContext(&mut caller, &mut restrictions);
        pg_sys::SetUserIdAndSecContext(role, restrictions | switched as i32);
    }
    let result = work();
    // SAFETY: as above.
    unsafe { pg_sys::SetUserIdAndSecContext(caller, restrictions) };
    result
}

/// The role whose rights are in force.
pub fn role() -> pg_sys::Oid {
    // SAFETY: it only reads a global.
    unsafe { pg_sys::GetUserId() }
}

/// A type's name as the caller would write it. An unknown type is an error.
pub fn type_name(kind: Oid) -> String {
    // SAFETY: it gives a C string.
    unsafe { decode_c(pg_sys::format_type_be(kind)) }
}

/// The same for a cast, in which a bare `character` or `bit` would have a length of 1.
pub fn type_name_for_cast(kind: Oid) -> String {
    // SAFETY: it gives a C string.
    unsafe { decode_c(pg_sys::format_type_with_typemod(kind, -1)) }
}

/// The same with its schema, whatever the search path is.
pub fn qualified_type_name(kind: Oid) -> String {
    // SAFETY: it gives a C string.
    unsafe { decode_c(pg_sys::format_type_be_qualified(kind)) }
}

/// A type's `typlen`, and whether it is passed by value. An unknown type is an error.
pub fn type_layout(kind: Oid) -> (i16, bool) {
    let (mut length, mut by_value) = (0, false);
    // SAFETY: it only reads the catalogs.
    unsafe { pg_sys::get_typlenbyval(kind, &mut length, &mut by_value) };
    (length, by_value)
}

/// A type's `typtype`, or 0 if there is no such type.
pub fn type_class(kind: Oid) -> u8 {
    // SAFETY: it only reads the catalogs.
    unsafe { pg_sys::get_typtype(kind) as u8 }
}

pub fn is_pseudo_type(kind: Oid) -> bool {
    type_class(kind) == pg_sys::TYPTYPE_PSEUDO
}

/// The type of an array of a type, if there is one.
pub fn array_type(element: Oid) -> Option<Oid> {
    // SAFETY: it only reads the catalogs.
    valid(unsafe { pg_sys::get_array_type(element) })
}

/// The type of an array's members, if it is an array.
pub fn element_type(array: Oid) -> Option<Oid> {
    // SAFETY: it only reads the catalogs.
    valid(unsafe { pg_sys::get_element_type(array) })
}

pub fn collation_name(collation: Oid) -> Option<String> {
    // SAFETY: it gives a C string or null.
    unsafe { name(pg_sys::get_collation_name(collation)) }
}

pub fn schema_name(schema: Oid) -> Option<String> {
    // SAFETY: it gives a C string or null.
    unsafe { name(pg_sys::get_namespace_name(schema)) }
}

/// A relation's bare name, unquoted.
pub fn relation_name(relation: Oid) -> Option<String> {
    // SAFETY: it gives a C string or null.
    unsafe { name(pg_sys::get_rel_name(relation)) }
}

pub fn column_name(relation: Oid, column: i16) -> Option<String> {
    // SAFETY: it gives a C string or null.
    unsafe { name(pg_sys::get_attname(relation, column, true)) }
}

/// A relation's `relkind`, or 0 if there is no such relation.
pub fn relation_kind(relation: Oid) -> u8 {
    // SAFETY: it only reads the catalogs.
    unsafe { pg_sys::get_rel_relkind(relation) as u8 }
}

/// A relation by name, whoever may use its schema.
pub fn find_relation(schema: &CStr, name: &CStr) -> Option<Oid> {
    // SAFETY: both only read the catalogs, and find nothing in a schema that does not exist.
    valid(unsafe {
        pg_sys::get_relname_relid(name.as_ptr(), pg_sys::get_namespace_oid(schema.as_ptr(), true))
    })
}

/// It takes no lock on the relation.
pub fn relation_owner(relation: Oid) -> Option<Oid> {
    let (cache, column) = (pg_sys::SysCacheIdentifier::RELOID, pg_sys::Anum_pg_class_relowner);
    let none = pg_sys::Datum::null();
    // SAFETY: the cache has one key, and the column is an OID that is never NULL.
    valid(unsafe {
        pg_sys::GetSysCacheOid(cache as i32, column as i16, relation.into(), none, none, none)
    })
}

/// A table's name as the caller would write it, or its number if there is no such table.
pub fn table_name(table: pg_sys::Oid) -> String {
    // SAFETY: it gives a C string.
    unsafe { decode_c(pg_sys::OidOutputFunctionCall(pg_sys::F_REGCLASSOUT.into(), table.into())) }
}

/// Whether the caller has the right to select a table's column, or any of them.
pub fn may_select(table: pg_sys::Oid, column: Option<i16>) -> bool {
    let (select, granted) = (pg_sys::ACL_SELECT as pg_sys::AclMode, pg_sys::AclResult::ACLCHECK_OK);
    // SAFETY: these only read the catalogs, and raise an error for an unknown table.
    unsafe {
        pg_sys::pg_class_aclcheck(table, role(), select) == granted
            || granted
                == match column {
                    Some(column) => pg_sys::pg_attribute_aclcheck(table, column, role(), select),
                    None => pg_sys::pg_attribute_aclcheck_all(
                        table,
                        role(),
                        select,
                        pg_sys::AclMaskHow::ACLMASK_ANY,
                    ),
                }
    }
}

/// Whether the caller can read that in every row, by naming the table itself.
pub fn may_read(table: pg_sys::Oid, column: Option<i16>) -> bool {
    // SAFETY: these only read the catalogs, and raise an error for an unknown table.
    may_select(table, column)
        && unsafe {
            pg_sys::check_enable_rls(table, pg_sys::InvalidOid, true)
                != pg_sys::CheckEnableRlsResult::RLS_ENABLED as i32
                && super::may_use_schema(pg_sys::get_rel_namespace(table))
        }
}

/// Reads one kind of a column's statistics, if it has them and the caller may read all its rows.
pub fn statistics<T>(
    (table, column): (pg_sys::Oid, i16),
    is_inherited: bool,
    kind: u32,
    read: impl FnOnce(&pg_sys::AttStatsSlot) -> T,
) -> Option<T> {
    if column <= 0 || !may_read(table, Some(column)) {
        return None;
    }
    let (cache, mut slot) =
        (pg_sys::SysCacheIdentifier::STATRELATTINH as i32, pg_sys::AttStatsSlot::default());
    let part = if kind == pg_sys::STATISTIC_KIND_CORRELATION {
        pg_sys::ATTSTATSSLOT_NUMBERS
    } else {
        pg_sys::ATTSTATSSLOT_VALUES
    };
    // SAFETY: the slot is of a copy of the row, and is released after it is read.
    unsafe {
        let row = pg_sys::SearchSysCacheCopy(
            cache,
            table.into(),
            column.into(),
            is_inherited.into(),
            0.into(),
        );
        if row.is_null()
            || !pg_sys::get_attstatsslot(
                &mut slot,
                row,
                kind as i32,
                pg_sys::InvalidOid,
                part as i32,
            )
        {
            return None;
        }
        let result = read(&slot);
        pg_sys::free_attstatsslot(&mut slot);
        Some(result)
    }
}

/// The type under any domains.
pub fn base_type(kind: Oid) -> Oid {
    // SAFETY: it only reads the catalogs, and raises an error for an unknown type.
    unsafe { pg_sys::getBaseType(kind) }
}

/// Whether an extension is installed in this database.
pub fn has_extension(name: &CStr) -> bool {
    // SAFETY: the name ends in a NUL, and it only reads the catalogs.
    unsafe { pg_sys::get_extension_oid(name.as_ptr(), true) != pg_sys::InvalidOid }
}

pub fn relation_schema(relation: Oid) -> Oid {
    // SAFETY: it only reads the catalogs.
    unsafe { pg_sys::get_rel_namespace(relation) }
}
