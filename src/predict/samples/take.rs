//! `approx.sample_table` and `approx.drop_sample`.

use pgrx::pg_sys::{self, Datum, Oid};
use rand::SeedableRng;
use rand::rngs::StdRng;
use rand::seq::index;

use crate::catalog::samples;
use crate::pg::{self, Arena, Arguments, Packer, Packing, Relation, Value, export};
use crate::predict::{messages, storage};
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

export!("approx_sample_table", sample_table);
export!("approx_drop_sample", drop_sample);

fn sample_table(call: Arguments) -> Value {
    let [root, fraction] = call.values();
    let fraction = fraction.get::<f64>();
    if fraction.is_some_and(|fraction| !(fraction > 0.0 && fraction <= 1.0)) {
        messages::invalid_fraction().raise();
    }
    call.arena().value(take(owned(root), fraction) as i64)
}

fn drop_sample(call: Arguments) -> Value {
    let [root] = call.values();
    let root = owned(root);
    samples::delete(root, &members(root));
    call.void()
}

/// An argument that must name a lasting table of the caller's.
fn owned(argument: Value) -> Oid {
    let table = argument
        .get()
        .unwrap_or_else(|| crate::messages::null("relation", "Name a table.").raise());
    let kinds =
        [pg_sys::RELKIND_RELATION, pg_sys::RELKIND_PARTITIONED_TABLE, pg_sys::RELKIND_MATVIEW];
    if !kinds.contains(&pg::relation_kind(table)) || !is_eligible(table) {
        messages::not_a_table(table).raise();
    } else if !pg::owns_table(table, pg::role()) {
        messages::not_owner(table).raise();
    }
    table
}

/// Whether a table is neither temporary nor a system catalog.
pub fn is_eligible(table: Oid) -> bool {
    !pg::is_temporary(table) && pg::is_defined_by_user(table)
}

/// Locks a table and those under it for reading, and gives those that have rows of their own.
fn members(root: Oid) -> Vec<Oid> {
    let is_sampled =
        |&table: &Oid| storage::has_rows(pg::relation_kind(table)) && is_eligible(table);
    pg::lock_with_inheritors(root).into_iter().filter(is_sampled).collect()
}

/// Replaces a table's samples, and gives the rows in each. Its partitions are drawn from as one.
pub fn take(root: Oid, fraction: Option<f64>) -> usize {
    let tables = members(root);

    let count = |&table: &Oid| {
        let mut rows = 0;
        Relation::open(table).scan(|_| rows += 1);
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
        pg::with_scratch(|arena| store(arena, &Relation::open(table), first, &own));
        first += rows;
    }
    size
}

struct Column<'a> {
    number: i16,
    packing: Packing,
    bytes: usize,
    copies: Vec<Packer<'a>>,
}

/// Stores the rows at each copy's places, which count from `first`.
fn store(arena: Arena, table: &Relation, first: usize, copies: &[&[usize]]) {
    let column = |(number, kind)| {
        let packing = Packing::of(kind)?;
        Some(Column {
            number,
            packing,
            bytes: 0,
            copies: vec![Packer::new(arena, packing); copies.len()],
        })
    };
    let most_bytes =
        SMALL_BYTES.max(MAX_MEAN_BYTES * copies.iter().map(|places| places.len()).sum::<usize>());
    let (mut place, mut left, mut total) = (first, copies.to_vec(), 0);
    let mut columns: Vec<Column> = table.column_types().into_iter().filter_map(column).collect();
    table.scan(|row| {
        for (copy, places) in
            left.iter_mut().enumerate().filter(|copy| copy.1.first() == Some(&place))
        {
            *places = &places[1..];
            columns.retain_mut(|column| {
                let value = row.value(column.number);
                let bytes = column.packing.size(value);
                column.bytes += bytes;
                column.bytes <= most_bytes && {
                    total += bytes + size_of::<Option<Datum>>();
                    column.copies[copy].push(value);
                    true
                }
            });
        }
        if total > MAX_MB << 20 {
            messages::sample_too_large(&format!("{MAX_MB} MB")).raise();
        }
        place += 1;
    });
    for Column { number, packing, copies, .. } in columns {
        for (copy, values) in copies.iter().enumerate() {
            pg::with_scratch(|scratch| {
                let data = scratch.value(values.pack(scratch));
                samples::store_column(table.oid(), number, copy, packing.kind(), data);
            });
        }
    }
}
