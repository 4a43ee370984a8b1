//! Query trees, read and rebuilt.
//!
//! A builder gives a new query that shares all that it does not change, so no tree is written to
//! while something can read it. It panics if a column is not in the range table with that type.

#![allow(non_snake_case, reason = "the fields keep PostgreSQL's names")]

use std::ptr::null_mut;

use pgrx::pg_sys::{
    self, InvalidOid, Oid, Query, RTEKind, RangeTblEntry, SortGroupClause, SubLinkType,
    TargetEntry, Var,
};

use super::{AnyNode, Arena, Node, Ref, links, operations};

links! {
    Aggref { args: Vec<Ref<'a, TargetEntry>>, aggfilter: Option<Node<'a>> }
    Alias { colnames: Vec<Ref<'a, pg_sys::String>> }
    CommonTableExpr { ctequery: Ref<'a, Query> }
    Query {
        cteList: Vec<Ref<'a, pg_sys::CommonTableExpr>>,
        groupClause: Vec<Ref<'a, SortGroupClause>>,
        setOperations: Option<Ref<'a, pg_sys::SetOperationStmt>>,
    }
    RangeTblEntry { joinaliasvars: Vec<Option<Node<'a>>> }
    SetOperationStmt {
        larg: Node<'a>,
        rarg: Node<'a>,
        colTypes: Box<[Oid]>,
        colCollations: Box<[Oid]>,
        groupClauses: Vec<Ref<'a, SortGroupClause>>,
    }
    SubLink { testexpr: Option<Node<'a>>, subselect: Ref<'a, Query> }
}

impl<'a, T: AnyNode> Ref<'a, T> {
    /// The columns of the query so many levels up, also those that subqueries use.
    pub fn columns_of_level(self, level: i32) -> Vec<Ref<'a, Var>> {
        let (arena, tree) = (self.arena(), self.node().as_ptr());
        // SAFETY: the tree is only read, and the list holds some of its nodes.
        let found: Vec<Node> = arena.run(|| unsafe {
            super::Link::follow(arena, pg_sys::pull_vars_of_level(tree, level).cast())
        });
        found.into_iter().filter_map(Ref::cast).collect()
    }
}

impl<'a> Ref<'a, Query> {
    /// Whether this is a SELECT that changes and locks no row.
    pub fn only_reads(self) -> bool {
        self.commandType == pg_sys::CmdType::CMD_SELECT
            && !self.hasModifyingCTE
            && self.rowMarks.is_null()
    }

    /// The entries of the select list that the query returns.
    pub fn outputs(self) -> Vec<Ref<'a, TargetEntry>> {
        self.targetList().into_iter().filter(|target| !target.resjunk).collect()
    }

    /// The terms of WHERE.
    pub fn conditions(self) -> Vec<Node<'a>> {
        self.jointree().quals().map_or(Vec::new(), Node::conjuncts)
    }

    /// The query and all those within it, each with its depth.
    pub fn nested(self) -> Vec<(Self, u32)> {
        let (mut all, mut next) = (vec![(self, 0)], 0);
        while let Some(&(query, depth)) = all.get(next) {
            let from = query.rtable().into_iter().filter_map(|entry| entry.subquery());
            let with = query.cteList().into_iter().map(|with| with.ctequery());
            let links = query.find::<pg_sys::SubLink>().map(|link| link.subselect());
            all.extend(from.chain(with).chain(links).map(|inner| (inner, depth + 1)));
            next += 1;
        }
        all
    }

    /// Whether it uses a column of a query around it.
    pub fn is_correlated(self) -> bool {
        let reaches_out =
            |(query, depth): (Self, u32)| query.find::<Var>().any(|own| own.varlevelsup > depth);
        self.nested().into_iter().any(reaches_out)
    }

    /// The columns of the subquery at an index of the range table.
    pub fn subquery_columns(self, index: i32) -> Vec<Node<'a>> {
        let (arena, rows) = (self.arena(), self.subquery_at(index));
        // SAFETY: the target is only read, and its column is made in the arena.
        let column = |target: Ref<TargetEntry>| unsafe {
            arena.at(pg_sys::makeVarFromTargetEntry(index, target.as_ptr())).node()
        };
        arena.run(|| rows.outputs().into_iter().map(column).collect())
    }

    /// The subquery at an index of the range table.
    pub fn subquery_at(self, index: i32) -> Self {
        self.entry(index).subquery().expect("the entry is a subquery")
    }

    /// The `tableoid` and `ctid` of the table at an index of the range table.
    pub fn row_address(self, index: i32) -> [Node<'a>; 2] {
        assert!(self.entry(index).rtekind == RTEKind::RTE_RELATION, "the entry is not a table");
        let arena = self.arena();
        [
            (pg_sys::TableOidAttributeNumber, pg_sys::OIDOID),
            (pg_sys::SelfItemPointerAttributeNumber, pg_sys::TIDOID),
        ]
        // SAFETY: those are the types of these system columns.
        .map(|(number, kind)| unsafe {
            arena.at(arena.run(|| pg_sys::makeVar(index, number as i16, kind, -1, InvalidOid, 0)))
        })
        .map(Ref::node)
    }

    /// Gives an expression back, if each of its columns of this level is one of the query's.
    fn checked(self, value: Node<'a>) -> Node<'a> {
        for column in value.columns_of_level(0) {
            let (entry, number) = (self.entry(column.varno), column.varattno);
            let is_there = match (entry.rtekind, entry.subquery()) {
                _ if number == 0 => true,
                // SAFETY: it only reads the catalogs.
                (RTEKind::RTE_RELATION, _) => unsafe {
                    pg_sys::get_atttype(entry.relid, number) == column.vartype
                },
                (_, Some(rows)) => (rows.outputs().into_iter())
                    .any(|own| own.resno == number && own.expr().kind() == column.vartype),
                _ => (1..=entry.eref().colnames().len()).contains(&(number as usize)),
            };
            assert!(is_there, "an expression has a column of another query");
        }
        value
    }

    /// `SELECT FROM (self)`. The subquery's index is 1.
    pub fn select_from(self) -> Self {
        let arena = self.arena();
        // SAFETY: the join tree refers to the one entry, and nothing else does yet.
        unsafe {
            arena.build(Query {
                commandType: pg_sys::CmdType::CMD_SELECT,
                canSetTag: true,
                hasSubLinks: true,
                rtable: arena.list([self.as_entry(false)]),
                jointree: arena.run(|| from(super::reference(1))),
                ..Default::default()
            })
        }
    }

    fn as_entry(self, lateral: bool) -> Ref<'a, RangeTblEntry> {
        let arena = self.arena();
        // SAFETY: the alias has a name for each of the subquery's columns.
        arena.run(|| unsafe {
            let names = super::list(self.outputs().iter().map(|_| column_name(arena).as_ptr()));
            arena.build(RangeTblEntry {
                rtekind: RTEKind::RTE_SUBQUERY,
                subquery: self.as_ptr(),
                eref: pg_sys::makeAlias(c"rows".as_ptr(), names),
                inFromCl: true,
                lateral,
                ..Default::default()
            })
        })
    }

    /// Adds `LEFT JOIN LATERAL (rows) ON true` to a query from [`Self::select_from`]. Also gives the
    /// first column of those rows.
    pub fn left_join_lateral(self, rows: Self) -> (Self, Node<'a>) {
        let [left] = self.rtable()[..] else { panic!("the query has a join already") };
        rows.columns_of_level(1).into_iter().for_each(|own| _ = self.checked(own.as_own()));
        let (arena, jointype) = (self.arena(), pg_sys::JoinType::JOIN_LEFT);
        // SAFETY: the indexes are those of the three entries. The join has no columns of its own.
        let query = arena.run(|| unsafe {
            let (rtekind, larg, rarg) =
                (RTEKind::RTE_JOIN, super::reference(1), super::reference(2));
            let eref = pg_sys::makeAlias(c"unnamed_join".as_ptr(), null_mut());
            let entry = RangeTblEntry { rtekind, jointype, eref, ..Default::default() };
            let join = pg_sys::JoinExpr { jointype, larg, rarg, rtindex: 3, ..Default::default() };
            let rtable = arena.list([left, rows.as_entry(true), arena.build(entry)]);
            let jointree = from(super::make(join).cast());
            (*jointree).quals = self.jointree().quals;
            arena.build(Query { rtable, jointree, ..*self })
        });
        let mut column = *query.subquery_columns(2)[0].cast::<Var>().expect("it is a column");
        arena.run(|| super::set_nulling_joins(&mut column, &[3]));
        // SAFETY: the set of joins was made in the arena.
        (query, unsafe { arena.build(column) }.node())
    }

    /// With another select list, and without the clauses that refer to the old one.
    pub fn with_outputs(self, values: impl IntoIterator<Item = Node<'a>>) -> Self {
        let none = null_mut();
        let (sortClause, groupClause, distinctClause) = (none, none, none);
        let query = Query { targetList: none, sortClause, groupClause, distinctClause, ..*self };
        // SAFETY: a SELECT may return no column.
        unsafe { self.rebuilt(query) }.with_more_outputs(values)
    }

    /// With more columns in a select list that has no junk.
    pub fn with_more_outputs(self, values: impl IntoIterator<Item = Node<'a>>) -> Self {
        let (arena, mut targets) = (self.arena(), self.targetList());
        assert!(targets.iter().all(|target| !target.resjunk), "a column would follow junk");
        for value in values {
            let (expr, resname) = (self.checked(value).as_ptr().cast(), column_name(arena).sval);
            let resno = i16::try_from(targets.len() + 1).expect("a query has fewer columns");
            // SAFETY: the expression is of this query, and the number is its place in the list.
            targets.push(unsafe {
                arena.build(TargetEntry { expr, resno, resname, ..Default::default() })
            });
        }
        let list = arena.list(targets);
        // SAFETY: the trees are only read. The flag tells the planner what they have.
        unsafe {
            let has_aggregate = |tree| pg_sys::contain_aggs_of_level(tree, 0);
            let hasAggs = has_aggregate(list.cast()) || has_aggregate(self.havingQual);
            self.rebuilt(Query { targetList: list, hasAggs, ..*self })
        }
    }

    /// With `row_number() OVER ()` as one more column, in a query that has no other window.
    pub fn with_row_number(self) -> Self {
        assert!(self.windowClause.is_null(), "the query has a window already");
        let (arena, winref) = (self.arena(), 1);
        let frameOptions = pg_sys::FRAMEOPTION_DEFAULTS as i32;
        let window = pg_sys::WindowClause { frameOptions, winref, ..Default::default() };
        let (winfnoid, wintype, location) = (pg_sys::F_ROW_NUMBER.into(), pg_sys::INT8OID, -1);
        let call = pg_sys::WindowFunc { winfnoid, wintype, winref, location, ..Default::default() };
        // SAFETY: the function takes no argument, and refers to the query's one window.
        unsafe {
            let windowClause = arena.list([arena.build(window)]);
            self.rebuilt(Query { windowClause, hasWindowFuncs: true, ..*self })
                .with_more_outputs([arena.build(call).node()])
        }
    }

    /// With these as all the terms of WHERE.
    pub fn with_conditions(self, conditions: impl IntoIterator<Item = Node<'a>>) -> Self {
        let all = self.checked(self.arena().all_of(conditions));
        let from = pg_sys::FromExpr { quals: all.as_ptr(), ..*self.jointree() };
        // SAFETY: the condition is a boolean of this query. The flag may be set without need.
        unsafe {
            let jointree = self.arena().build(from).as_ptr();
            self.rebuilt(Query { jointree, hasSubLinks: true, ..*self })
        }
    }

    /// With more terms in WHERE.
    pub fn restricted(self, conditions: impl IntoIterator<Item = Node<'a>>) -> Self {
        self.with_conditions(self.conditions().into_iter().chain(conditions))
    }

    pub fn without_order(self) -> Self {
        // SAFETY: nothing refers to the clause.
        unsafe { self.rebuilt(Query { sortClause: null_mut(), ..*self }) }
    }

    /// Without a plain DISTINCT. A DISTINCT ON stays.
    pub fn without_distinct(self) -> Self {
        let distinctClause = if self.hasDistinctOn { self.distinctClause } else { null_mut() };
        // SAFETY: nothing refers to the clause.
        unsafe { self.rebuilt(Query { distinctClause, ..*self }) }
    }

    /// With a clause over its first columns, which takes an order for each.
    pub fn by_first_columns(self, clause: KeyClause, orders: &[SortGroupClause]) -> Self {
        let (arena, mut targets, mut keys) = (self.arena(), self.targetList(), Vec::new());
        let is_own = |own: &Ref<TargetEntry>| [0, own.resno as u32].contains(&own.ressortgroupref);
        assert!(targets.iter().all(is_own), "the parser has marked these columns");
        for (target, order) in targets[..orders.len()].iter_mut().zip(orders) {
            let (kind, mark) = (target.expr().kind(), target.resno as u32);
            operations::check_comparison(order.eqop, kind, kind);
            if order.sortop != InvalidOid {
                operations::check_comparison(order.sortop, kind, kind);
            }
            // SAFETY: the column is marked with its own number, and the operators take its type.
            unsafe {
                *target = arena.build(TargetEntry { ressortgroupref: mark, ..**target });
                keys.push(arena.build(SortGroupClause { tleSortGroupRef: mark, ..*order }));
            }
        }
        let mut query = Query { targetList: arena.list(targets), ..*self };
        *match clause {
            KeyClause::OrderBy => &mut query.sortClause,
            KeyClause::GroupBy => &mut query.groupClause,
            KeyClause::Distinct => &mut query.distinctClause,
        } = arena.list(keys);
        // SAFETY: the clause refers to the marks of the new select list.
        unsafe { self.rebuilt(query) }
    }

    /// With another subquery at an index of the range table. It starts with the old one's types.
    pub fn with_subquery(self, index: i32, rows: Self) -> Self {
        let types = |rows: Self| Vec::from_iter(rows.outputs().iter().map(|own| own.expr().kind()));
        let (arena, entry, new) = (self.arena(), self.entry(index), types(rows));
        assert!(new.starts_with(&types(self.subquery_at(index))), "a subquery has other columns");
        let mut names = entry.eref().colnames();
        names.resize_with(new.len(), || column_name(arena));
        // SAFETY: every column that the query can name keeps its type, and each has a name.
        unsafe {
            let eref = arena.build(pg_sys::Alias { colnames: arena.list(names), ..*entry.eref() });
            let (subquery, eref) = (rows.as_ptr(), eref.as_ptr());
            self.with_entry(index, RangeTblEntry { subquery, eref, ..*entry })
        }
    }

    /// With the subquery at an index as a security barrier.
    pub fn with_barrier(self, index: i32) -> Self {
        // SAFETY: the flag only restrains the planner.
        unsafe {
            self.with_entry(index, RangeTblEntry { security_barrier: true, ..*self.entry(index) })
        }
    }

    /// # Safety
    ///
    /// The entry is valid, and has the columns of the one that it replaces.
    pub(super) unsafe fn with_entry(self, index: i32, entry: RangeTblEntry) -> Self {
        let (arena, mut entries) = (self.arena(), self.rtable());
        // SAFETY: as the caller promises.
        unsafe {
            entries[index as usize - 1] = arena.build(entry);
            self.rebuilt(Query { rtable: arena.list(entries), ..*self })
        }
    }

    /// With other columns in place of those that it takes from the query just outside. `swap` takes
    /// and gives a column as that query would write it.
    pub fn with_outer_columns(self, mut swap: impl FnMut(Node<'a>) -> Node<'a>) -> Self {
        let copy = self.copy();
        for column in copy.columns_of_level(1) {
            let new = swap(column.as_own()).cast::<Var>().expect("a column replaces a column");
            assert!(new.vartype == column.vartype, "a replacement has another type");
            let new = Var { varlevelsup: column.varlevelsup, ..*new };
            // SAFETY: the column is the copy's, which nothing else has seen.
            unsafe { column.as_ptr().write(new) };
        }
        copy
    }

    /// With a select list that names its GROUP BY keys directly.
    pub fn with_keys_spelled_out(self) -> Self {
        assert!(self.groupingSets.is_null(), "the query has grouping sets");
        let copy = self.copy();
        // SAFETY: only the copy is changed, and nothing has borrowed from it.
        self.arena().run(|| unsafe { super::spell_out_keys(copy.as_ptr()) });
        copy
    }

    /// `EXISTS (self)`.
    pub fn exists(self) -> Node<'a> {
        self.sublink(SubLinkType::EXISTS_SUBLINK)
    }

    /// The one value of the query.
    pub fn as_value(self) -> Node<'a> {
        assert!(self.outputs().len() == 1, "a subquery does not give one value");
        self.sublink(SubLinkType::EXPR_SUBLINK)
    }

    fn sublink(self, subLinkType: SubLinkType::Type) -> Node<'a> {
        let subselect = self.node().as_ptr();
        let link = pg_sys::SubLink { subLinkType, subselect, location: -1, ..Default::default() };
        // SAFETY: neither kind has a test.
        unsafe { self.arena().build(link) }.node()
    }

    /// # Safety
    ///
    /// The new query is a valid SELECT if this one is.
    unsafe fn rebuilt(self, query: Query) -> Self {
        assert!(self.commandType == pg_sys::CmdType::CMD_SELECT, "only a SELECT is rebuilt");
        // SAFETY: as the caller promises.
        unsafe { self.arena().build(query) }
    }
}

