//! Reading queries and plans: the fields that every feature follows.

use std::ffi::CStr;

use pgrx::pg_sys::{self, Alias, FromExpr, Plan, Query, RangeTblEntry, TargetEntry};

use super::{Node, Ref, links};

links! {
    Alias { aliasname: &'a CStr }
    CustomScan { custom_exprs: Vec<Node<'a>>, custom_private: Vec<Node<'a>> }
    FromExpr { fromlist: Vec<Node<'a>>, quals: Option<Node<'a>> }
    JoinExpr { larg: Node<'a>, rarg: Node<'a>, quals: Option<Node<'a>> }
    Limit { limitCount: Option<Node<'a>>, limitOffset: Option<Node<'a>> }
    Plan {
        lefttree: Option<Ref<'a, Plan>>,
        righttree: Option<Ref<'a, Plan>>,
        qual: Vec<Node<'a>>,
        targetlist: Vec<Ref<'a, TargetEntry>>,
    }
    PlannedStmt {
        planTree: Ref<'a, Plan>,
        rtable: Vec<Ref<'a, RangeTblEntry>>,
        subplans: Vec<Option<Ref<'a, Plan>>>,
    }
    PlannerInfo { parse: Ref<'a, Query> }
    Query {
        rtable: Vec<Ref<'a, RangeTblEntry>>,
        jointree: Ref<'a, FromExpr>,
        targetList: Vec<Ref<'a, TargetEntry>>,
        havingQual: Option<Node<'a>>,
    }
    RangeTblEntry { subquery: Option<Ref<'a, Query>>, eref: Ref<'a, Alias> }
}

impl<'a> Ref<'a, Query> {
    /// An entry of the range table, counting from 1.
    pub fn entry(self, index: i32) -> Ref<'a, RangeTblEntry> {
        self.rtable()[index as usize - 1]
    }
}

impl<'a> Ref<'a, pg_sys::CustomScan> {
    /// What this library's planner gave the plan as its private data.
    pub fn private<T: serde::de::DeserializeOwned>(self) -> T {
        self.custom_private()[0].restored()
    }

    pub fn plan(self) -> Ref<'a, Plan> {
        // SAFETY: a scan starts with a plan.
        unsafe { self.arena().at(self.as_ptr().cast()) }
    }
}
