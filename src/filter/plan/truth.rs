//! Sees through a test of a call's truth, such as `IS TRUE`, `coalesce(..., false)` or `= $1`.
//!
//! A call is true for the rows that it selects and false for the rest. So a condition means the call
//! itself if it is true where the call is, and not where the call is not.

use pgrx::pg_sys::{BOOLOID, BoolExprType, NodeTag, ParamKind};

use super::call::Call;
use crate::pg::{self, Node, Planner, Volatility};

/// A condition that means a call, at least for some values of the statement's parameters.
#[derive(Clone, Copy)]
pub struct Test<'a> {
    pub condition: Node<'a>,
    pub call: Call<'a>,
    /// If parameters decide: a condition that passes every row where the test means the call. It
    /// passes none where the test would not, and raises an error where it would pass unselected rows.
    pub gate: Option<Node<'a>>,
    /// A parameter may turn the filter off, as in `$1 OR ...`, which a generic plan cannot follow.
    pub is_optional: bool,
}

impl<'a> Test<'a> {
    pub fn of(root: Planner<'a>, condition: Node<'a>) -> Option<Self> {
        let (arena, call) = (root.arena(), condition.walk().find_map(Call::of)?);
        let plain = Self { condition, call, gate: None, is_optional: false };
        if condition == call.node.node() {
            return Some(plain);
        }
        let given = |value: Option<bool>| {
            condition
                .replace(|node| (node == call.node.node()).then(|| arena.value(value).constant()))
        };
        let rest = Vec::from_iter(given(None).walk());
        if !rest.iter().all(|&node| is_fixed(node)) {
            return None;
        }
        let [selected, unselected, unknown] =
            [Some(true), Some(false), None].map(|value| root.simplified(given(value)));
        let has = |tag| rest.iter().any(|node| node.tag() == tag);
        // Whoever writes `coalesce(..., true)` wants the rows whose predicate is NULL.
        if has(NodeTag::T_CoalesceExpr) && passes(unknown) == Some(true) {
            return None;
        }
        match (passes(selected), passes(unselected)) {
            (Some(true), Some(false)) => Some(plain),
            (Some(false), _) | (_, Some(true)) => None,
            _ => Some(Self {
                gate: Some(unselected.case(call.as_refusal().node.node(), Some(selected))),
                is_optional: has(NodeTag::T_CaseExpr)
                    || rest.iter().any(|node| node.arguments_of(BoolExprType::OR_EXPR).is_some()),
                ..plain
            }),
        }
    }
}

/// Whether the node is built in, and is the same for all of a statement if those under it are.
fn is_fixed(node: Node) -> bool {
    let is_steady =
        |own| !pg::is_defined_by_user(own) && pg::volatility(own) != Volatility::Volatile;
    !node.is_column()
        && !node.is_parameter(ParamKind::PARAM_EXEC)
        && !matches!(node.tag(), NodeTag::T_SubPlan | NodeTag::T_AlternativeSubPlan)
        && node.functions().into_iter().all(is_steady)
}

/// None if the condition is not a constant.
fn passes(condition: Node) -> Option<bool> {
    let constant =
        condition.cast::<pgrx::pg_sys::Const>().filter(|own| own.consttype == BOOLOID)?;
    Some(constant.value().get() == Some(true))
}
