//! Reads and writes remembered answers. They are written outside the caller's transaction.

use approx_answers::reuse::Function;
use approx_answers::{Key, Memory, RunId};
use pgrx::Uuid;
use pgrx::pg_sys::Oid;

use super::{as_owner, look_up, named};
use crate::pg::{self, DurableTable, Relation, Snapshot, Timestamp, Value};

/// Version 0.1.0 left `other_memories` NULL. Its digest of a parsed body depends on the connection, so
/// another digest there does not show that the function was replaced. An answer that is later than
/// this run may be from a definition that is later than this one.
const PURGE: &str = "
    DELETE FROM approx._answers WHERE ctid = ANY (ARRAY(
        SELECT ctid FROM approx._answers answer
        WHERE memory = $1 AND role = $2 AND (definition = $3 AND asked_at < $4
            OR (definition < $3 OR definition > $3) AND asked_at < $5
            AND (NOT $6 OR to_jsonb(answer) ->> 'other_memories' IS NOT NULL))
        LIMIT 100000 FOR UPDATE SKIP LOCKED
    ))";

/// The most memories beside its own that an answer names, so that it stays a short row.
const MAX_OTHER_MEMORIES: usize = 64;

/// Where the current role's answers to one expression are.
pub struct AnswerTable {
    role: Oid,
    /// They are filed under the first of its functions, and name the memories of the others.
    function: Function,
    memory: Memory,
    others: Vec<Uuid>,
    /// Those from before this time have expired, or the role has forgotten one of their functions.
    pub oldest: i64,
}

/// The same, while it can be written.
pub struct Writer<'a>(&'a AnswerTable, DurableTable);

impl AnswerTable {
    /// `memories` are those of all the expression's functions, of which `function` is the first.
    pub fn new<'a>(function: Function, memories: impl Iterator<Item = &'a Memory>) -> Self {
        let (role, memories) = (pg::role(), Vec::from_iter(memories));
        let oldest = memories.iter().map(|own| own.oldest.max(forgotten_at(own, role))).max();
        let others =
            memories.iter().filter(|own| own.id != memories[0].id).take(MAX_OTHER_MEMORIES);
        let others = others.map(|own| Uuid::from_bytes(own.id)).collect();
        Self { role, function, memory: *memories[0], others, oldest: oldest.unwrap_or(i64::MIN) }
    }

    /// The latest answer for a key.
    pub fn recall(&self, key: Key) -> Option<(bool, RunId)> {
        let columns = ["memory", "role", "matched", "asked_at", "fingerprint", "seed"];
        let answer = |[memory, role, matched, started, fingerprint, seed]: [Value; 6]| {
            let (Timestamp(started), memory) = (started.get()?, memory.get::<Uuid>()?);
            let is_own = *memory.as_bytes() == self.memory.id && role.get() == Some(self.role);
            let run = RunId { started, fingerprint: fingerprint.get()?, seed: seed.get()? };
            (is_own && started >= self.oldest).then_some((matched.get()?, run))
        };
        pg::with_scratch(|arena| {
            let key = Some(("key", arena.value(key.to_bytes().as_slice())));
            look_up(c"_answers", Snapshot::Active, key, columns, answer)
                .into_iter()
                .max_by_key(|own| own.1.started)
        })
    }

    /// None on a standby, or while maintenance holds the table.
    pub fn writer(&self) -> Option<Writer<'_>> {
        Some(Writer(self, DurableTable::new(Relation::try_open(named(c"_answers")?)?)?))
    }

    /// Deletes some of the role's own answers that have expired, or whose function was replaced before
    /// a time. It never waits for another transaction, and does nothing where it could fail one.
    pub fn purge(&self, before: i64) {
        if pg::can_write() && !pg::has_transaction_snapshot() && self.writer().is_some() {
            let code = pg::function_code(self.function.oid.into());
            as_owner(|spi| {
                let parameters = [
                    spi.value(Uuid::from_bytes(self.memory.id)),
                    spi.value(self.role),
                    spi.value(self.function.definition),
                    spi.value(Timestamp(self.memory.oldest)),
                    spi.value(Timestamp(before)),
                    spi.value(code.is_none_or(|code| !code.parsed_body.is_empty())),
                ];
                spi.write(PURGE, &parameters);
            });
        }
    }
}

impl Writer<'_> {
    pub fn store(&self, key: Key, matched: bool, run: RunId) {
        let own = self.0;
        pg::with_scratch(|arena| {
            self.1.insert(&[
                ("memory", arena.value(Uuid::from_bytes(own.memory.id))),
                ("other_memories", arena.value(own.others.clone())),
                ("definition", arena.value(own.function.definition)),
                ("role", arena.value(own.role)),
                ("asked_at", arena.value(Timestamp(run.started))),
                ("fingerprint", arena.value(run.fingerprint)),
                ("seed", arena.value(run.seed)),
                ("key", arena.value(key.to_bytes().as_slice())),
                ("matched", arena.value(matched)),
            ]);
        });
    }
}

/// When a role last forgot a function that is remembered for every role.
fn forgotten_at(memory: &Memory, role: Oid) -> i64 {
    let time = |[own, time]: [Value; 2]| time.get().filter(|_| own.get() == Some(role));
    pg::with_scratch(|arena| {
        let key = Some(("memory", arena.value(Uuid::from_bytes(memory.id))));
        let times: Vec<Timestamp> =
            look_up(c"_forgotten", Snapshot::Latest, key, ["role", "forgotten_at"], time);
        times.first().map_or(i64::MIN, |time| time.0)
    })
}
