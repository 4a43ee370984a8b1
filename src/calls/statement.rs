//! What a statement's filters keep across rescans and rechecks, and what outlives the statement.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::rc::{Rc, Weak};

use pgrx::pg_sys::{self, EState, Oid};
use serde_json::Value;

use super::answers::{Identity, Log, kept};
use super::progress::Reporter;
use crate::filter::run::record::Record;
use crate::settings;

thread_local! {
    /// The statements that are running. Their nodes own them.
    static RUNNING: RefCell<Vec<Weak<Statement>>> = const { RefCell::new(Vec::new()) };
    /// The role that ran the last statement with a filter, and that statement's records.
    static LAST: RefCell<(Oid, Vec<Rc<RefCell<Record>>>)> = const { RefCell::new((pg_sys::InvalidOid, Vec::new())) };
}

pub struct Filter {
    pub record: Rc<RefCell<Record>>,
    pub reporter: RefCell<Reporter>,
    /// The answers of a predicate that has no identity.
    pub log: Rc<RefCell<Log>>,
}

pub struct Statement {
    /// Only compared, never followed.
    executor: *mut EState,
    role: Oid,
    seed: i64,
    /// By plan node.
    filters: RefCell<BTreeMap<i32, Rc<Filter>>>,
    logs: RefCell<Vec<(Identity, Rc<RefCell<Log>>)>>,
    /// What is left of `approx.max_calls`.
    calls_left: Cell<Option<u64>>,
    has_succeeded: Cell<bool>,
}

impl Drop for Statement {
    fn drop(&mut self) {
        for (identity, log) in self.logs.take().into_iter().filter(|_| !self.has_succeeded.get()) {
            // A backend that is terminated cleans up from wherever it was, with the log still in use.
            if let Ok(mut log) = log.try_borrow_mut() {
                kept::keep(identity, std::mem::take(&mut log));
            }
        }
    }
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
        kept::drop_other_roles(role);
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
                    seed: settings::draw_seed(),
                    filters: RefCell::default(),
                    logs: RefCell::default(),
                    calls_left: Cell::new(settings::max_calls()),
                    has_succeeded: Cell::new(false),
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
            reporter: RefCell::new(Reporter::new()),
            log: Rc::default(),
        };
        Rc::clone(filters.entry(plan_node).or_insert_with(|| Rc::new(new())))
    }

    /// A predicate's answers, which start as those that a failed statement left.
    pub fn log(&self, identity: Identity) -> Rc<RefCell<Log>> {
        let mut logs = self.logs.borrow_mut();
        let place = logs.iter().position(|entry| entry.0 == identity).unwrap_or_else(|| {
            let log = Rc::new(RefCell::new(kept::take(&identity)));
            logs.push((identity, log));
            logs.len() - 1
        });
        Rc::clone(&logs[place].1)
    }

    pub fn calls_left(&self) -> Option<u64> {
        self.calls_left.get()
    }

    pub fn charge(&self, calls: u64) {
        self.calls_left.update(|left| left.map(|left| left.saturating_sub(calls)));
    }

    /// No retry will come, so the answers need not be kept.
    pub fn succeed(&self) {
        self.has_succeeded.set(true);
    }

    /// Makes this the statement that `approx.last_run` shows.
    pub fn publish(&self) {
        let mut records: Vec<_> =
            self.filters.borrow().values().map(|filter| Rc::clone(&filter.record)).collect();
        records.sort_by_key(|record| record.borrow().number);
        LAST.set((self.role, records));
    }
}

/// The calls of the last statement that had a filter.
pub fn last_calls() -> u64 {
    LAST.with_borrow(|last| last.1.iter().map(|record| record.borrow().calls).sum())
}

pub fn clear_last_run() {
    LAST.take();
}

/// The rows of `approx.last_run`. Those of a role whose rights the caller lacks stay hidden, since
/// they count rows that the caller may not be allowed to see.
pub fn last_run() -> Vec<Value> {
    let (role, records) = LAST.with_borrow(Clone::clone);
    // SAFETY: both only read the catalogs, and an unknown role has no members.
    let is_visible = unsafe { pg_sys::has_privs_of_role(pg_sys::GetUserId(), role) };
    records.iter().filter(|_| is_visible).map(|record| record.borrow().row()).collect()
}
