//! The made-up tables that a calibration reads, and what of them is cached.

use std::os::fd::AsRawFd;

use pgrx::PgRelation;
use pgrx::pg_sys::{self, Oid};

use crate::error::check_for_interrupts;
use crate::pg;
use crate::predict::samples::take::take;

/// Each table's name, its rows, and the columns of its indexes. `h` is a hash of the row's number `i`.
const TABLES: [(&str, u32, &str, &[&str]); 6] = [
    (
        "fact",
        400_000,
        "i AS id, i / 4 AS run, h % 100000 AS dim, h / 7 % 100 AS kind, (h % 9000001 / 100.0)::numeric(12, 2) AS price,
         (h / 11 % 20 / 100.0)::numeric(12, 2) AS rate, chr(65 + h / 13 % 3)::char(1) AS flag, date '2020-01-01' + h / 17 % 2000 AS day,
         (ARRAY['north', 'south', 'east', 'far west', 'centre'])[1 + h / 19 % 5]::char(10) AS tag,
         left(translate(md5(i::text), '0123456789', '  eationsr') || ' note', 20 + h % 18)::varchar AS note",
        &["id", "run", "dim"],
    ),
    ("dim", 100_000, "i AS id, h % 100 AS kind, 'name ' || h % 50000 AS name, (h % 100001 / 100.0)::numeric(12, 2) AS amount, md5(i::text) AS note", &["id"]),
    ("narrow", 600_000, "i AS a, h % 600000 AS b", &[]),
    ("wide", 24_000, "i AS id, h % 24000 AS other, repeat(md5(i::text), 28) AS padding", &["id"]),
    ("small", 1000, "i AS id, h % 10 AS kind, md5(i::text) AS name", &["id"]),
    ("tiny", 10, "i AS id, h % 3 AS kind, (h % 100)::numeric AS price, md5(i::text) AS name, i AS last", &[]),
];
const LOT: usize = 1000;

/// Runs statements that this module or its sibling wrote.
pub fn execute(text: &str) {
    pg::Spi::connect(|spi| spi.write(text, &[]));
}

fn open(name: &str) -> PgRelation {
    // SAFETY: the name is found on the search path, and this transaction has the table locked.
    unsafe { PgRelation::open(pg_sys::RelnameGetRelid(pg::encode(name))) }
}

/// Makes and samples the tables, in the first schema of the search path.
pub fn create() {
    for (name, rows, columns, indexes) in TABLES {
        let query = format!(
            "SELECT {columns} FROM (SELECT i, abs(hashint4(i) / 2) AS h FROM generate_series(0, {rows} - 1) i) numbers"
        );
        execute(&format!(
            "CREATE UNLOGGED TABLE {name} WITH (autovacuum_enabled = off) AS {query} WITH NO DATA"
        ));
        fill(&open(name), &query);
        for column in indexes {
            execute(&format!(
                "CREATE {} INDEX ON {name} ({column})",
                if *column == "id" { "UNIQUE" } else { "" }
            ));
        }
    }
    execute(
        "CREATE UNLOGGED TABLE loose AS SELECT * FROM narrow WHERE a < 200000; CREATE UNLOGGED TABLE sink (a int, b int)",
    );
    for name in TABLES.map(|table| table.0).into_iter().chain(["loose"]) {
        execute(&format!("ANALYZE {name}"));
        with_new_snapshot(|| take(open(name).oid(), None));
    }
}

/// Runs `work` so that it sees all that this transaction has done.
pub fn with_new_snapshot<T>(work: impl FnOnce() -> T) -> T {
    // SAFETY: the snapshot is popped here, or by the abort after an error.
    unsafe {
        pg_sys::CommandCounterIncrement();
        pg_sys::PushCopiedSnapshot(pg_sys::GetTransactionSnapshot());
        pg_sys::UpdateActiveSnapshotCommandId();
        let result = work();
        pg_sys::PopActiveSnapshot();
        result
    }
}

