//! Calls that wait to be made together, through a batch function.

use std::collections::HashMap;
use std::rc::Rc;

use approx_answers::Key;
use pgrx::pg_sys::Oid;

use super::messages;
use super::meter::Terms;
use super::results::Results;
use crate::pg::{self, ArrayBuilder, Layout, Owned, Value};

pub struct Queued {
    pub terms: Terms,
    pub key: Option<Key>,
    pub arguments: Vec<Owned>,
    /// Where its result is to be remembered.
    pub storage: Option<(Rc<Results>, Key)>,
    /// The rows that wait for it.
    pub places: Vec<usize>,
}

/// The calls of one function under one collation.
#[derive(Default)]
struct Line {
    calls: Vec<Queued>,
    by_key: HashMap<Key, usize>,
}

/// In the order that each function was first called, which is the order that a row needs them in.
#[derive(Default)]
pub struct Queue(Vec<((Oid, Oid), Line)>);

impl Queue {
    pub fn len(&self) -> usize {
        self.0.iter().map(|own| own.1.calls.len()).sum()
    }

    fn line(&mut self, terms: &Terms) -> &mut Line {
        let name = (terms.function, terms.collation);
        let place = self.0.iter().position(|own| own.0 == name).unwrap_or_else(|| {
            self.0.push((name, Line::default()));
            self.0.len() - 1
        });
        &mut self.0[place].1
    }

    /// Has a row wait for a call that is already queued. False if there is none with its key.
    pub fn join(&mut self, terms: &Terms, key: Option<Key>, place: usize) -> bool {
        let line = self.line(terms);
        let found = key.and_then(|key| line.by_key.get(&key).copied());
        found.inspect(|&at| line.calls[at].places.push(place)).is_some()
    }

    pub fn push(&mut self, call: Queued) {
        let line = self.line(&call.terms);
        line.by_key.extend(call.key.map(|key| (key, line.calls.len())));
        line.calls.push(call);
    }

    /// The calls of a function that has a full batch, or with `is_last` of one that has any.
    pub fn take(&mut self, is_last: bool) -> Option<Vec<Queued>> {
        let is_due = |line: &&mut Line| {
            let size = line.calls.first().and_then(|call| call.terms.batch).map(|batch| batch.size);
            size.is_some_and(|size| is_last || line.calls.len() >= size)
        };
        Some(std::mem::take(self.0.iter_mut().map(|own| &mut own.1).find(is_due)?).calls)
    }
}

/// Calls the batch function once, and gives a result for each of the calls, which are of one function.
pub fn send(calls: &[Queued]) -> Vec<Owned> {
    let Terms { function, collation, batch, .. } = calls[0].terms;
    let (batch, (types, result)) =
        (batch.expect("only such calls are queued"), pg::function_types(function));
    pg::with_scratch(|arena| {
        let array = |(place, kind): (usize, Oid)| {
            let mut array = ArrayBuilder::new(arena, kind);
            calls.iter().for_each(|call| array.push(call.arguments[place].value(arena)));
            array.finish()
        };
        let reply = arena.invoke(
            batch.function,
            &Vec::from_iter(types.into_iter().enumerate().map(array)),
            collation,
        );
        let problem = match (reply.dimensions(), reply.get::<Vec<Value>>()) {
            (_, None) => "NULL".to_owned(),
            (dimensions @ 2.., _) => format!("an array of {dimensions} dimensions"),
            (_, Some(results)) if results.len() == calls.len() => {
                let layout = Layout::of(result);
                return results.into_iter().map(|value| Owned::new(value, layout)).collect();
            }
            (_, Some(results)) => format!("an array of length {}", results.len()),
        };
        messages::bad_reply(batch.function, &problem, calls.len()).raise()
    })
}
