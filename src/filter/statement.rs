//! What a statement's filters keep across rescans and rechecks, and what outlives the statement.

use std::cell::RefCell;
use std::collections::{BTreeMap, HashMap};
use std::rc::{Rc, Weak};

use pgrx::pg_sys::{self, EState, Oid};
use serde_json::Value;

use super::record::Record;
use crate::{pg, settings};

thread_local! {
    /// The statements that are running. Their nodes own them.
    static RUNNING: RefCell<Vec<Weak<Statement>>> = const { RefCell::new(Vec::new()) };
    /// The role that ran the last statement with a filter, and that statement's records.
    static LAST: RefCell<(Oid, Vec<Rc<RefCell<Record>>>)> = const { RefCell::new((pg_sys::InvalidOid, Vec::new())) };
}

pub struct Filter {
    pub record: Rc<RefCell<Record>>,
    /// The answers paid for so far, by the digest of their inputs.
    pub answers: RefCell<HashMap<u128, bool>>,
    /// The key of those digests.
    pub secret: [u8; 16],
}

pub struct Statement {
    /// Only compared, never followed.
    executor: *mut EState,
    role: Oid,
    seed: i64,
    /// By plan node.
    filters: RefCell<BTreeMap<i32, Rc<Filter>>>,
}

impl Statement {
    /// The statement that an executor runs, or rechecks rows for.
    ///
    /// # Safety
    ///
    /// `executor` is valid.
    pub unsafe fn of(mut executor: *mut EState) -> Rc<Self> {
        // SAFETY: a recheck's executor is outlived by its parent.
        let role = unsafe {
            while let Some(recheck) = (*executor).es_epq_active.as_ref() {
                executor = recheck.parentestate;
            }
            pg_sys::GetUserId()
        };
        RUNNING.with_borrow_mut(|running| {
            running.retain(|statement| statement.strong_count() > 0);
            let known = running
                .iter()
                .filter_map(Weak::upgrade)
                .find(|statement| statement.executor == executor);
            known.unwrap_or_else(|| {
                let statement = Rc::new(Self {
                    executor,
                    role,
                    seed: settings::seed(),
                    filters: RefCell::default(),
                });
                running.push(Rc::downgrade(&statement));
                statement
            })
        })
    }

    pub fn filter(&self, plan_node: i32, hides_scores: bool) -> Rc<Filter> {
        let mut filters = self.filters.borrow_mut();
        let number = filters.len() as u32 + 1;
        let new = || Filter {
            record: Rc::new(RefCell::new(Record::new(number, self.seed, hides_scores))),
            answers: RefCell::default(),
            secret: pg::random_bytes(),
        };
        Rc::clone(filters.entry(plan_node).or_insert_with(|| Rc::new(new())))
    }

    /// Makes this the statement that `approx.last_run` shows.
    pub fn publish(&self) {
        let mut records: Vec<_> =
            self.filters.borrow().values().map(|filter| Rc::clone(&filter.record)).collect();
        records.sort_by_key(|record| record.borrow().number);
        LAST.set((self.role, records));
    }
}

/// The rows of `approx.last_run`. Those of a role whose rights the caller lacks stay hidden, since
/// they count rows that the caller may not be allowed to see.
pub fn last_run() -> Vec<Value> {
    let (role, records) = LAST.with_borrow(Clone::clone);
    // SAFETY: both only read the catalogs, and an unknown role has no members.
    let is_visible = unsafe { pg_sys::has_privs_of_role(pg_sys::GetUserId(), role) };
    records.iter().filter(|_| is_visible).map(|record| record.borrow().row()).collect()
}