impl Ref<'_, RangeTblEntry> {
    /// What the query calls a column. An unknown number is an error.
    pub fn name_of_column(self, number: i16) -> String {
        // SAFETY: the entry is valid, and the function gives a C string.
        unsafe { super::decode_c(pg_sys::get_rte_attribute_name(self.as_ptr(), number)) }
    }
}

/// A clause that lists some of a query's columns.
#[derive(Clone, Copy)]
pub enum KeyClause {
    OrderBy,
    GroupBy,
    Distinct,
}

impl<'a> Ref<'a, Var> {
    /// The column as its own query would write it.
    pub fn as_own(self) -> Node<'a> {
        // SAFETY: only the level changes, and a builder checks a column when it takes one.
        unsafe { self.arena().build(Var { varlevelsup: 0, ..*self }) }.node()
    }
}

impl<'a> Arena<'a> {
    /// `count(*)`, for a select list.
    pub fn count_rows(self) -> Node<'a> {
        let call = pg_sys::Aggref {
            aggfnoid: pg_sys::F_COUNT_.into(),
            aggtype: pg_sys::INT8OID,
            aggstar: true,
            aggkind: b'n' as _,
            aggno: -1,
            aggtransno: -1,
            location: -1,
            ..Default::default()
        };
        // SAFETY: the aggregate takes no argument, and gives that type.
        unsafe { self.build(call) }.node()
    }
}

fn column_name(arena: Arena<'_>) -> Ref<'_, pg_sys::String> {
    // SAFETY: both only copy or store the string, in the arena.
    arena.run(|| unsafe { arena.at(pg_sys::makeString(pg_sys::pstrdup(c"value".as_ptr()))) })
}

fn from(source: *mut pg_sys::Node) -> *mut pg_sys::FromExpr {
    super::make(pg_sys::FromExpr { fromlist: super::list([source]), ..Default::default() })
}
