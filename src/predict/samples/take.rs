//! `approx.sample_table` and `approx.drop_sample`.

use pgrx::pg_sys::{self, Datum, FunctionCallInfo, Oid};
use pgrx::{FromDatum, PgRelation};
use rand::SeedableRng;
use rand::rngs::StdRng;
use rand::seq::index;

use super::format::Format;
use crate::catalog::samples;
use crate::error::{check_for_interrupts, trap};
use crate::pg::{self, raw, sql_function};
use crate::predict::messages;
use crate::settings;

/// Independent samples, for a query that reads a table several times.
const COPIES: usize = 3;
/// By default: this many rows, or this share if that is more, up to the most.
const DEFAULT_ROWS: f64 = 20_000.0;
const DEFAULT_SHARE: f64 = 0.002;
const MAX_DEFAULT_ROWS: f64 = 100_000.0;
const MAX_ROWS: usize = 1_000_000;
/// A column whose values are longer than this on average is left out, unless it is small in all.
const MAX_MEAN_BYTES: usize = 512;
const SMALL_BYTES: usize = 1 << 20;
const MAX_MB: usize = 1024;

sql_function!("approx_sample_table", sample_table);
sql_function!("approx_drop_sample", drop_sample);

fn sample_table(call: FunctionCallInfo) -> Datum {
    // SAFETY: the types are those of the SQL declaration.
    let (root, fraction) = unsafe {
        let [root, fraction] = pg::arguments(call);
        (root, fraction.and_then(|fraction| f64::from_datum(fraction, false)))
    };
    if fraction.is_some_and(|fraction| !(fraction > 0.0 && fraction <= 1.0)) {
        messages::invalid_fraction().raise();
    }
    Datum::from(take(owned(root), fraction) as i64)
}

fn drop_sample(call: FunctionCallInfo) -> Datum {
    // SAFETY: the type is that of the SQL declaration.
    let root = owned(unsafe { pg::arguments::<1>(call) }[0]);
    samples::delete(root, &members(root));
    Datum::null()
}

/// An argument that must name a lasting table of the caller's.
fn owned(argument: Option<Datum>) -> Oid {
    let table = Oid::from(
        argument
            .unwrap_or_else(|| crate::messages::null("relation", "Name a table.").raise())
            .value() as u32,
    );
    // SAFETY: these only read the catalogs, and the first finds no kind for a table that does not exist.
    unsafe {
        let kinds =
            [pg_sys::RELKIND_RELATION, pg_sys::RELKIND_PARTITIONED_TABLE, pg_sys::RELKIND_MATVIEW];
        if !kinds.contains(&(pg_sys::get_rel_relkind(table) as u8)) || !is_eligible(table) {
            messages::not_a_table(table).raise();
        } else if !pg::owns_table(table, pg::role()) {
            messages::not_owner(table).raise();
        }
    }
    table
}

/// Whether a table is neither temporary nor a system catalog.
pub fn is_eligible(table: Oid) -> bool {
    // SAFETY: it only reads the catalogs, for a table that exists.
    let persistence = unsafe { pg_sys::get_rel_persistence(table) };
    persistence as u8 != pg_sys::RELPERSISTENCE_TEMP && pg::is_defined_by_user(table)
}

/// Locks a table and those under it for reading, and gives those that have rows of their own.
fn members(root: Oid) -> Vec<Oid> {
    let lock = pg_sys::AccessShareLock as i32;
    // SAFETY: it gives a list of OIDs, and the closure owns nothing.
    unsafe {
        pg_sys::LockRelationOid(root, lock);
        let all = trap(|| raw::find_all_inheritors(root, lock, std::ptr::null_mut()));
        let has_rows = |&table: &Oid| {
            [pg_sys::RELKIND_RELATION, pg_sys::RELKIND_MATVIEW]
                .contains(&(pg_sys::get_rel_relkind(table) as u8))
        };
        pg::oids(all).into_iter().filter(has_rows).filter(|&table| is_eligible(table)).collect()
    }
}

/// Visits a table's rows in an order that is the same each time under one snapshot.
fn scan(table: &PgRelation, mut visit: impl FnMut(*mut pg_sys::TupleTableSlot)) {
    // SAFETY: the table is open. After an error, the resource owner releases what the scan holds.
    unsafe {
        let slot = pg_sys::table_slot_create(table.as_ptr(), std::ptr::null_mut());
        let scan = pg_sys::table_beginscan_strat(
            table.as_ptr(),
            pg_sys::GetActiveSnapshot(),
            0,
            std::ptr::null_mut(),
            true,
            false,
        );
        while pg_sys::table_scan_getnextslot(
            scan,
            pg_sys::ScanDirection::ForwardScanDirection,
            slot,
        ) {
            check_for_interrupts();
            visit(slot);
        }
        pg_sys::ExecDropSingleTupleTableSlot(slot);
        pg_sys::table_endscan(scan);
    }
}

