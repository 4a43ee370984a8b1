//! Chooses the table to sample, and carries each row's place in it up to the query.
//!
//! Any table will do that each of the query's rows has exactly one row of. The largest saves the most.

use pgrx::pg_sys::{self, JoinType, Query, RTEKind, RangeTblEntry};

use super::conditions;
use super::shape::is_plain;
use super::table::Table;
use crate::pg::{self, Node, Ref};

pub struct Origin<'a> {
    pub entry: Ref<'a, RangeTblEntry>,
    /// The indexes that lead to it through subqueries, last first.
    pub path: Vec<i32>,
    /// Its `tableoid` and `ctid`, as the query can name them.
    pub place: [Node<'a>; 2],
    /// Whether no join can repeat its rows.
    pub is_alone: bool,
}

/// The index of the one relation in a query's FROM, if there is just one.
pub fn only_source(query: Ref<Query>) -> Option<i32> {
    let [only] = query.jointree().fromlist()[..] else { return None };
    only.cast::<pg_sys::RangeTblRef>().map(|reference| reference.rtindex)
}

/// Whether another column in a subquery would change the query's meaning.
pub fn is_used_whole(query: Ref<Query>, index: i32) -> bool {
    query.columns_of_level(0).iter().any(|column| (column.varno, column.varattno) == (index, 0))
}

/// The pages of the largest such table, and the indexes that lead to it through subqueries, last first.
pub fn largest(query: Ref<Query>) -> Option<(u64, Vec<i32>)> {
    pg::check_stack_depth();
    let (mut pending, mut found) = (query.jointree().fromlist(), Vec::new());
    while let Some(node) = pending.pop() {
        if let Some(join) = node.cast::<pg_sys::JoinExpr>() {
            let sides = [(join.larg(), JoinType::JOIN_LEFT), (join.rarg(), JoinType::JOIN_RIGHT)];
            let kept =
                sides.iter().filter(|side| [JoinType::JOIN_INNER, side.1].contains(&join.jointype));
            pending.extend(kept.map(|side| side.0));
        } else if let Some(index) = node.cast::<pg_sys::RangeTblRef>().map(|own| own.rtindex) {
            let entry = query.entry(index);
            let below = match (entry.rtekind, entry.subquery()) {
                (RTEKind::RTE_RELATION, _) => {
                    Table::new(entry, |_| true).map(|table| (table.pages, Vec::new()))
                }
                (RTEKind::RTE_SUBQUERY, Some(rows))
                    if is_plain(rows) && !is_used_whole(query, index) =>
                {
                    largest(rows)
                }
                _ => None,
            };
            found.extend(below.map(|(pages, path)| (pages, [path, vec![index]].concat())));
        }
    }
    found.into_iter().max_by_key(|found| found.0)
}

/// The query, changed so that it can name each row's place in the largest such table.
pub fn expose(query: Ref<Query>) -> Option<(Ref<Query>, Origin)> {
    largest(query).map(|(_, path)| follow(query, &path))
}

/// The path leads through plain subqueries, whose ORDER BY means nothing, to a table.
fn follow<'a>(query: Ref<'a, Query>, path: &[i32]) -> (Ref<'a, Query>, Origin<'a>) {
    let (&index, rest) = path.split_last().expect("a path ends at a table");
    let (query, path) = (conditions::rewrite(query), path.to_vec());
    let is_alone = only_source(query).is_some();
    if rest.is_empty() {
        let (entry, place) = (query.entry(index), query.row_address(index));
        return (query, Origin { entry, path, place, is_alone });
    }
    let rows = query.subquery_at(index);
    let values = rows.outputs().into_iter().map(|target| target.expr());
    let (rows, below) = follow(rows.with_outputs(values), rest);
    let query = query.with_subquery(index, rows.with_more_outputs(below.place));
    let place = last_two(&query.subquery_columns(index));
    (query, Origin { entry: below.entry, path, place, is_alone: is_alone && below.is_alone })
}

/// The columns in which a subquery gives a row's place.
pub fn last_two<'a>(columns: &[Node<'a>]) -> [Node<'a>; 2] {
    *columns.last_chunk().expect("the place was added")
}
