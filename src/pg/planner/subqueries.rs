//! Changing what the subqueries, CTEs and functions of a FROM clause give, before they are planned.
//!
//! Each change is to a tree that belongs to the planner, while it is still preprocessing.

#![allow(non_snake_case, reason = "the fields keep PostgreSQL's names")]

use std::ffi::CStr;
use std::ptr::null_mut;

use pgrx::pg_sys::{
    self, CommonTableExpr, List, PlaceHolderVar, Query, RTEKind, RangeTblEntry, SetOperationStmt,
    TargetEntry, Var,
};

use super::{Branch, Planner};
use crate::pg::{self, Arena, Link, Node, Ref, links};

/// In place of a position in the text, it marks a CTE whose one scan was made with it.
const PRIVATE: i32 = -2;

links! {
    CommonTableExpr { ctename: &'a CStr }
    PlannerInfo {
        parent_root: Option<Planner<'a>>,
        init_plans: Vec<Ref<'a, pg_sys::SubPlan>>,
        cte_plan_ids: Box<[i32]>,
    }
    Query { returningList: Vec<Ref<'a, TargetEntry>> }
    RangeTblEntry { ctename: &'a CStr, functions: Vec<Ref<'a, pg_sys::RangeTblFunction>> }
    RangeTblFunction { funcexpr: Node<'a> }
}

impl<'a> Node<'a> {
    /// A NULL with the type, the modifier and the collation of the expression.
    pub fn null_like(self) -> Self {
        let (arena, kind, typmod) = (self.arena(), self.kind(), self.typmod());
        // SAFETY: NULL has every type, and the node is made in the arena.
        arena
            .run(|| unsafe { arena.at(pg_sys::makeNullConst(kind, typmod, self.collation())) })
            .node()
    }

    /// Whether the expression is surely NULL when any column in it is.
    pub fn is_strict(self) -> bool {
        // SAFETY: the node is valid, and is only read.
        unsafe { !pg_sys::contain_nonstrict_functions(self.as_ptr()) }
    }

    /// Whether this node itself is a call that returns a set.
    pub fn is_set_returning(self) -> bool {
        self.cast::<pg_sys::FuncExpr>().is_some_and(|call| call.funcretset)
            || self.as_operator().is_some_and(|operator| operator.opretset)
    }
}

impl<'a> Ref<'a, Var> {
    /// Another column of the same relation, read at the same place, with the type of an expression.
    ///
    /// # Safety
    ///
    /// By the time that it is planned, the relation has such a column.
    pub unsafe fn sibling(self, number: i16, like: Node) -> Node<'a> {
        let column = Var {
            varattno: number,
            varnosyn: self.varno as u32,
            varattnosyn: number,
            vartype: like.kind(),
            vartypmod: like.typmod(),
            varcollid: like.collation(),
            ..*self.copy()
        };
        // SAFETY: as the caller promises.
        unsafe { self.arena().build(column) }.node()
    }
}

impl<'a> Ref<'a, RangeTblEntry> {
    /// What the columns of a join, or of a grouping step, stand for.
    pub fn aliased(self) -> Vec<Option<Node<'a>>> {
        match self.rtekind {
            RTEKind::RTE_JOIN => self.joinaliasvars(),
            // SAFETY: it is a list of expressions.
            _ => unsafe { Link::follow(self.arena(), pg::grouping_keys(&self).cast()) },
        }
    }
}

impl<'a> Planner<'a> {
    /// Another value that is computed where a placeholder is, and made NULL by the same joins.
    ///
    /// # Safety
    ///
    /// The planner is preprocessing. The value is preprocessed, and reads only what the other does.
    pub unsafe fn placeholder_beside(
        self,
        other: Ref<'a, PlaceHolderVar>,
        value: Node<'a>,
    ) -> Node<'a> {
        // SAFETY: as the caller promises, and the number is one that no placeholder has.
        unsafe {
            (*self.glob).lastPHId += 1;
            let (phexpr, phid) = (value.as_ptr().cast(), (*self.glob).lastPHId);
            self.arena().build(PlaceHolderVar { phexpr, phid, ..*other.copy() }).node()
        }
    }

    /// The planner that made the plan of a sublink. Its query is left as it was preprocessed.
    pub fn planner_of(self, plan: Ref<pg_sys::SubPlan>) -> Self {
        // SAFETY: the list has a planner for each plan, from 1.
        let all: Vec<Self> = unsafe { Link::follow(self.arena(), (*self.glob).subroots.cast()) };
        all[plan.plan_id as usize - 1]
    }

    /// Leaves one of this query's CTEs out of the plan, if the planner has made a plan for it.
    ///
    /// # Safety
    ///
    /// No scan of it is still to be planned, and it changes no rows.
    pub unsafe fn drop_cte_plan(self, with: Ref<CommonTableExpr>) {
        let place = self.parse().cteList().iter().position(|own| own.as_ptr() == with.as_ptr());
        let plan = place.and_then(|place| self.cte_plan_ids().get(place).copied());
        let others = self.init_plans().into_iter().filter(|own| Some(own.plan_id) != plan);
        // SAFETY: as the caller promises.
        unsafe { (*self.as_ptr()).init_plans = self.arena().list(others) }
    }
}

