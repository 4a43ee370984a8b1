//! Expressions made by hand, as the parser would have made them.
//!
//! A builder panics if an operand has the wrong type. It shares its operands and changes none.

use std::ffi::CStr;

use pgrx::pg_sys::{self, BoolExprType, CoercionForm, InvalidOid, Oid, OpExpr};

use super::{Arena, Node, Ref, Tagged, Value, raw};
use crate::error::trap;

impl<'a> Value<'a> {
    pub fn constant(self) -> Node<'a> {
        let arena = self.arena();
        arena.run(|| {
            // SAFETY: the datum has the type, and lasts as long as the node that is made for it.
            unsafe {
                let collation = pg_sys::get_typcollation(self.kind());
                let constant = pg_sys::makeNullConst(self.kind(), -1, collation);
                if let Some(datum) = self.datum() {
                    ((*constant).constvalue, (*constant).constisnull) = (datum, false);
                }
                arena.at(constant).node()
            }
        })
    }
}

/// A function to call. It is an error if there is none, or the caller may not use the schema.
pub fn lookup_function(schema: &CStr, name: &CStr, types: &[Oid]) -> Oid {
    // SAFETY: the strings and the types are only read.
    unsafe {
        let names = [schema, name].map(|name| pg_sys::makeString(name.as_ptr().cast_mut()));
        pg_sys::LookupFuncName(super::list(names), types.len() as i32, types.as_ptr(), false)
    }
}

/// Whether a function that was declared with one type can read a value of another as it is.
fn fits(given: Oid, declared: Oid) -> bool {
    // SAFETY: it only reads the catalogs.
    declared != pg_sys::INTERNALOID && unsafe { pg_sys::IsBinaryCoercible(given, declared) }
}

/// Panics unless an operator takes these types, and gives a boolean.
pub(super) fn check_comparison(operator: Oid, left: Oid, right: Oid) {
    let mut declared = (InvalidOid, InvalidOid);
    // SAFETY: both only read the catalogs, and the first raises an error for an unknown operator.
    let result = unsafe {
        pg_sys::op_input_types(operator, &mut declared.0, &mut declared.1);
        pg_sys::get_op_rettype(operator)
    };
    let takes_them = fits(left, declared.0) && fits(right, declared.1);
    assert!(takes_them && result == pg_sys::BOOLOID, "an operator does not compare these types");
}

/// The type that a function gives for arguments of these types, which it must take.
fn result_type(function: Oid, given: &[Oid]) -> Oid {
    let (mut types, mut count) = (std::ptr::null_mut(), 0);
    // SAFETY: these only read the catalogs. The first raises an error for an unknown function, and
    // otherwise gives so many types.
    let (result, mut declared, takes_any, is_plain) = unsafe {
        (
            pg_sys::get_func_signature(function, &mut types, &mut count),
            std::slice::from_raw_parts(types, count as usize).to_vec(),
            pg_sys::get_func_variadictype(function) == pg_sys::ANYOID,
            !pg_sys::get_func_retset(function),
        )
    };
    if takes_any && given.len() > declared.len() {
        declared.resize(given.len(), pg_sys::ANYOID);
    }
    let takes_them = given.len() == declared.len()
        && given.iter().zip(&declared).all(|(&given, &declared)| fits(given, declared));
    assert!(is_plain && takes_them, "a function does not give one value for these arguments");
    let (count, declared) = (given.len() as i32, declared.as_mut_ptr());
    // SAFETY: both arrays have so many members.
    unsafe {
        pg_sys::enforce_generic_type_consistency(given.as_ptr(), declared, count, result, false)
    }
}

