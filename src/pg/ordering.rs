//! Comparing values as ORDER BY and GROUP BY do.

use std::cmp::Ordering;
use std::marker::PhantomData;
use std::ptr::null_mut;

use pgrx::pg_sys::{self, Oid, SortGroupClause, SortSupportData};

use super::{Arena, Node, Value, operations};
use crate::error::trap;

/// The operators that sort and group a type. It is an error if it has none.
pub fn default_order(kind: Oid) -> SortGroupClause {
    let mut order = SortGroupClause::default();
    let SortGroupClause { sortop, eqop, hashable, .. } = &mut order;
    // SAFETY: it only reads the catalogs.
    unsafe {
        pg_sys::get_sort_group_operators(
            kind,
            true,
            true,
            false,
            sortop,
            eqop,
            null_mut(),
            hashable,
        );
    }
    order
}

/// Sorts the values of one expression.
pub struct Comparator<'a> {
    kind: Oid,
    support: *mut SortSupportData,
    life: PhantomData<Arena<'a>>,
}

impl<'a> Comparator<'a> {
    pub fn new(key: Node<'a>, order: SortGroupClause) -> Self {
        let (arena, kind) = (key.arena(), key.kind());
        operations::check_comparison(order.sortop, kind, kind);
        // SAFETY: the struct starts as zeros, as it must, and it and all its state are in the arena.
        let support = arena.run(|| unsafe {
            let support: *mut SortSupportData =
                pg_sys::palloc0(size_of::<SortSupportData>()).cast();
            let own = &mut *support;
            (own.ssup_cxt, own.ssup_collation) = (arena.context(), key.collation());
            own.ssup_nulls_first = order.nulls_first;
            pg_sys::PrepareSortSupportFromOrderingOp(order.sortop, support);
            support
        });
        Self { kind, support, life: PhantomData }
    }

    #[inline]
    pub fn compare(&self, one: Value, other: Value) -> Ordering {
        assert!(one.kind() == self.kind && other.kind() == self.kind, "a key has another type");
        let support = self.support;
        // SAFETY: both values have the operator's type, and the closure owns nothing.
        let (ordering, is_reversed) = unsafe {
            match (one.datum(), other.datum(), (*support).comparator) {
                (Some(one), Some(other), Some(compare)) => {
                    (trap(|| compare(one, other, support)).cmp(&0), (*support).ssup_reverse)
                }
                _ => (one.is_null().cmp(&other.is_null()), (*support).ssup_nulls_first),
            }
        };
        if is_reversed { ordering.reverse() } else { ordering }
    }
}
