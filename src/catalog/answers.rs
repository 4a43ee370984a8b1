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

/// A row cannot be toasted, so a long result takes several. Each starts with the number of rows and its own.
const PART_BYTES: usize = 1600;
const MAX_PARTS: usize = u8::MAX as usize;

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
pub struct Writer<'a> {
    answers: &'a AnswerTable,
    table: DurableTable,
    /// Earlier versions of the table have no place for them.
    takes_results: bool,
}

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

    /// What `read` makes of the rows that have a key: of their answers, runs and results.
    fn rows<T>(&self, key: Key, read: impl Fn(bool, RunId, Value) -> Option<T>) -> Vec<T> {
        let columns = ["memory", "role", "matched", "asked_at", "fingerprint", "seed", "result"];
        let own = |[memory, role, matched, started, fingerprint, seed, result]: [Value; 7]| {
            let (Timestamp(started), memory) = (started.get()?, memory.get::<Uuid>()?);
            let is_own = *memory.as_bytes() == self.memory.id && role.get() == Some(self.role);
            let run = RunId { started, fingerprint: fingerprint.get()?, seed: seed.get()? };
            read(matched.get().filter(|_| is_own && started >= self.oldest)?, run, result)
        };
        pg::with_scratch(|arena| {
            let key = Some(("key", arena.value(key.to_bytes().as_slice())));
            look_up(c"_answers", Snapshot::Active, key, columns, own)
        })
    }

    /// The latest answer for a key.
    pub fn recall(&self, key: Key) -> Option<(bool, RunId)> {
        self.rows(key, |matched, run, _| Some((matched, run)))
            .into_iter()
            .max_by_key(|own| own.1.started)
    }

    /// The latest result for a key, among those that have all their parts.
    pub fn recall_result(&self, key: Key) -> Option<Vec<u8>> {
        let part = |_, run: RunId, result: Value| {
            Some(((run.started, run.seed), result.get::<&[u8]>()?.to_vec()))
        };
        let mut parts = self.rows(key, part);
        parts.sort();
        let is_whole = |parts: &&[(_, Vec<u8>)]| {
            (0..).zip(*parts).all(|(place, own)| own.1.starts_with(&[parts.len() as u8, place]))
        };
        let whole = parts.chunk_by(|a, b| a.0 == b.0).rfind(is_whole)?;
        Some(whole.iter().flat_map(|own| &own.1[2..]).copied().collect())
    }

    /// None on a standby, or while maintenance holds the table.
    pub fn writer(&self) -> Option<Writer<'_>> {
        let table = Relation::try_open(named(c"_answers")?)?;
        Some(Writer {
            answers: self,
            takes_results: table.has_column("result"),
            table: DurableTable::new(table)?,
        })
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
        self.insert(key, matched, run, None);
    }

    /// Stores what a single call gave, unless it is too long. Its parts share a random seed.
    pub fn store_result(&self, key: Key, result: &[u8], started: i64) {
        let (parts, seed) = (result.chunks(PART_BYTES), i64::from_ne_bytes(pg::random_bytes()));
        let (count, run) = (parts.len(), RunId { started, fingerprint: 0, seed });
        for (place, part) in parts.enumerate().filter(|_| self.takes_results && count <= MAX_PARTS)
        {
            self.insert(key, false, run, Some(&[&[count as u8, place as u8], part].concat()));
        }
    }

    fn insert(&self, key: Key, matched: bool, run: RunId, result: Option<&[u8]>) {
        let own = self.answers;
        pg::with_scratch(|arena| {
            self.table.insert(&[
                ("memory", arena.value(Uuid::from_bytes(own.memory.id))),
                ("other_memories", arena.value(own.others.clone())),
                ("definition", arena.value(own.function.definition)),
                ("role", arena.value(own.role)),
                ("asked_at", arena.value(Timestamp(run.started))),
                ("fingerprint", arena.value(run.fingerprint)),
                ("seed", arena.value(run.seed)),
                ("key", arena.value(key.to_bytes().as_slice())),
                ("matched", arena.value(matched)),
                ("result", arena.value(result)),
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
