//! Nodes and lists.

use std::ffi::{CStr, c_void};
use std::ptr::null_mut;

use pgrx::pg_sys::{self, List, Node, NodeTag};

use super::{Tagged, is_defined_by_user};
use crate::error::{boundary, check_for_interrupts};

/// The node as a `T`, if it is one.
pub unsafe fn cast<'a, T: Tagged>(node: *mut Node) -> Option<&'a mut T> {
    // SAFETY: every node starts with its tag, and the tag names its type.
    unsafe { (!node.is_null() && (*node).type_ == T::TAG).then(|| &mut *node.cast()) }
}

/// The last of a statement's options that has this name.
pub unsafe fn option(options: *mut List, name: &CStr) -> Option<*mut pg_sys::DefElem> {
    // SAFETY: a statement's options are named values.
    unsafe {
        items::<pg_sys::DefElem>(options)
            .into_iter()
            .rfind(|&option| CStr::from_ptr((*option).defname) == name)
    }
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
    // SAFETY: the caller's list holds pointers.
    unsafe { cells(list).iter().map(|cell| cell.ptr_value.cast()).collect() }
}

pub unsafe fn oids(list: *mut List) -> Vec<pg_sys::Oid> {
    // SAFETY: the caller's list holds OIDs.
    unsafe { cells(list).iter().map(|cell| cell.oid_value).collect() }
}

pub unsafe fn integers(list: *mut List) -> Vec<i32> {
    // SAFETY: the caller's list holds integers.
    unsafe { cells(list).iter().map(|cell| cell.int_value).collect() }
}

unsafe fn cells<'a>(list: *mut List) -> &'a [pg_sys::ListCell] {
    // SAFETY: null is the empty list; any other has `length` cells.
    unsafe {
        list.as_ref()
            .map_or(&[], |list| std::slice::from_raw_parts(list.elements, list.length as usize))
    }
}

pub fn list<T>(items: impl IntoIterator<Item = *mut T>) -> *mut List {
    // SAFETY: `lappend` only stores the pointer, in a list that it made itself.
    items.into_iter().fold(null_mut(), |list, item| unsafe { pg_sys::lappend(list, item.cast()) })
}

/// A deep copy of a node or a list.
pub unsafe fn copy<T>(node: *mut T) -> *mut T {
    // SAFETY: the node is valid, or null.
    unsafe { pg_sys::copyObjectImpl(node.cast()).cast() }
}

/// A reference to an entry of the range table.
pub fn reference(index: i32) -> *mut Node {
    make(pg_sys::RangeTblRef { rtindex: index, ..Default::default() }).cast()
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
    check_for_interrupts();
    // SAFETY: the mutator calls `visit` with a node and the context. An error passes every level unchanged.
    swap(node)
        .unwrap_or_else(|| unsafe { super::map_children(node, visit, (&raw mut swap).cast()) })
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

/// The functions that are not built in, anywhere in an expression.
pub unsafe fn user_functions(expression: *mut Node) -> Vec<pg_sys::Oid> {
    let mut found = Vec::new();
    // SAFETY: the children of a valid expression are valid.
    unsafe {
        contains(expression, |node| {
            found.extend(
                functions(node).into_iter().filter(|&function| is_defined_by_user(function)),
            );
            false
        });
    }
    found
}

/// A row type's columns that have stored values, by number. Dropped and virtual ones have none.
pub unsafe fn columns<'a>(row_type: pg_sys::TupleDesc) -> Vec<&'a pg_sys::FormData_pg_attribute> {
    // SAFETY: the descriptor is valid.
    let all = unsafe { super::attributes(row_type) }.iter();
    all.filter(|column| !column.attisdropped && column.attgenerated as u8 != b'v').collect()
}
