//! The rows of `approx._functions`, where a function is known by its signature.
//!
//! They are read as they are now, whatever the transaction's snapshot, as the functions themselves
//! are. All of this runs inside [`super::as_owner`], whose settings decide how a signature is written.

use std::ffi::CStr;

use pgrx::Uuid;
use pgrx::pg_sys::Oid;

use super::prefilters::Cost;
use super::{look_up, named};
use crate::pg::{self, Snapshot, Spi, Value};

const ENTER: &str = "
    INSERT INTO approx._functions (signature, last_oid) VALUES ($1::regprocedure::text, $1)
    ON CONFLICT (signature) DO NOTHING";
/// Each command comes with the newest table that it needs, which an earlier version may lack.
const DELETE: [(&CStr, &str); 3] = [
    (c"_prefilters", "DELETE FROM approx._prefilters WHERE predicate = ANY ($1) OR prefilter = ANY ($1)"),
    (
        c"_forgotten",
        "WITH memories AS (SELECT id FROM approx._memories WHERE function = ANY ($1)),
              times AS (DELETE FROM approx._forgotten WHERE memory IN (TABLE memories))
         DELETE FROM approx._answers WHERE EXISTS (TABLE memories) AND other_memories && ARRAY(TABLE memories)",
    ),
    (
        c"_functions",
        "WITH functions AS (DELETE FROM approx._functions WHERE id = ANY ($1)),
              memories AS (DELETE FROM approx._memories WHERE function = ANY ($1) RETURNING id)
         DELETE FROM approx._answers WHERE memory = ANY (ARRAY(TABLE memories))",
    ),
];

pub struct Row {
    pub id: Uuid,
    pub signature: String,
    /// The function's OID when the row was written. After `pg_upgrade` it may be another's.
    pub last_oid: Option<Oid>,
    pub cost: Cost,
    /// The id of its batch function, and the size of a batch.
    pub batch: Option<(Uuid, i32)>,
}

fn rows(key: Option<(&str, Value)>, is_wanted: impl Fn(&str) -> bool) -> Vec<Row> {
    let columns =
        ["id", "signature", "last_oid", "ms", "measured_ms", "price", "batch", "batch_size"];
    look_up(c"_functions", Snapshot::Latest, key, columns, |row| {
        let [id, signature, last_oid, ms, measured_ms, price, batch, size] = row;
        let signature = signature.get().filter(|own: &String| is_wanted(own))?;
        Some(Row {
            id: id.get()?,
            signature,
            last_oid: last_oid.get(),
            cost: Cost {
                declared_ms: ms.get(),
                measured_ms: measured_ms.get(),
                price: float(price),
            },
            batch: batch.get().zip(size.get()),
        })
    })
}

/// The float that is nearest to a `numeric`.
pub fn float(number: Value) -> Option<f64> {
    number.printed()?.to_str().ok()?.parse().ok()
}

impl Row {
    /// Those whose signatures pass a test.
    pub fn matching(test: impl Fn(&str) -> bool) -> Vec<Self> {
        rows(None, test)
    }

    pub fn with_id(spi: Spi, id: Uuid) -> Option<Self> {
        rows(Some(("id", spi.value(id))), |_| true).pop()
    }

    pub fn with_signature(spi: Spi, signature: &str) -> Option<Self> {
        rows(Some(("signature", spi.value(signature))), |_| true).pop()
    }

    pub fn of(spi: Spi, function: Oid) -> Option<Self> {
        Self::with_signature(spi, &pg::signature(function))
            .filter(|row| !is_temporary(&row.signature) || row.last_oid == Some(function))
    }

    /// None if no function has the signature.
    pub fn function(&self, spi: Spi) -> Option<Oid> {
        let has_it = |&function: &Oid| {
            pg::function_exists(function) && pg::signature(function) == self.signature
        };
        let known = self.last_oid.filter(has_it);
        if known.is_some() || is_temporary(&self.signature) {
            return known;
        }
        let signature = spi.value(self.signature.as_str());
        spi.latest().read::<1>("SELECT approx._resolve($1)", &[signature])[0][0].get()
    }
}

/// Such a function goes with its connection, which fires no trigger, and a later connection can
/// make another with the same signature.
fn is_temporary(signature: &str) -> bool {
    signature.starts_with("pg_temp_")
}

/// Gives a function a row, unless it has one.
pub fn enter(spi: Spi, function: Oid) {
    if is_temporary(&pg::signature(function)) {
        let rows = Row::matching(is_temporary);
        delete(spi, rows.into_iter().filter(|row| row.function(spi).is_none()));
    }
    spi.write(ENTER, &[spi.value(function)]);
}

/// Deletes rows, with all that is stored of their functions.
pub fn delete(spi: Spi, rows: impl IntoIterator<Item = Row>) {
    let ids = Vec::from_iter(rows.into_iter().map(|row| row.id));
    if !ids.is_empty() {
        let ids = spi.value(ids);
        for (_, command) in DELETE.into_iter().filter(|(table, _)| named(table).is_some()) {
            spi.latest().write(command, &[ids]);
        }
        super::invalidate_plans();
    }
}
