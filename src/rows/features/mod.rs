//! The values that a filter learns from: those that the call names, or else the columns of the
//! predicate's tables.

mod defaults;
mod reader;

use pgrx::pg_sys::{self, Node, PlannerInfo};
use serde::{Deserialize, Serialize};

use crate::filter::plan::call::Call;
use crate::pg;
use crate::rows::messages;
pub use defaults::{Source, by_default};
pub use reader::Reader;
use reader::Type;

#[derive(Clone, Serialize, Deserialize)]
pub struct Feature {
    name: String,
    kind: Type,
    is_named: bool,
    /// For a table's column that the call did not name.
    source: Option<Source>,
}

impl Feature {
    pub fn is_named(&self) -> bool {
        self.is_named
    }

    /// A cached plan can outlive the rights that it was made with.
    pub fn is_readable(&self) -> bool {
        self.source.is_none_or(Source::is_readable)
    }
}

/// A call's features, and an expression for each.
///
/// # Safety
///
/// `root` is planning the call, and `columns` are its default features.
pub unsafe fn of_call(
    root: *mut PlannerInfo,
    call: &Call,
    columns: Vec<*mut Node>,
) -> (Vec<Feature>, Vec<*mut Node>) {
    let mut found = Vec::new();
    // SAFETY: the expressions are the call's, and their columns are in the planner's range table.
    unsafe {
        for column in columns {
            let kind =
                Type::of(pg::Arena::current().at(column)).expect("only usable columns are chosen");
            let source = Source::of(root, column.cast());
            found.push((
                Feature { name: name(root, column), kind, is_named: false, source },
                kind.prepare(pg::Arena::current().at(column)).as_ptr(),
            ));
        }
        add(root, call.features, None, &mut found);
    }
    found.into_iter().unzip()
}

/// Adds a named value, or the fields of a row. `field` is its name if it is a field of a row type;
/// such a one is skipped if it is unusable, since the call did not name it alone.
unsafe fn add(
    root: *mut PlannerInfo,
    value: *mut Node,
    field: Option<String>,
    found: &mut Vec<(Feature, *mut Node)>,
) {
    // SAFETY: a field selection is built from its row type's own descriptor.
    unsafe {
        pg_sys::check_stack_depth();
        if pg::cast::<pg_sys::Const>(value).is_some_and(|constant| {
            constant.constisnull || constant.consttype == pg_sys::UNKNOWNOID
        }) {
            return;
        }
        let (before, is_field) = (found.len(), field.is_some());
        let label = field.unwrap_or_else(|| name(root, value));
        if let Some(row) = pg::cast::<pg_sys::RowExpr>(value) {
            return pg::items(row.args).into_iter().for_each(|value| add(root, value, None, found));
        } else if let Some(kind) = Type::of(pg::Arena::current().at(value)) {
            let value = kind.prepare(pg::Arena::current().at(value)).as_ptr();
            found
                .push((Feature { name: label.clone(), kind, is_named: true, source: None }, value));
        } else if let row_type = pg_sys::get_expr_result_tupdesc(value, true)
            && !row_type.is_null()
        {
            for column in pg::columns(row_type) {
                let selected = pg::make(pg_sys::FieldSelect {
                    arg: pg::copy(value).cast(),
                    fieldnum: column.attnum,
                    resulttype: column.atttypid,
                    resulttypmod: column.atttypmod,
                    resultcollid: column.attcollation,
                    ..Default::default()
                });
                add(root, selected.cast(), Some(pg::decode_c(column.attname.data.as_ptr())), found);
            }
        }
        if found.len() == before && !is_field {
            messages::unusable_feature(
                &label,
                &pg::decode_c(pg_sys::format_type_be(pg_sys::exprType(value))),
            )
            .raise();
        }
    }
}

/// A column's name, or a description of an expression.
unsafe fn name(root: *mut PlannerInfo, value: *mut Node) -> String {
    let mut names = Vec::new();
    // SAFETY: a column's relation is in the range table of the query that reads it.
    unsafe {
        let entries = pg::items::<pg_sys::RangeTblEntry>((*(*root).parse).rtable);
        pg::contains(value, |node| {
            if let Some(column) = pg::cast::<pg_sys::Var>(node) {
                let entry = entries[column.varno as usize - 1];
                let name = if column.varattno == 0 {
                    (*(*entry).eref).aliasname
                } else {
                    pg_sys::get_rte_attribute_name(entry, column.varattno)
                };
                names.push(pg::decode_c(name));
            }
            false
        });
        names.sort();
        names.dedup();
        match &names[..] {
            [] => "an expression".to_owned(),
            [name] if pg::cast::<pg_sys::Var>(value).is_some() => name.clone(),
            _ => format!("an expression of {}", names.join(" and ")),
        }
    }
}
