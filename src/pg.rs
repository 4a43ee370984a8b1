//! PostgreSQL's nodes, lists and calling convention, and all that differs between its versions.
//!
//! Every unsafe function here needs valid nodes, or null where a tree or list may be empty.

use std::borrow::Cow;
use std::ffi::{CStr, c_char, c_void};
use std::ptr::null_mut;

use pgrx::pg_sys::{self, List, Node, NodeTag};

use crate::error::{boundary, check_for_interrupts};

/// Functions without pgrx's guard, for [`crate::error::trap`] and for frames that own nothing.
pub mod raw {
    use pgrx::pg_sys::*;
    use std::ffi::c_int;

    unsafe extern "C-unwind" {
        pub fn ThrowErrorData(data: *mut ErrorData);
        pub fn ReThrowError(data: *mut ErrorData) -> !;
        pub fn ProcessInterrupts();
        pub fn ExecInitNode(plan: *mut Plan, estate: *mut EState, flags: c_int) -> *mut PlanState;
        pub fn ExecEndNode(node: *mut PlanState);
        pub fn ExecReScan(node: *mut PlanState);
        pub fn ExecScan(
            node: *mut ScanState,
            next: ExecScanAccessMtd,
            recheck: ExecScanRecheckMtd,
        ) -> *mut TupleTableSlot;
        pub fn standard_join_search(
            root: *mut PlannerInfo,
            levels: c_int,
            rels: *mut List,
        ) -> *mut RelOptInfo;
        pub fn geqo(root: *mut PlannerInfo, levels: c_int, rels: *mut List) -> *mut RelOptInfo;
        pub fn get_relids_in_jointree(node: *mut Node, include_joins: bool) -> Relids;
    }
}

/// Exports `$body`, from the call's arguments to a datum, as the SQL-callable symbol `$name`.
macro_rules! sql_function {
    ($name:literal, $body:expr) => {
        const _: () = {
            #[unsafe(export_name = $name)]
            extern "C-unwind" fn call(call: pgrx::pg_sys::FunctionCallInfo) -> pgrx::pg_sys::Datum {
                $crate::error::boundary(|| $body(call))
            }

            #[unsafe(export_name = concat!("pg_finfo_", $name))]
            extern "C" fn convention() -> &'static pgrx::pg_sys::Pg_finfo_record {
                &pgrx::pg_sys::Pg_finfo_record { api_version: 1 }
            }
        };
    };
}
pub(crate) use sql_function;

/// A struct whose first field is the given tag.
pub trait Tagged {
    const TAG: NodeTag;
}

macro_rules! tagged {
    ($($name:ident $tag:ident),* $(,)?) => {
        $(impl Tagged for pg_sys::$name { const TAG: NodeTag = NodeTag::$tag; })*
    };
}
tagged!(
    BoolExpr T_BoolExpr, Const T_Const, CustomPath T_CustomPath, CustomScan T_CustomScan,
    FromExpr T_FromExpr, FuncExpr T_FuncExpr, JoinExpr T_JoinExpr, Param T_Param,
    RangeTblEntry T_RangeTblEntry, RangeTblRef T_RangeTblRef, RelOptInfo T_RelOptInfo,
    FieldSelect T_FieldSelect, RowExpr T_RowExpr, Var T_Var,
    SubPlan T_SubPlan, SupportRequestSimplify T_SupportRequestSimplify,
);

/// The node as a `T`, if it is one.
pub unsafe fn cast<'a, T: Tagged>(node: *mut Node) -> Option<&'a mut T> {
    // SAFETY: every node starts with its tag, and the tag names its type.
    unsafe { (!node.is_null() && (*node).type_ == T::TAG).then(|| &mut *node.cast()) }
}

/// Moves a node into the current memory context and tags it.
pub fn make<T: Tagged>(node: T) -> *mut T {
    // SAFETY: palloc returns enough aligned memory or throws, and a `Tagged` starts with its tag.
    unsafe {
        let pointer: *mut T = pg_sys::palloc(size_of::<T>()).cast();
        pointer.write(node);
        (*pointer.cast::<Node>()).type_ = T::TAG;
        pointer
    }
}

