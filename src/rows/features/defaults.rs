//! Chooses the columns to learn from when a call has neither a proxy nor features.
//!
//! Which rows come back tells something of the columns that ranked them, so only those that the
//! caller could select directly are used. A view's hidden columns never are.

use pgrx::pg_sys::{self, Node, Oid, PlannerInfo, RTEKind, RangeTblEntry, Var};
use serde::{Deserialize, Serialize};

use super::reader::Type;
use crate::filter::plan::call::{self, Call};
use crate::pg;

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
    ///
    /// # Safety
    ///
    /// `column` belongs to the query that `root` is planning.
    pub unsafe fn of(root: *mut PlannerInfo, column: *mut Var) -> Option<Self> {
        // SAFETY: as the caller promises.
        unsafe {
            let entry = pg::entry((*root).parse, (*column).varno);
            let source = Self {
                table: (*entry).relid.to_u32(),
                column: (*column).varattno,
                reader: pg::reader((*root).parse, entry).to_u32(),
            };
            ((*entry).rtekind == RTEKind::RTE_RELATION).then_some(source)
        }
    }

    pub fn name(self) -> String {
        let table = Oid::from(self.table);
        // SAFETY: the statement holds a lock on the table. A whole row has no column's name.
        unsafe {
            let schema = pg_sys::get_namespace_name(pg_sys::get_rel_namespace(table));
            let names = [
                schema,
                pg_sys::get_rel_name(table),
                pg_sys::get_attname(table, self.column, true),
            ];
            names
                .map(|name| name.as_ref().map_or(String::new(), |name| pg::decode_c(name)))
                .join("\0")
        }
    }

    pub fn is_readable(self) -> bool {
        // Through another role's view, the caller may be seeing rows that are not its own to read.
        let may = if pg::is_borrowed(self.reader.into()) { pg::may_read } else { pg::may_select };
        may(self.table.into(), Some(self.column))
    }
}

/// # Safety
///
/// `root` is hoisting the call, whose level is this node of the join tree.
pub unsafe fn by_default(root: *mut PlannerInfo, call: &Call, level: *mut Node) -> Vec<*mut Node> {
    // SAFETY: the predicate's relations are in the range table, and the parser has locked them.
    unsafe {
        if !call::is_omitted(call.proxy)
            || !call::is_omitted(call.features)
            || call.fixed_request(root).is_some_and(|request| !request.uses_features())
        {
            return Vec::new();
        }
        (*(*root).glob).dependsOnRole = true;
        let query = (*root).parse;
        let relations = pg_sys::bms_intersect(
            pg_sys::pull_varnos(root, call.predicate),
            pg::relations_in(level),
        );
        let entries = pg::items::<RangeTblEntry>((*query).rtable);
        let has_view = entries.iter().any(|&entry| (*entry).relkind as u8 == pg_sys::RELKIND_VIEW);
        let mut columns: Vec<*mut Var> = Vec::new();
        for (index, &entry) in
            (1..).zip(&entries).filter(|&(index, _)| pg_sys::bms_is_member(index, relations))
        {
            if (*entry).rtekind == RTEKind::RTE_RELATION {
                let table = pgrx::PgRelation::open((*entry).relid);
                let all = pg::columns(table.rd_att).into_iter();
                columns.extend(all.map(|column| {
                    pg_sys::makeVar(
                        index,
                        column.attnum,
                        column.atttypid,
                        column.atttypmod,
                        column.attcollation,
                        0,
                    )
                }));
            } else if !has_view {
                // A subquery's other columns may be costly, or closed to the caller.
                pg::contains(
                    pg::list([call.predicate, (*query).targetList.cast()]).cast(),
                    |node| {
                        let column = pg::cast::<Var>(node)
                            .filter(|column| column.varno == index && column.varattno > 0);
                        if let Some(column) = column.filter(|column| {
                            columns.iter().all(|&seen| {
                                ((*seen).varno, (*seen).varattno) != (index, column.varattno)
                            })
                        }) {
                            columns.push(pg::make(*column));
                        }
                        false
                    },
                );
            }
        }
        columns.retain(|&column| {
            Type::of(pg::Arena::current().at(column.cast())).is_some()
                && Source::of(root, column).is_none_or(Source::is_readable)
        });
        for &column in &columns {
            pg::set_nulling_joins(&mut *column, &pg::nulling_joins(level, (*column).varno));
        }
        // A plan node's output has room for only so many columns.
        columns.into_iter().take(MAX_COLUMNS).map(<*mut Var>::cast).collect()
    }
}
