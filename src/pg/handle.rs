//! [`Ref`], a pointer to one of PostgreSQL's structs that is known to be valid.
//!
//! A callback makes the first one from its arguments, which is unsafe. All that it leads to can
//! then be read safely: plain fields through `Deref`, and pointer fields through the methods of the
//! same name that [`links!`] declares. A `&pg_sys::Plan` could not serve, since safe code can fill
//! one with any pointers.

use std::collections::BTreeSet;
use std::ffi::{CStr, c_void};
use std::hash::{Hash, Hasher};
use std::ops::Deref;
use std::ptr::NonNull;

use pgrx::pg_sys::{self, NodeTag, Oid};

use super::{Arena, Tagged};

/// A struct that is valid during `'a`, with all that it points to. Two are equal if they are the
/// same struct; [`Ref::equals`] compares contents.
pub struct Ref<'a, T> {
    pointer: NonNull<T>,
    arena: Arena<'a>,
}

/// A node of any kind.
pub type Node<'a> = Ref<'a, pg_sys::Node>;

impl<T> Clone for Ref<'_, T> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<T> Copy for Ref<'_, T> {}

impl<T> PartialEq for Ref<'_, T> {
    fn eq(&self, other: &Self) -> bool {
        self.pointer == other.pointer
    }
}

impl<T> Eq for Ref<'_, T> {}

impl<T> Hash for Ref<'_, T> {
    fn hash<H: Hasher>(&self, hasher: &mut H) {
        self.pointer.hash(hasher);
    }
}

impl<T> Deref for Ref<'_, T> {
    type Target = T;

    #[inline]
    fn deref(&self) -> &T {
        // SAFETY: the struct is valid, and whoever writes to it promises that no field is borrowed.
        unsafe { self.pointer.as_ref() }
    }
}

impl<'a> Arena<'a> {
    /// None for a null pointer.
    ///
    /// # Safety
    ///
    /// The struct, and all that it points to, is valid during `'a`.
    #[inline]
    pub unsafe fn maybe<T>(self, pointer: *mut T) -> Option<Ref<'a, T>> {
        NonNull::new(pointer).map(|pointer| Ref { pointer, arena: self })
    }

    /// # Safety
    ///
    /// As for [`Self::maybe`].
    #[inline]
    pub unsafe fn at<T>(self, pointer: *mut T) -> Ref<'a, T> {
        // SAFETY: as the caller promises.
        unsafe { self.maybe(pointer) }.expect("PostgreSQL always sets this pointer")
    }

    /// The same query, for a while. What is made from it goes into this memory.
    ///
    /// No safe method writes to a query. A planner's would link this memory into its own lists.
    pub fn adopt(self, other: Ref<'a, pg_sys::Query>) -> Ref<'a, pg_sys::Query> {
        Ref { pointer: other.pointer, arena: self }
    }

    /// A list of structs, for a C function or a field.
    pub fn list<T>(self, members: impl IntoIterator<Item = Ref<'a, T>>) -> *mut pg_sys::List {
        let members = Vec::from_iter(members.into_iter().map(Ref::as_ptr));
        self.run(|| super::list(members))
    }
}

impl<'a, T> Ref<'a, T> {
    #[inline]
    pub fn as_ptr(self) -> *mut T {
        self.pointer.as_ptr()
    }

    #[inline]
    pub fn arena(self) -> Arena<'a> {
        self.arena
    }
}

/// A struct that starts with a node's tag.
///
/// # Safety
///
/// It does.
pub unsafe trait AnyNode {}

// SAFETY: `Tagged` says so.
unsafe impl<T: Tagged> AnyNode for T {}
// SAFETY: this is the tag alone.
unsafe impl AnyNode for pg_sys::Node {}
// SAFETY: each of these is the first field of a family of nodes, and starts with the tag.
unsafe impl AnyNode for pg_sys::Plan {}
// SAFETY: as above.
unsafe impl AnyNode for pg_sys::Path {}
// SAFETY: as above.
unsafe impl AnyNode for pg_sys::PlanState {}