impl<'a> Arena<'a> {
    /// Moves a node into the arena, and tags it.
    ///
    /// # Safety
    ///
    /// Its fields are as PostgreSQL expects, and what they point to is valid during `'a`.
    pub(super) unsafe fn build<T: Tagged>(self, node: T) -> Ref<'a, T> {
        // SAFETY: as the caller promises.
        self.run(|| unsafe { self.at(super::make(node)) })
    }

    /// A call of a function that returns one value, under its arguments' first collation.
    pub fn call(self, function: Oid, arguments: impl IntoIterator<Item = Node<'a>>) -> Node<'a> {
        let arguments = Vec::from_iter(arguments);
        let types = Vec::from_iter(arguments.iter().map(|value| value.kind()));
        let collation = arguments.iter().map(|own| own.collation()).find(|&own| own != InvalidOid);
        let call = pg_sys::FuncExpr {
            funcid: function,
            funcresulttype: self.run(|| result_type(function, &types)),
            funcformat: CoercionForm::COERCE_EXPLICIT_CALL,
            inputcollid: collation.unwrap_or(InvalidOid),
            args: self.list(arguments),
            location: -1,
            ..Default::default()
        };
        // SAFETY: the function takes these arguments, and gives that type.
        unsafe { self.build(call) }.node()
    }

    /// The AND of some conditions, which is true if there are none.
    pub fn all_of(self, conditions: impl IntoIterator<Item = Node<'a>>) -> Node<'a> {
        self.junction(BoolExprType::AND_EXPR, Vec::from_iter(conditions))
    }

    /// The OR of some conditions, which is false if there are none.
    pub fn any_of(self, conditions: impl IntoIterator<Item = Node<'a>>) -> Node<'a> {
        self.junction(BoolExprType::OR_EXPR, Vec::from_iter(conditions))
    }

    fn junction(self, operation: BoolExprType::Type, conditions: Vec<Node<'a>>) -> Node<'a> {
        match conditions[..] {
            [] => self.value(operation == BoolExprType::AND_EXPR).constant(),
            [only] => only.as_condition(),
            _ => self.logic(operation, conditions),
        }
    }

    fn logic(self, boolop: BoolExprType::Type, conditions: Vec<Node<'a>>) -> Node<'a> {
        let args = self.list(conditions.into_iter().map(Node::as_condition));
        let logic = pg_sys::BoolExpr { boolop, args, location: -1, ..Default::default() };
        // SAFETY: the arguments are booleans: one for a NOT, and several for the others.
        unsafe { self.build(logic) }.node()
    }
}

impl<'a> Node<'a> {
    fn as_condition(self) -> Self {
        assert!(fits(self.kind(), pg_sys::BOOLOID), "a condition is not a boolean");
        self
    }

    /// `NOT self`.
    pub fn negated(self) -> Self {
        self.arena().logic(BoolExprType::NOT_EXPR, vec![self])
    }

    /// What is under a NOT, and whether there is one.
    pub fn without_not(self) -> (Self, bool) {
        self.arguments_of(BoolExprType::NOT_EXPR).map_or((self, false), |under| (under[0], true))
    }

    /// `self IS NULL`, of the value as a whole, even if it is a row.
    pub fn null_test(self) -> Self {
        let (arg, nulltesttype) = (self.as_ptr().cast(), pg_sys::NullTestType::IS_NULL);
        let test = pg_sys::NullTest { arg, nulltesttype, location: -1, ..Default::default() };
        // SAFETY: the test takes a value of any type.
        unsafe { self.arena().build(test) }.node()
    }

    /// `self operator right`, under the collation of the left side. It gives a boolean.
    pub fn compared(self, operator: Oid, right: Self) -> Self {
        check_comparison(operator, self.kind(), right.kind());
        let comparison = OpExpr {
            opno: operator,
            opresulttype: pg_sys::BOOLOID,
            inputcollid: self.collation(),
            args: self.arena().list([self, right]),
            location: -1,
            ..Default::default()
        };
        // SAFETY: the operator takes these two. The planner looks its function up.
        unsafe { self.arena().build(comparison) }.node()
    }

    /// `CASE WHEN self THEN then ELSE otherwise END`, for values of one type that has no collation.
    pub fn case(self, then: Self, otherwise: Option<Self>) -> Self {
        let (arena, casetype) = (self.arena(), then.kind());
        let otherwise = otherwise.unwrap_or_else(|| arena.null(casetype).constant());
        assert!(otherwise.kind() == casetype, "the branches of a CASE have different types");
        let (expr, result) = (self.as_condition().as_ptr().cast(), then.as_ptr().cast());
        let when = pg_sys::CaseWhen { expr, result, location: -1, ..Default::default() };
        let defresult = otherwise.as_ptr().cast();
        let case = pg_sys::CaseExpr { casetype, defresult, location: -1, ..Default::default() };
        // SAFETY: the test is a boolean, and both branches have the type of the whole.
        unsafe { arena.build(pg_sys::CaseExpr { args: arena.list([arena.build(when)]), ..case }) }
            .node()
    }

    /// The expression as another type, if an assignment could convert it.
    pub fn coerced(self, kind: Oid) -> Option<Self> {
        self.cast_to(
            kind,
            pg_sys::CoercionContext::COERCION_ASSIGNMENT,
            CoercionForm::COERCE_IMPLICIT_CAST,
        )
    }

    /// The same, if an explicit cast could.
    pub fn converted(self, kind: Oid) -> Option<Self> {
        self.cast_to(
            kind,
            pg_sys::CoercionContext::COERCION_EXPLICIT,
            CoercionForm::COERCE_EXPLICIT_CAST,
        )
    }

    fn cast_to(
        self,
        kind: Oid,
        context: pg_sys::CoercionContext::Type,
        form: CoercionForm::Type,
    ) -> Option<Self> {
        let (arena, value, own, parser) =
            (self.arena(), self.as_ptr(), self.kind(), std::ptr::null_mut());
        // SAFETY: the value has that type and is only read, and a cast needs no parser.
        arena.run(|| unsafe {
            arena.maybe(pg_sys::coerce_to_target_type(
                parser, value, own, kind, -1, context, form, -1,
            ))
        })
    }

    /// The same value under another collation.
    pub fn collated(self, collation: Oid) -> Self {
        let (arena, kind, typmod) = (self.arena(), self.kind(), self.typmod());
        let (value, form) = (self.as_ptr(), CoercionForm::COERCE_IMPLICIT_CAST);
        // SAFETY: the type stays, and the last argument forbids a change in place.
        arena.run(|| unsafe {
            arena.at(pg_sys::applyRelabelType(value, kind, typmod, collation, form, -1, false))
        })
    }

    pub fn without_implicit_casts(self) -> Self {
        // SAFETY: it gives the node itself, or one under it.
        unsafe { self.arena().at(pg_sys::strip_implicit_coercions(self.as_ptr())) }
    }

    /// Whether a column goes to a function that is not leakproof, and so may fail for some rows.
    pub fn may_leak(self) -> bool {
        // SAFETY: the node is valid, and is only read.
        unsafe { pg_sys::contain_leaked_vars(self.as_ptr()) }
    }

    /// The value of an expression that has only constants, calls and casts through text.
    pub fn value_of_calls(self) -> Value<'a> {
        use pg_sys::NodeTag::*;
        let is_allowed = |own: Self| matches!(own.tag(), T_Const | T_FuncExpr | T_CoerceViaIO);
        assert!(self.walk().all(is_allowed), "an expression needs a row");
        let (arena, value, kind) = (self.arena(), self.as_ptr().cast(), self.kind());
        // SAFETY: the expression needs no context, and the closure owns nothing. It gives a constant.
        let constant: Ref<pg_sys::Const> = arena.run(|| unsafe {
            arena.at(trap(|| raw::evaluate_expr(value, kind, -1, InvalidOid)).cast())
        });
        constant.value()
    }

    /// The expression as a subquery of its own query would write it.
    pub fn for_subquery(self) -> Self {
        let copy = self.copy();
        // SAFETY: only the copy is changed, and nothing has borrowed from it.
        unsafe { pg_sys::IncrementVarSublevelsUp(copy.as_ptr(), 1, 0) };
        copy
    }
}

impl<'a> Ref<'a, OpExpr> {
    /// Whether this is an index's equality, which is NULL just when one of its sides is.
    pub fn is_strict_equality(self) -> bool {
        let [left, _] = self.args()[..] else { return false };
        // SAFETY: both only read the catalogs.
        unsafe { pg_sys::op_mergejoinable(self.opno, left.kind()) && pg_sys::op_strict(self.opno) }
    }

    /// The same operator, between other operands of the same types.
    pub fn between(self, left: Node<'a>, right: Node<'a>) -> Node<'a> {
        let types = self.args().into_iter().map(Node::kind);
        assert!(types.eq([left.kind(), right.kind()]), "an operand has another type");
        let args = self.arena().list([left, right]);
        // SAFETY: the operator took these types before.
        unsafe { self.arena().build(OpExpr { args, ..*self }) }.node()
    }
}
