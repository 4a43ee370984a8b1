//! Reading expression trees.

use std::ffi::CStr;

use pgrx::pg_sys::{self, BoolExprType, NodeTag, Oid, ParamKind};

use super::{AnyNode, Node, Ref, Value, links, raw};
use crate::error::trap;

links! {
    BoolExpr { args: Vec<Node<'a>> }
    CaseExpr { arg: Option<Node<'a>> }
    CoalesceExpr { args: Vec<Node<'a>> }
    FieldSelect { arg: Node<'a> }
    FuncExpr { args: Vec<Node<'a>> }
    NamedArgExpr { arg: Node<'a> }
    OpExpr { args: Vec<Node<'a>> }
    RelabelType { arg: Node<'a> }
    RowExpr { args: Vec<Node<'a>> }
    ScalarArrayOpExpr { args: Vec<Node<'a>> }
    SubPlan { args: Vec<Node<'a>> }
    SubscriptingRef {
        refupperindexpr: Vec<Option<Node<'a>>>,
        reflowerindexpr: Vec<Option<Node<'a>>>,
    }
    TargetEntry { expr: Node<'a>, resname: Option<&'a CStr> }
}

impl<'a> Ref<'a, pg_sys::Const> {
    pub fn value(self) -> Value<'a> {
        let datum = (!self.constisnull).then_some(self.constvalue);
        // SAFETY: a constant's datum has its type, and lasts as long as it does.
        unsafe { Value::new(self.arena(), self.consttype, datum) }
    }
}

impl Ref<'_, pg_sys::FieldSelect> {
    /// None if the row's type is not known before it is computed.
    pub fn field_name(self) -> Option<String> {
        // SAFETY: it gives a descriptor in the arena or null, and a name ends in a NUL.
        self.arena().run(|| unsafe {
            let row_type = pg_sys::get_expr_result_tupdesc(self.arg().as_ptr(), true).as_mut()?;
            let field = super::attributes(row_type).get(self.fieldnum as usize - 1)?;
            Some(super::decode_c(field.attname.data.as_ptr()))
        })
    }
}

/// PostgreSQL raises an error if one of these is asked of a node that is no expression.
impl<'a> Node<'a> {
    /// The type of the expression's value.
    pub fn kind(self) -> Oid {
        // SAFETY: the node is valid, and is only read.
        unsafe { pg_sys::exprType(self.as_ptr()) }
    }

    pub fn typmod(self) -> i32 {
        // SAFETY: the node is valid, and is only read.
        unsafe { pg_sys::exprTypmod(self.as_ptr()) }
    }

    pub fn collation(self) -> Oid {
        // SAFETY: the node is valid, and is only read.
        unsafe { pg_sys::exprCollation(self.as_ptr()) }
    }

    /// The members, if this is a list of nodes.
    pub fn members(self) -> Option<Vec<Self>> {
        let list = self.as_ptr().cast();
        // SAFETY: the tag is that of a list of pointers, and in a tree they are nodes.
        (self.tag() == NodeTag::T_List).then(|| unsafe { super::Link::follow(self.arena(), list) })
    }

    /// The node as an operator, if it is one or has the layout of one, as `NULLIF` does.
    pub fn as_operator(self) -> Option<Ref<'a, pg_sys::OpExpr>> {
        use NodeTag::*;
        let is_alike = matches!(self.tag(), T_OpExpr | T_DistinctExpr | T_NullIfExpr);
        // SAFETY: the other two are declared as other names for this struct.
        is_alike.then(|| unsafe { self.arena().at(self.as_ptr().cast()) })
    }

    /// The terms of an AND, or the condition by itself.
    pub fn conjuncts(self) -> Vec<Self> {
        self.arguments_of(BoolExprType::AND_EXPR).unwrap_or_else(|| vec![self])
    }

    /// The arguments, if this is an AND, an OR or a NOT as asked.
    pub fn arguments_of(self, operation: BoolExprType::Type) -> Option<Vec<Self>> {
        Some(self.cast::<pg_sys::BoolExpr>().filter(|logic| logic.boolop == operation)?.args())
    }

    /// The functions that this node itself calls.
    pub fn functions(self) -> Vec<Oid> {
        // SAFETY: the node is valid.
        unsafe { super::functions(self.as_ptr()) }
    }

    /// The functions that are not built in, anywhere in the expression.
    pub fn user_functions(self) -> Vec<Oid> {
        let all = self.walk().flat_map(Self::functions);
        all.filter(|&function| super::is_defined_by_user(function)).collect()
    }

    /// Whether the node is a column of this query level, or an expression that stands for one.
    pub fn is_column(self) -> bool {
        matches!(self.tag(), NodeTag::T_Var | NodeTag::T_PlaceHolderVar)
    }

    pub fn is_parameter(self, kind: ParamKind::Type) -> bool {
        self.cast::<pg_sys::Param>().is_some_and(|parameter| parameter.paramkind == kind)
    }

    /// Whether this is the constant NULL, as an argument that was left out is.
    pub fn is_null_constant(self) -> bool {
        self.cast::<pg_sys::Const>().is_some_and(|constant| constant.constisnull)
    }

    pub fn has_volatile_function(self) -> bool {
        // SAFETY: the node is valid, and is only read.
        unsafe { pg_sys::contain_volatile_functions(self.as_ptr()) }
    }

    /// Whether a subquery appears, planned or not.
    pub fn has_subquery(self) -> bool {
        // SAFETY: the node is valid, and is only read.
        unsafe { pg_sys::contain_subplans(self.as_ptr()) }
    }

    /// The planner's cost of an expression that it has preprocessed.
    pub fn cost(self) -> pg_sys::QualCost {
        let mut cost = pg_sys::QualCost::default();
        // SAFETY: the node is valid, and costing needs no planner.
        self.arena().run(|| unsafe {
            trap(|| raw::cost_qual_eval_node(&mut cost, self.as_ptr(), std::ptr::null_mut()));
        });
        cost
    }

    /// The columns that it reads, in the order written, with a placeholder standing for those in it.
    pub fn outermost_columns(self) -> Vec<Self> {
        let flags = pg_sys::PVC_INCLUDE_PLACEHOLDERS as i32;
        // SAFETY: it gives a list of nodes of this tree, made in the arena.
        self.arena().run(|| unsafe {
            super::Link::follow(self.arena(), pg_sys::pull_var_clause(self.as_ptr(), flags).cast())
        })
    }

    /// The tree as PostgreSQL prints it, with a numbered hole for each node that `number` gives one.
    pub fn printed_with_holes(self, number: impl Fn(Self) -> Option<i32>) -> String {
        let hole = |paramid| super::make(pg_sys::Param { paramid, ..Default::default() }).cast();
        // SAFETY: the mutator shows only nodes of this tree, and the copy is only printed.
        self.arena().run(|| unsafe {
            let blank =
                super::replace(self.as_ptr(), &mut |node| number(self.arena().at(node)).map(hole));
            // A trip through text forgets where each node was written.
            let blank = pg_sys::stringToNode(pg_sys::nodeToString(blank.cast()));
            super::decode_c(pg_sys::nodeToString(blank))
        })
    }

    /// A copy of the tree in which `swap` has replaced the nodes that it chooses to. A replacement
    /// must have the type of what it replaces, since the node above will read it as that.
    pub fn replace(self, mut swap: impl FnMut(Self) -> Option<Self>) -> Self {
        let arena = self.arena();
        let mut visit = |pointer| {
            // SAFETY: the mutator shows only nodes of this tree.
            let old = unsafe { arena.at(pointer) };
            let new = swap(old)?;
            assert!(new == old || new.kind() == old.kind(), "a replacement has another type");
            Some(new.as_ptr())
        };
        // SAFETY: the tree and its replacements are valid, and the copy is made in the arena.
        arena.run(|| unsafe { arena.at(super::replace(self.as_ptr(), &mut visit)) })
    }
}

impl<'a, T: AnyNode> Ref<'a, T> {
    /// The expressions directly under a node. Under a query they include those of its range table,
    /// but no other query's.
    pub fn children(self) -> Vec<Node<'a>> {
        // SAFETY: the children of a valid node are valid.
        unsafe {
            let children = super::children(self.node().as_ptr());
            children.into_iter().map(|child| self.arena().at(child)).collect()
        }
    }

    /// The node and all expressions under it, each before its children, and the last child first.
    pub fn walk(self) -> impl Iterator<Item = Node<'a>> {
        let (mut pending, mut last) = (vec![self.node()], None);
        std::iter::from_fn(move || {
            pending.extend(last.map_or(Vec::new(), Node::children));
            last = pending.pop();
            last
        })
    }

    /// The nodes of one kind among those.
    pub fn find<U: super::Tagged>(self) -> impl Iterator<Item = Ref<'a, U>> {
        self.walk().filter_map(Ref::cast)
    }
}
