//! The made-up tables that a calibration reads, and what of them is cached.

use std::os::fd::AsRawFd;

use pgrx::pg_sys::Oid;

use crate::pg::{self, Relation, with_new_snapshot};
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

/// Runs statements that this module or its sibling wrote.
pub fn execute(text: &str) {
    pg::Spi::connect(|spi| spi.write(text, &[]));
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
        // The rows are frozen as they are loaded, since no VACUUM can run inside a function.
        Relation::named(name).load_frozen(&query);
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
        with_new_snapshot(|| take(Relation::named(name).oid(), None));
    }
}

/// Reads a table and its indexes into shared buffers, for as far as they fit.
pub fn warm(table: Oid) {
    for relation in Relation::open(table).indexes().into_iter().chain([table]) {
        Relation::open(relation).prewarm();
    }
}

/// Takes a table's pages out of shared buffers, and if asked out of the operating system's cache too.
pub fn evict(table: Oid, to_disk: bool) {
    let table = Relation::open(table);
    table.evict();
    // Whether this worked is seen later, in the blocks that the backend reads.
    if to_disk
        && let Some(path) = table.file_path()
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
