//! PostgreSQL's planner as the wrappers' optimiser: what it costs to read a level's rows under
//! some further conditions.
//!
//! The planner cannot be run again on the query that it is in the middle of. So a trial is a new
//! query of the level's tables and conditions, in which all else has become a parameter.

use std::ptr::null_mut;

use pgrx::pg_sys::{
    self, FromExpr, Node, NodeTag, PlannedStmt, PlannerInfo, Query, RTEKind, RangeTblEntry,
};

use crate::calls::costs::UNITS_PER_MS;
use crate::error::trap;
use crate::pg::{self, raw};

#[derive(Clone, Copy)]
pub struct Reading {
    pub ms: f64,
    pub rows: f64,
    /// How many conditions indexes serve.
    pub indexed: usize,
}

impl Reading {
    /// # Safety
    ///
    /// The statement is valid.
    pub unsafe fn of(statement: *mut PlannedStmt) -> Self {
        // SAFETY: as the caller promises.
        unsafe {
            let plan = (*statement).planTree;
            let indexed = pg::Arena::current()
                .at(plan)
                .nodes()
                .into_iter()
                .map(|node| node.index_conditions().len())
                .sum();
            Self { ms: (*plan).total_cost / UNITS_PER_MS, rows: (*plan).plan_rows, indexed }
        }
    }
}

pub struct Trials {
    query: *mut Query,
    /// The level's plain tables, by their indexes in the range table.
    tables: Vec<i32>,
    /// The planner's guess at the rows of the level's other relations, for lack of a better one.
    other_rows: f64,
}

impl Trials {
    /// # Safety
    ///
    /// `root` is hoisting a call out of the level that has this FROM clause.
    pub unsafe fn new(root: *mut PlannerInfo, from: *mut FromExpr) -> Self {
        // SAFETY: the entries keep their places, so the copied conditions still name their own tables.
        unsafe {
            let entries = pg::items::<RangeTblEntry>((*(*root).parse).rtable);
            let (mut tables, mut conditions, mut others, mut pending) =
                (Vec::new(), Vec::new(), 0, vec![from.cast::<Node>()]);
            while let Some(node) = pending.pop() {
                if let Some(from) = pg::cast::<FromExpr>(node) {
                    conditions.extend(pg::items::<Node>(from.quals.cast()));
                    pending.extend(pg::items::<Node>(from.fromlist));
                } else if let Some(join) = pg::cast::<pg_sys::JoinExpr>(node) {
                    conditions.extend(pg::items::<Node>(join.quals.cast()));
                    pending.extend([join.larg, join.rarg]);
                } else if let Some(reference) = pg::cast::<pg_sys::RangeTblRef>(node) {
                    let entry = &*entries[reference.rtindex as usize - 1];
                    match entry.rtekind {
                        RTEKind::RTE_RELATION if entry.tablesample.is_null() => {
                            tables.push(reference.rtindex)
                        }
                        RTEKind::RTE_RESULT => (),
                        _ => others += 1,
                    }
                }
            }
            let other_rows = if others > 0 && tables.is_empty() { 1000.0 } else { 1.0 };
            let mut trials = Self { query: null_mut(), tables, other_rows };
            let entry =
                |(index, entry): (i32, *mut RangeTblEntry)| match trials.tables.contains(&index) {
                    true => {
                        let policies =
                            pg::items::<pg_sys::List>((*entry).securityQuals).into_iter();
                        let policies =
                            policies.map(|policy| trials.detached(pg::all_of(pg::items(policy))));
                        pg::make(RangeTblEntry { securityQuals: pg::list(policies), ..*entry })
                    }
                    false => pg::make(RangeTblEntry {
                        rtekind: RTEKind::RTE_RESULT,
                        eref: (*entry).eref,
                        ..Default::default()
                    }),
                };
            let references = pg::list(trials.tables.iter().map(|&index| pg::reference(index)));
            trials.query = pg::make(Query {
                commandType: pg_sys::CmdType::CMD_SELECT,
                rtable: pg::list((1..).zip(entries).map(entry)),
                jointree: pg_sys::makeFromExpr(references, trials.detached(pg::all_of(conditions))),
                ..Default::default()
            });
            pg::share_rights((*root).parse, trials.query);
            trials
        }
    }

    pub fn is_join(&self) -> bool {
        self.tables.len() > 1
    }

    /// A copy in which whatever belongs to the running planner is a parameter with no value.
    unsafe fn detached(&self, expression: *mut Node) -> *mut Node {
        // SAFETY: each parameter has the type of the expression that it stands for.
        unsafe {
            pg::replace(expression, &mut |node| {
                if pg::cast::<pg_sys::Var>(node)
                    .is_some_and(|column| self.tables.contains(&column.varno))
                {
                    let column = pg::copy(node);
                    pg::set_nulling_joins(&mut *column.cast(), &[]);
                    return Some(column);
                }
                use NodeTag::*;
                matches!(
                    (*node).type_,
                    T_Var | T_PlaceHolderVar | T_Param | T_SubPlan | T_AlternativeSubPlan
                )
                .then(|| {
                    pg::make(pg_sys::Param {
                        paramkind: pg_sys::ParamKind::PARAM_EXTERN,
                        paramtype: pg_sys::exprType(node),
                        paramtypmod: pg_sys::exprTypmod(node),
                        paramcollid: pg_sys::exprCollation(node),
                        location: -1,
                        ..Default::default()
                    })
                    .cast()
                })
            })
        }
    }

    /// # Safety
    ///
    /// The conditions are preprocessed booleans of the level.
    pub unsafe fn read(&self, conditions: &[*mut Node]) -> Reading {
        // SAFETY: the planner gets a copy, and nothing that it makes is kept.
        let reading = pg::in_passing_memory(|| unsafe {
            let query = pg::copy(self.query);
            let all = &mut (*(*query).jointree).quals;
            *all = pg::all_of(
                conditions.iter().map(|&condition| self.detached(condition)).chain([*all]),
            );
            Reading::of(trap(|| raw::standard_planner(query, std::ptr::null(), 0, null_mut())))
        });
        Reading { rows: reading.rows * self.other_rows, ..reading }
    }
}
