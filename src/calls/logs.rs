//! A statement's logs of answers, which the connection keeps for a retry unless it succeeds.

use std::cell::{Cell, RefCell};
use std::rc::Rc;

use approx_answers::{Identity, Kept, Log};
use pgrx::pg_sys::Oid;

use crate::catalog;
use crate::pg::export;

thread_local! {
    static KEPT: RefCell<Kept> = RefCell::default();
}

#[derive(Default)]
pub struct Logs {
    open: RefCell<Vec<(Identity, Rc<RefCell<Log>>)>>,
    has_succeeded: Cell<bool>,
}

impl Drop for Logs {
    fn drop(&mut self) {
        for (identity, log) in self.open.take().into_iter().filter(|_| !self.has_succeeded.get()) {
            // A backend that is terminated cleans up from wherever it was, with the log still in use.
            if let Ok(mut log) = log.try_borrow_mut() {
                KEPT.with_borrow_mut(|kept| kept.keep(identity, std::mem::take(&mut log)));
            }
        }
    }
}

impl Logs {
    /// An expression's answers, which start as those that a failed statement left.
    pub fn of(&self, identity: Identity) -> Rc<RefCell<Log>> {
        let mut open = self.open.borrow_mut();
        let place = open.iter().position(|entry| entry.0 == identity).unwrap_or_else(|| {
            let log = KEPT.with_borrow_mut(|kept| kept.take(&identity));
            open.push((identity, Rc::new(RefCell::new(log))));
            open.len() - 1
        });
        Rc::clone(&open[place].1)
    }

    /// No retry will come, so the answers need not be kept.
    pub fn succeed(&self) {
        self.has_succeeded.set(true);
    }
}

pub fn drop_other_roles(role: Oid) {
    KEPT.with_borrow_mut(|kept| kept.drop_other_roles(role.to_u32()));
}

export!("approx_forget", |call| {
    let function = catalog::forget(call.values::<1>()[0]);
    KEPT.with_borrow_mut(|kept| kept.forget(function.to_u32()));
    call.void()
});

pub fn clear() {
    KEPT.take();
}