/// The members of a list of pointers.
pub unsafe fn items<T>(list: *mut List) -> Vec<*mut T> {
    // SAFETY: null is the empty list; any other has `length` cells.
    unsafe {
        let cells = list.as_ref().map_or(&[][..], |list| {
            std::slice::from_raw_parts(list.elements, list.length as usize)
        });
        cells.iter().map(|cell| cell.ptr_value.cast()).collect()
    }
}

pub fn list<T>(items: impl IntoIterator<Item = *mut T>) -> *mut List {
    // SAFETY: `lappend` only stores the pointer, in a list that it made itself.
    items.into_iter().fold(null_mut(), |list, item| unsafe { pg_sys::lappend(list, item.cast()) })
}

/// The expressions directly under a node. Under a query they include those of its range table, but
/// no other query's.
pub unsafe fn children(node: *mut Node) -> Vec<*mut Node> {
    unsafe extern "C-unwind" fn collect(child: *mut Node, found: *mut c_void) -> bool {
        // SAFETY: `found` is the vector below, which nothing else touches during the walk.
        unsafe { (*found.cast::<Vec<*mut Node>>()).extend((!child.is_null()).then_some(child)) };
        false
    }
    check_for_interrupts();
    let mut found: Vec<*mut Node> = Vec::new();
    // SAFETY: the tag is checked before the cast, and the walkers do not keep the context.
    unsafe {
        if !node.is_null() && (*node).type_ == NodeTag::T_Query {
            let flags = pg_sys::QTW_IGNORE_RC_SUBQUERIES | pg_sys::QTW_IGNORE_JOINALIASES;
            pg_sys::query_tree_walker(
                node.cast(),
                Some(collect),
                (&raw mut found).cast(),
                flags as i32,
            );
        } else {
            pg_sys::expression_tree_walker(node, Some(collect), (&raw mut found).cast());
        }
        found.retain(|&child| (*child).type_ != NodeTag::T_Query);
    }
    found
}

/// Whether the test holds for the node or any under it.
pub unsafe fn contains(node: *mut Node, mut test: impl FnMut(*mut Node) -> bool) -> bool {
    let mut pending = Vec::from_iter((!node.is_null()).then_some(node));
    while let Some(node) = pending.pop() {
        if test(node) {
            return true;
        }
        // SAFETY: the children of a valid node are valid.
        pending.extend(unsafe { children(node) });
    }
    false
}

/// A copy of the tree in which `swap` has replaced the nodes that it chooses to.
pub unsafe fn replace(
    node: *mut Node,
    mut swap: &mut dyn FnMut(*mut Node) -> Option<*mut Node>,
) -> *mut Node {
    type Swap<'a> = &'a mut dyn FnMut(*mut Node) -> Option<*mut Node>;
    unsafe extern "C-unwind" fn visit(node: *mut Node, swap: *mut c_void) -> *mut Node {
        // SAFETY: `swap` points to the argument of the `replace` that is waiting for this call.
        boundary(|| unsafe { replace(node, *swap.cast::<Swap>()) })
    }
    if node.is_null() {
        return node;
    }
    // SAFETY: the mutator calls `visit` with a node and the context, as its C prototype leaves open.
    swap(node).unwrap_or_else(|| unsafe {
        let visit: unsafe extern "C-unwind" fn(*mut Node, *mut c_void) -> *mut Node = visit;
        let visit = std::mem::transmute::<*const (), unsafe extern "C-unwind" fn() -> *mut Node>(
            visit as *const (),
        );
        pg_sys::expression_tree_mutator(node, Some(visit), (&raw mut swap).cast())
    })
}

/// The functions that this node itself calls.
pub unsafe fn functions(node: *mut Node) -> Vec<pg_sys::Oid> {
    unsafe extern "C-unwind" fn collect(function: pg_sys::Oid, found: *mut c_void) -> bool {
        // SAFETY: `found` is the vector below, which nothing else touches during the call.
        unsafe { (*found.cast::<Vec<pg_sys::Oid>>()).push(function) };
        false
    }
    let mut found: Vec<pg_sys::Oid> = Vec::new();
    // SAFETY: the node is valid, and the context is not kept.
    unsafe { pg_sys::check_functions_in_node(node, Some(collect), (&raw mut found).cast()) };
    found
}

