//! Reads and writes remembered answers.

use std::ffi::CStr;

use pgrx::pg_sys::{self, Datum, TimestampTz};
use pgrx::{IntoDatum, Uuid};

use super::{Memory, Parameter, Session, object};
use crate::pg;

/// The most keys that one query takes.
pub const LOT: usize = 10_000;

const RECALL: &CStr = c"
    SELECT key, matched, asked_at, fingerprint, seed FROM unnest($5) wanted (digest), LATERAL (
        SELECT * FROM approx._answers WHERE key = digest OFFSET 0
    ) found
    WHERE memory = $1 AND definition = $2 AND asked_at >= $3 AND role = $4 ORDER BY asked_at";
const STORE: &CStr = c"
    INSERT INTO approx._answers (memory, definition, role, asked_at, fingerprint, seed, key, matched)
    SELECT $1, $2, $4, $5, $6, $7, unnest($8), unnest($9)";
const PURGE: &CStr = c"
    DELETE FROM approx._answers WHERE ctid = ANY (ARRAY(
        SELECT ctid FROM approx._answers
        WHERE memory = $1 AND (definition < $2 OR definition > $2 OR definition = $2 AND asked_at < $3)
        LIMIT 100000 FOR UPDATE SKIP LOCKED
    ))";

/// One run of a filter, as far as is needed to repeat it.
#[derive(Clone, Copy, PartialEq)]
pub struct Attempt {
    pub started: TimestampTz,
    /// A digest of its request and its rows.
    pub fingerprint: i64,
    pub seed: i64,
}

/// Where the current role's answers from one definition of a function are.
#[derive(Clone, Copy)]
pub struct Shelf {
    pub memory: Memory,
    pub definition: i64,
}

fn number(kind: pg_sys::Oid, value: i64) -> Parameter {
    (kind, Some(Datum::from(value)))
}

fn keys<const N: usize>(keys: impl Iterator<Item = [u8; N]>) -> Parameter {
    let keys: Vec<Option<Datum>> = keys.map(|key| key.as_slice().into_datum()).collect();
    // SAFETY: a slice of bytes becomes a bytea.
    (pg_sys::BYTEAARRAYOID, Some(unsafe { pg::array(pg_sys::BYTEAOID, &keys) }))
}

impl Shelf {
    /// Runs `work` with the first four parameters of each query.
    fn open(&self, work: impl FnOnce(&Session, &[Parameter])) {
        let role = pg::role();
        Session::open(|session| {
            let parameters = [
                (pg_sys::UUIDOID, Uuid::from_bytes(self.memory.id).into_datum()),
                number(pg_sys::INT8OID, self.definition),
                number(pg_sys::TIMESTAMPTZOID, self.memory.oldest),
                object(role),
            ];
            work(session, &parameters);
        });
    }

    /// Gives each answer that is found, oldest first.
    pub fn recall<const N: usize>(
        &self,
        wanted: impl Iterator<Item = [u8; N]>,
        mut take: impl FnMut([u8; N], bool, Attempt),
    ) {
        // SAFETY: the values have the types of the table's columns, none of which is NULL.
        self.open(|session, own| unsafe {
            for row in session.read(RECALL, &[own, &[keys(wanted)]].concat()) {
                let [key, matched, started, fingerprint, seed] =
                    row.map(|value| value.expect("not NULL"));
                let [started, fingerprint, seed] =
                    [started, fingerprint, seed].map(|value| value.value() as i64);
                let key = pg::bytes(key).try_into().expect("it equals a key that was given");
                take(key, matched.value() != 0, Attempt { started, fingerprint, seed });
            }
        });
    }

    /// Whether this transaction can store answers.
    pub fn is_writable() -> bool {
        // SAFETY: both only read globals. A standby's transactions are all read-only.
        unsafe { !pg_sys::XactReadOnly && !pg_sys::IsInParallelMode() }
    }

    pub fn store<const N: usize>(&self, attempt: Attempt, answers: &[([u8; N], bool)]) {
        // SAFETY: the values have the types of the table's columns.
        self.open(|session, own| unsafe {
            let matches: Vec<_> = answers.iter().map(|answer| Some(answer.1.into())).collect();
            let more = [
                number(pg_sys::TIMESTAMPTZOID, attempt.started),
                number(pg_sys::INT8OID, attempt.fingerprint),
                number(pg_sys::INT8OID, attempt.seed),
                keys(answers.iter().map(|answer| answer.0)),
                (pg_sys::BOOLARRAYOID, Some(pg::array(pg_sys::BOOLOID, &matches))),
            ];
            session.write(STORE, &[own, &more].concat());
        });
    }

    /// Deletes some of the answers that have expired or whose function was replaced. It never waits
    /// for another transaction, and does nothing at an isolation level where it could fail one.
    pub fn purge(&self) {
        // SAFETY: it only reads a setting, and the values have the types of the table's columns.
        unsafe {
            if pg_sys::XactIsoLevel < pg_sys::XACT_REPEATABLE_READ as i32 {
                self.open(|session, own| session.write(PURGE, own));
            }
        }
    }
}
