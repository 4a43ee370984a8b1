//! Chooses the columns to learn from when a call has neither a proxy nor features.
//!
//! Which rows come back tells something of the columns that ranked them, so only those that the
//! caller could select directly are used. A view's hidden columns never are.

use pgrx::pg_sys::{self, Oid, Query, RTEKind, Var};
use serde::{Deserialize, Serialize};

use super::reader::Type;
use crate::pg::{self, Branch, Node, Planner, Ref};

const MAX_COLUMNS: usize = 200;

/// A table's column, and the role that the query reads the table as.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Source {
    table: u32,
    column: i16,
    reader: u32,
}

impl Source {
    /// None if the column is not a table's.
    pub fn of(query: Ref<Query>, column: Ref<Var>) -> Option<Self> {
        let entry = query.entry(column.varno);
        (entry.rtekind == RTEKind::RTE_RELATION).then(|| Self {
            table: entry.relid.to_u32(),
            column: column.varattno,
            reader: query.reader(column.varno).to_u32(),
        })
    }

    /// A whole row has no column's name.
    pub fn name(self) -> String {
        let table = Oid::from(self.table);
        let schema = pg::schema_name(pg::relation_schema(table));
        let names = [schema, pg::relation_name(table), pg::column_name(table, self.column)];
        names.map(Option::unwrap_or_default).join("\0")
    }

    /// A guess at the mean bytes of its values. A table's long values are all taken to be this column's.
    pub fn width(self) -> Option<f64> {
        let (table, column) = (self.table.into(), self.column);
        let stored = f64::from(pg::mean_width((table, column))?);
        // A value that is out of line counts as a pointer of 18 bytes.
        Some(if stored < 18.0 { stored } else { stored + pg::toasted_bytes_per_row(table) })
    }

    pub fn is_readable(self) -> bool {
        // Through another role's view, the caller may be seeing rows that are not its own to read.
        let may = if pg::is_borrowed(self.reader.into()) { pg::may_read } else { pg::may_select };
        may(self.table.into(), Some(self.column))
    }
}

/// The columns of the relations that an expression reads, under a node of the join tree.
pub fn by_default<'a>(root: Planner<'a>, expression: Node<'a>, level: Branch<'a>) -> Vec<Node<'a>> {
    root.depend_on_role();
    let query = root.parse();
    let has_view = query.rtable().iter().any(|entry| entry.relkind as u8 == pg_sys::RELKIND_VIEW);
    let mut columns: Vec<Ref<Var>> = Vec::new();
    for index in &root.relations_read(expression) & &level.relations() {
        if let Some(all) = query.table_columns(index) {
            columns.extend(all);
        } else if !has_view {
            // A subquery's other columns may be costly, or closed to the caller.
            let selected = query.targetList().into_iter().rev().map(Ref::node);
            for column in selected.chain([expression]).flat_map(Node::find::<Var>) {
                let is_same =
                    |seen: &Ref<Var>| (seen.varno, seen.varattno) == (index, column.varattno);
                if column.varno == index && column.varattno > 0 && !columns.iter().any(is_same) {
                    columns.push(column);
                }
            }
        }
    }
    columns.retain(|&column| {
        Type::of(column.node()).is_some()
            && Source::of(query, column).is_none_or(Source::is_readable)
    });
    // A plan node's output has room for only so many columns.
    columns.truncate(MAX_COLUMNS);
    columns.into_iter().map(|own| own.nulled_by(&level.nulling_joins(own.varno)).node()).collect()
}
