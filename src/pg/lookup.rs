//! Reads a table as PostgreSQL reads its catalogs: with no plan, and outside serializable isolation.

use std::ptr::null_mut;

use pgrx::pg_sys::{self, Oid};

use super::{Arena, Relation, Value, with_scratch};
use crate::error::check_for_interrupts;

/// Which changes a read sees.
#[derive(Clone, Copy, PartialEq)]
pub enum Snapshot {
    /// Those that the running statement sees.
    Active,
    /// This transaction's, and all that have been committed, at any isolation level.
    Latest,
}

impl Snapshot {
    /// Runs `work` with the snapshot registered. After an error, the resource owner releases it.
    pub(super) fn hold<T>(self, work: impl FnOnce(pg_sys::Snapshot) -> T) -> T {
        // SAFETY: registering copies a snapshot that could change. Unlike `GetLatestSnapshot`, a
        // catalog snapshot can be taken in parallel mode.
        let snapshot = unsafe {
            pg_sys::RegisterSnapshot(if self == Self::Active && pg_sys::ActiveSnapshotSet() {
                pg_sys::GetActiveSnapshot()
            } else {
                pg_sys::InvalidateCatalogSnapshot();
                pg_sys::GetCatalogSnapshot(pg_sys::InvalidOid)
            })
        };
        let result = work(snapshot);
        // SAFETY: it was registered above.
        unsafe { pg_sys::UnregisterSnapshot(snapshot) };
        result
    }
}

impl Relation {
    /// None if the relation was dropped while this waited for its lock.
    pub fn try_open(relation: Oid) -> Option<Self> {
        let mode = pg_sys::AccessShareLock as i32;
        // SAFETY: any number makes a lock's tag.
        unsafe { pg_sys::LockRelationOid(relation, mode) };
        let opened = (super::relation_kind(relation) != 0).then(|| Self::open(relation));
        // SAFETY: it was taken above, and the open relation has a lock of its own.
        unsafe { pg_sys::UnlockRelationOid(relation, mode) };
        opened
    }

    /// What `read` makes of some columns of each row, or of those where a column has a value. A
    /// column that the table lacks is NULL. No rights are checked, and no predicate lock is taken.
    pub fn look_up<T, const N: usize>(
        &self,
        snapshot: Snapshot,
        key: Option<(&str, Value)>,
        columns: [&str; N],
        mut read: impl FnMut([Value; N]) -> Option<T>,
    ) -> Vec<T> {
        assert!(!self.data().rd_tableam.is_null(), "only a table can be scanned");
        let columns = columns.map(|name| self.column(name));
        let mut key = key.map(|(name, value)| self.scan_key(name, value));
        let index = key.and_then(|key| self.index_on(key.sk_attno));
        let (table, mut found) = (self.as_ptr(), Vec::new());
        let mut visit = |slot, arena: Arena| {
            found.extend(read(columns.map(|column| {
                let Some((number, kind)) = column else { return arena.null(pg_sys::UNKNOWNOID) };
                let mut is_null = false;
                // SAFETY: the slot has that column, and holds its row until `read` has returned.
                unsafe {
                    let datum = pg_sys::slot_getattr(slot, number.into(), &mut is_null);
                    Value::new(arena, kind, (!is_null).then_some(datum))
                }
            })));
        };
        // A scan under an MVCC snapshot would take part in serializable isolation. So this one is
        // given every version of a row, and then tests each against the snapshot.
        // SAFETY: the table is open, the key fits the index, and the snapshot is registered before
        // the scan starts, which keeps the versions that it sees from being pruned.
        snapshot.hold(|snapshot| unsafe {
            let scan = pg_sys::systable_beginscan(
                table,
                index.unwrap_or(pg_sys::InvalidOid),
                index.is_some(),
                &raw mut pg_sys::SnapshotAnyData,
                key.is_some().into(),
                key.as_mut().map_or(null_mut(), std::ptr::from_mut),
            );
            while !pg_sys::systable_getnext(scan).is_null() {
                check_for_interrupts();
                if pg_sys::table_tuple_satisfies_snapshot(table, (*scan).slot, snapshot) {
                    with_scratch(|arena| visit((*scan).slot, arena));
                }
            }
            pg_sys::systable_endscan(scan);
        });
        found
    }

    pub fn has_column(&self, name: &str) -> bool {
        self.column(name).is_some()
    }

    /// A column's number and type.
    fn column(&self, name: &str) -> Option<(i16, Oid)> {
        // SAFETY: an open relation has a descriptor.
        let columns = unsafe { super::columns(self.data().rd_att) };
        let column =
            columns.into_iter().find(|own| pgrx::name_data_to_str(&own.attname) == name)?;
        Some((column.attnum, column.atttypid))
    }

    /// The test that a column equals a value, which must outlast the scan.
    fn scan_key(&self, name: &str, value: Value) -> pg_sys::ScanKeyData {
        let (number, kind) = self.column(name).expect("the key is a column");
        let equals = match (kind, value.kind()) {
            (pg_sys::OIDOID | pg_sys::REGCLASSOID, pg_sys::OIDOID) => pg_sys::F_OIDEQ,
            (pg_sys::TEXTOID, pg_sys::TEXTOID) => pg_sys::F_TEXTEQ,
            (pg_sys::UUIDOID, pg_sys::UUIDOID) => pg_sys::F_UUID_EQ,
            (pg_sys::BYTEAOID, pg_sys::BYTEAOID) => pg_sys::F_BYTEAEQ,
            _ => panic!("a key has another type than its column"),
        };
        let (mut key, datum) = (Default::default(), value.datum().expect("a key is not NULL"));
        let strategy = pg_sys::BTEqualStrategyNumber as u16;
        // SAFETY: the function compares values of the column's type, as the datum is.
        unsafe { pg_sys::ScanKeyInit(&mut key, number, strategy, equals.into(), datum) };
        key
    }

    /// A complete B-tree that starts with a column, and is in the order that a scan key assumes.
    fn index_on(&self, column: i16) -> Option<Oid> {
        self.indexes().into_iter().find(|&index| {
            let index = Relation::open(index);
            let data = index.data();
            // SAFETY: an open index has these, with a member of each array for each of its keys.
            index.leading_column() == Some((self.oid(), column))
                && unsafe {
                    (*data.rd_rel).relam == pg_sys::BTREE_AM_OID
                        && (*data.rd_index).indisvalid
                        && [pg_sys::InvalidOid, pg_sys::C_COLLATION_OID]
                            .contains(&*data.rd_indcollation)
                        && pg_sys::RelationGetIndexPredicate(index.as_ptr()).is_null()
                }
        })
    }
}
