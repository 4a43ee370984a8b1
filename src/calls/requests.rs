//! Calls that wait for a model. Each model has a window of requests, which refills as replies come.

use std::collections::HashMap;
use std::rc::Rc;
use std::time::{Duration, Instant};

use approx_answers::Key;
use approx_model::Task;

use super::Meter;
use super::batch::Queued;
use super::models::InUse;
use crate::model::{Function, Window};
use crate::pg::{self, Layout, Owned};

/// The longest that replies go unread while there is other work to do.
const MAX_NEGLECT: Duration = Duration::from_millis(20);
/// How long one model is waited for while another may have a reply.
const TURN: Duration = Duration::from_millis(2);

struct Pending {
    /// Its arguments are only the choices, if it has any.
    call: Queued,
    function: Function,
}

/// Dropping it ends all its requests.
#[derive(Default)]
pub struct Requests {
    windows: Vec<(Rc<InUse>, Window)>,
    /// By their tickets.
    pending: HashMap<usize, Pending>,
    by_key: HashMap<Key, usize>,
    tickets: usize,
    /// The pending calls that are not yet counted as made.
    unsent: std::collections::HashSet<usize>,
    served: Option<Instant>,
}

impl Requests {
    pub fn unsent(&self) -> usize {
        self.unsent.len()
    }

    /// The calls that are counted as made, and have no answer yet.
    pub fn under_way(&self) -> usize {
        self.pending.len() - self.unsent.len()
    }

    /// Has a row wait for a call that is already pending. False if there is none with its key.
    pub fn join(&mut self, key: Option<Key>, place: usize) -> bool {
        let pending = key.and_then(|key| self.pending.get_mut(self.by_key.get(&key)?));
        pending.map(|own| own.call.places.push(place)).is_some()
    }

    pub fn submit(
        &mut self,
        meter: &Meter,
        model: Rc<InUse>,
        (function, task, input): (Function, Task, String),
        call: Queued,
    ) {
        let found = self.windows.iter().position(|own| Rc::ptr_eq(&own.0, &model));
        let place = found.unwrap_or_else(|| {
            let window = Window::open(Rc::clone(&model.model), meter.models.borrows_rights);
            self.windows.push((model, window));
            self.windows.len() - 1
        });
        self.tickets += 1;
        self.windows[place].1.submit(self.tickets, &Rc::new(task), input);
        self.by_key.extend(call.key.map(|key| (key, self.tickets)));
        self.pending.insert(self.tickets, Pending { call, function });
        self.unsent.insert(self.tickets);
        self.served.get_or_insert_with(Instant::now);
    }

    /// Whether another row should be begun.
    pub fn has_room(&self) -> bool {
        self.windows.iter().all(|own| own.1.wants_more())
    }

    pub fn is_busy(&self) -> bool {
        self.windows.iter().any(|own| !own.1.is_idle())
    }

    pub fn is_neglected(&self) -> bool {
        self.served.is_some_and(|last| last.elapsed() > MAX_NEGLECT) && self.is_busy()
    }

    /// Whether an error is to be raised, once the replies that are being paid for have come.
    pub fn is_failing(&self) -> bool {
        self.windows.iter().any(|own| own.1.is_stopping())
    }

    /// Sends requests and reads replies, and bills both. Gives the calls that have ended, with their results.
    pub fn advance(&mut self, meter: &Meter, may_wait: bool) -> Vec<(Queued, Owned)> {
        let busy = self.windows.iter().filter(|own| !own.1.is_idle()).count();
        let mut patience = if !may_wait {
            Duration::ZERO
        } else if busy > 1 {
            TURN
        } else {
            Duration::MAX
        };
        let (mut ended, mut is_failing) = (Vec::new(), self.is_failing());
        for (model, window) in self.windows.iter_mut().filter(|own| !own.1.is_idle()) {
            if is_failing {
                window.stop();
            }
            // A rerun finds the whole predicate's answers, and so never comes to their calls.
            if model.has_answered.get() || meter.account.bill().answers_reused > 0 {
                window.presume_accepted();
            }
            // Only the first waits, so that no cancel comes between a reply and its being stored.
            let progress = window.advance(std::mem::take(&mut patience));
            is_failing |= window.is_stopping();
            for ticket in progress.sent {
                self.unsent.remove(&ticket);
                meter.charge_for(&self.pending[&ticket].call.terms, 1);
            }
            let usage = progress.usage;
            let price = model.model.price(usage.input_tokens as f64, usage.output_tokens as f64);
            meter.account.add(|bill| bill.add_usage(usage, price));
            for (ticket, answer) in progress.ended {
                let Pending { call, function } =
                    self.pending.remove(&ticket).expect("a call ends once");
                self.unsent.remove(&ticket);
                call.key.inspect(|key| _ = self.by_key.remove(key));
                if answer.is_none() {
                    model.unanswered.update(|count| count + 1);
                    meter.account.add(|bill| bill.unanswered += 1);
                }
                let result = pg::with_scratch(|arena| {
                    let choices = call.arguments.first().map(|own| own.value(arena));
                    let result = function.result(arena, choices, answer);
                    Owned::new(result, Layout::of(result.kind()))
                });
                meter.keep(&call, &result);
                ended.push((call, result));
            }
        }
        self.served = Some(Instant::now());
        ended
    }

    /// Raises the error that it is failing with, if any.
    pub fn close(self) {
        self.windows.into_iter().for_each(|own| own.1.close());
    }
}
