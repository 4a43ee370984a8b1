//! `approx.max_calls`, which covers all that one statement of the client's runs: its own nodes, and
//! those of every query in its functions, loops and triggers.
//!
//! A portal can be run over several messages, and no one of them can always be traced to it. So a
//! call is charged to each statement that it may belong to, and needs room in all of them.

use std::cell::{Cell, RefCell};
use std::rc::Rc;

use crate::pg::{self, ClientStatement};
use crate::settings;

/// The client's latest statements whose calls are known, beside those that a node still holds.
const MAX_STATEMENTS: usize = 64;

type Spent = Rc<Cell<u64>>;

thread_local! {
    static LATEST: RefCell<Vec<(ClientStatement, Spent)>> = const { RefCell::new(Vec::new()) };
}

fn spent_by(statement: ClientStatement) -> Spent {
    LATEST.with_borrow_mut(|latest| {
        let known = latest.iter().rposition(|own| statement.may_be(own.0));
        let entry =
            known.map_or_else(|| (statement, Spent::default()), |place| latest.remove(place));
        latest.drain(..latest.len().saturating_sub(MAX_STATEMENTS));
        latest.push(entry.clone());
        entry.1
    })
}

pub struct Cap {
    pub calls: u64,
    /// Those that the executor was started under, and then those that it now runs under.
    spent: RefCell<Vec<Spent>>,
    started_under: usize,
}

impl Cap {
    /// None if there is no limit.
    pub fn new() -> Option<Self> {
        let mut cap =
            Self { calls: settings::max_calls()?, spent: RefCell::default(), started_under: 0 };
        cap.follow_client();
        cap.started_under = cap.spent.get_mut().len();
        Some(cap)
    }

    pub fn follow_client(&self) {
        let mut all = self.spent.borrow_mut();
        all.truncate(self.started_under);
        for spent in pg::client_statements().map(spent_by) {
            if !all.iter().any(|own| Rc::ptr_eq(own, &spent)) {
                all.push(spent);
            }
        }
    }

    pub fn calls_left(&self) -> u64 {
        self.calls
            .saturating_sub(self.spent.borrow().iter().map(|own| own.get()).max().unwrap_or(0))
    }

    pub fn charge(&self, calls: u64) {
        self.spent.borrow().iter().for_each(|own| own.update(|spent| spent + calls));
    }
}
