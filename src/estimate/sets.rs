//! INTERSECT and EXCEPT as conditions on the rows of their left side.
//!
//! Of the left side's equal rows, the one that is stored first stands for all. With ALL, a row's number
//! of earlier duplicates is compared with its number of equals on the right.

use pgrx::pg_sys::{self, Query, SetOperation, SetOperationStmt, SortGroupClause};

use super::messages::{self, refused};
use super::origin::{self, Origin};
use crate::pg::{self, KeyClause, Node, Ref};

/// Looks for a row's equals. NULLs are equal here, but only a plain equality can use an index or a hash.
struct Search<'s, 'a> {
    orders: &'s [SortGroupClause],
    /// Its first columns are the ones compared.
    rows: Ref<'a, Query>,
    /// The row's columns, in the query that will have the condition.
    row: &'s [Node<'a>],
    /// Whether only the rows that are stored before it count. Both sides then end with a table and a place.
    is_for_earlier: bool,
}

impl<'a> Search<'_, 'a> {
    fn query(&self, has_null: bool) -> Ref<'a, Query> {
        let (arena, query) = (self.rows.arena(), self.rows.select_from());
        let theirs = query.subquery_columns(1);
        let own = |column: usize| self.row[column].for_subquery();
        let compare = |operator, column: usize| theirs[column].compared(operator, own(column));
        let alike = |(column, order): (usize, &SortGroupClause)| match (has_null, self.orders.len())
        {
            (false, _) => compare(order.eqop, column),
            (true, 1) => theirs[0].null_test(),
            (true, _) => {
                let both = [theirs[column], own(column)].map(Node::null_test);
                arena.any_of([compare(order.eqop, column), arena.all_of(both)])
            }
        };
        let is_earlier = self.is_for_earlier.then(|| {
            let (at, [table, place]) = (self.orders.len(), place_orders());
            let within = arena.all_of([compare(table.eqop, at), compare(place.sortop, at + 1)]);
            arena.any_of([compare(table.sortop, at), within])
        });
        query.restricted(self.orders.iter().enumerate().map(alike).chain(is_earlier))
    }

    fn has_null(&self) -> Node<'a> {
        self.rows.arena().any_of(self.row[..self.orders.len()].iter().map(|own| own.null_test()))
    }

    fn finds(&self, wanted: bool) -> Vec<Node<'a>> {
        let arena = self.rows.arena();
        let ways = [
            self.query(false).exists(),
            arena.all_of([self.has_null(), self.query(true).exists()]),
        ];
        if wanted { vec![arena.any_of(ways)] } else { ways.map(Node::negated).to_vec() }
    }

    fn count(&self) -> Node<'a> {
        let count = self.rows.arena().count_rows();
        let [with_null, without] =
            [true, false].map(|has_null| self.query(has_null).with_outputs([count]).as_value());
        self.has_null().case(with_null, Some(without))
    }
}

/// For a row's `tableoid` and `ctid`.
fn place_orders() -> [SortGroupClause; 2] {
    [pg_sys::OIDOID, pg_sys::TIDOID].map(pg::default_order)
}

fn is_limited(query: Ref<Query>) -> bool {
    !query.limitCount.is_null() || !query.limitOffset.is_null()
}

/// One side, with its columns in the operation's types and collations.
fn side<'a>(whole: Ref<'a, Query>, operation: Ref<SetOperationStmt>, side: Node) -> Ref<'a, Query> {
    let Some(reference) = side.cast::<pg_sys::RangeTblRef>() else {
        refused(
            "a chain of set operations",
            "Keep one, and write the others with EXISTS or NOT EXISTS.",
        )
        .raise()
    };
    let rows = whole.subquery_at(reference.rtindex);
    let rows = if operation.all || is_limited(rows) { rows } else { rows.without_distinct() };
    let query = rows.select_from();
    let wanted = operation.colTypes().into_iter().zip(operation.colCollations());
    let convert = |(column, (kind, collation)): (Node<'a>, _)| {
        column.coerced(kind).expect("the parser found a cast").collated(collation)
    };
    query.with_outputs(query.subquery_columns(1).into_iter().zip(wanted).map(convert))
}

/// If a query reads just one INTERSECT or EXCEPT, gives one that reads the left side instead.
pub fn unfold(query: Ref<Query>) -> Option<(Ref<Query>, Origin)> {
    let index = origin::only_source(query)?;
    let entry = query.entry(index);
    let whole = entry.subquery()?;
    let operation = whole.setOperations()?;
    if operation.op == SetOperation::SETOP_UNION
        || operation.colTypes.is_null()
        || !whole.cteList.is_null()
        || is_limited(whole)
        || origin::is_used_whole(query, index)
    {
        return None;
    }
    let [left, right] = [operation.larg(), operation.rarg()].map(|own| side(whole, operation, own));
    let orders = Vec::from_iter(operation.groupClauses().into_iter().map(|order| *order));
    let (left, origin) = origin::expose(left).unwrap_or_else(|| messages::no_table().raise());
    if operation.all && !origin.is_alone {
        refused(
            "INTERSECT ALL or EXCEPT ALL with a join on its left",
            "Leave out ALL, or write the join with EXISTS.",
        )
        .raise();
    }
    let left = left.with_more_outputs(origin.place);

    let rows = left.select_from();
    let row = rows.subquery_columns(1);
    let mut rows = rows.with_outputs(row.iter().copied());
    let duplicates = Search { orders: &orders, rows: left, row: &row, is_for_earlier: true };
    let equals = Search { rows: right, is_for_earlier: false, ..duplicates };
    let is_intersection = operation.op == SetOperation::SETOP_INTERSECT;
    // Combined can only use a condition of the top level. What a view leaves out must not get that far.
    let is_view = whole.rtable().len() > 2 || entry.relid != pg_sys::InvalidOid;
    let is_lifted = !operation.all && !is_view && query.conditions().is_empty();
    if operation.all {
        let less = pg::default_order(pg_sys::INT8OID).sortop;
        let is_paired = duplicates.count().compared(less, equals.count());
        rows = rows.restricted([if is_intersection { is_paired } else { is_paired.negated() }]);
    } else {
        let others = if is_lifted { Vec::new() } else { equals.finds(is_intersection) };
        rows = rows.restricted([duplicates.finds(false), others].concat());
    }
    if !origin.is_alone {
        rows = rows.by_first_columns(KeyClause::Distinct, &[&orders[..], &place_orders()].concat());
    }

    let barrier = rows.select_from();
    let barrier = barrier.with_outputs(barrier.subquery_columns(1));
    let mut query = query.with_subquery(index, barrier).with_barrier(index);
    let row = query.subquery_columns(index);
    if is_lifted {
        query = query.restricted(Search { row: &row, ..equals }.finds(is_intersection));
    }
    let path = [&origin.path[..], &[1, 1, index]].concat();
    Some((query, Origin { path, place: origin::last_two(&row), ..origin }))
}
