//! Finds the values that decide a predicate's answer, so that rows which agree on them can share
//! one evaluation.
//!
//! They are the columns and parameters that it reads, except that a cheap argument of a paid
//! function stands for the columns inside it: `f(lower(name))` depends on `lower(name)`.

use pgrx::pg_sys::{self, Node, NodeTag, Oid, ParamKind};

use crate::pg::{self, is_defined_by_user};

/// An argument that costs more than this many operators is not computed for every row.
const CHEAP_OPERATORS: f64 = 20.0;

#[derive(Clone, Copy)]
struct Place {
    in_paid_call: bool,
    /// The exact query would compute this expression for every row, so it is safe to.
    always_runs: bool,
}

#[derive(Default)]
pub struct Inputs {
    /// They can differ between rows, or between scans.
    pub varying: Vec<*mut Node>,
    /// They are the same throughout a statement, and safe to compute at its start.
    pub fixed: Vec<*mut Node>,
}

/// None if the predicate draws a value of its own for each row, as `random()` does.
///
/// # Safety
///
/// `predicate` is a preprocessed expression.
pub unsafe fn find(predicate: *mut Node) -> Option<Inputs> {
    let (mut inputs, mut fixed) = (Vec::new(), Vec::new());
    let mut pending = vec![(predicate, Place { in_paid_call: false, always_runs: true })];
    // SAFETY: the children of a valid expression are valid.
    unsafe {
        while let Some((node, place)) = pending.pop() {
            let is_argument = place.in_paid_call && place.always_runs && is_cheap(node);
            if is_input(node) || is_argument && pg::contains(node, |node| is_input(node)) {
                inputs.push(node);
            } else if is_argument || is_fixed(node) {
                fixed.push(node);
            } else if draws_a_value(node, place) {
                return None;
            } else if let Some(subplan) = pg::cast::<pg_sys::SubPlan>(node) {
                // The parameters in its test are the subquery's own output.
                let flags = pg_sys::PVC_INCLUDE_PLACEHOLDERS as i32;
                inputs.extend(pg::items::<Node>(pg_sys::pull_var_clause(node, flags)));
                if pg_sys::contain_volatile_functions(subplan.args.cast()) {
                    return None;
                }
            } else {
                let place = Place {
                    in_paid_call: place.in_paid_call
                        || pg::functions(node).into_iter().any(is_paid),
                    always_runs: place.always_runs && runs_all_arguments(node),
                };
                pending.extend(pg::children(node).into_iter().map(|child| (child, place)));
            }
        }
        // A long number is the likeliest to rise through a table, which shows at once that no rows agree.
        inputs.sort_by_key(|&input| -pg_sys::get_typlen(pg_sys::exprType(input)));
        (!inputs.is_empty() || !pg_sys::contain_volatile_functions(predicate))
            .then_some(Inputs { varying: inputs, fixed })
    }
}

/// Whether only built-in functions appear, none of them volatile, and no subquery.
///
/// # Safety
///
/// `expression` is valid.
pub unsafe fn is_built_in(expression: *mut Node) -> bool {
    // SAFETY: the children of a valid expression are valid.
    unsafe {
        !pg::contains(expression, |node| {
            matches!((*node).type_, NodeTag::T_SubPlan | NodeTag::T_CoerceToDomain)
                || pg::functions(node).into_iter().any(is_paid)
        })
    }
}

/// Whether the value can change when the node is scanned again.
///
/// # Safety
///
/// `node` is valid.
pub unsafe fn is_outer_parameter(node: *mut Node) -> bool {
    // SAFETY: as the caller promises.
    unsafe {
        pg::cast::<pg_sys::Param>(node)
            .is_some_and(|param| param.paramkind == ParamKind::PARAM_EXEC)
    }
}

unsafe fn is_input(node: *mut Node) -> bool {
    // SAFETY: the node is valid.
    unsafe { pg::is_column(node) || is_outer_parameter(node) }
}

/// A constant, a statement's parameter, or a value such as `now()`.
unsafe fn is_fixed(node: *mut Node) -> bool {
    // SAFETY: the node is valid.
    unsafe {
        matches!((*node).type_, NodeTag::T_Const | NodeTag::T_SQLValueFunction)
            || pg::cast::<pg_sys::Param>(node)
                .is_some_and(|param| param.paramkind == ParamKind::PARAM_EXTERN)
            || pg::cast::<pg_sys::FuncExpr>(node)
                .is_some_and(|call| call.args.is_null() && !is_paid(call.funcid))
    }
}

fn is_volatile(function: Oid) -> bool {
    // SAFETY: the function comes from a planned expression, and a missing one raises an error.
    unsafe { pg_sys::func_volatile(function) as u8 == pg_sys::PROVOLATILE_VOLATILE }
}

fn is_paid(function: Oid) -> bool {
    is_defined_by_user(function) || is_volatile(function)
}

/// # Safety
///
/// `expression` is preprocessed.
pub unsafe fn cost(expression: *mut Node) -> pg_sys::QualCost {
    let mut cost = pg_sys::QualCost::default();
    // SAFETY: costing needs no planner.
    unsafe { pg_sys::cost_qual_eval_node(&mut cost, expression, std::ptr::null_mut()) };
    cost
}

/// Whether a function that is not built in, or a subquery, appears.
///
/// # Safety
///
/// `expression` is valid.
pub unsafe fn calls_out(expression: *mut Node) -> bool {
    // SAFETY: the children of a valid expression are valid.
    unsafe { pg_sys::contain_subplans(expression) || !pg::user_functions(expression).is_empty() }
}

unsafe fn is_cheap(node: *mut Node) -> bool {
    // SAFETY: the node is valid. A list has no value by itself.
    unsafe {
        (*node).type_ != NodeTag::T_List
            && is_built_in(node)
            && cost(node).per_tuple <= CHEAP_OPERATORS * pg_sys::cpu_operator_cost
    }
}

/// A volatile call that reads no input gives each row a value of its own, if it feeds a paid
/// function or is built in, like `random()`. A counter or a sleep beside the real test does not.
unsafe fn draws_a_value(node: *mut Node, place: Place) -> bool {
    // SAFETY: the node is valid.
    unsafe {
        pg::cast::<pg_sys::FuncExpr>(node).is_some_and(|call| {
            let is_source = !is_defined_by_user(call.funcid) && call.args.is_null();
            is_volatile(call.funcid)
                && (is_source || place.in_paid_call && !pg::contains(node, |node| is_input(node)))
        })
    }
}

/// The expressions under a node that are computed whenever it is.
///
/// # Safety
///
/// `node` is valid.
pub unsafe fn sure_arguments(node: *mut Node) -> Vec<*mut Node> {
    // SAFETY: as the caller promises.
    unsafe {
        let stops_early = pg::cast::<pg_sys::BoolExpr>(node)
            .map(|logic| logic.args)
            .or(pg::cast::<pg_sys::CoalesceExpr>(node).map(|coalesce| coalesce.args));
        match stops_early {
            Some(arguments) => pg::items(arguments)[..1].to_vec(),
            None if runs_all_arguments(node) => pg::children(node),
            None => Vec::new(),
        }
    }
}

unsafe fn runs_all_arguments(node: *mut Node) -> bool {
    use NodeTag::*;
    // SAFETY: the node is valid.
    unsafe {
        pg::cast::<pg_sys::BoolExpr>(node)
            .is_some_and(|test| test.boolop == pg_sys::BoolExprType::NOT_EXPR)
            || matches!(
                (*node).type_,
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
}
