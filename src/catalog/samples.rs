//! Reads and writes samples.

use pgrx::pg_sys::Oid;

use super::as_owner;
use crate::pg::{self, Arena, Spi, Value};

const DELETE: &str = "
    WITH gone AS (DELETE FROM approx._samples WHERE root = $1 OR relation = ANY ($2) RETURNING relation)
    DELETE FROM approx._sample_columns WHERE relation IN (TABLE gone)";
const ENTER: &str = "
    INSERT INTO approx._samples
    SELECT $1, $2, $3, $4, $5, clock_timestamp(), pg_relation_size($1), approx._changed_rows($1),
           ARRAY(SELECT atttypid FROM pg_attribute WHERE attrelid = $1 AND attnum > 0 AND NOT attisdropped ORDER BY attnum),
           $1, pg_relation_filenode($1)";
const STORE: &str = "
    INSERT INTO approx._sample_columns
    SELECT $1, attname, $3, attnum, $4, $5 FROM pg_attribute WHERE attrelid = $1 AND attnum = $2";
const STATES: &str = "
    SELECT relation::oid, root::oid, fraction, table_rows, growth, changed, is_rewritten, sizes
    FROM approx._sample_states WHERE relation = ANY ($1::regclass[])";
const COLUMN: &str = "
    SELECT data FROM approx._sample_columns WHERE relation = $1::regclass AND name = $2::name AND copy = $3 AND type = $4::regtype";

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
        spi.write(
            ENTER,
            &[table, root, spi.value(fraction), spi.value(sizes), spi.value(table_rows)],
        );
    });
}

/// `data` is a `bytea`.
pub fn store_column(table: Oid, column: i16, copy: usize, kind: Oid, data: Value) {
    as_owner(|spi| {
        let [table, kind] = [table, kind].map(|own| spi.value(own));
        spi.write(STORE, &[table, spi.value(column), spi.value(copy as i32), kind, data]);
    });
}

/// The samples of those tables that have one.
pub fn find(tables: &[Oid]) -> Vec<Sample> {
    let sample = |row: [Value; 8]| {
        let [table, root, fraction, rows, growth, changed, is_rewritten, sizes] = row;
        Some(Sample {
            table: table.get()?,
            root: root.get()?,
            fraction: fraction.get()?,
            table_rows: rows.get::<i64>()? as f64,
            sizes: sizes.get::<Vec<Value>>()?.into_iter().map(Value::get).collect::<Option<_>>()?,
            growth: growth.get()?,
            changed: changed.get()?,
            is_rewritten: is_rewritten.get()?,
        })
    };
    let read = |spi: Spi| {
        spi.read(STATES, &[spi.value(tables.to_vec())]).into_iter().filter_map(sample).collect()
    };
    as_owner(read).unwrap_or_default()
}

/// A column's data, as a `bytea` that is not toasted, if it was sampled and still has that type.
pub fn load_column(arena: Arena, table: Oid, column: i16, copy: usize, kind: Oid) -> Option<Value> {
    let name = pg::column_name(table, column)?;
    as_owner(|spi| {
        let [table, kind] = [table, kind].map(|own| spi.value(own));
        let parameters = [table, spi.value(name.as_str()), spi.value(copy as i32), kind];
        let [data] = *spi.read(COLUMN, &parameters).first()?;
        Some(data.copy_to(arena))
    })?
}
