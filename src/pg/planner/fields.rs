//! The fields of a row, also where its type is only `record`.

use pgrx::pg_sys::{self, FieldSelect, PlaceHolderVar, Query, Var};

use crate::pg::{self, Link, Node, Ref, links};

links! {
    PlaceHolderVar { phexpr: Node<'a>, phrels: super::Relids }
    RowExpr { colnames: Vec<Ref<'a, pg_sys::String>> }
}

impl Ref<'_, pg_sys::RowExpr> {
    /// Whether it is a plain `ROW(...)`, whose fields the parser calls `f1`, `f2` and so on.
    pub fn is_anonymous(self) -> bool {
        // SAFETY: a name ends in a NUL.
        let names = self.colnames().into_iter().map(|name| unsafe { pg::decode_c(name.sval) });
        self.row_typeid == pg_sys::RECORDOID
            && (1..).zip(names).all(|(at, own)| own == format!("f{at}"))
    }
}

impl<'a> Ref<'a, Query> {
    /// Each field of a row in this query, with its name. There are none if the value is no row, or
    /// if its fields are known only when it runs.
    pub fn fields(self, row: Node<'a>) -> Vec<(String, Node<'a>)> {
        let select = |(name, field): (String, FieldSelect)| {
            let field = FieldSelect { arg: row.copy().as_ptr().cast(), ..field };
            // SAFETY: the row has such a field, which the executor checks again.
            (name, unsafe { self.arena().build(field) }.node())
        };
        self.describe(row).unwrap_or_default().into_iter().map(select).collect()
    }

    /// The selections have no argument yet.
    fn describe(self, row: Node<'a>) -> Option<Vec<(String, FieldSelect)>> {
        pg::check_stack_depth();
        if let Some(declared) = declared_fields(row) {
            return Some(declared);
        }
        if let Some(placeholder) = row.cast::<PlaceHolderVar>() {
            return self.describe(placeholder.phexpr());
        }
        let row = row.cast::<Var>().filter(|own| own.varlevelsup == 0)?;
        let (arena, entry) = (self.arena(), self.entry(row.varno));
        if row.varattno != 0 {
            let rows = entry.subquery()?;
            return rows.describe(rows.targetList().get(row.varattno as usize - 1)?.expr());
        }
        // SAFETY: the entry is valid, and the lists hold names and expressions.
        let [names, columns]: [Vec<Node>; 2] = arena.run(|| unsafe {
            pg::expand_entry(entry.as_ptr(), row.varno).map(|own| Link::follow(arena, own.cast()))
        });
        let field = |(name, column): (Node, Node)| {
            let (name, own) = (name.cast::<pg_sys::String>()?, column.cast::<Var>()?);
            // SAFETY: a name ends in a NUL.
            let name = unsafe { pg::decode_c(name.sval) };
            Some((name, selection(own.varattno, own.vartype, own.vartypmod, own.varcollid)))
        };
        names.into_iter().zip(columns).map(field).collect()
    }
}

fn declared_fields(row: Node) -> Option<Vec<(String, FieldSelect)>> {
    // SAFETY: the expression is only read, and the descriptor is made in the arena.
    let columns = row.arena().run(|| unsafe {
        let row_type = pg_sys::get_expr_result_tupdesc(row.as_ptr(), true);
        (!row_type.is_null()).then(|| pg::columns(row_type))
    })?;
    let field = |own: &pg_sys::FormData_pg_attribute| {
        // SAFETY: a name ends in a NUL.
        let name = unsafe { pg::decode_c(own.attname.data.as_ptr()) };
        (name, selection(own.attnum, own.atttypid, own.atttypmod, own.attcollation))
    };
    Some(columns.into_iter().map(field).collect())
}

fn selection(number: i16, kind: pg_sys::Oid, typmod: i32, collation: pg_sys::Oid) -> FieldSelect {
    FieldSelect {
        fieldnum: number,
        resulttype: kind,
        resulttypmod: typmod,
        resultcollid: collation,
        ..Default::default()
    }
}
