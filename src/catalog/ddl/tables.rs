//! Has samples follow their tables and columns.

use pgrx::pg_sys::Oid;

use crate::catalog::look_up;
use crate::pg::{Snapshot, Spi};

/// The relation that the command named, the tables of that type, and all that inherit from them.
const ALTERED: &str = "
    WITH RECURSIVE named AS (
        SELECT pg_class.* FROM pg_event_trigger_ddl_commands() JOIN pg_class ON oid = objid
        WHERE classid = 'pg_class'::regclass
    ), altered (relation) AS (
        SELECT oid FROM named
        UNION SELECT objid FROM named JOIN pg_depend ON (refclassid, refobjid) = ('pg_type'::regclass, reltype)
              WHERE relkind = 'c' AND (classid, objsubid) = ('pg_class'::regclass, 0)
        UNION SELECT inhrelid FROM altered JOIN pg_inherits ON inhparent = relation
    )
    TABLE altered";
/// A transaction that still sees an earlier sample would find a column of the later one beside it.
/// This raises 40001 in such a transaction.
const HOLD: &str = "SELECT FROM approx._samples WHERE relation = ANY ($1::regclass[]) FOR SHARE";
const RENAME_COLUMN: &str = "
    DELETE FROM approx._sample_columns WHERE relation = ANY ($1::regclass[]) AND name = $3::name;
    UPDATE approx._sample_columns SET name = $3 WHERE relation = ANY ($1::regclass[]) AND name = $2::name";
const DROP_TABLES: &str = "
    DELETE FROM approx._samples WHERE relation = ANY ($1::regclass[]);
    DELETE FROM approx._sample_columns WHERE relation = ANY ($1::regclass[]);
    UPDATE approx._samples SET root = relation WHERE root = ANY ($1::regclass[])";
const DROP_COLUMN: &str =
    "DELETE FROM approx._sample_columns WHERE relation = $1::regclass AND name = $2::name";

/// Whether some sample has a table as its `relation`, or as its `root`.
fn is_sampled(spi: Spi, column: &str, table: Oid) -> bool {
    let key = Some((column, spi.value(table)));
    !look_up(c"_samples", Snapshot::Latest, key, [], |[]| Some(())).is_empty()
}

pub fn rename_column(spi: Spi, old: &str, new: &str) {
    let altered = spi.latest().read(ALTERED, &[]).into_iter().filter_map(|[table]| table.get());
    let sampled = Vec::from_iter(altered.filter(|&table| is_sampled(spi, "relation", table)));
    if !sampled.is_empty() {
        let sampled = spi.value(sampled);
        spi.write(HOLD, &[sampled]);
        spi.latest().write(RENAME_COLUMN, &[sampled, spi.value(old), spi.value(new)]);
    }
}

/// A partition that was detached keeps its sample when the root goes, as a root of its own.
pub fn drop_tables(spi: Spi, tables: &[Oid]) {
    let is_known =
        |&table: &Oid| is_sampled(spi, "relation", table) || is_sampled(spi, "root", table);
    let known = Vec::from_iter(tables.iter().copied().filter(is_known));
    if !known.is_empty() {
        spi.write(DROP_TABLES, &[spi.value(known)]);
    }
}

pub fn drop_columns(spi: Spi, columns: &[(Oid, String)]) {
    for (table, name) in columns.iter().filter(|own| is_sampled(spi, "relation", own.0)) {
        spi.write(DROP_COLUMN, &[spi.value(*table), spi.value(name.as_str())]);
    }
}
