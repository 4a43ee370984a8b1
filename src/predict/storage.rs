//! What the server knows of tables and indexes: sizes, statistics, and what is in shared buffers.

use std::collections::HashMap;

use approx_predict::Storage;

use pgrx::pg_sys::{self, Oid};

use crate::pg::{self, Relation, RelationSize, Resources};

/// The pages that are looked for in shared buffers.
const PROBES: u32 = 48;

/// A table's column.
pub type Origin = (Oid, i16);

/// Each is looked at once, so that a prediction after a run can use the state before it.
#[derive(Default)]
pub struct Storages(HashMap<Oid, Storage>);

impl Storages {
    pub fn get(&mut self, relation: Oid) -> Storage {
        *self.0.entry(relation).or_insert_with(|| {
            let relation = Relation::open(relation);
            let RelationSize { pages, rows, visible } = relation.size();
            let probes = PROBES.min(pages);
            let page = |probe: u32| {
                ((f64::from(probe) + 0.5) / f64::from(probes) * f64::from(pages)) as u32
            };
            let found =
                (0..probes).filter(|&probe| relation.is_in_shared_buffers(page(probe))).count();
            let resident = if pages <= 10 { 1.0 } else { found as f64 / f64::from(probes) };
            Storage {
                pages: pages.into(),
                rows,
                resident,
                visible,
                buffers: Resources::now().shared_buffers.into(),
            }
        })
    }

    /// Looks at a table and all its indexes now.
    pub fn look_at(&mut self, table: Oid) {
        self.get(table);
        for index in Relation::open(table).indexes() {
            self.get(index);
        }
    }
}

/// From 0 to 1, how far a column's order is its table's. It is 0 for a column that the caller cannot read.
pub fn clustering(column: Origin) -> f64 {
    pg::correlation(column).map_or(0.0, |correlation| f64::from(correlation).powi(2))
}

/// The table's column that an index starts with.
pub fn leading_column(index: Oid) -> Origin {
    Relation::open(index).leading_column().expect("it is an index")
}

pub fn mean_bytes(column: Origin) -> Option<f64> {
    pg::mean_width(column).map(f64::from)
}

/// Whether a kind of relation is a table with rows of its own.
pub fn has_rows(kind: u8) -> bool {
    [pg_sys::RELKIND_RELATION, pg_sys::RELKIND_MATVIEW].contains(&kind)
}
