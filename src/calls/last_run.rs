//! The rows of `approx.last_run`: a report for each paying node of the last statement that had one.

use std::any::Any;
use std::cell::RefCell;
use std::rc::Rc;

use pgrx::pg_sys::{self, Oid};
use serde_json::Value;

use super::Account;
use crate::pg::{self, export};

/// What a node keeps across its rescans and rechecks.
pub trait Report: Any {
    fn account(&self) -> &Account;

    /// An object whose members are columns of the view.
    fn row(&self) -> Value;
}

thread_local! {
    /// The role that ran the statement, and its reports.
    static LAST: RefCell<(Oid, Vec<Rc<dyn Report>>)> = const { RefCell::new((pg_sys::InvalidOid, Vec::new())) };
}

export!("approx_last_run", |call| call.json(&rows().into()));

pub(super) fn publish(role: Oid, reports: Vec<Rc<dyn Report>>) {
    LAST.set((role, reports));
}

pub(super) fn clear() {
    LAST.take();
}

/// The calls of all the nodes.
pub fn calls() -> u64 {
    LAST.with_borrow(|last| last.1.iter().map(|report| report.account().bill().calls).sum())
}

/// Those of a role whose rights the caller lacks stay hidden, since they count rows that the caller
/// may not be allowed to see.
fn rows() -> Vec<Value> {
    let (role, reports) = LAST.with_borrow(Clone::clone);
    let is_visible = pg::has_rights_of(pg::role(), role);
    reports.iter().filter(|_| is_visible).map(|report| report.row()).collect()
}