/// Loads rows frozen, as COPY FREEZE would, since no VACUUM can run inside a function.
fn fill(table: &PgRelation, query: &str) {
    // SAFETY: the table was created by this subtransaction, and has the query's columns.
    unsafe {
        pg_sys::SPI_connect();
        let none = std::ptr::null_mut();
        let cursor = pg_sys::SPI_cursor_open_with_args(
            std::ptr::null(),
            pg::encode(query),
            0,
            none,
            std::ptr::null_mut(),
            std::ptr::null(),
            false,
            0,
        );
        let mut slots: Vec<_> = (0..LOT)
            .map(|_| pg_sys::MakeSingleTupleTableSlot(table.rd_att, &pg_sys::TTSOpsHeapTuple))
            .collect();
        let (state, options) = (
            pg_sys::GetBulkInsertState(),
            (pg_sys::TABLE_INSERT_FROZEN | pg_sys::TABLE_INSERT_SKIP_FSM) as i32,
        );
        loop {
            pg_sys::SPI_cursor_fetch(cursor, true, LOT as _);
            let rows = pg_sys::SPI_tuptable;
            let count = (*rows).numvals as usize;
            if count == 0 {
                break;
            }
            for (index, &slot) in slots[..count].iter().enumerate() {
                pg_sys::ExecStoreHeapTuple(*(*rows).vals.add(index), slot, false);
            }
            let command = pg_sys::GetCurrentCommandId(true);
            pg::in_passing_memory(|| {
                pg_sys::heap_multi_insert(
                    table.as_ptr(),
                    slots.as_mut_ptr(),
                    count as i32,
                    command,
                    options,
                    state,
                )
            });
            pg_sys::SPI_freetuptable(rows);
        }
        slots.into_iter().for_each(|slot| pg_sys::ExecDropSingleTupleTableSlot(slot));
        pg_sys::FreeBulkInsertState(state);
        pg_sys::SPI_cursor_close(cursor);
        pg_sys::SPI_finish();
    }
}

/// Reads a table and its indexes into shared buffers, for as far as they fit.
pub fn warm(table: Oid) {
    // SAFETY: the relations are this transaction's own, and each page that is read exists.
    unsafe {
        for relation in pg::oids(pg_sys::RelationGetIndexList(PgRelation::open(table).as_ptr()))
            .into_iter()
            .chain([table])
        {
            let relation = PgRelation::with_lock(relation, pg_sys::AccessShareLock as i32);
            for page in 0..pg_sys::RelationGetNumberOfBlocksInFork(
                relation.as_ptr(),
                pg_sys::ForkNumber::MAIN_FORKNUM,
            ) {
                check_for_interrupts();
                pg_sys::ReleaseBuffer(pg_sys::ReadBuffer(relation.as_ptr(), page));
            }
        }
    }
}

/// Takes a table's pages out of shared buffers, and if asked out of the operating system's cache too.
pub fn evict(table: Oid, to_disk: bool) {
    // SAFETY: no other backend can see the table, nothing of it is pinned, and its pages are written first.
    let path = unsafe {
        let table = PgRelation::open(table);
        pg_sys::FlushRelationBuffers(table.as_ptr());
        pg::drop_buffers(table.as_ptr());
        pg::decode_text(pg_sys::OidFunctionCall1Coll(
            pg_sys::F_PG_RELATION_FILEPATH.into(),
            pg_sys::InvalidOid,
            table.oid().into(),
        ))
    };
    // Whether this worked is seen later, in the blocks that the backend reads.
    if to_disk
        && let Ok(file) = std::fs::File::open(path)
        && file.sync_all().is_ok()
    {
        // SAFETY: the descriptor is open, and the advice changes no data.
        unsafe { libc::posix_fadvise(file.as_raw_fd(), 0, 0, libc::POSIX_FADV_DONTNEED) };
    }
}

/// The bytes that this backend has read from a disk.
pub fn bytes_from_disk() -> i64 {
    // SAFETY: zeroes are a valid `rusage`, which the call fills.
    unsafe {
        let mut usage: libc::rusage = std::mem::zeroed();
        libc::getrusage(libc::RUSAGE_SELF, &mut usage);
        usage.ru_inblock * 512
    }
}
