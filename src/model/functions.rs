//! The SQL functions as they run outside a filter: one request at a time, with nothing kept.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::rc::Rc;
use std::time::Duration;

use pgrx::PgLogLevel;

use super::{Function, Model, Window, messages};
use crate::pg::{self, Arguments, Value};

thread_local! {
    /// For each model, the rows that got no answer and have not been warned of.
    static UNANSWERED: RefCell<BTreeMap<String, u64>> = const { RefCell::new(BTreeMap::new()) };
}

fn run<'a, const N: usize>(function: Function, call: Arguments<'a>) -> Value<'a> {
    let arguments: [Value; N] = call.values();
    let name: String = arguments[0].get().unwrap_or_default();
    let model = Rc::new(Model::find(&name).unwrap_or_else(|problem| problem.raise()));
    let task = function.task(&arguments).unwrap_or_else(|problem| problem.raise());
    let mut answer = None;
    if let Some(input) = function.input(&arguments) {
        let mut window = Window::open(model, call.may_borrow_rights());
        window.submit(0, &Rc::new(task), input);
        while !window.is_idle() {
            answer = answer.or(window.advance(Duration::MAX).ended.pop().and_then(|ended| ended.1));
        }
        window.close();
        if answer.is_none() {
            UNANSWERED.with_borrow_mut(|counts| *counts.entry(name).or_default() += 1);
            call.after_last(warn);
        }
    }
    function.result(call.arena(), arguments.get(Function::CHOICES).copied(), answer)
}

fn warn() {
    for (model, count) in UNANSWERED.take() {
        messages::unanswered(&model, count).emit(PgLogLevel::WARNING);
    }
}

pg::export!("approx_ask", |arguments| run::<3>(Function::Ask, arguments));
pg::export!("approx_choose", |arguments| run::<4>(Function::Choose, arguments));
pg::export!("approx_score", |arguments| run::<3>(Function::Score, arguments));
pg::export!("approx_embed", |arguments| run::<2>(Function::Embed, arguments));
