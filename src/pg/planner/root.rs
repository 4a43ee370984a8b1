//! The state of the planner for one query, and its estimates.

use std::ptr::{null, null_mut};

use pgrx::pg_sys::{self, Oid, PlannedStmt, PlannerInfo, Query, RTEKind, RangeTblEntry};

use super::Relids;
use super::subqueries::one_row;
use crate::error::trap;
use crate::pg::{self, Link, Node, Ref, links, raw};

/// The planner of one query, with the subqueries that it has flattened into it.
pub type Planner<'a> = Ref<'a, PlannerInfo>;

links! {
    PlannerInfo {
        all_baserels: Relids,
        processed_tlist: Vec<Node<'a>>,
    }
    Query { rowMarks: Vec<Ref<'a, pg_sys::RowMarkClause>> }
    RangeTblEntry { securityQuals: Vec<Option<Node<'a>>>, values_lists: Vec<Vec<Node<'a>>> }
}

impl<'a> Planner<'a> {
    /// Has a cached plan made again for another role.
    pub fn depend_on_role(self) {
        // SAFETY: a planner has its global state, which no handle leads to.
        unsafe { (*self.glob).dependsOnRole = true }
    }

    /// Has a cached plan made again when a function changes.
    pub fn depend_on_function(self, function: Oid) {
        // SAFETY: it only notes the number, in the planner's memory.
        self.arena()
            .run(|| unsafe { pg_sys::record_plan_function_dependency(self.as_ptr(), function) });
    }

    /// The relations of this query whose columns an expression reads.
    pub fn relations_read(self, expression: Node<'a>) -> Relids {
        // SAFETY: the expression is only read, and the result is a set.
        self.arena().run(|| unsafe {
            let set = pg_sys::pull_varnos(self.as_ptr(), expression.as_ptr());
            Link::follow(self.arena(), set.cast())
        })
    }

    /// The share of the rows that a condition is expected to pass. It may run the condition's
    /// operators on the columns' statistics.
    pub fn selectivity(self, condition: Node<'a>) -> f64 {
        let (root, inner) = (self.as_ptr(), pg_sys::JoinType::JOIN_INNER);
        // SAFETY: it raises an error for a column of a relation that it has not built.
        self.arena().run(|| unsafe {
            trap(|| raw::clause_selectivity(root, condition.as_ptr(), 0, inner, null_mut()))
        })
    }

    /// How many different values some expressions have in so many rows. None with no statistics.
    pub fn distinct_values(self, values: &[Node<'a>], rows: f64) -> Option<f64> {
        let (values, mut basis) =
            (self.arena().list(values.iter().copied()), pg_sys::EstimationInfo::default());
        // SAFETY: it raises an error for a column of a relation that it has not built.
        let count = self.arena().run(|| unsafe {
            trap(|| raw::estimate_num_groups(self.as_ptr(), values, rows, null_mut(), &mut basis))
        });
        (basis.flags & pg_sys::SELFLAG_USED_DEFAULT == 0).then_some(count)
    }

    /// Appends a relation of one row to the range table, and gives its index.
    ///
    /// # Safety
    ///
    /// The planner is still preprocessing, so it has no arrays over the range table. Any column in
    /// the row is of a relation that will be joined before this one.
    pub unsafe fn add_values(self, row: &[Node<'a>]) -> i32 {
        let (arena, query) = (self.arena(), self.parse().as_ptr());
        let lateral = row.iter().any(|value| value.walk().any(Node::is_column));
        // SAFETY: the entry has what the parser gives a VALUES list, and the planner's loop over
        // the range table tolerates appending.
        arena.run(|| unsafe {
            let name = |_| pg_sys::makeString(pg_sys::pstrdup(c"value".as_ptr()));
            let eref = pg_sys::makeAlias(c"*approx*".as_ptr(), pg::list(row.iter().map(name)));
            let entry = one_row(arena, RangeTblEntry { eref, lateral, ..Default::default() }, row);
            (*query).rtable = pg_sys::lappend((*query).rtable, pg::make(entry).cast());
            (*self.as_ptr()).hasLateralRTEs |= lateral;
            (*(*query).rtable).length
        })
    }

    /// Keeps the planner from merging a table with another scan of it.
    pub fn keep_apart(self, index: i32) {
        // SAFETY: the entry stays valid, and is planned alike in every other way.
        pg::keep_apart(unsafe { &mut *self.parse().entry(index).as_ptr() });
    }

    /// Plans `SELECT FROM tables WHERE condition` by itself, and reads the plan, which is then
    /// freed. The tables are plain ones of this query, with their policies.
    pub fn plan_trial<T>(
        self,
        tables: &[i32],
        condition: Node<'a>,
        read: impl FnOnce(Ref<PlannedStmt>) -> T,
    ) -> T {
        pg::with_scratch(|arena| {
            let query = arena.adopt(self.parse());
            let entry = |(index, entry): (i32, Ref<RangeTblEntry>)| {
                if !tables.contains(&index) {
                    let (rtekind, eref) = (RTEKind::RTE_RESULT, entry.eref);
                    return pg::make(RangeTblEntry { rtekind, eref, ..Default::default() });
                }
                assert!(entry.rtekind == RTEKind::RTE_RELATION && entry.tablesample.is_null());
                let policies = entry.securityQuals().into_iter().map(|policy| {
                    let terms = policy.map_or(Vec::new(), Node::terms);
                    detached(entry.arena().all_of(terms), tables).as_ptr()
                });
                pg::make(RangeTblEntry { securityQuals: pg::list(policies), ..*entry })
            };
            let from = pg_sys::FromExpr {
                fromlist: pg::list(tables.iter().map(|&index| pg::reference(index))),
                quals: detached(arena.all_of([condition]), tables).as_ptr(),
                ..Default::default()
            };
            let trial = pg::make(Query {
                commandType: pg_sys::CmdType::CMD_SELECT,
                rtable: pg::list((1..).zip(query.rtable()).map(entry)),
                jointree: pg::make(from),
                ..Default::default()
            });
            // SAFETY: the entries keep their places, so the only columns that are left name their
            // own tables. The planner changes only a copy, and the closure owns nothing.
            read(unsafe {
                pg::share_rights(query.as_ptr(), trial);
                let copy = pg::copy(trial);
                arena.at(trap(|| raw::standard_planner(copy, null(), 0, null_mut())))
            })
        })
    }
}

/// A copy in which all that belongs to the running planner, but for the columns of these tables,
/// is a parameter with no value.
fn detached<'a>(expression: Node<'a>, tables: &[i32]) -> Node<'a> {
    use pg_sys::NodeTag::*;
    expression.replace(|node| {
        if let Some(column) = node.cast::<pg_sys::Var>().filter(|own| tables.contains(&own.varno)) {
            return Some(column.nulled_by(&[]).node());
        }
        let is_foreign = matches!(
            node.tag(),
            T_Var | T_PlaceHolderVar | T_Param | T_SubPlan | T_AlternativeSubPlan
        );
        is_foreign.then(|| {
            let parameter = pg_sys::Param {
                paramkind: pg_sys::ParamKind::PARAM_EXTERN,
                paramtype: node.kind(),
                paramtypmod: node.typmod(),
                paramcollid: node.collation(),
                location: -1,
                ..Default::default()
            };
            // SAFETY: it points to nothing, and a trial is never run.
            unsafe { node.arena().build(parameter) }.node()
        })
    })
}

/// The planner's settings as they stand at one moment.
pub struct CostSettings {
    pub cpu_tuple_cost: f64,
    pub seq_page_cost: f64,
    /// In bytes.
    pub work_memory: f64,
    pub allows_index_only_scans: bool,
}

impl CostSettings {
    pub fn now() -> Self {
        // SAFETY: a backend has one thread.
        unsafe {
            Self {
                cpu_tuple_cost: pg_sys::cpu_tuple_cost,
                seq_page_cost: pg_sys::seq_page_cost,
                work_memory: f64::from(pg_sys::work_mem) * 1024.0,
                allows_index_only_scans: pg_sys::enable_indexonlyscan,
            }
        }
    }
}
