//! The queries that the draws run, all made from the user's own tree. So its views, rights and policies hold in each.
//!
//! A draw's rows are the rank, then for `Counted` the row's number and a page of its matches, then the keys and the values.

use pgrx::pg_sys::{self, Query};

use super::origin::{self, Origin};
use super::sampler::{Sampler, Side};
use super::shape::{Shape, as_float, key_object};
use super::table::Table;
use super::{conditions, messages, sets};
use crate::pg::{self, KeyClause, Node, Ref};

/// Each group's key as text or NULL, its rows, and its aggregates as `float8`, in the order of the keys.
/// Those come after the keys themselves.
pub fn exact<'a>(shape: &Shape<'a>) -> Ref<'a, Query> {
    let (arena, keys) = (shape.query.arena(), shape.keys.iter());
    let object = if shape.keys.is_empty() {
        arena.null(pg_sys::TEXTOID).constant()
    } else {
        key_object(arena, keys.clone().map(|key| (key.name.as_str(), key.value)))
    };
    let answers = shape.aggregates.iter().map(|aggregate| as_float(aggregate.call.node()));
    let orders = Vec::from_iter(keys.clone().map(|key| key.order));
    let columns = keys.map(|key| key.value).chain([object, arena.count_rows()]).chain(answers);
    (shape.query.with_outputs(columns))
        .by_first_columns(KeyClause::GroupBy, &orders)
        .by_first_columns(KeyClause::OrderBy, &orders)
}

/// The query starts with so many `bigint`s.
fn sorted(query: Ref<Query>, columns: usize) -> Ref<Query> {
    query.by_first_columns(KeyClause::OrderBy, &vec![pg::default_order(pg_sys::INT8OID); columns])
}

/// The query of `Indexed`.
pub struct Rows<'a> {
    pub query: Ref<'a, Query>,
    pub origin: Origin<'a>,
    /// Which of the values each aggregate takes, since several may share one.
    pub values: Vec<usize>,
    sampler: Sampler,
}

/// What `Combined` needs besides.
pub struct Inner<'a> {
    pub counted: Ref<'a, Query>,
    pub concurrent: Ref<'a, Query>,
    pub table: Table,
    pub is_negated: bool,
}

/// An expression's place among some that differ. It is added if it is new.
fn place_among<'a>(distinct: &mut Vec<Node<'a>>, value: Node<'a>) -> usize {
    distinct.iter().position(|own| own.equals(value)).unwrap_or_else(|| {
        distinct.push(value);
        distinct.len() - 1
    })
}

impl<'a> Rows<'a> {
    pub fn new(shape: &Shape<'a>) -> Self {
        let (sampler, mut distinct) = (Sampler::new(), Vec::new());
        let values =
            shape.aggregates.iter().map(|own| place_among(&mut distinct, own.value())).collect();
        let (query, origin) = sets::unfold(shape.query)
            .or_else(|| origin::expose(shape.query))
            .unwrap_or_else(|| messages::no_table().raise());
        let rank = sampler.rank(Side::Outer, origin.place);
        let columns =
            [rank].into_iter().chain(shape.keys.iter().map(|key| key.value)).chain(distinct);
        let query = sampler.sample(Side::Outer, query, &origin.path).with_outputs(columns);
        Self { query: sorted(query, 1), origin, values, sampler }
    }

    /// For the EXISTS or NOT EXISTS condition that has the largest table, if one has any.
    pub fn inner(&self) -> Option<Inner<'a>> {
        let mut all = self.query.conditions();
        let pages = |&condition| Some(origin::largest(conditions::existence(condition)?.0)?.0);
        let sizes = all.iter().map(pages).enumerate();
        let (chosen, _) = sizes.filter(|own| own.1.is_some()).rev().max_by_key(|own| own.1)?;
        let (matches, is_negated) = conditions::existence(all[chosen])?;
        let (matches, origin) = origin::expose(matches)?;

        let test = self.sampler.sample(Side::Inner, matches, &origin.path).exists();
        all[chosen] = if is_negated { test.negated() } else { test };
        let concurrent = self.query.with_conditions(all.iter().copied());

        all.remove(chosen);
        let pages = matches.with_outputs([self.sampler.rank(Side::Inner, origin.place)]);
        let counted = counted(self.query.with_conditions(all), pages);
        Some(Inner { counted, concurrent, table: Table::new(origin.entry, |_| true)?, is_negated })
    }
}

/// A left join, so that with no index the planner can match a whole step's rows in one scan of the inner table.
///
/// `pages` stays one level down, and each column that it takes from `rows` becomes a column of the left side.
fn counted<'a>(rows: Ref<'a, Query>, pages: Ref<'a, Query>) -> Ref<'a, Query> {
    let (width, mut moved) = (rows.outputs().len(), Vec::new());
    for column in pages.columns_of_level(1) {
        place_among(&mut moved, column.as_own());
    }
    let left =
        rows.without_order().with_row_number().with_more_outputs(moved.clone()).select_from();
    let columns = left.subquery_columns(1);
    let pages = pages.with_outer_columns(|old| columns[width + 1 + place_among(&mut moved, old)]);
    let (query, page) = left.left_join_lateral(pages);
    let first = [columns[0], columns[width], page];
    sorted(query.with_outputs(first.into_iter().chain(columns[1..width].iter().copied())), 3)
}
