//! Finds the values that decide an expression's answer, so that rows which agree on them can share
//! one evaluation.
//!
//! They are the columns and parameters that it reads, except that a cheap argument of a paid
//! function stands for the columns inside it: `f(lower(name))` depends on `lower(name)`.

use approx_answers::session;
use pgrx::pg_sys::{self, BoolExprType, NodeTag, Oid, ParamKind};

use crate::pg::{self, Layout, Node, Volatility, is_defined_by_user};

/// An argument that costs more than this many operators is not computed for every row.
const CHEAP_OPERATORS: f64 = 20.0;

#[derive(Clone, Copy)]
struct Place {
    in_paid_call: bool,
    /// The exact query would compute this expression for every row, so it is safe to.
    always_runs: bool,
}

#[derive(Default)]
pub struct Inputs<'a> {
    /// They can differ between rows, or between scans.
    pub varying: Vec<Node<'a>>,
    /// They are the same throughout a statement, and safe to compute at its start.
    pub fixed: Vec<Node<'a>>,
}

/// For a preprocessed expression. None if it draws a value of its own for each row, as `random()` does.
pub fn find(expression: Node) -> Option<Inputs> {
    let Inputs { mut varying, mut fixed } = Inputs::default();
    let mut pending = vec![(expression, Place { in_paid_call: false, always_runs: true })];
    while let Some((node, place)) = pending.pop() {
        let is_argument = place.in_paid_call && place.always_runs && is_cheap(node);
        if is_input(node) || is_argument && node.walk().any(is_input) {
            varying.push(node);
        } else if is_argument || is_fixed(node) {
            fixed.push(node);
        } else if draws_a_value(node, place) {
            return None;
        } else if let Some(subplan) = node.cast::<pg_sys::SubPlan>() {
            // The parameters in its test are the subquery's own output.
            varying.extend(node.outermost_columns());
            if subplan.args().into_iter().any(Node::has_volatile_function) {
                return None;
            }
        } else {
            let place = Place {
                in_paid_call: place.in_paid_call || node.functions().into_iter().any(is_paid),
                always_runs: place.always_runs && runs_all_arguments(node),
            };
            pending.extend(node.children().into_iter().map(|child| (child, place)));
        }
    }
    // A long number is the likeliest to rise through a table, which shows at once that no rows agree.
    varying.sort_by_key(|input| -Layout::of(input.kind()).length());
    (!varying.is_empty() || !expression.has_volatile_function())
        .then_some(Inputs { varying, fixed })
}

/// Whether only built-in functions appear, none of them volatile, and no subquery.
pub fn is_built_in(expression: Node) -> bool {
    !expression.walk().any(|node| {
        matches!(node.tag(), NodeTag::T_SubPlan | NodeTag::T_CoerceToDomain)
            || node.functions().into_iter().any(is_paid)
    })
}

/// Whether the value can change when the node is scanned again.
pub fn is_outer_parameter(node: Node) -> bool {
    node.is_parameter(ParamKind::PARAM_EXEC)
}

pub fn is_input(node: Node) -> bool {
    node.is_column() || is_outer_parameter(node)
}

/// A constant, a statement's parameter, or a value such as `now()`.
fn is_fixed(node: Node) -> bool {
    let is_free = |call: pg::Ref<pg_sys::FuncExpr>| call.args().is_empty() && !is_paid(call.funcid);
    matches!(node.tag(), NodeTag::T_Const | NodeTag::T_SQLValueFunction)
        || node.is_parameter(ParamKind::PARAM_EXTERN)
        || node.cast().is_some_and(is_free)
}

fn is_volatile(function: Oid) -> bool {
    pg::volatility(function) == Volatility::Volatile
}

fn is_paid(function: Oid) -> bool {
    is_defined_by_user(function) || is_volatile(function)
}

/// Whether a function that is not built in, or a subquery, appears.
pub fn calls_out(expression: Node) -> bool {
    expression.has_subquery() || !expression.user_functions().is_empty()
}

fn is_cheap(node: Node) -> bool {
    // A list has no value by itself.
    node.tag() != NodeTag::T_List
        && is_built_in(node)
        && node.cost().per_tuple <= CHEAP_OPERATORS * pg::operator_cost()
}

/// A volatile call gives each row a value of its own if it reads no input, or is one of the built-in
/// random functions. A built-in counter or a sleep beside the real test does not.
fn draws_a_value(node: Node, place: Place) -> bool {
    let call = node.cast::<pg_sys::FuncExpr>().filter(|call| is_volatile(call.funcid));
    call.is_some_and(|call| match is_defined_by_user(call.funcid) {
        true => {
            !node.walk().any(is_input) && (place.in_paid_call || node.kind() != pg_sys::VOIDOID)
        }
        false => {
            call.args().is_empty()
                || place.in_paid_call && !node.walk().any(is_input)
                || pg::function_name(call.funcid).is_some_and(|name| session::draws_values(&name))
        }
    })
}

/// The expressions under a node that are computed whenever it is.
pub fn sure_arguments(node: Node) -> Vec<Node> {
    let logic = node.cast::<pg_sys::BoolExpr>().map(|logic| logic.args());
    match logic.or(node.cast::<pg_sys::CoalesceExpr>().map(|coalesce| coalesce.args())) {
        Some(arguments) => arguments[..1].to_vec(),
        None if runs_all_arguments(node) => node.children(),
        None => Vec::new(),
    }
}

fn runs_all_arguments(node: Node) -> bool {
    use NodeTag::*;
    node.arguments_of(BoolExprType::NOT_EXPR).is_some()
        || matches!(
            node.tag(),
            T_List
                | T_FuncExpr
                | T_OpExpr
                | T_DistinctExpr
                | T_ScalarArrayOpExpr
                | T_RelabelType
                | T_CoerceViaIO
                | T_FieldSelect
                | T_NullTest
                | T_BooleanTest
        )
}