impl<'a> Ref<'a, Query> {
    /// The nodes of its tree of set operations, from left to right.
    fn set_operations(self) -> Vec<Node<'a>> {
        let (mut pending, mut all) = (Vec::from_iter(self.setOperations().map(Ref::node)), vec![]);
        while let Some(node) = pending.pop() {
            pending.extend(
                node.cast::<SetOperationStmt>().iter().flat_map(|own| [own.rarg(), own.larg()]),
            );
            all.push(node);
        }
        all
    }

    /// The indexes of the subqueries that its set operations combine, from left to right.
    pub fn branches(self) -> Vec<i32> {
        let leaves = self
            .set_operations()
            .into_iter()
            .filter(|own| own.cast::<SetOperationStmt>().is_none());
        leaves.filter_map(|own| Branch::of(own).relation()).collect()
    }

    /// Whether any of its set operations compares rows, as all but UNION ALL do.
    pub fn compares_branches(self) -> bool {
        let mut operations =
            self.set_operations().into_iter().filter_map(Node::cast::<SetOperationStmt>);
        operations.any(|own| own.op != pg_sys::SetOperation::SETOP_UNION || !own.all)
    }

    /// Has a column of the select list be NULL, and gives what it was.
    ///
    /// # Safety
    ///
    /// The query has no set operations and is not yet planned, and nothing needs the column's value.
    pub unsafe fn take_output(self, number: i16) -> Node<'a> {
        let value = self.outputs()[number as usize - 1].expr();
        // SAFETY: as the caller promises.
        unsafe { self.set_output(number, value.null_like()) };
        value
    }

    /// # Safety
    ///
    /// The query has no set operations and is not yet planned. The value could stand in its select
    /// list, and is preprocessed if that is.
    pub unsafe fn set_output(self, number: i16, value: Node<'a>) {
        let target = self.outputs()[number as usize - 1];
        assert!(value.kind() == target.expr().kind(), "a column would change its type");
        // SAFETY: as the caller promises.
        unsafe { (*target.as_ptr()).expr = value.as_ptr().cast() };
    }

    /// Appends columns. There is a row of values for each branch, or one if there are no branches.
    ///
    /// # Safety
    ///
    /// The query is not yet planned, and is to be given to [`Self::set_rows`]. Any set operations are
    /// UNION ALL of plain queries. Each value could stand in its select list, and the rows have one type.
    pub unsafe fn add_outputs(self, rows: &[Vec<Node<'a>>]) {
        let (arena, branches) = (self.arena(), self.branches());
        let Some(&first) = branches.first() else {
            // SAFETY: as the caller promises.
            return unsafe { self.append_targets(&rows[0]) };
        };
        let width = self.outputs().len() as i16;
        // SAFETY: as the caller promises. The select list of set operations reads the first branch.
        arena.run(|| unsafe {
            for (&index, row) in branches.iter().zip(rows) {
                self.subquery_at(index).append_targets(row);
                name_columns(self.entry(index), self.subquery_at(index));
            }
            for operation in
                self.set_operations().into_iter().filter_map(Node::cast::<SetOperationStmt>)
            {
                let own = &mut *operation.as_ptr();
                append_types(
                    [&mut own.colTypes, &mut own.colTypmods, &mut own.colCollations],
                    &rows[0],
                );
            }
            let columns =
                (width + 1..).zip(&rows[0]).map(|(at, &own)| arena.column_like(first, at, own));
            self.append_targets(&Vec::from_iter(columns));
        });
    }

    /// Junk must come last, and is referred to by its marks and not by its numbers.
    unsafe fn append_targets(self, values: &[Node<'a>]) {
        let (arena, mut targets, width) = (self.arena(), self.targetList(), self.outputs().len());
        let target = |value: &Node| {
            let column = value.cast::<Var>().filter(|own| own.varlevelsup == 0);
            let name = column.map_or("value".to_owned(), |own| self.column_name(own));
            let (expr, resname) = (value.as_ptr().cast(), arena.run(|| pg::encode(&name)));
            // SAFETY: it gets its number below.
            unsafe { arena.build(TargetEntry { expr, resname, ..Default::default() }) }
        };
        targets.splice(width..width, values.iter().map(target));
        // SAFETY: the caller may change the query.
        unsafe {
            (1..).zip(&targets).for_each(|(number, own)| (*own.as_ptr()).resno = number);
            (*self.as_ptr()).targetList = arena.list(targets);
        }
    }

    /// Has a relation give the rows of a query: its own subquery, or a copy of its CTE's. It starts
    /// with the relation's old columns.
    ///
    /// A CTE becomes `(WITH name AS (rows) SELECT * FROM name)`, so it is still computed just once,
    /// and the original, which may have been planned, stays as it is.
    ///
    /// # Safety
    ///
    /// The relation is not yet planned, and nothing reads its whole row. `with` is its CTE, if it
    /// is one, and then neither is recursive nor changes rows.
    pub unsafe fn set_rows(self, index: i32, rows: Self, with: Option<Ref<'a, CommonTableExpr>>) {
        let (arena, entry) = (self.arena(), self.entry(index));
        // SAFETY: as the caller promises.
        arena.run(|| unsafe {
            name_columns(entry, rows);
            let rows = with.map_or(rows, |with| private_cte(arena, *entry, *with, rows));
            if with.is_some_and(|with| with.location == PRIVATE) {
                (*self.as_ptr()).cteList = null_mut();
            }
            if entry.relid != pg_sys::InvalidOid {
                // A view's entry is how it is locked and checked, so it stays as a flattened one does.
                let view =
                    arena.build(RangeTblEntry { subquery: null_mut(), inh: false, ..*entry });
                (*self.as_ptr()).rtable = pg_sys::lappend(self.rtable, view.as_ptr().cast());
            }
            // Its row has no named type any more, and a UNION ALL that was flattened is whole again.
            *entry.as_ptr() = RangeTblEntry {
                rtekind: RTEKind::RTE_SUBQUERY,
                subquery: rows.as_ptr(),
                security_barrier: entry.security_barrier,
                ..named_like(entry)
            };
        });
    }

    /// Has a relation of one row be a VALUES list instead.
    ///
    /// # Safety
    ///
    /// The relation is not yet planned, and nothing reads its whole row. Each column that is read
    /// keeps its type, and the values read only what the relation did.
    pub unsafe fn set_row(self, index: i32, row: &[Node<'a>]) {
        let (arena, entry) = (self.arena(), self.entry(index));
        // SAFETY: as the caller promises.
        arena.run(|| unsafe {
            let mut names = entry.eref().colnames();
            names.resize_with(row.len(), || arena.at(pg_sys::makeString(pg::encode("value"))));
            let eref = pg_sys::makeAlias(entry.eref().aliasname, arena.list(names));
            let own = RangeTblEntry { eref, alias: null_mut(), ..named_like(entry) };
            *entry.as_ptr() = one_row(arena, own, row);
        });
    }
}

/// An entry as a VALUES list of one row.
pub(super) fn one_row<'a>(
    arena: Arena<'a>,
    entry: RangeTblEntry,
    row: &[Node<'a>],
) -> RangeTblEntry {
    let values_lists = arena.run(|| pg::list([arena.list(row.iter().copied())]));
    with_types(arena, RangeTblEntry { rtekind: RTEKind::RTE_VALUES, values_lists, ..entry }, row)
}

fn with_types(arena: Arena, mut entry: RangeTblEntry, row: &[Node]) -> RangeTblEntry {
    let mut lists = [null_mut(); 3];
    // SAFETY: null is the empty list.
    arena.run(|| unsafe { append_types(lists.each_mut(), row) });
    [entry.coltypes, entry.coltypmods, entry.colcollations] = lists;
    entry
}

/// The lists are of types, of modifiers and of collations.
unsafe fn append_types([kinds, typmods, collations]: [&mut *mut List; 3], row: &[Node]) {
    for value in row {
        // SAFETY: as the caller promises.
        unsafe {
            *kinds = pg_sys::lappend_oid(*kinds, value.kind());
            *typmods = pg_sys::lappend_int(*typmods, value.typmod());
            *collations = pg_sys::lappend_oid(*collations, value.collation());
        }
    }
}

/// An entry with only the fields that every kind has.
fn named_like(entry: Ref<RangeTblEntry>) -> RangeTblEntry {
    let RangeTblEntry { type_, alias, eref, lateral, inFromCl, securityQuals, .. } = *entry;
    RangeTblEntry { type_, alias, eref, lateral, inFromCl, securityQuals, ..Default::default() }
}

/// Gives an entry a name for each column that its query has gained.
unsafe fn name_columns<'a>(entry: Ref<'a, RangeTblEntry>, rows: Ref<'a, Query>) {
    let (arena, mut names) = (entry.arena(), entry.eref().colnames());
    // SAFETY: the caller may change the entry, and each new column has a name.
    unsafe {
        for target in rows.outputs().into_iter().skip(names.len()) {
            names.push(arena.at(pg_sys::makeString(target.resname)));
        }
        (*entry.as_ptr()).eref = pg_sys::makeAlias(entry.eref().aliasname, arena.list(names));
    }
}

/// `WITH name AS (rows) SELECT * FROM name`, to stand in place of an entry that scans the CTE.
unsafe fn private_cte<'a>(
    arena: Arena<'a>,
    scan: RangeTblEntry,
    with: CommonTableExpr,
    rows: Ref<'a, Query>,
) -> Ref<'a, Query> {
    let values = Vec::from_iter(rows.outputs().into_iter().map(|own| own.expr()));
    let entry =
        RangeTblEntry { ctelevelsup: 0, lateral: false, ..with_types(arena, scan, &values) };
    // SAFETY: the rows are the caller's copy. They move down to the scan's query, and one further.
    unsafe {
        pg_sys::IncrementVarSublevelsUp(rows.node().as_ptr(), scan.ctelevelsup as i32 + 1, 1);
        let with = CommonTableExpr {
            ctequery: rows.node().as_ptr(),
            location: PRIVATE,
            ctecolnames: (*entry.eref).colnames,
            ctecoltypes: entry.coltypes,
            ctecoltypmods: entry.coltypmods,
            ctecolcollations: entry.colcollations,
            ..with
        };
        let query = arena.build(Query {
            commandType: pg_sys::CmdType::CMD_SELECT,
            canSetTag: true,
            cteList: pg::list([pg::make(with)]),
            rtable: pg::list([pg::make(entry)]),
            jointree: pg_sys::makeFromExpr(pg::list([pg::reference(1)]), null_mut()),
            ..Default::default()
        });
        let columns = (1..).zip(values).map(|(number, own)| arena.column_like(1, number, own));
        query.append_targets(&Vec::from_iter(columns));
        query
    }
}
