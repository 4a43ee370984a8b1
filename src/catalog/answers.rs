//! Reads and writes remembered answers.

use approx_answers::{Memory, RunId};
use pgrx::Uuid;

use super::as_owner;
use crate::pg::{self, Spi, Timestamp, Value};

pub const MAX_KEYS_PER_QUERY: usize = 10_000;

const RECALL: &str = "
    SELECT key, matched, asked_at, fingerprint, seed FROM unnest($5) wanted (digest), LATERAL (
        SELECT * FROM approx._answers WHERE key = digest OFFSET 0
    ) found
    WHERE memory = $1 AND definition = $2 AND asked_at >= $3 AND role = $4 ORDER BY asked_at";
const STORE: &str = "
    INSERT INTO approx._answers (memory, definition, role, asked_at, fingerprint, seed, key, matched)
    SELECT $1, $2, $4, $5, $6, $7, unnest($8), unnest($9)";
const PURGE: &str = "
    DELETE FROM approx._answers WHERE ctid = ANY (ARRAY(
        SELECT ctid FROM approx._answers
        WHERE memory = $1 AND (definition < $2 OR definition > $2 OR definition = $2 AND asked_at < $3)
        LIMIT 100000 FOR UPDATE SKIP LOCKED
    ))";

/// Where the current role's answers from one definition of a function are.
#[derive(Clone, Copy)]
pub struct AnswerTable {
    pub memory: Memory,
    pub definition: i64,
}

impl AnswerTable {
    /// Runs `work` with the first four parameters of each query.
    fn open(&self, work: impl for<'s> FnOnce(Spi<'s>, &[Value<'s>])) {
        let role = pg::role();
        as_owner(|spi| {
            let parameters = [
                spi.value(Uuid::from_bytes(self.memory.id)),
                spi.value(self.definition),
                spi.value(Timestamp(self.memory.oldest)),
                spi.value(role),
            ];
            work(spi, &parameters);
        });
    }

    /// Gives each answer that is found, oldest first.
    pub fn recall<const N: usize>(
        &self,
        wanted: impl Iterator<Item = [u8; N]>,
        mut take: impl FnMut([u8; N], bool, RunId),
    ) {
        let wanted = Vec::from_iter(wanted);
        self.open(|spi, own| {
            let keys = spi.value(Vec::from_iter(wanted.iter().map(|key| key.as_slice())));
            let answer = |[key, matched, started, fingerprint, seed]: [Value; 5]| {
                let Timestamp(started) = started.get()?;
                let run = RunId { started, fingerprint: fingerprint.get()?, seed: seed.get()? };
                Some((key.get::<&[u8]>()?.try_into().ok()?, matched.get()?, run))
            };
            for row in spi.read(RECALL, &[own, &[keys]].concat()) {
                let (key, matched, run) = answer(row).expect("no column is NULL");
                take(key, matched, run);
            }
        });
    }

    /// Whether this transaction can store answers.
    pub fn is_writable() -> bool {
        pg::can_write()
    }

    pub fn store<const N: usize>(&self, run: RunId, answers: &[([u8; N], bool)]) {
        self.open(|spi, own| {
            let more = [
                spi.value(Timestamp(run.started)),
                spi.value(run.fingerprint),
                spi.value(run.seed),
                spi.value(Vec::from_iter(answers.iter().map(|answer| answer.0.as_slice()))),
                spi.value(Vec::from_iter(answers.iter().map(|answer| answer.1))),
            ];
            spi.write(STORE, &[own, &more].concat());
        });
    }

    /// Deletes some of the answers that have expired or whose function was replaced. It never waits
    /// for another transaction, and does nothing at an isolation level where it could fail one.
    pub fn purge(&self) {
        if !pg::has_transaction_snapshot() {
            self.open(|spi, own| spi.write(PURGE, own));
        }
    }
}
