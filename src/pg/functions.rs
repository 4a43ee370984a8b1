//! What `pg_proc` says of a function. An unknown one is an error, unless the result can be None.

use pgrx::pg_sys::{self, Oid};

use super::{Node, decode_c, in_passing_memory, raw};
use crate::error::trap;

/// Some of the columns of a function's row, copied to the current memory context.
pub fn function_columns<const N: usize>(
    function: Oid,
    columns: [u32; N],
) -> [Option<pg_sys::Datum>; N] {
    let cache = pg_sys::SysCacheIdentifier::PROCOID as i32;
    assert!(columns.iter().all(|column| (1..=pg_sys::Natts_pg_proc).contains(column)));
    // SAFETY: the columns exist, and their values point into a copy of the row.
    unsafe {
        let row = pg_sys::SearchSysCacheCopy(cache, function.into(), 0.into(), 0.into(), 0.into());
        columns.map(|column| {
            let mut is_null = row.is_null();
            let value = (!is_null)
                .then(|| pg_sys::SysCacheGetAttr(cache, row, column as i16, &mut is_null));
            value.filter(|_| !is_null)
        })
    }
}

/// A column, if it is not NULL. The number means something only if it is passed by value.
fn word(function: Oid, column: u32) -> Option<u32> {
    Some(function_columns(function, [column])[0]?.value() as u32)
}

pub fn function_exists(function: Oid) -> bool {
    function_owner(function).is_some()
}

pub fn function_owner(function: Oid) -> Option<Oid> {
    word(function, pg_sys::Anum_pg_proc_proowner).map(Oid::from)
}

pub fn function_schema(function: Oid) -> Option<Oid> {
    word(function, pg_sys::Anum_pg_proc_pronamespace).map(Oid::from)
}

/// Its bare name, unquoted.
pub fn function_name(function: Oid) -> Option<String> {
    // SAFETY: it gives a C string or null.
    unsafe { super::objects::name(pg_sys::get_func_name(function)) }
}

/// Its name with its schema, quoted for SQL.
pub fn qualified_function_name(function: Oid) -> Option<String> {
    let schema = super::schema_name(function_schema(function)?)?;
    Some(format!("{}.{}", super::quoted(&schema), super::quoted(&function_name(function)?)))
}

