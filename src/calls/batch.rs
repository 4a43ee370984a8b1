//! Answers one part of a predicate for many rows at once, through a batch function.

use pgrx::pg_sys::{self, Oid};

use super::{inputs, messages};
use crate::catalog::{self, Registration};
use crate::pg::{self, Arena, Around, ArrayBuilder, Expression, Node, Ref, ScanNode, Value};
use crate::rows::Rows;

pub struct Batch<'q> {
    registered: catalog::Batch,
    call: Ref<'q, pg_sys::FuncExpr>,
    is_strict: bool,
    arguments: Vec<Expression<'q>>,
    /// The part, given the call's result. None if the call is all of it.
    rest: Option<Around<'q>>,
}

impl<'q> Batch<'q> {
    /// For the first call that has a batch function, among those that the part makes for every row.
    pub fn of(
        part: Node<'q>,
        node: ScanNode<'q>,
        registrations: &[(Oid, Registration)],
    ) -> Option<Self> {
        let mut pending = vec![part];
        let (call, registered) = loop {
            let next = pending.pop()?;
            if let Some(call) = next.cast::<pg_sys::FuncExpr>()
                && let Some((_, Registration { batch: Some(batch), .. })) =
                    registrations.iter().find(|entry| entry.0 == call.funcid)
            {
                break (call, *batch);
            }
            pending.extend(inputs::sure_arguments(next).into_iter().rev());
        };
        Some(Self {
            registered,
            is_strict: pg::is_strict(call.funcid),
            arguments: call.args().into_iter().map(node.compiler()).collect(),
            rest: (call.node() != part).then(|| node.compile_around(part, call.node())),
            call,
        })
    }

    pub fn size(&self) -> usize {
        self.registered.size
    }

    /// Whether the part holds for each row. True beside that if the batch function was called.
    pub fn holds(&self, rows: &mut Rows, chosen: &[u32]) -> (Vec<bool>, bool) {
        pg::with_scratch(|arena| {
            let types = pg::function_types(self.call.funcid).0.into_iter();
            let mut arrays = Vec::from_iter(types.map(|kind| ArrayBuilder::new(arena, kind)));
            let mut is_sent = Vec::new();
            for &row in chosen {
                rows.show(row);
                let values =
                    Vec::from_iter(self.arguments.iter().map(|own| own.value(rows.slot())));
                let is_skipped = self.is_strict && values.iter().any(|value| value.is_null());
                is_sent.push(!is_skipped);
                if !is_skipped {
                    arrays.iter_mut().zip(values).for_each(|(array, value)| array.push(value));
                }
            }
            let sent = is_sent.iter().filter(|&&is_sent| is_sent).count();
            let results = if sent == 0 { Vec::new() } else { self.send(arena, arrays, sent) };
            let mut results = results.into_iter();
            let holds = |(&row, is_sent): (&u32, bool)| {
                let result = is_sent.then(|| results.next()).flatten();
                let result = result.unwrap_or(arena.null(self.call.funcresulttype));
                let Some(rest) = &self.rest else { return result.get() == Some(true) };
                rows.show(row);
                rest.is_true(rows.slot(), result)
            };
            (chosen.iter().zip(is_sent).map(holds).collect(), sent > 0)
        })
    }

    fn send<'s>(
        &self,
        arena: Arena<'s>,
        arrays: Vec<ArrayBuilder<'s>>,
        sent: usize,
    ) -> Vec<Value<'s>> {
        let function = self.registered.function;
        let arguments = Vec::from_iter(arrays.into_iter().map(ArrayBuilder::finish));
        let reply = arena.invoke(function, &arguments, self.call.inputcollid);
        let problem = match (reply.dimensions(), reply.get::<Vec<Value>>()) {
            (_, None) => "NULL".to_owned(),
            (dimensions @ 2.., _) => format!("an array of {dimensions} dimensions"),
            (_, Some(results)) if results.len() == sent => return results,
            (_, Some(results)) => format!("an array of length {}", results.len()),
        };
        messages::bad_reply(function, &problem, sent).raise()
    }
}