/// Replaces a table's samples, and gives the rows in each. Its partitions are drawn from as one.
pub fn take(root: Oid, fraction: Option<f64>) -> usize {
    let tables = members(root);
    // SAFETY: `members` has locked each table.
    let open = |table: Oid| unsafe { PgRelation::open(table) };
    let count = |&table: &Oid| {
        let mut rows = 0;
        scan(&open(table), |_| rows += 1);
        rows
    };
    let counts: Vec<usize> = tables.iter().map(count).collect();
    let total: usize = counts.iter().sum();
    let wanted = match fraction {
        Some(fraction) => (fraction * total as f64).round().max(2.0),
        // One copy of the whole takes less room than three of half.
        None if total as f64 <= 1.5 * DEFAULT_ROWS => total as f64,
        None => (DEFAULT_SHARE * total as f64).clamp(DEFAULT_ROWS, MAX_DEFAULT_ROWS),
    };
    let size = (wanted as usize).min(total);
    if size > MAX_ROWS {
        messages::sample_too_large(&format!("{MAX_ROWS} rows")).raise();
    }
    let seed = settings::draw_seed() as u64;
    // Under one seed, two tables of one size must not get the same places.
    let name = pg::table_name(root)
        .bytes()
        .fold(0_u64, |hash, byte| hash.wrapping_mul(257).wrapping_add(byte.into()));
    let rng = &mut StdRng::seed_from_u64(seed ^ name);
    let draw = |_| {
        let mut places = index::sample(rng, total, size).into_vec();
        places.sort_unstable();
        places
    };
    let copies: Vec<Vec<usize>> = (0..if size == total { 1 } else { COPIES }).map(draw).collect();

    samples::delete(root, &tables);
    let (mut first, fraction) = (0, if size == total { 1.0 } else { size as f64 / total as f64 });
    for (table, rows) in tables.into_iter().zip(counts) {
        let range = first..first + rows;
        let own: Vec<&[usize]> = copies
            .iter()
            .map(|places| {
                &places[places.partition_point(|&place| place < range.start)
                    ..places.partition_point(|&place| place < range.end)]
            })
            .collect();
        samples::enter(
            table,
            root,
            fraction,
            own.iter().map(|places| places.len() as i32).collect(),
            rows as i64,
        );
        pg::in_passing_memory(|| store(&open(table), first, &own));
        first += rows;
    }
    size
}

struct Column {
    number: i16,
    format: Format,
    bytes: usize,
    copies: Vec<Vec<Option<Datum>>>,
}

/// Stores the rows at each copy's places, which count from `first`.
fn store(table: &PgRelation, first: usize, copies: &[&[usize]]) {
    let column = |column: &pg_sys::FormData_pg_attribute| {
        Some(Column {
            number: column.attnum,
            format: Format::of(column.atttypid)?,
            bytes: 0,
            copies: vec![Vec::new(); copies.len()],
        })
    };
    let most_bytes =
        SMALL_BYTES.max(MAX_MEAN_BYTES * copies.iter().map(|places| places.len()).sum::<usize>());
    let (mut place, mut left, mut total) = (first, copies.to_vec(), 0);
    // SAFETY: each value has its column's type, and its copy lasts as long as the current memory.
    unsafe {
        let mut columns: Vec<Column> =
            pg::columns(table.rd_att).into_iter().filter_map(column).collect();
        scan(table, |slot| {
            for (copy, places) in
                left.iter_mut().enumerate().filter(|copy| copy.1.first() == Some(&place))
            {
                *places = &places[1..];
                columns.retain_mut(|column| {
                    let mut is_null = false;
                    let value =
                        Some(pg_sys::slot_getattr(slot, column.number.into(), &mut is_null))
                            .filter(|_| !is_null);
                    let bytes = value.map_or(0, |value| column.format.size(value));
                    column.bytes += bytes;
                    column.bytes <= most_bytes && {
                        total += bytes + size_of::<Option<Datum>>();
                        column.copies[copy].push(value.map(|value| column.format.copy(value)));
                        true
                    }
                });
            }
            if total > MAX_MB << 20 {
                messages::sample_too_large(&format!("{MAX_MB} MB")).raise();
            }
            place += 1;
        });
        for Column { number, format, copies, .. } in columns {
            for (copy, values) in copies.iter().enumerate() {
                pg::in_passing_memory(|| {
                    samples::store_column(
                        table.oid(),
                        number,
                        copy,
                        format.kind,
                        pg::Value::new(
                            pg::Arena::current(),
                            pg_sys::BYTEAOID,
                            Some(format.pack(values)),
                        ),
                    )
                });
            }
        }
    }
}
