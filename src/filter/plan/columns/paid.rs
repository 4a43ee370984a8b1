//! Tells a paid call behind a column from a cheap one that only prepares a value.
//!
//! Only what is registered or declared is certain. The rest goes by where the call stands: the user
//! gave the filter something costly, so if the predicate calls nothing, its columns must.

use std::cell::RefCell;
use std::collections::HashMap;

use pgrx::pg_sys::{NodeTag, Oid, SubLink};

use super::scope::Scope;
use crate::catalog::{self, Registration};
use crate::filter::plan::{call, inlining};
use crate::pg::{self, Node, Planner, Volatility};

/// A function that is registered to take less than this, and with nothing else, is cheap.
const LEAST_PAID_MS: f64 = 1.0;
/// A COST of this or more declares that a function is paid for.
const LEAST_PAID_COST: f32 = 1000.0;
/// That of a function in any language but C, unless it is declared.
const DEFAULT_COST: f32 = 100.0;

pub struct Paid<'a> {
    root: Planner<'a>,
    /// The functions that the predicate itself calls, other than in the arguments of one another.
    own: Vec<Oid>,
    registered: RefCell<HashMap<Oid, Option<bool>>>,
}

/// A paid call, and the column through which an expression reads it.
#[derive(Clone, Copy)]
pub struct Behind<'a> {
    pub function: Oid,
    pub column: Node<'a>,
    /// The column is an argument of a user's function.
    pub is_argument: bool,
}

impl<'a> Paid<'a> {
    pub fn new(root: Planner<'a>, predicate: Node<'a>) -> Self {
        catalog::depend_on(root);
        let own = outermost_calls(predicate).into_iter().map(|call| call.0).collect();
        Self { root, own, registered: RefCell::default() }
    }

    /// Whether what is registered makes the function a paid one. None if it does not tell.
    fn registered(&self, function: Oid) -> Option<bool> {
        *self.registered.borrow_mut().entry(function).or_insert_with(|| {
            let Registration { ms, price, batch, memory } = Registration::of(function)?;
            let is_paid = price.is_some_and(|own| own > 0.0) || batch.is_some() || memory.is_some();
            is_paid.then_some(true).or(ms.map(|ms| ms >= LEAST_PAID_MS))
        })
    }

    pub fn is_declared(&self, function: Oid) -> bool {
        self.registered(function).unwrap_or(pg::function_cost(function) >= LEAST_PAID_COST)
    }

    /// Whether a call is surely not paid for. Compiled code that is not volatile reaches no server,
    /// and a SQL function may turn out to be built-in operators.
    pub fn is_cheap(&self, function: Oid, call: Node<'a>) -> bool {
        let is_inlined = || {
            let inlined = inlining::simplified(self.root, call).user_functions();
            let arguments =
                Vec::from_iter(call.children().into_iter().flat_map(Node::user_functions));
            inlined.iter().all(|own| arguments.contains(own))
        };
        match self.registered(function) {
            Some(is_paid) => !is_paid,
            None => is_compiled(function) || inlining::is_sql(function) && is_inlined(),
        }
    }

    fn is_paid(&self, function: Oid, call: Node<'a>, is_argument: bool) -> bool {
        // Beside a call that is not declared either, a volatile one is as likely to be the paid one.
        let is_rival = || {
            pg::volatility(function) == Volatility::Volatile
                && !call.is_set_returning()
                && (pg::is_native(function) || pg::function_cost(function) >= DEFAULT_COST)
                && !self.own.iter().any(|&own| self.is_declared(own))
        };
        let is_likely = || self.own.is_empty() || self.own.contains(&function) || is_rival();
        reads_rows(call)
            && (self.is_declared(function) || !is_argument && is_likely())
            && !self.is_cheap(function, call)
    }

