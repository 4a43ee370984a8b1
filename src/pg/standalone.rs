//! Expressions that are evaluated outside any plan, on values that stand for their parameters.

use std::time::Instant;

use pgrx::pg_sys::{self, Datum, FuncExpr, NodeTag, Oid, ParamExecData, ParamKind};

use super::{Arena, ColumnValues, Node, Ref, Value, raw};
use crate::error::{check_for_interrupts, trap};

/// The rows between two looks at the clock.
const STRIDE: usize = 32;

/// The values that one parameter takes: for each row, the column's value at some place.
pub struct Binding<'a> {
    pub parameter: usize,
    pub column: ColumnValues<'a>,
    pub places: &'a [u32],
}

impl<'a> Arena<'a> {
    /// A parameter for a [`Binding`], with the type, the modifier and the collation of an expression.
    pub fn parameter_like(self, number: usize, like: Node) -> Node<'a> {
        let parameter = pg_sys::Param {
            paramkind: ParamKind::PARAM_EXEC,
            paramid: number as i32,
            paramtype: like.kind(),
            paramtypmod: like.typmod(),
            paramcollid: like.collation(),
            ..Default::default()
        };
        // SAFETY: the node is made in the arena, and points to nothing.
        self.run(|| unsafe { self.at(super::make(parameter)) }).node()
    }
}

impl<'a> Node<'a> {
    /// Whether the node, apart from those under it, needs no plan, row or parameter for its value.
    pub fn stands_alone(self) -> bool {
        use NodeTag::*;
        matches!(
            self.tag(),
            T_List
                | T_Const
                | T_FuncExpr
                | T_OpExpr
                | T_DistinctExpr
                | T_NullIfExpr
                | T_ScalarArrayOpExpr
                | T_BoolExpr
                | T_RelabelType
                | T_CoerceViaIO
                | T_ArrayCoerceExpr
                | T_CaseExpr
                | T_CaseWhen
                | T_CaseTestExpr
                | T_ArrayExpr
                | T_RowCompareExpr
                | T_CoalesceExpr
                | T_MinMaxExpr
                | T_SQLValueFunction
                | T_NullTest
                | T_BooleanTest
                | T_SubscriptingRef
        )
    }

    /// The values of a boolean or an integer expression for some rows, or for the first of them if
    /// the deadline comes. Each of its nodes must stand alone, or be a parameter that is bound.
    pub fn evaluate_rows(
        self,
        bindings: &[Binding],
        rows: usize,
        deadline: Instant,
    ) -> Vec<Value<'a>> {
        let kind = super::base_type(self.kind());
        assert!(
            [pg_sys::BOOLOID, pg_sys::INT4OID].contains(&kind),
            "a result would not outlast its row"
        );
        assert!(
            self.walk().all(|node| node.stands_alone() || is_bound(node, bindings)),
            "an expression needs its plan"
        );
        let fits = |own: &Binding| {
            own.places[..rows].iter().max().is_none_or(|&last| (last as usize) < own.column.len())
        };
        assert!(bindings.iter().all(fits), "a place is beyond its column");

        let inputs = Vec::from_iter(
            bindings.iter().map(|own| (own.parameter, own.places, own.column.datums())),
        );
        let count = bindings.iter().map(|own| own.parameter + 1).max().unwrap_or(0);
        let (mut cells, mut results) =
            (vec![ParamExecData::default(); count], Vec::with_capacity(rows));
        let (cells, arena) = (cells.as_mut_ptr(), self.arena());
        // SAFETY: as checked above, each parameter is set to a value of its type, and a result is
        // passed by value. Inside the trap nothing is dropped, and no index is out of range.
        super::with_scratch(|_| unsafe {
            let context = pg_sys::CreateStandaloneExprContext();
            let state = trap(|| raw::ExecInitExpr(self.as_ptr().cast(), std::ptr::null_mut()));
            let memory = (*context).ecxt_per_tuple_memory;
            (*context).ecxt_param_exec_vals = cells;
            while results.len() < rows && Instant::now() < deadline {
                check_for_interrupts();
                trap(|| {
                    for row in results.len()..rows.min(results.len() + STRIDE) {
                        for &(parameter, places, datums) in &inputs {
                            let (cell, datum) =
                                (&mut *cells.add(parameter), datums[places[row] as usize]);
                            (cell.value, cell.isnull) =
                                (datum.unwrap_or(Datum::null()), datum.is_none());
                        }
                        let (mut is_null, compute) = (false, (*state).evalfunc.unwrap_unchecked());
                        let datum =
                            super::in_memory(memory, || compute(state, context, &mut is_null));
                        results.push(Value::new(arena, kind, (!is_null).then_some(datum)));
                        raw::MemoryContextReset(memory);
                    }
                });
            }
            pg_sys::FreeExprContext(context, true);
        });
        results
    }

    /// A call of the hash function of the expression's type, if that has one.
    pub fn hash_call(self) -> Option<Ref<'a, FuncExpr>> {
        let wanted = pg_sys::TYPECACHE_HASH_PROC as i32;
        // SAFETY: it gives an entry that is never freed, or raises an error.
        let function = unsafe { (*pg_sys::lookup_type_cache(self.kind(), wanted)).hash_proc };
        // SAFETY: a type's hash function takes its values.
        (function != pg_sys::InvalidOid)
            .then(|| unsafe { hash_call(function, self, self.collation()) })
    }
}

impl<'a> Ref<'a, pg_sys::OpExpr> {
    /// Whether this is an equality that a hash join could use.
    pub fn is_hashable(self) -> bool {
        // SAFETY: it only reads the catalogs.
        let holds = |first: &Node| unsafe { pg_sys::op_hashjoinable(self.opno, first.kind()) };
        self.args().first().is_some_and(holds)
    }

    /// For such an equality, calls that hash its two sides alike where they are equal.
    pub fn hash_calls(self) -> Option<[Ref<'a, FuncExpr>; 2]> {
        let [left, right] = self.args()[..] else { return None };
        let (mut first, mut second) = (pg_sys::InvalidOid, pg_sys::InvalidOid);
        // SAFETY: it only reads the catalogs.
        let has_functions = self.is_hashable()
            && unsafe { pg_sys::get_op_hash_functions(self.opno, &mut first, &mut second) };
        // SAFETY: an operator's hash functions take its arguments.
        let call = |(function, side)| unsafe { hash_call(function, side, self.inputcollid) };
        has_functions.then(|| [(first, left), (second, right)].map(call))
    }
}

fn is_bound(node: Node, bindings: &[Binding]) -> bool {
    node.is_parameter(ParamKind::PARAM_EXEC)
        && node.cast::<pg_sys::Param>().is_some_and(|parameter| {
            // The last one for a parameter is the one that counts.
            let own = bindings.iter().rfind(|own| own.parameter == parameter.paramid as usize);
            own.is_some_and(|own| own.column.kind() == super::base_type(parameter.paramtype))
        })
}

/// # Safety
///
/// The function takes the value, and gives an integer.
unsafe fn hash_call(function: Oid, value: Node, collation: Oid) -> Ref<FuncExpr> {
    let (arena, form) = (value.arena(), pg_sys::CoercionForm::COERCE_EXPLICIT_CALL);
    let arguments = arena.list([value]);
    // SAFETY: as the caller promises, and the node is made in the arena.
    arena.run(|| unsafe {
        arena.at(pg_sys::makeFuncExpr(
            function,
            pg_sys::INT4OID,
            arguments,
            pg_sys::InvalidOid,
            collation,
            form,
        ))
    })
}