impl<'a, T: AnyNode> Ref<'a, T> {
    #[inline]
    pub fn node(self) -> Node<'a> {
        Ref { pointer: self.pointer.cast(), arena: self.arena }
    }

    #[inline]
    pub fn tag(self) -> NodeTag {
        self.node().type_
    }

    /// The node as a `U`, if it is one.
    #[inline]
    pub fn cast<U: Tagged>(self) -> Option<Ref<'a, U>> {
        (self.tag() == U::TAG).then(|| Ref { pointer: self.pointer.cast(), arena: self.arena })
    }

    /// A deep copy. PostgreSQL raises an error for a kind of node that has none.
    pub fn copy(self) -> Self {
        self.copy_to(self.arena)
    }

    /// The same in other memory.
    pub fn copy_to<'b>(self, arena: Arena<'b>) -> Ref<'b, T> {
        // SAFETY: the copy of a valid node is valid, and is made in the arena.
        arena.run(|| unsafe { arena.at(super::copy(self.as_ptr())) })
    }

    /// Whether two trees say the same, wherever they were written.
    pub fn equals<U: AnyNode>(self, other: Ref<U>) -> bool {
        // SAFETY: both are valid, and are only read.
        unsafe { pg_sys::equal(self.as_ptr().cast(), other.as_ptr().cast()) }
    }
}

/// What a pointer field can be read as.
pub trait Link<'a> {
    /// # Safety
    ///
    /// The pointer leads to what this type stands for, which is valid during `'a`.
    unsafe fn follow(arena: Arena<'a>, pointer: *mut c_void) -> Self;
}

impl<'a, T> Link<'a> for Ref<'a, T> {
    #[inline]
    unsafe fn follow(arena: Arena<'a>, pointer: *mut c_void) -> Self {
        // SAFETY: as the caller promises.
        unsafe { arena.at(pointer.cast()) }
    }
}

/// A pointer that may be null.
impl<'a, T: Link<'a>> Link<'a> for Option<T> {
    #[inline]
    unsafe fn follow(arena: Arena<'a>, pointer: *mut c_void) -> Self {
        // SAFETY: as the caller promises.
        (!pointer.is_null()).then(|| unsafe { T::follow(arena, pointer) })
    }
}

/// A list of pointers.
impl<'a, T: Link<'a>> Link<'a> for Vec<T> {
    unsafe fn follow(arena: Arena<'a>, pointer: *mut c_void) -> Self {
        // SAFETY: as the caller promises, for the list and for its members.
        unsafe { super::items(pointer.cast()).into_iter().map(|at| T::follow(arena, at)).collect() }
    }
}

/// A list of OIDs.
impl Link<'_> for Box<[Oid]> {
    unsafe fn follow(_: Arena, pointer: *mut c_void) -> Self {
        // SAFETY: as the caller promises.
        unsafe { super::oids(pointer.cast()) }.into()
    }
}

/// A list of integers.
impl Link<'_> for Box<[i32]> {
    unsafe fn follow(_: Arena, pointer: *mut c_void) -> Self {
        // SAFETY: as the caller promises.
        unsafe { super::integers(pointer.cast()) }.into()
    }
}

/// A `Bitmapset`.
impl Link<'_> for BTreeSet<i32> {
    unsafe fn follow(_: Arena, pointer: *mut c_void) -> Self {
        // SAFETY: as the caller promises. Null is the empty set.
        let next = |last: i32| unsafe { pg_sys::bms_next_member(pointer.cast(), last) };
        std::iter::successors(Some(next(-1)), |&last| (last >= 0).then(|| next(last)))
            .take_while(|&member| member >= 0)
            .collect()
    }
}

/// A C string.
impl<'a> Link<'a> for &'a CStr {
    unsafe fn follow(_: Arena<'a>, pointer: *mut c_void) -> Self {
        assert!(!pointer.is_null(), "PostgreSQL always sets this string");
        // SAFETY: as the caller promises.
        unsafe { CStr::from_ptr(pointer.cast()) }
    }
}

/// Declares what the pointer fields of structs lead to, as a method of [`Ref`] for each.
///
/// Each line is an unsafe claim about PostgreSQL's headers, so this is for `src/pg` alone.
macro_rules! links {
    ($($name:ident { $($field:ident: $kind:ty),* $(,)? })*) => {$(
        #[allow(non_snake_case, reason = "the fields keep PostgreSQL's names")]
        impl<'a> $crate::pg::Ref<'a, pgrx::pg_sys::$name> {$(
            #[inline]
            pub fn $field(self) -> $kind {
                // SAFETY: the struct is valid, and the declaration gives the field's type.
                unsafe { $crate::pg::Link::follow(self.arena(), self.$field as *mut std::ffi::c_void) }
            }
        )*}
    )*};
}
pub(super) use links;
