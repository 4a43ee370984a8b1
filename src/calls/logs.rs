//! A statement's logs of answers, which the connection keeps for a retry unless it succeeds.

use std::cell::RefCell;
use std::hash::Hasher;
use std::rc::Rc;
use std::time::Instant;

use approx_answers::{Ending, Entry, Identity, Kept, session};
use pgrx::pg_sys::Oid;
use siphasher::sip128::{Hasher128, SipHasher13};

use crate::catalog;
use crate::pg::{self, ClientStatement, export};

thread_local! {
    static KEPT: RefCell<Kept> = RefCell::default();
}

#[derive(Default)]
pub struct Logs(RefCell<Vec<(Option<Identity>, Rc<Entry>)>>);

/// The executor ends its nodes only if it has not failed, so any log that has not ended is a failure's.
impl Drop for Logs {
    fn drop(&mut self) {
        self.0.get_mut().iter().for_each(|own| own.1.fail(Instant::now()));
    }
}

impl Logs {
    /// An expression's answers, which start as those that a failed statement left. With no identity
    /// they are the caller's alone.
    pub fn of(&self, identity: Option<Identity>, is_vouched: bool) -> Rc<Entry> {
        let mut open = self.0.borrow_mut();
        let place =
            open.iter().position(|own| own.0.is_some() && own.0 == identity).unwrap_or_else(|| {
                pg::on_transaction_end(follow);
                let entry = KEPT.with_borrow_mut(|kept| {
                    kept.open(identity.clone(), is_vouched, Instant::now())
                });
                open.push((identity, entry));
                open.len() - 1
            });
        Rc::clone(&open[place].1)
    }

    pub fn end(&self) {
        self.0
            .borrow()
            .iter()
            .for_each(|own| own.1.end(ClientStatement::latest_message(), pg::writes()));
    }
}

fn follow(ending: Ending) {
    if KEPT.with_borrow(Kept::is_empty) {
        return;
    } else if ending == Ending::Committing {
        pg::close_command();
    }
    let statement = ClientStatement::latest_message();
    KEPT.with_borrow_mut(|kept| kept.follow(ending, statement, pg::writes(), Instant::now()));
}

/// Drops a log's answers if they could now be otherwise, and says so. `is_about_to_write` is for a
/// statement that has marked its command as one that writes, and has not yet written.
pub fn check(entry: &Entry, is_about_to_write: bool) -> bool {
    if entry.is_vouched() {
        return false;
    }
    let mut settings = SipHasher13::new();
    pg::changed_settings(|name, value| {
        if !session::is_harmless(&name.to_string_lossy()) {
            [name, value].iter().for_each(|text| settings.write(text.to_bytes_with_nul()));
        }
    });
    if !is_about_to_write {
        pg::close_command();
    }
    let is_dropped = entry.check(settings.finish128().as_u128(), pg::writes());
    pg::close_command();
    entry.excuse(pg::writes());
    is_dropped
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
    KEPT.with_borrow_mut(Kept::clear);
}
