//! What the paying nodes of one statement share, across their rescans and rechecks.

use std::any::Any;
use std::cell::RefCell;
use std::rc::{Rc, Weak};

use pgrx::pg_sys::Oid;

use super::Account;
use super::cap::Cap;
use super::last_run::{self, Report};
use super::logs::{self, Logs};
use crate::pg::{self, ScanNode};
use crate::settings;

thread_local! {
    /// The statements that are running. Their nodes own them.
    static RUNNING: RefCell<Vec<Weak<Statement>>> = const { RefCell::new(Vec::new()) };
}

pub struct Statement {
    execution: usize,
    role: Oid,
    pub seed: i64,
    /// Each with its plan node's id, in the order that they were begun.
    reports: RefCell<Vec<(i32, Rc<dyn Report>)>>,
    pub(super) logs: Logs,
    cap: Option<Cap>,
}

impl Statement {
    /// The statement that a node runs in, or rechecks rows for.
    pub fn of(node: ScanNode) -> Rc<Self> {
        let (execution, role) = (node.execution(), pg::role());
        logs::drop_other_roles(role);
        RUNNING.with_borrow_mut(|running| {
            running.retain(|statement| statement.strong_count() > 0);
            let known =
                running.iter().filter_map(Weak::upgrade).find(|own| own.execution == execution);
            known.unwrap_or_else(|| {
                let statement = Rc::new(Self {
                    execution,
                    role,
                    seed: settings::draw_seed(),
                    reports: RefCell::default(),
                    logs: Logs::default(),
                    cap: Cap::new(),
                });
                running.push(Rc::downgrade(&statement));
                statement
            })
        })
    }

    /// A node's report, which `new` makes the first time. `subject` is its SQL function.
    pub fn report<R: Report>(
        &self,
        node: ScanNode,
        subject: &'static str,
        new: impl FnOnce(Rc<Account>) -> R,
    ) -> Rc<R> {
        let (mut reports, id) = (self.reports.borrow_mut(), node.plan().plan().plan_node_id);
        let place = reports.iter().position(|own| own.0 == id).unwrap_or_else(|| {
            let account = Account::new(reports.len() as u32 + 1, subject);
            reports.push((id, Rc::new(new(Rc::new(account)))));
            reports.len() - 1
        });
        let report: Rc<dyn Any> = reports[place].1.clone();
        report.downcast().expect("a node is of one kind")
    }

    /// The value of `approx.max_calls`, if it sets a limit.
    pub fn cap(&self) -> Option<u64> {
        self.cap.as_ref().map(|cap| cap.calls)
    }

    /// What is left of that.
    #[inline]
    pub fn calls_left(&self) -> Option<u64> {
        self.cap.as_ref().map(Cap::calls_left)
    }

    #[inline]
    pub(super) fn charge(&self, calls: u64) {
        self.cap.as_ref().inspect(|cap| cap.charge(calls));
    }

    /// Has calls count against the client's latest statement too, as it may be a later one by now.
    pub fn follow_client(&self) {
        self.cap.as_ref().inspect(|cap| cap.follow_client());
    }

    /// The executor has ended without an error.
    pub fn succeed(&self) {
        self.logs.end();
    }

    /// Makes this the statement that `approx.last_run` shows.
    pub fn publish(&self) {
        let reports = self.reports.borrow().iter().map(|own| Rc::clone(&own.1)).collect();
        last_run::publish(self.role, reports);
    }
}