/// Its name and argument types, for a message.
pub fn signature(function: Oid) -> String {
    // SAFETY: it gives a C string, which is the number if there is no such function.
    unsafe { decode_c(pg_sys::format_procedure(function)) }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Volatility {
    Immutable,
    Stable,
    Volatile,
}

pub fn volatility(function: Oid) -> Volatility {
    // SAFETY: it only reads the catalogs.
    match unsafe { pg_sys::func_volatile(function) } as u8 {
        pg_sys::PROVOLATILE_IMMUTABLE => Volatility::Immutable,
        pg_sys::PROVOLATILE_STABLE => Volatility::Stable,
        _ => Volatility::Volatile,
    }
}

pub fn returns_set(function: Oid) -> bool {
    // SAFETY: it only reads the catalogs.
    unsafe { pg_sys::get_func_retset(function) }
}

pub fn is_variadic(function: Oid) -> bool {
    word(function, pg_sys::Anum_pg_proc_provariadic).is_some_and(|element| element != 0)
}

/// Whether it is no aggregate, window function or procedure.
pub fn is_plain_function(function: Oid) -> bool {
    // SAFETY: it only reads the catalogs.
    unsafe { pg_sys::get_func_prokind(function) as u8 == pg_sys::PROKIND_FUNCTION }
}

/// The declared types of its arguments, and of its result.
pub fn function_types(function: Oid) -> (Vec<Oid>, Oid) {
    let (mut arguments, mut count) = (std::ptr::null_mut(), 0);
    // SAFETY: it gives an array of `count` members.
    unsafe {
        let result = pg_sys::get_func_signature(function, &mut arguments, &mut count);
        (std::slice::from_raw_parts(arguments, count as usize).to_vec(), result)
    }
}

/// The languages whose OIDs are fixed.
#[derive(Clone, Copy)]
pub enum Language {
    Internal = 12,
    C = 13,
    Sql = 14,
}

pub fn function_language(function: Oid) -> Option<Oid> {
    word(function, pg_sys::Anum_pg_proc_prolang).map(Oid::from)
}

pub fn is_written_in(function: Oid, wanted: Language) -> bool {
    function_language(function) == Some(Oid::from(wanted as u32))
}

/// Whether it is compiled code.
pub fn is_native(function: Oid) -> bool {
    [Language::Internal, Language::C].into_iter().any(|language| is_written_in(function, language))
}

/// Its COST.
pub fn function_cost(function: Oid) -> f32 {
    word(function, pg_sys::Anum_pg_proc_procost).map_or(1.0, f32::from_bits)
}

/// The columns that decide what a function does, as they are stored. NULL is empty.
pub struct FunctionCode {
    pub is_strict: bool,
    pub is_security_definer: bool,
    pub has_argument_names: bool,
    /// Its body in the server's encoding, or its symbol.
    pub source: Vec<u8>,
    pub library: Vec<u8>,
    /// The array of its SET clauses.
    pub settings: Vec<u8>,
    /// The tree of a body that is written in SQL-standard form.
    pub parsed_body: Vec<u8>,
}

pub fn function_code(function: Oid) -> Option<FunctionCode> {
    use pg_sys::*;
    let columns =
        [Anum_pg_proc_prosrc, Anum_pg_proc_probin, Anum_pg_proc_proconfig, Anum_pg_proc_prosqlbody];
    in_passing_memory(|| {
        // SAFETY: each of these columns has variable length.
        let bytes = |value| unsafe { super::bytes(value) }.to_vec();
        let [source, library, settings, parsed_body] =
            function_columns(function, columns).map(|value| value.map_or(Vec::new(), bytes));
        Some(FunctionCode {
            is_strict: word(function, Anum_pg_proc_proisstrict)? != 0,
            is_security_definer: word(function, Anum_pg_proc_prosecdef)? != 0,
            has_argument_names: word(function, Anum_pg_proc_proargnames).is_some(),
            source,
            library,
            settings,
            parsed_body,
        })
    })
}

/// The statements of a body in SQL-standard form, with `$1` and so on for its parameters.
pub fn body_with_numbered_parameters(function: Oid) -> Option<String> {
    let stored = Some(function_code(function)?.parsed_body).filter(|tree| !tree.is_empty())?;
    super::with_scratch(|arena| {
        // SAFETY: PostgreSQL wrote this text from a tree.
        let tree: Node = unsafe { arena.at(pg_sys::stringToNode(super::c_string(&stored)).cast()) };
        // BEGIN ATOMIC is a list that holds the list of its statements.
        let statements = match tree.cast::<pg_sys::Query>() {
            Some(_) => vec![tree],
            // SAFETY: it is such a list, and the inner one is null if it is empty.
            None => unsafe { <Vec<Vec<Node>> as super::Link>::follow(arena, tree.as_ptr().cast()) }
                .concat(),
        };
        let print = |statement: Node| {
            let query = statement.cast::<pg_sys::Query>()?;
            // SAFETY: the query is valid, and is this function's own copy.
            Some(unsafe { decode_c(pg_sys::pg_get_querydef(query.as_ptr(), false)) } + ";")
        };
        statements.into_iter().map(print).collect()
    })
}

/// Whether the planner would put its body in place of a call on columns.
pub fn can_be_inlined(function: Oid) -> bool {
    let (types, result) = function_types(function);
    if types.iter().any(|&kind| super::is_pseudo_type(kind)) {
        return false;
    }
    // SAFETY: each column has its argument's type, which is not polymorphic, and nothing reads it.
    unsafe {
        let column = |(number, kind): (i16, Oid)| {
            pg_sys::makeVar(1, number, kind, -1, pg_sys::get_typcollation(kind), 0)
        };
        let mut collations = types.iter().map(|&kind| pg_sys::get_typcollation(kind));
        let none = pg_sys::InvalidOid;
        let collation = collations.find(|&own| own != none).unwrap_or(none);
        let arguments = super::list((1..).zip(types).map(column));
        let form = pg_sys::CoercionForm::COERCE_EXPLICIT_CALL;
        let call = pg_sys::makeFuncExpr(function, result, arguments, none, collation, form).cast();
        let simplified = trap(|| raw::eval_const_expressions(std::ptr::null_mut(), call));
        !super::user_functions(simplified).contains(&function)
    }
}
