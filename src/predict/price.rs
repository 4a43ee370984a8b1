//! The work of evaluating an expression once. The planner takes nearly every function for one operator.

use approx_predict::{Price, Unit};
use pgrx::pg_sys::{self, NodeTag, Oid};

use crate::catalog::Registration;
use crate::pg::{self, Node};

/// The bytes of a text of which nothing is known.
const DEFAULT_BYTES: f64 = 32.0;
/// How often the next argument is reached.
const AND_SHARE: f64 = 0.3;
const OR_SHARE: f64 = 0.9;
const COMPARISONS: [&str; 7] = ["eq", "ne", "lt", "le", "gt", "ge", "cmp"];

/// Subqueries, and the arguments of aggregates, are not counted. `bytes` gives a column's mean length.
pub fn of<'a>(expressions: &[Node<'a>], bytes: &mut dyn FnMut(Node<'a>) -> Option<f64>) -> Price {
    let mut price = Price::new();
    let mut pending = Vec::from_iter(expressions.iter().map(|&expression| (expression, 1.0)));
    while let Some((node, times)) = pending.pop() {
        let (mut children, mut next) = (node.children(), 1.0);
        let mut length = || {
            children
                .iter()
                .find_map(|&child| child.walk().find_map(&mut *bytes))
                .unwrap_or(DEFAULT_BYTES)
        };
        let own = match node.tag() {
            NodeTag::T_Aggref | NodeTag::T_WindowFunc | NodeTag::T_SubPlan => continue,
            _ if let Some(logic) = node.cast::<pg_sys::BoolExpr>() => {
                let is_and = logic.boolop == pg_sys::BoolExprType::AND_EXPR;
                next = if is_and { AND_SHARE } else { OR_SHARE };
                vec![(Unit::Operator, 0.5)]
            }
            NodeTag::T_CaseWhen => {
                next = AND_SHARE;
                vec![(Unit::Operator, 0.5)]
            }
            _ if let Some(test) = node.cast::<pg_sys::ScalarArrayOpExpr>() => {
                let members = test.args()[1].array_length();
                let tries =
                    if test.hashfuncid == pg_sys::InvalidOid { 0.85 * members } else { 1.0 };
                let mut own: Price = call(test.opfuncid, &test.args(), &mut length)
                    .into_iter()
                    .map(|part| (part.0, part.1 * tries))
                    .collect();
                own.push((
                    if test.hashfuncid == pg_sys::InvalidOid {
                        Unit::Operator
                    } else {
                        Unit::GroupProbe
                    },
                    tries + 1.0,
                ));
                own
            }
            NodeTag::T_CoerceViaIO => vec![(Unit::Function, 2.0)],
            NodeTag::T_NullTest | NodeTag::T_BooleanTest | NodeTag::T_CoalesceExpr => {
                vec![(Unit::Operator, 0.5)]
            }
            NodeTag::T_ArrayExpr | NodeTag::T_RowExpr | NodeTag::T_SubscriptingRef => {
                vec![(Unit::Function, 1.0)]
            }
            _ => node
                .functions()
                .into_iter()
                .flat_map(|function| call(function, &children, &mut length))
                .collect(),
        };
        price.extend(own.into_iter().map(|(unit, amount)| (unit, amount * times)));
        pending.extend(
            children.drain(..).zip(std::iter::successors(Some(times), |times| Some(times * next))),
        );
    }
    price.sort_by_key(|part| part.0);
    price
        .chunk_by(|a, b| a.0 == b.0)
        .map(|same| (same[0].0, same.iter().map(|part| part.1).sum()))
        .collect()
}

fn call(function: Oid, arguments: &[Node], bytes: &mut dyn FnMut() -> f64) -> Price {
    let cost = f64::from(pg::function_cost(function));
    if pg::is_defined_by_user(function) {
        return match Registration::of(function).and_then(|own| own.ms) {
            Some(ms) => vec![(Unit::Millisecond, ms)],
            None if pg::is_native(function) => vec![(Unit::Function, 1.0), (Unit::Operator, cost)],
            None => vec![(Unit::Procedure, cost.max(100.0) / 100.0)],
        };
    }
    let name = pg::function_name(function).unwrap_or_default();
    let types = crate::catalog::types(function).unwrap_or_default();
    let pattern = arguments.last().and_then(|last| last.cast::<pg_sys::Const>());
    let pattern = pattern
        .filter(|constant| constant.consttype == pg_sys::TEXTOID)
        .and_then(|constant| constant.value().get::<&[u8]>());
    let is_comparison = COMPARISONS.iter().any(|end| name.ends_with(end)) && types.len() == 3;
    let is_text = |kind: &Oid| [pg_sys::TEXTOID, pg_sys::BPCHAROID].contains(kind);
    let is_long = |&kind: &Oid| pg::type_layout(kind).0 < 0;
    match () {
        _ if name.contains("regex") => vec![(Unit::Function, 2.0), (Unit::RegexByte, bytes())],
        _ if name.contains("like") => {
            let scanned =
                if pattern.is_none_or(|pattern| pattern.starts_with(b"%")) { bytes() } else { 4.0 };
            let folds = f64::from(name.contains("ic"));
            vec![
                (Unit::TextCompare, 1.0),
                (Unit::PatternByte, scanned + folds * bytes()),
                (Unit::Function, folds),
            ]
        }
        _ if is_comparison && types.first().is_some_and(is_text) => {
            vec![(
                if name.ends_with("eq") || name.ends_with("ne") {
                    Unit::TextCompare
                } else {
                    Unit::TextOrder
                },
                1.0,
            )]
        }
        _ if types.contains(&pg_sys::NUMERICOID) && !types.iter().any(is_text) => {
            vec![match name.rsplit('_').next() {
                _ if is_comparison => (Unit::NumericCompare, 1.0),
                Some("div" | "mod" | "sqrt") => (Unit::NumericDivide, 1.0),
                Some("ln" | "log" | "exp" | "power") => (Unit::NumericDivide, 20.0),
                _ => (Unit::NumericArithmetic, 1.0),
            }]
        }
        _ if types.iter().any(is_long) => {
            vec![(Unit::Function, cost), (Unit::PatternByte, bytes())]
        }
        _ if name.starts_with("date_part")
            || name.ends_with("trunc")
            || name.ends_with("_interval") =>
        {
            vec![(Unit::Function, 1.0)]
        }
        _ => vec![(Unit::Operator, cost)],
    }
}

/// The work of comparing two values of a type: for their order, or only for equality.
pub fn comparison(kind: Oid, is_order: bool) -> (Unit, f64) {
    match pg::base_type(kind) {
        pg_sys::NUMERICOID => (Unit::NumericCompare, 1.0),
        kind if pg::type_layout(kind).0 > 0 => (Unit::Operator, 1.0),
        _ => (if is_order { Unit::TextOrder } else { Unit::TextCompare }, 1.0),
    }
}
