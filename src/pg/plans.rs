//! Reading plans.

use std::collections::BTreeSet;

use pgrx::pg_sys::{self, NodeTag, Oid, Plan, PlannedStmt, TargetEntry};

use super::{Node, Ref, links};

pub type PlanNode<'a> = Ref<'a, Plan>;

links! {
    Agg { chain: Vec<PlanNode<'a>> }
    Aggref {  aggargtypes: Box<[Oid]> }
    Append { appendplans: Vec<PlanNode<'a>> }
    BitmapAnd { bitmapplans: Vec<PlanNode<'a>> }
    BitmapHeapScan { bitmapqualorig: Vec<Node<'a>> }
    BitmapIndexScan { indexqual: Vec<Node<'a>> }
    BitmapOr { bitmapplans: Vec<PlanNode<'a>> }
    CustomScan { custom_plans: Vec<PlanNode<'a>> }
    FunctionScan { functions: Vec<Node<'a>> }
    Hash { hashkeys: Vec<Node<'a>> }
    HashJoin { hashclauses: Vec<Node<'a>>, hashkeys: Vec<Node<'a>> }
    IndexOnlyScan { indexqual: Vec<Node<'a>>, indextlist: Vec<Ref<'a, TargetEntry>> }
    IndexScan { indexqual: Vec<Node<'a>>, indexqualorig: Vec<Node<'a>> }
    Join { joinqual: Vec<Node<'a>> }
    Memoize { param_exprs: Vec<Node<'a>> }
    MergeAppend { mergeplans: Vec<PlanNode<'a>> }
    MergeJoin { mergeclauses: Vec<Node<'a>> }
    NestLoop { nestParams: Vec<Ref<'a, pg_sys::NestLoopParam>> }
    NestLoopParam { paramval: Node<'a> }
    Plan { initPlan: Vec<Ref<'a, pg_sys::SubPlan>>, extParam: BTreeSet<i32> }
    PlannedStmt { appendRelations: Vec<Ref<'a, pg_sys::AppendRelInfo>> }
    SubPlan { parParam: Box<[i32]> }
    SubqueryScan { subplan: PlanNode<'a> }
}

macro_rules! plan_kinds {
    ($($name:ident)*) => {$(
        impl<'a> Ref<'a, pg_sys::$name> {
            /// The fields that all nodes of a plan have.
            pub fn plan(self) -> PlanNode<'a> {
                // SAFETY: the struct starts with a plan.
                unsafe { self.arena().at(self.as_ptr().cast()) }
            }
        }
    )*};
}

plan_kinds!(Agg Join Limit Memoize Sort);

impl<'a> PlanNode<'a> {
    /// The node's number within its statement.
    pub fn id(self) -> usize {
        self.plan_node_id as usize
    }

    /// The first input of a node that has one.
    pub fn outer(self) -> Self {
        self.lefttree().expect("this kind of node has an input")
    }

    /// The second input of a node that has two.
    pub fn inner(self) -> Self {
        self.righttree().expect("this kind of node has two inputs")
    }

    /// The nodes directly under this one.
    pub fn inputs(self) -> Vec<Self> {
        let listed = (self.cast::<pg_sys::Append>().map(|own| own.appendplans()))
            .or_else(|| Some(self.cast::<pg_sys::MergeAppend>()?.mergeplans()))
            .or_else(|| Some(self.cast::<pg_sys::BitmapAnd>()?.bitmapplans()))
            .or_else(|| Some(self.cast::<pg_sys::BitmapOr>()?.bitmapplans()))
            .or_else(|| Some(self.cast::<pg_sys::CustomScan>()?.custom_plans()))
            .or_else(|| Some(vec![self.cast::<pg_sys::SubqueryScan>()?.subplan()]));
        self.lefttree()
            .into_iter()
            .chain(self.righttree())
            .chain(listed.unwrap_or_default())
            .collect()
    }

    /// This node and all those under it.
    pub fn nodes(self) -> Vec<Self> {
        let (mut nodes, mut next) = (vec![self], 0);
        while let Some(&node) = nodes.get(next) {
            nodes.extend(node.inputs());
            next += 1;
        }
        nodes
    }

    /// The conditions that the node has an index serve.
    pub fn index_conditions(self) -> Vec<Node<'a>> {
        (self.cast::<pg_sys::IndexScan>().map(|scan| scan.indexqual()))
            .or_else(|| Some(self.cast::<pg_sys::IndexOnlyScan>()?.indexqual()))
            .or_else(|| Some(self.cast::<pg_sys::BitmapIndexScan>()?.indexqual()))
            .unwrap_or_default()
    }

    /// The expressions that give its columns.
    pub fn targets(self) -> Vec<Node<'a>> {
        self.targetlist().into_iter().map(|entry| entry.expr()).collect()
    }

    /// The place in the range table of what a scan reads.
    pub fn scanned_entry(self) -> Option<u32> {
        // SAFETY: every kind of scan starts with this struct.
        let entry = || unsafe { (*self.as_ptr().cast::<pg_sys::Scan>()).scanrelid };
        self.name().ends_with("Scan").then(entry).filter(|&entry| entry > 0)
    }

    pub fn as_join(self) -> Option<Ref<'a, pg_sys::Join>> {
        use NodeTag::*;
        let is_join = matches!(self.tag(), T_NestLoop | T_HashJoin | T_MergeJoin);
        // SAFETY: each of them starts with this struct.
        is_join.then(|| unsafe { self.arena().at(self.as_ptr().cast()) })
    }

    /// The node as a sort, if it is one, incremental or not.
    pub fn as_sort(self) -> Option<Ref<'a, pg_sys::Sort>> {
        let is_sort = matches!(self.tag(), NodeTag::T_Sort | NodeTag::T_IncrementalSort);
        // SAFETY: an incremental sort starts with a sort.
        is_sort.then(|| unsafe { self.arena().at(self.as_ptr().cast()) })
    }

    /// The columns of its input, from 1, by which the node sorts, groups or compares rows.
    pub fn key_columns(self) -> &'a [i16] {
        let array = (self.as_sort().map(|own| (own.sortColIdx, own.numCols)))
            .or_else(|| self.cast::<pg_sys::Agg>().map(|own| (own.grpColIdx, own.numCols)))
            .or_else(|| self.cast::<pg_sys::Group>().map(|own| (own.grpColIdx, own.numCols)))
            .or_else(|| self.cast::<pg_sys::Unique>().map(|own| (own.uniqColIdx, own.numCols)))
            .or_else(|| {
                self.cast::<pg_sys::SetOp>().map(|own| (super::compared_columns(&own), own.numCols))
            });
        match array {
            // SAFETY: each of those arrays has `numCols` members, and lasts as long as its node.
            Some((columns, count @ 1..)) => unsafe {
                std::slice::from_raw_parts(columns, count as usize)
            },
            _ => &[],
        }
    }

    /// As EXPLAIN has it. Only the kinds of scan end in "Scan".
    pub fn name(self) -> &'static str {
        macro_rules! names {
            ($($tag:ident $name:literal),*) => {
                match self.tag() {
                    $(NodeTag::$tag => $name,)*
                    _ => "Other",
                }
            };
        }
        names!(
            T_Result "Result", T_ProjectSet "ProjectSet", T_ModifyTable "ModifyTable", T_Append "Append",
            T_MergeAppend "Merge Append", T_RecursiveUnion "Recursive Union", T_BitmapAnd "BitmapAnd", T_BitmapOr "BitmapOr",
            T_NestLoop "Nested Loop", T_MergeJoin "Merge Join", T_HashJoin "Hash Join", T_SeqScan "Seq Scan",
            T_SampleScan "Sample Scan", T_Gather "Gather", T_GatherMerge "Gather Merge", T_IndexScan "Index Scan",
            T_IndexOnlyScan "Index Only Scan", T_BitmapIndexScan "Bitmap Index Scan", T_BitmapHeapScan "Bitmap Heap Scan",
            T_TidScan "Tid Scan", T_TidRangeScan "Tid Range Scan", T_SubqueryScan "Subquery Scan", T_FunctionScan "Function Scan",
            T_TableFuncScan "Table Function Scan", T_ValuesScan "Values Scan", T_CteScan "CTE Scan",
            T_NamedTuplestoreScan "Named Tuplestore Scan", T_WorkTableScan "WorkTable Scan", T_ForeignScan "Foreign Scan",
            T_CustomScan "Custom Scan", T_Material "Materialize", T_Memoize "Memoize", T_Sort "Sort",
            T_IncrementalSort "Incremental Sort", T_Group "Group", T_Agg "Aggregate", T_WindowAgg "WindowAgg", T_Unique "Unique",
            T_SetOp "SetOp", T_LockRows "LockRows", T_Limit "Limit", T_Hash "Hash"
        )
    }
}

impl Ref<'_, pg_sys::Sort> {
    /// The collation of the first key, if its type has one.
    pub fn first_collation(self) -> Option<Oid> {
        // SAFETY: there is a collation for each key.
        (self.numCols > 0)
            .then(|| unsafe { *self.collations })
            .filter(|&own| own != pg_sys::InvalidOid)
    }
}

impl<'a> Ref<'a, PlannedStmt> {
    /// An entry of the range table, counting from 1.
    pub fn entry(self, index: u32) -> Ref<'a, pg_sys::RangeTblEntry> {
        self.rtable()[index as usize - 1]
    }

    /// The plan of a subquery that the statement runs.
    pub fn plan_of(self, subquery: Ref<pg_sys::SubPlan>) -> PlanNode<'a> {
        self.subplans()[subquery.plan_id as usize - 1].expect("a subquery that is used has a plan")
    }
}

/// A planned statement, with the values of its parameters.
#[derive(Clone, Copy)]
pub struct BoundPlan<'a> {
    statement: Ref<'a, PlannedStmt>,
    /// Null, or a list with all its values in place, which lasts for `'a`.
    parameters: pg_sys::ParamListInfo,
}

impl<'a> BoundPlan<'a> {
    pub fn without_parameters(statement: Ref<'a, PlannedStmt>) -> Self {
        Self { statement, parameters: std::ptr::null_mut() }
    }

    /// A copy of what an executor is given.
    pub(super) fn copy_of(query: Ref<pg_sys::QueryDesc>, arena: super::Arena<'a>) -> Self {
        // SAFETY: both copies are deep and made in the arena, and the second fetches every value.
        arena.run(|| unsafe {
            let statement = arena.at(super::copy(query.plannedstmt));
            Self { statement, parameters: pg_sys::copyParamList(query.params) }
        })
    }

    pub fn statement(self) -> Ref<'a, PlannedStmt> {
        self.statement
    }

    /// One of the statement's parameters as a constant, if it has a value.
    pub fn value_of(self, parameter: Ref<pg_sys::Param>) -> Option<Node<'a>> {
        let pg_sys::Param { paramkind, paramid, paramtype, paramtypmod, paramcollid, .. } =
            *parameter;
        // SAFETY: the list has `numParams` values in place.
        let all = unsafe {
            self.parameters.as_ref().map(|list| list.params.as_slice(list.numParams as usize))
        };
        let all = all.filter(|_| paramkind == pg_sys::ParamKind::PARAM_EXTERN)?;
        let given = all.get(paramid as usize - 1).filter(|given| given.ptype == paramtype)?;
        let (arena, mut length, mut by_value) = (self.statement.arena(), 0, false);
        // SAFETY: the value has the constant's type, and lasts as long as the list.
        Some(arena.run(|| unsafe {
            pg_sys::get_typlenbyval(paramtype, &mut length, &mut by_value);
            arena.at(pg_sys::makeConst(
                paramtype,
                paramtypmod,
                paramcollid,
                length.into(),
                given.value,
                given.isnull,
                by_value,
            )
            .cast())
        }))
    }
}
