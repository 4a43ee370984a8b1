//! The calls to one model that are under way, and the backend's wait for them.

use std::collections::HashMap;
use std::rc::Rc;
use std::time::Duration;

use approx_model::{Answer, Client, SHOWN_INPUT_LENGTH, Task, Usage, shortened};

use super::connections::Connections;
use super::{Model, messages};
use crate::error::Message;
use crate::pg;

/// What has happened since the last wait.
pub struct Progress {
    /// The tickets of the calls that were sent for the first time.
    pub sent: Vec<usize>,
    /// With None for a call that the model's server allows to have no answer.
    pub ended: Vec<(usize, Option<Answer>)>,
    pub usage: Usage,
}

/// Dropping it, as a cancel does, ends its requests at once.
pub struct Window {
    model: Rc<Model>,
    /// None only while it is dropped.
    connections: Option<Connections>,
    /// The start of each input that has no outcome yet, by its ticket.
    inputs: HashMap<usize, String>,
    /// The client may not be able to read the rows, so no message quotes them, or a reply to them.
    hides_rows: bool,
    /// For the first row that had no answer, if that is an error.
    error: Option<Message>,
}

impl Window {
    pub fn open(model: Rc<Model>, borrows_rights: bool) -> Self {
        Self {
            connections: Some(Connections::take(&model.options.endpoint)),
            model,
            inputs: HashMap::new(),
            hides_rows: borrows_rights || !pg::client_has_rights(),
            error: None,
        }
    }

    fn client(&mut self) -> &mut Client {
        &mut self.connections.as_mut().expect("it is open").client
    }

    pub fn submit(&mut self, ticket: usize, task: &Rc<Task>, input: String) {
        self.inputs.insert(ticket, shortened(&input, SHOWN_INPUT_LENGTH));
        self.client().submit(ticket, task, input);
    }

    fn state(&self) -> &Client {
        &self.connections.as_ref().expect("it is open").client
    }

    /// Whether more calls should be submitted now, so that none of the window goes unused.
    pub fn wants_more(&self) -> bool {
        self.state().wants_more()
    }

    pub fn is_idle(&self) -> bool {
        self.state().is_idle()
    }

    /// Sends nothing more, as it does once it has an error to raise.
    pub fn stop(&mut self) {
        self.client().stop();
    }

    /// Says that the model has answered before, so that a rejection is likely its input's doing.
    pub fn presume_accepted(&mut self) {
        self.client().presume_accepted();
    }

    pub fn is_stopping(&self) -> bool {
        self.state().is_stopping()
    }

    /// Waits for something to happen, for some time at most. Only a wait lets a cancel in.
    pub fn advance(&mut self, patience: Duration) -> Progress {
        if !patience.is_zero() {
            let (descriptor, time) = self.client().wait();
            pg::wait_until_readable(descriptor, time.min(patience));
        }
        let mut ended = Vec::new();
        for (ticket, outcome) in self.client().advance() {
            let input = self.inputs.remove(&ticket).filter(|_| !self.hides_rows);
            match outcome {
                Err(reason) if !self.model.options.allows_no_answer => {
                    // The requests in flight are paid for, so their answers are waited for.
                    self.stop();
                    self.error.get_or_insert_with(|| {
                        messages::no_answer(&self.model.name, &reason, input)
                    });
                }
                outcome => ended.push((ticket, outcome.ok())),
            }
        }
        Progress { ended, sent: self.client().take_sent(), usage: self.client().take_usage() }
    }

    /// Once it is idle, raises the error that left calls without an outcome, if there was one.
    pub fn close(mut self) {
        let failure = self.client().clear();
        let failure =
            failure.map(|failure| messages::failure(&self.model, &failure, self.hides_rows));
        if let Some(error) = self.error.take().or(failure) {
            error.raise();
        }
    }
}

impl Drop for Window {
    fn drop(&mut self) {
        if let Some(connections) = self.connections.take() {
            connections.give_back();
        }
    }
}
