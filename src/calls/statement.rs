//! What the paying nodes of one statement share, across their rescans and rechecks.

use std::any::Any;
use std::cell::{Cell, RefCell};
use std::rc::{Rc, Weak};

use pgrx::pg_sys::Oid;

use super::Account;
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
    /// What is left of `approx.max_calls`.
    calls_left: Cell<Option<u64>>,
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
                    calls_left: Cell::new(settings::max_calls()),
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
        new: impl FnOnce(Account) -> R,
    ) -> Rc<R> {
        let (mut reports, id) = (self.reports.borrow_mut(), node.plan().plan().plan_node_id);
        let place = reports.iter().position(|own| own.0 == id).unwrap_or_else(|| {
            let account = Account::new(reports.len() as u32 + 1, subject);
            reports.push((id, Rc::new(new(account))));
            reports.len() - 1
        });
        let report: Rc<dyn Any> = reports[place].1.clone();
        report.downcast().expect("a node is of one kind")
    }

    pub fn calls_left(&self) -> Option<u64> {
        self.calls_left.get()
    }

    pub(super) fn charge(&self, calls: u64) {
        self.calls_left.update(|left| left.map(|left| left.saturating_sub(calls)));
    }

    /// No retry will come.
    pub fn succeed(&self) {
        self.logs.succeed();
    }

    /// Makes this the statement that `approx.last_run` shows.
    pub fn publish(&self) {
        let reports = self.reports.borrow().iter().map(|own| Rc::clone(&own.1)).collect();
        last_run::publish(self.role, reports);
    }
}
