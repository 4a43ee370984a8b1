//! Reads and writes samples.

use std::collections::HashMap;

use pgrx::pg_sys::Oid;

use super::{as_owner, look_up, members, named};
use crate::pg::{self, Arena, Snapshot, Spi, Value};

const DELETE: &str = "
    WITH gone AS (DELETE FROM approx._samples WHERE root = $1::regclass OR relation = ANY ($2::regclass[]) RETURNING relation)
    DELETE FROM approx._sample_columns WHERE relation = ANY (ARRAY(TABLE gone) || $2::regclass[])";
const TYPES: &str = "
    SELECT ARRAY(SELECT atttypid FROM pg_attribute WHERE attrelid = $1 AND attnum > 0 AND NOT attisdropped ORDER BY attnum)";
/// Only a row that is newer than the transaction's snapshot can conflict, and that raises 40001.
const ENTER: &str = "
    INSERT INTO approx._samples
    SELECT $1, $2, $3, $4, $5, clock_timestamp(), pg_relation_size($1), approx._changed_rows($1), $6, $1, pg_relation_filenode($1)
    ON CONFLICT DO NOTHING";
const STORE: &str = "
    INSERT INTO approx._sample_columns
    SELECT $1, attname, $3, attnum, $4, $5 FROM pg_attribute WHERE attrelid = $1 AND attnum = $2";
const COLUMNS: [&str; 8] = [
    "root",
    "fraction",
    "sizes",
    "table_rows",
    "table_bytes",
    "changed_rows",
    "table_oid",
    "filenode",
];
const CHANGES: &str = "
    SELECT relation, change.* FROM unnest($1, $2, $3, $4, $5, $6) marks (relation, rows, bytes, changed, oid, filenode),
        approx._sample_change(relation, rows, bytes, marks.changed, oid, filenode) change";
/// The same before the extension is updated to a version that has that function.
const EARLY_CHANGES: &str = "
    SELECT relation, growth, changed, is_rewritten FROM approx._sample_states WHERE relation = ANY ($1::regclass[])";

/// What is stored of one table that has rows of its own.
#[derive(Clone)]
pub struct Sample {
    pub table: Oid,
    pub root: Oid,
    pub fraction: f64,
    pub table_rows: f64,
    /// The rows of each independent copy.
    pub sizes: Vec<i32>,
    /// Its rows now over its rows then, and the share that has changed.
    pub growth: f64,
    pub changed: f64,
    /// The table has been emptied or rewritten since.
    pub is_rewritten: bool,
}

/// Deletes the samples that were taken for a root, and those of some tables. It waits for
/// any other transaction that has done so for one of those tables.
pub fn delete(root: Oid, tables: &[Oid]) {
    tables.iter().copied().for_each(pg::lock_table_as_object);
    as_owner(|spi| spi.write(DELETE, &[spi.value(root), spi.value(tables.to_vec())]));
}

pub fn enter(table: Oid, root: Oid, fraction: f64, sizes: Vec<i32>, table_rows: i64) {
    as_owner(|spi| {
        let [table, root] = [table, root].map(|own| spi.value(own));
        let [types] = spi.latest().read(TYPES, &[table])[0];
        let [fraction, sizes, rows] =
            [spi.value(fraction), spi.value(sizes), spi.value(table_rows)];
        spi.write(ENTER, &[table, root, fraction, sizes, rows, types]);
    });
}

/// `data` is a `bytea`.
pub fn store_column(table: Oid, column: i16, copy: usize, kind: Oid, data: Value) {
    as_owner(|spi| {
        let [table, kind] = [table, kind].map(|own| spi.value(own));
        spi.latest().write(STORE, &[table, spi.value(column), spi.value(copy as i32), kind, data]);
    });
}

/// The samples of those tables that have one.
pub fn find(tables: &[Oid]) -> Vec<Sample> {
    let read = |spi: Spi| {
        let mut tables = tables.to_vec();
        tables.sort_unstable_by_key(|table| table.to_u32());
        tables.dedup();
        let stored = Vec::from_iter(tables.into_iter().filter_map(|table| Stored::of(spi, table)));
        let changes = changes(spi, &stored);
        let changed = |Stored { sample, .. }| {
            let [growth, changed, is_rewritten] = *changes.get(&sample.table)?;
            Some(Sample {
                growth: growth.get()?,
                changed: changed.get()?,
                is_rewritten: is_rewritten.get()?,
                ..sample
            })
        };
        stored.into_iter().filter_map(changed).collect()
    };
    as_owner(read).unwrap_or_default()
}

/// A sample as it was taken, with what its table was like then.
struct Stored {
    sample: Sample,
    /// The table's rows, its bytes, and its count of changed rows.
    counts: [i64; 3],
    /// Its OID and its file's.
    oids: [Oid; 2],
}

impl Stored {
    fn of(spi: Spi, table: Oid) -> Option<Self> {
        let key = Some(("relation", spi.value(table)));
        look_up(c"_samples", Snapshot::Active, key, COLUMNS, |row| {
            let [root, fraction, sizes, rows, bytes, changed_rows, oid, filenode] = row;
            let counts = [rows.get()?, bytes.get()?, changed_rows.get()?];
            let sample = Sample {
                table,
                root: root.get()?,
                fraction: fraction.get()?,
                table_rows: counts[0] as f64,
                sizes: members(sizes)?,
                growth: 1.0,
                changed: 0.0,
                is_rewritten: false,
            };
            Some(Self { sample, counts, oids: [oid.get()?, filenode.get()?] })
        })
        .pop()
    }
}

/// For each table: its growth, the share that has changed, and whether it was rewritten.
fn changes<'s>(spi: Spi<'s>, stored: &[Stored]) -> HashMap<Oid, [Value<'s>; 3]> {
    if stored.is_empty() {
        return HashMap::new();
    }
    let tables = spi.value(Vec::from_iter(stored.iter().map(|own| own.sample.table)));
    let count = |at: usize| spi.value(Vec::from_iter(stored.iter().map(|own| own.counts[at])));
    let oid = |at: usize| spi.value(Vec::from_iter(stored.iter().map(|own| own.oids[at])));
    // That table came with the function.
    let query = if named(c"_samples_dump").is_some() { CHANGES } else { EARLY_CHANGES };
    let rows = spi.read::<4>(query, &[tables, count(0), count(1), count(2), oid(0), oid(1)]);
    rows.into_iter().filter_map(|[table, change @ ..]| Some((table.get()?, change))).collect()
}

/// A column's data, as a `bytea` that is not toasted, if it was sampled and still has that type.
pub fn load_column(arena: Arena, table: Oid, column: i16, copy: usize, kind: Oid) -> Option<Value> {
    let wanted = (Some(copy as i32), Some(kind), Some(pg::column_name(table, column)?));
    let (key, columns) = (Some(("relation", arena.value(table))), ["copy", "type", "name", "data"]);
    look_up(c"_sample_columns", Snapshot::Active, key, columns, |[copy, kind, name, data]| {
        ((copy.get(), kind.get(), name.get()) == wanted).then(|| data.copy_to(arena))
    })
    .pop()
}