    /// The columns of an expression that have a paid call behind them.
    pub fn columns(
        &self,
        scope: &Scope<'a>,
        expression: Node<'a>,
        is_argument: bool,
    ) -> Vec<Behind<'a>> {
        let behind = |(column, is_argument): (Node<'a>, bool)| {
            Some(Behind { function: self.find(scope, column, is_argument)?, column, is_argument })
        };
        parts(expression, is_argument).filter(|own| own.0.is_column()).filter_map(behind).collect()
    }

    /// A paid function that an expression calls, itself or behind its columns.
    pub fn find(&self, scope: &Scope<'a>, expression: Node<'a>, is_argument: bool) -> Option<Oid> {
        search(scope, expression, is_argument, &|function, call, is_argument| {
            self.is_paid(function, call, is_argument)
        })
    }

    /// Whether a column would make paid calls even if nothing read it, as a volatile one does.
    pub fn is_wasted(&self, scope: &Scope<'a>, column: Node<'a>) -> bool {
        let is_wasted = |function, call: Node<'a>, _| {
            pg::volatility(function) == Volatility::Volatile
                && (self.is_declared(function) || self.own.contains(&function))
                && !call.is_set_returning()
                && !self.is_cheap(function, call)
        };
        search(scope, column, false, &is_wasted).is_some()
    }
}

/// The first function for which a test holds, given its call and whether that is an argument.
fn search<'a>(
    scope: &Scope<'a>,
    expression: Node<'a>,
    is_argument: bool,
    test: &dyn Fn(Oid, Node<'a>, bool) -> bool,
) -> Option<Oid> {
    pg::check_stack_depth();
    parts(expression, is_argument).find_map(|(node, is_argument)| {
        let sources = match node.cast::<SubLink>() {
            Some(link) => scope.enter(link.subselect()).deciders(),
            None => scope.sources(node),
        };
        let mut own = called(node).filter(|&function| test(function, node, is_argument));
        let mut sources = sources.into_iter();
        own.next()
            .or_else(|| sources.find_map(|(scope, own)| search(&scope, own, is_argument, test)))
    })
}

/// The users' functions that a node itself calls for each row.
fn called(node: Node) -> impl Iterator<Item = Oid> {
    let is_call = !matches!(node.tag(), NodeTag::T_Aggref | NodeTag::T_WindowFunc);
    node.functions().into_iter().filter(move |&own| is_call && pg::is_defined_by_user(own))
}

fn is_compiled(function: Oid) -> bool {
    pg::is_native(function) && pg::volatility(function) != Volatility::Volatile
}

/// The function of a call that could be the paid one. An extension's operators and casts are not.
fn candidate(node: Node) -> Option<Oid> {
    let form = node.cast::<pgrx::pg_sys::FuncExpr>().map(|call| call.funcformat);
    let is_named = form == Some(pgrx::pg_sys::CoercionForm::COERCE_EXPLICIT_CALL);
    called(node).find(|&function| is_named || !is_compiled(function))
}

/// The calls of users' functions that are no argument of another.
pub fn outermost_calls(expression: Node<'_>) -> Vec<(Oid, Node<'_>)> {
    let outermost = parts(expression, false).filter(|own| !own.1);
    outermost.filter_map(|(node, _)| Some((candidate(node)?, node))).collect()
}

/// An expression's nodes down to its columns, each with whether it is within a user's function's
/// arguments. Another filter answers for its own.
fn parts(expression: Node<'_>, is_argument: bool) -> impl Iterator<Item = (Node<'_>, bool)> {
    let mut pending = vec![(expression, is_argument)];
    std::iter::from_fn(move || {
        let (node, is_argument) =
            std::iter::from_fn(|| pending.pop()).find(|own| call::as_written(own.0).is_none())?;
        if !node.is_column() {
            let is_within = is_argument || candidate(node).is_some();
            pending.extend(node.children().into_iter().map(|child| (child, is_within)));
        }
        Some((node, is_argument))
    })
}

/// Whether a call depends on the row. One that does not is a setting, such as a threshold.
fn reads_rows(call: Node) -> bool {
    use NodeTag::*;
    call.walk()
        .any(|own| own.is_column() || matches!(own.tag(), T_Aggref | T_WindowFunc | T_SubLink))
}
