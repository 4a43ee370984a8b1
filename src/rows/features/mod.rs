//! The values that a filter learns from: those that the call names, or else the columns of the
//! predicate's tables.

mod collector;
mod defaults;
mod files;
mod reader;

use pgrx::pg_sys::{self, Query, Var};
use serde::{Deserialize, Serialize};

use crate::pg::{self, Node, Ref};
use crate::rows::messages;
pub use collector::Collector;
pub use defaults::{Source, by_default};
pub use files::Files;
pub use reader::Reader;
use reader::Type;

#[derive(Clone, Serialize, Deserialize)]
pub struct Feature {
    name: String,
    kind: Type,
    is_named: bool,
    /// For a table's column that the call did not name.
    source: Option<Source>,
    /// Its place in the range table, if it reads one relation alone.
    relation: Option<usize>,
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

/// The features of a query's rows, and an expression for each: the columns from [`by_default`], and
/// then all that the value `named` holds.
pub fn of<'a>(
    query: Ref<'a, Query>,
    named: Node<'a>,
    columns: Vec<Node<'a>>,
) -> (Vec<Feature>, Vec<Node<'a>>) {
    let mut found = Vec::new();
    for column in columns {
        let kind = Type::of(column).expect("only usable columns are chosen");
        let source = column.cast().and_then(|column| Source::of(query, column));
        let (name, relation) = (name(query, column), relation(column));
        let feature = Feature { name, kind, is_named: false, source, relation };
        found.push((feature, kind.prepare(column)));
    }
    add(query, named, None, &mut found);
    found.into_iter().unzip()
}

/// Adds a named value, or the fields of a row. `field` is its name if it is a field of a row type;
/// such a one is skipped if it is unusable, since the call did not name it alone.
fn add<'a>(
    query: Ref<'a, Query>,
    value: Node<'a>,
    field: Option<String>,
    found: &mut Vec<(Feature, Node<'a>)>,
) {
    pg::check_stack_depth();
    let constant = value.cast::<pg_sys::Const>();
    if constant.is_some_and(|own| own.constisnull || own.consttype == pg_sys::UNKNOWNOID) {
        return;
    }
    let (before, is_field) = (found.len(), field.is_some());
    let label = field.unwrap_or_else(|| name(query, value));
    if let Some(row) = value.cast::<pg_sys::RowExpr>() {
        // The planner writes the whole row of a join, or of a flattened subquery, in this way too.
        let is_whole = !row.is_anonymous();
        for value in row.args() {
            add(query, value, is_whole.then(|| name(query, value)), found);
        }
        if !is_whole {
            return;
        }
    } else if let Some(kind) = Type::of(value) {
        let (name, relation) = (label.clone(), relation(value));
        let feature = Feature { name, kind, is_named: true, source: None, relation };
        found.push((feature, kind.prepare(value)));
    } else {
        for (name, field) in query.fields(value) {
            add(query, field, Some(name), found);
        }
    }
    if found.len() == before && !is_field {
        messages::unusable_feature(&label, &pg::type_name(value.kind())).raise();
    }
}

fn relation(value: Node) -> Option<usize> {
    let mut relations = value.find::<Var>().map(|column| column.varno as usize);
    relations.next().filter(|&first| relations.all(|other| other == first))
}

/// A column's name, or a description of an expression.
fn name(query: Ref<Query>, value: Node) -> String {
    let mut names = Vec::from_iter(value.find().map(|column| query.column_name(column)));
    names.sort();
    names.dedup();
    match &names[..] {
        [] => "an expression".to_owned(),
        [name] if value.cast::<Var>().is_some() => name.clone(),
        _ => format!("an expression of {}", names.join(" and ")),
    }
}
