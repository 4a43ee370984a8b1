//! Answers one part of a predicate for many rows at once, through its function's batch twin.

use pgrx::pg_sys::{self, Datum, Node, Oid, PlanState};

use super::inputs;
use crate::calls::messages;
use crate::catalog::{self, Registration};
use crate::pg;
use crate::rows::Rows;
use crate::rows::expression::Expression;

pub struct Batch {
    node: *mut PlanState,
    registered: catalog::Batch,
    /// The call in the plan.
    call: *mut pg_sys::FuncExpr,
    is_strict: bool,
    arguments: Vec<Expression>,
    /// The part, with a placeholder for the call's result. None if the call is all of it.
    rest: Option<Expression>,
}

impl Batch {
    /// For the first call that has a twin, among those that the part makes for every row.
    ///
    /// # Safety
    ///
    /// `part` is a boolean of the plan of `node`, which is being begun.
    pub unsafe fn of(
        part: *mut Node,
        node: *mut PlanState,
        registrations: &[(Oid, Registration)],
    ) -> Option<Self> {
        let mut pending = vec![part];
        // SAFETY: the placeholder has the call's type, and stands in no CASE that would claim it.
        unsafe {
            let (call, registered) = loop {
                let next = pending.pop()?;
                if let Some(call) = pg::cast::<pg_sys::FuncExpr>(next)
                    && let Some((_, Registration { batch: Some(batch), .. })) =
                        registrations.iter().find(|entry| entry.0 == call.funcid)
                {
                    break (call, *batch);
                }
                pending.extend(inputs::sure_arguments(next).into_iter().rev());
            };
            let placeholder = pg_sys::CaseTestExpr {
                typeId: call.funcresulttype,
                typeMod: -1,
                collation: call.funccollid,
                ..Default::default()
            };
            let own: *mut Node = (&raw mut *call).cast();
            let rest =
                pg::replace(part, &mut |node| (node == own).then(|| pg::make(placeholder).cast()));
            Some(Self {
                node,
                registered,
                is_strict: pg_sys::func_strict(call.funcid),
                arguments: pg::items(call.args)
                    .into_iter()
                    .map(|argument| Expression::new(argument, node))
                    .collect(),
                rest: (own != part).then(|| Expression::new(rest, node)),
                call,
            })
        }
    }

    pub fn size(&self) -> usize {
        self.registered.size
    }

    /// Whether the part holds for each row. True beside that if the twin was called.
    pub fn holds(&self, rows: &mut Rows, chosen: &[u32]) -> (Vec<bool>, bool) {
        // SAFETY: each array is built of its argument's type, and all live until the memory is freed.
        pg::in_passing_memory(|| unsafe {
            let memory = pg_sys::CurrentMemoryContext;
            let types = catalog::types((*self.call).funcid).expect("the function is in the plan");
            let arrays: Vec<_> = types[..self.arguments.len()]
                .iter()
                .map(|&kind| pg_sys::initArrayResult(kind, memory, false))
                .collect();
            let mut is_sent = Vec::new();
            for &row in chosen {
                rows.show(row);
                let values: Vec<Option<Datum>> =
                    self.arguments.iter().map(|argument| argument.value()).collect();
                is_sent.push(!(self.is_strict && values.contains(&None)));
                for ((&array, value), &kind) in
                    arrays.iter().zip(values).zip(&types).filter(|_| is_sent[is_sent.len() - 1])
                {
                    pg_sys::accumArrayResult(
                        array,
                        value.unwrap_or(Datum::null()),
                        value.is_none(),
                        kind,
                        memory,
                    );
                }
            }
            let sent = is_sent.iter().filter(|&&is_sent| is_sent).count();
            let arrays = arrays.into_iter().map(|array| pg_sys::makeArrayResult(array, memory));
            let mut results =
                if sent == 0 { Vec::new() } else { self.call_twin(arrays, sent) }.into_iter();
            let holds = |(&row, is_sent): (&u32, bool)| {
                let result = is_sent.then(|| results.next()).flatten().flatten();
                let Some(rest) = &self.rest else {
                    return result.is_some_and(|value| value.value() != 0);
                };
                rows.show(row);
                let context = &mut *(*self.node).ps_ExprContext;
                (context.caseValue_datum, context.caseValue_isNull) =
                    (result.unwrap_or(Datum::null()), result.is_none());
                rest.is_true()
            };
            (chosen.iter().zip(is_sent).map(holds).collect(), sent > 0)
        })
    }

    /// The twin's results, in the current memory context.
    unsafe fn call_twin(
        &self,
        arrays: impl Iterator<Item = Datum>,
        sent: usize,
    ) -> Vec<Option<Datum>> {
        let twin = self.registered.function;
        // SAFETY: the catalog has checked that the twin takes these arrays and returns one.
        unsafe {
            let types = catalog::types(twin).unwrap_or_default();
            let (&result, types) = types.split_last().expect("a twin has a result");
            let collation = (*self.call).inputcollid;
            let constant =
                |(array, &kind)| pg_sys::makeConst(kind, -1, collation, -1, array, false, false);
            let arguments = pg::list(arrays.zip(types).map(constant));
            let form = pg_sys::CoercionForm::COERCE_EXPLICIT_CALL;
            let call = pg_sys::makeFuncExpr(
                twin,
                result,
                arguments,
                (*self.call).funccollid,
                collation,
                form,
            );
            let reply = Expression::unplanned(call.cast(), self.node).value();
            let reply = reply.map(|reply| {
                pg_sys::pg_detoast_datum_copy(reply.cast_mut_ptr()).cast::<pg_sys::ArrayType>()
            });
            let Some(reply) = reply else { messages::bad_reply(twin, "NULL", sent).raise() };
            if (*reply).ndim > 1 {
                messages::bad_reply(
                    twin,
                    &format!("an array of {} dimensions", (*reply).ndim),
                    sent,
                )
                .raise();
            }
            let (mut length, mut by_value, mut alignment) = (0, false, 0);
            pg_sys::get_typlenbyvalalign(
                (*reply).elemtype,
                &mut length,
                &mut by_value,
                &mut alignment,
            );
            let results = pg::elements(reply, length, by_value, alignment);
            if results.len() != sent {
                messages::bad_reply(twin, &format!("an array of length {}", results.len()), sent)
                    .raise();
            }
            results
        }
    }
}
