//! When the answers of a failed statement serve its retry.

use std::ffi::CStr;
use std::rc::Rc;
use std::time::{Duration, Instant};

use approx_answers::reuse::{Circumstances, Description, Environment, Form, Function};
use approx_answers::{Ending, Entry, Identity, Kept, Key, RETRY_WINDOW, RunId, Writes};
use siphasher::sip128::SipHasher13;

/// A connection, as far as the rule can see it.
struct Connection {
    kept: Kept,
    time: Instant,
    statement: i64,
    settings: u128,
    definition: i64,
    is_vouched: bool,
    command: u32,
    /// The open subtransactions, each with whether it has written, and the number of the next.
    stack: Vec<(u32, bool)>,
    next: u32,
}

impl Environment for Connection {
    fn hidden_columns(&self) -> Vec<String> {
        Vec::new()
    }

    fn setting(&self, _: &CStr) -> Vec<u8> {
        Vec::new()
    }

    fn hash_fixed_values(&self, _: &mut SipHasher13, _: Form) {}
}

impl Connection {
    fn writes(&self) -> Writes {
        let (subtransaction, subtransaction_has_id) = self.stack[self.stack.len() - 1];
        Writes {
            command: self.command,
            subtransaction,
            has_id: self.stack[0].1,
            subtransaction_has_id,
        }
    }

    fn open(&mut self) -> Rc<Entry> {
        let functions =
            vec![Function { oid: 7, definition: self.definition, ..Function::default() }];
        let identity = Identity::new(
            &Description { functions, ..Description::default() },
            &Circumstances::default(),
            self,
        );
        let entry = self.kept.open(Some(identity), self.is_vouched, self.time);
        if !self.is_vouched {
            entry.check(self.settings, self.writes());
        }
        entry
    }

    fn pay(&mut self) -> Rc<Entry> {
        let entry = self.open();
        entry.log.borrow_mut().push(
            Key::new(1),
            true,
            RunId { started: 0, fingerprint: 0, seed: 0 },
        );
        entry
    }

    fn write(&mut self) {
        self.command += 1;
        self.stack.iter_mut().for_each(|own| own.1 = true);
    }

    fn follow(&mut self, ending: Ending) {
        self.kept.follow(ending, self.statement, self.writes(), self.time);
    }

    fn step(&mut self, step: &str) {
        match step {
            "fail" => self.pay().fail(self.time),
            "log-and-fail" => {
                let entry = self.pay();
                self.write();
                entry.excuse(self.writes());
                entry.fail(self.time);
            }
            "succeed" => self.pay().end(self.statement, self.writes()),
            "next" => self.statement += 1,
            "write" => self.write(),
            "set" => self.settings ^= 1,
            "replace" => self.definition += 1,
            "wait" => self.time += RETRY_WINDOW + Duration::from_secs(1),
            "vouch" => self.is_vouched = true,
            "forget" => self.kept.forget(7),
            "other-role" => self.kept.drop_other_roles(10),
            "savepoint" => {
                self.stack.push((self.next, false));
                self.next += 1;
            }
            "release" => drop(self.stack.pop()),
            "undo" => {
                let parent = Some(self.stack[self.stack.len() - 2].0);
                self.follow(Ending::RolledBack {
                    subtransaction: self.writes().subtransaction,
                    parent,
                });
                self.stack.pop();
            }
            "commit" | "rollback" => {
                let committed = [Ending::Committing, Ending::Committed];
                let endings: &[Ending] =
                    if step == "commit" { &committed } else { &[Ending::ROLLED_BACK] };
                endings.iter().for_each(|&ending| self.follow(ending));
                (self.command, self.stack, self.next) = (0, vec![(1, false)], 2);
            }
            _ => panic!("unknown step {step}"),
        }
    }
}

fn is_reused(steps: &str) -> bool {
    let mut own = Connection {
        kept: Kept::default(),
        time: Instant::now(),
        statement: 0,
        settings: 0,
        definition: 0,
        is_vouched: false,
        command: 0,
        stack: vec![(1, false)],
        next: 2,
    };
    steps.split(' ').for_each(|step| own.step(step));
    own.open().log.borrow_mut().find(Key::new(1), 0, || ()).is_some_and(|found| found.is_reused)
}

#[test]
fn a_plain_retry_gets_the_answers() {
    for steps in [
        "fail rollback",
        "log-and-fail rollback",
        "fail write rollback",
        "fail rollback next commit",
        "fail rollback write rollback",
        "set fail rollback",
        "write savepoint log-and-fail undo",
        "write savepoint fail undo commit",
        "succeed write rollback",
        "savepoint succeed undo",
        "vouch write fail rollback set write commit wait",
    ] {
        assert!(is_reused(steps), "{steps}");
    }
}

#[test]
fn whatever_could_change_an_answer_drops_it() {
    for steps in [
        "fail rollback set",
        "fail rollback write",
        "fail rollback write commit",
        "fail rollback savepoint write release",
        "write fail rollback",
        "savepoint write fail undo",
        "savepoint write savepoint fail undo undo",
        "write savepoint fail undo rollback",
        "fail rollback write savepoint undo",
        "fail rollback wait",
        "vouch fail rollback replace",
        "vouch fail rollback forget",
        "vouch fail rollback other-role",
    ] {
        assert!(!is_reused(steps), "{steps}");
    }
}

#[test]
fn a_statement_that_succeeds_leaves_nothing() {
    for steps in [
        "succeed",
        "succeed commit",
        "succeed next rollback",
        "succeed savepoint undo",
        "fail rollback succeed commit",
    ] {
        assert!(!is_reused(steps), "{steps}");
    }
}
