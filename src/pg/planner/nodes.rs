//! Nodes that are made at plan time, and what they are made from.

use pgrx::pg_sys::{self, FuncExpr, Oid, Query, RTEKind, Var};

use crate::pg::{self, Arena, Link, Node, Ref, Value};

impl<'a> Arena<'a> {
    /// A column with the type, the modifier and the collation of an expression.
    ///
    /// # Safety
    ///
    /// By the time that it is planned, the relation has such a column.
    pub unsafe fn column_like(self, relation: i32, number: i16, like: Node) -> Node<'a> {
        let (kind, typmod, collation) = (like.kind(), like.typmod(), like.collation());
        // SAFETY: the node is made in the arena.
        self.run(|| unsafe {
            self.at(pg_sys::makeVar(relation, number, kind, typmod, collation, 0)).node()
        })
    }

    /// Any data as a constant, which survives the copying of a plan. It is CBOR, since JSON has no
    /// NaN and no infinity.
    pub fn stored(self, data: &impl serde::Serialize) -> Node<'a> {
        let mut bytes = Vec::new();
        ciborium::into_writer(data, &mut bytes).expect("plain fields");
        self.value(&bytes[..]).constant()
    }

    /// A constant of type `internal` that points to some nodes. The planner copies the pointer, and
    /// neither looks at the nodes nor changes them.
    pub fn hide(self, nodes: impl IntoIterator<Item = Node<'a>>) -> Node<'a> {
        // SAFETY: an `internal` is any pointer, and no builder passes one to a function.
        unsafe { Value::new(self, pg_sys::INTERNALOID, Some(self.list(nodes).into())) }.constant()
    }
}

impl<'a> Node<'a> {
    /// Undoes [`Arena::stored`].
    pub fn restored<T: serde::de::DeserializeOwned>(self) -> T {
        let bytes = self.cast::<pg_sys::Const>().and_then(|own| own.value().get::<&[u8]>());
        ciborium::from_reader(bytes.expect("it is stored data")).expect("this library wrote it")
    }

    /// Undoes [`Arena::hide`]. None for any other node.
    pub fn hidden(self) -> Option<Vec<Self>> {
        let value = self.cast::<pg_sys::Const>()?.value();
        let list = value.datum().filter(|_| value.kind() == pg_sys::INTERNALOID)?;
        // SAFETY: SQL can write no such constant but NULL, so `hide` made it, for this planner.
        Some(unsafe { Link::follow(self.arena(), list.cast_mut_ptr()) })
    }

    /// `self IS NOT TRUE`.
    pub fn is_not_true_test(self) -> Self {
        let test = pg_sys::BooleanTest {
            arg: self.arena().all_of([self]).as_ptr().cast(),
            booltesttype: pg_sys::BoolTestType::IS_NOT_TRUE,
            location: -1,
            ..Default::default()
        };
        // SAFETY: `all_of` has checked that the argument is a boolean.
        unsafe { self.arena().build(test) }.node()
    }
}

impl<'a> Ref<'a, FuncExpr> {
    /// A call of another function, which must have the same types, with a copy of these arguments.
    pub fn with_function(self, funcid: Oid) -> Self {
        let is_alike = pg::function_types(funcid) == pg::function_types(self.funcid)
            && pg::returns_set(funcid) == self.funcretset;
        assert!(is_alike, "two functions have different types");
        // SAFETY: the function takes what the other took, and gives what it gave.
        unsafe { self.arena().build(FuncExpr { funcid, ..*self.copy() }) }
    }

    /// # Safety
    ///
    /// The function can be called with these arguments.
    pub unsafe fn with_arguments(self, arguments: impl IntoIterator<Item = Node<'a>>) -> Self {
        // SAFETY: as the caller promises.
        unsafe { self.arena().build(FuncExpr { args: self.arena().list(arguments), ..*self }) }
    }
}

impl Ref<'_, Var> {
    /// The column as it is read above these outer joins, given by their places in the range table.
    pub fn nulled_by(self, joins: &[i32]) -> Self {
        let mut column = *self;
        self.arena().run(|| pg::set_nulling_joins(&mut column, joins));
        // SAFETY: the set is made in the arena, and the planner raises an error for a wrong one.
        unsafe { self.arena().build(column) }
    }
}

impl<'a> Ref<'a, Query> {
    /// The name of one of the query's columns. A whole row has its relation's.
    pub fn column_name(self, column: Ref<Var>) -> String {
        let entry = self.entry(column.varno);
        if column.varattno == 0 {
            return pg::decode(entry.eref().aliasname().to_bytes()).into_owned();
        }
        // SAFETY: it raises an error for a number that the entry lacks, or gives a C string.
        unsafe { pg::decode_c(pg_sys::get_rte_attribute_name(entry.as_ptr(), column.varattno)) }
    }

    /// The stored columns of a relation, if it is a table.
    pub fn table_columns(self, index: i32) -> Option<Vec<Ref<'a, Var>>> {
        let (arena, entry) = (self.arena(), self.entry(index));
        // SAFETY: the parser has locked the table, and each column is made from its descriptor.
        let all = || unsafe {
            let table = pgrx::PgRelation::open(entry.relid);
            let column = |own: &pg_sys::FormData_pg_attribute| {
                let (kind, typmod, collation) = (own.atttypid, own.atttypmod, own.attcollation);
                arena.at(pg_sys::makeVar(index, own.attnum, kind, typmod, collation, 0))
            };
            pg::columns(table.rd_att).into_iter().map(column).collect()
        };
        (entry.rtekind == RTEKind::RTE_RELATION).then(|| arena.run(all))
    }

    /// The rows that were last counted in a relation, if it is a table that has been counted.
    pub fn counted_rows(self, index: i32) -> Option<f32> {
        let entry = Some(self.entry(index)).filter(|own| own.rtekind == RTEKind::RTE_RELATION)?;
        // SAFETY: the parser has locked the table.
        unsafe { pgrx::PgRelation::open(entry.relid) }.reltuples().filter(|&rows| rows > 0.0)
    }

    /// The role whose rights a relation is read with, if a view or a rule names one.
    pub fn reader(self, index: i32) -> Oid {
        // SAFETY: the entry is this query's.
        unsafe { pg::reader(self.as_ptr(), self.entry(index).as_ptr()) }
    }
}