/// Whether the node is a column of this query level, or an expression that stands for one.
pub unsafe fn is_column(node: *mut Node) -> bool {
    // SAFETY: every node starts with its tag.
    matches!(unsafe { (*node).type_ }, NodeTag::T_Var | NodeTag::T_PlaceHolderVar)
}

/// Whether the statement reads a relation with the rights of a role that the caller is not.
pub unsafe fn borrows_rights(estate: *mut pg_sys::EState) -> bool {
    // SAFETY: an executor's range table is a list of range table entries.
    unsafe { items((*estate).es_range_table).into_iter().any(|entry| is_borrowed(reader(entry))) }
}

/// The role whose rights a relation is read with, if a view or a rule names one.
pub unsafe fn reader(entry: *mut pg_sys::RangeTblEntry) -> pg_sys::Oid {
    // SAFETY: the entry is valid.
    unsafe { (*entry).checkAsUser }
}

/// Whether a [`reader`] has rights that the caller lacks.
pub fn is_borrowed(reader: pg_sys::Oid) -> bool {
    // SAFETY: both only read the catalogs, and an unknown role has no members.
    reader != pg_sys::InvalidOid
        && unsafe { !pg_sys::has_privs_of_role(pg_sys::GetUserId(), reader) }
}

/// A row type's live columns, by number.
pub unsafe fn columns<'a>(row_type: pg_sys::TupleDesc) -> Vec<&'a pg_sys::FormData_pg_attribute> {
    // SAFETY: a descriptor has `natts` attributes.
    unsafe {
        (*row_type)
            .attrs
            .as_slice((*row_type).natts as usize)
            .iter()
            .filter(|column| !column.attisdropped)
            .collect()
    }
}

fn is_utf8() -> bool {
    // SAFETY: it only reads a global.
    unsafe { pg_sys::GetDatabaseEncoding() == pg_sys::pg_enc::PG_UTF8 as i32 }
}

/// Server text as a Rust string. In any encoding but UTF-8 each byte becomes one character, which
/// cannot fail, and which [`encode`] undoes.
pub fn decode(bytes: &[u8]) -> Cow<'_, str> {
    if is_utf8() {
        String::from_utf8_lossy(bytes)
    } else {
        bytes.iter().copied().map(char::from).collect()
    }
}

/// The same for a C string.
pub unsafe fn decode_c(text: *const c_char) -> String {
    // SAFETY: the caller gives a string that ends in a NUL.
    decode(unsafe { CStr::from_ptr(text) }.to_bytes()).into_owned()
}

/// The same for a value of type `text`.
pub unsafe fn decode_text(text: pg_sys::Datum) -> String {
    // SAFETY: the caller gives a text, and the copy ends in a NUL.
    unsafe { decode_c(pg_sys::text_to_cstring(text.cast_mut_ptr())) }
}

/// A string as server text in the current memory context. Any part of it that is not ASCII came
/// from [`decode`].
pub fn encode(text: &str) -> *mut c_char {
    let bytes: Cow<[u8]> = if is_utf8() {
        text.as_bytes().into()
    } else {
        text.chars().map(|character| character as u8).collect()
    };
    // SAFETY: the bytes are valid for their length.
    unsafe { pg_sys::pnstrdup(bytes.as_ptr().cast(), bytes.len()) }
}

/// A value of type `json`.
pub fn json(value: &serde_json::Value) -> pg_sys::Datum {
    // SAFETY: `encode` gives a C string, and `json` is stored as text is.
    unsafe { pg_sys::cstring_to_text(encode(&value.to_string())).into() }
}

/// Bytes that nobody can predict.
pub fn random_bytes<const N: usize>() -> [u8; N] {
    let mut bytes = [0; N];
    // SAFETY: the buffer holds N bytes.
    let is_filled = unsafe { pg_sys::pg_strong_random(bytes.as_mut_ptr().cast(), N) };
    assert!(is_filled, "no source of randomness");
    bytes
}
