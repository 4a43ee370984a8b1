//! The work of the operators that keep rows in memory: joins, groups and sorts.

use crate::{Count, Source, Unit, fit};

/// Bytes that the CPU's nearer caches hold.
const NEAR_CACHE: f64 = 512.0 * 1024.0;

/// The work of one evaluation of an expression.
pub type Price = Vec<(Unit, f64)>;

#[derive(Clone, Copy, Debug)]
pub struct Width {
    pub columns: f64,
    pub bytes: f64,
}

impl Width {
    /// With the headers that a stored row has.
    pub fn stored(self) -> f64 {
        self.bytes + 32.0
    }
}

/// The doublings by which some memory outgrows the CPU's caches.
pub(crate) fn doublings(bytes: f64) -> f64 {
    (1.0 + bytes / NEAR_CACHE).log2()
}

/// The share of some bytes that does not fit in memory.
fn overflow(bytes: f64, memory: f64) -> f64 {
    (1.0 - memory / bytes.max(1.0)).max(0.0)
}

/// Amounts of units, for one operator.
pub struct Work {
    pub amounts: Vec<(Unit, Count)>,
    /// For the errors that are this operator's own.
    pub(crate) source: Source,
}

impl Work {
    pub fn new(source: Source) -> Self {
        Self { amounts: Vec::new(), source }
    }

    pub fn add(&mut self, unit: Unit, times: &Count, each: f64) {
        if each > 0.0 && times.mean > 0.0 {
            self.amounts.push((unit, (times * each).doubted(self.source, unit.variety())));
        }
    }

    pub fn evaluate(&mut self, price: &Price, times: &Count) {
        price.iter().for_each(|&(unit, each)| self.add(unit, times, each));
    }

    pub fn store(&mut self, rows: &Count, width: Width, memory: f64) {
        self.add(Unit::CopyColumn, rows, width.columns + 1.0);
        self.spill(
            &fit::unary(rows, self.source, |rows| rows * f64::from(rows * width.stored() > memory)),
            width,
        );
    }

    fn spill(&mut self, rows: &Count, width: Width) {
        self.add(Unit::SpillRow, rows, 1.0);
        self.add(Unit::SpillByte, rows, width.stored());
    }

    /// Each outer row reads all the inner ones.
    pub fn pairs(&self, outer: &Count, inner: &Count) -> Count {
        fit::binary(outer, inner, self.source, |outer, inner| outer * inner)
    }

    /// One side of a hash join, against a table of `built` rows that takes `bytes` for each. A shared
    /// table that outgrows its memory spills every row.
    pub fn hash(
        &mut self,
        (rows, width): (&Count, Width),
        (built, bytes): (&Count, f64),
        memory: f64,
        is_shared: bool,
    ) {
        let spilled = |built: f64| match built * bytes / memory {
            ..=1.0 => 0.0,
            _ if is_shared => 1.0,
            batches => 1.0 - (-batches.log2().ceil()).exp2(),
        };
        let spills = fit::binary(rows, built, self.source, |rows, built| rows * spilled(built));
        self.spill(&spills, width);
        self.add(Unit::CopyColumn, &spills, width.columns);
        self.add(Unit::SharedHash, rows, f64::from(is_shared));
        let misses = fit::binary(rows, built, self.source, |rows, built| {
            rows * doublings((built * bytes).min(memory))
        });
        self.add(Unit::MemoryMiss, &misses, 1.0);
    }

    /// Hashes rows into groups, of which one table holds `at_once`, at `bytes` each.
    pub fn group(
        &mut self,
        (rows, width): (&Count, Width),
        keys: f64,
        groups: &Count,
        (at_once, bytes): (&Count, f64),
        memory: f64,
    ) {
        let spills = fit::binary(rows, at_once, self.source, |rows, groups| {
            rows * overflow(groups * bytes, memory)
        });
        self.add(Unit::GroupProbe, &(rows + &spills), 0.5 + 0.5 * keys);
        self.add(Unit::GroupInsert, groups, 1.0);
        self.add(Unit::CopyColumn, groups, keys);
        self.add(Unit::CopyColumn, &spills, width.columns);
        self.spill(&spills, width);
        let misses = fit::binary(rows, at_once, self.source, |rows, groups| {
            rows * doublings((groups * bytes).min(memory))
        });
        self.add(Unit::MemoryMiss, &misses, 1.0);
    }

    /// Sorts rows in `runs` equal sorts, keeping at most `bound` of each. The keys have `values`
    /// distinct values, and the first key alone `first_values`. `tie` is a comparison of whole keys.
    pub fn sort(
        &mut self,
        (rows, width): (&Count, Width),
        runs: f64,
        bound: f64,
        [first_values, values]: [f64; 2],
        tie: &Price,
        memory: f64,
    ) {
        let size = |rows: f64| (rows / runs.max(1.0)).max(1.0);
        // Of rows in no order, a bounded sort admits ever fewer.
        let admitted = |rows: f64| {
            rows * (bound * (1.0 + (size(rows) / bound).max(1.0).ln()) / size(rows)).min(1.0)
        };
        let admitted = |rows: f64| if bound.is_finite() { admitted(rows) } else { rows };
        let compares = |values: f64| {
            fit::unary(rows, self.source, |rows| {
                rows + admitted(rows) * size(rows).min(bound).min(values.max(1.0)).log2()
            })
        };
        let (all, easy) = (compares(values), compares(first_values.min(values)));
        let kept = fit::unary(rows, self.source, admitted);
        let spills = fit::unary(rows, self.source, |rows| {
            rows * f64::from(size(rows).min(bound) * (width.stored() + 24.0) > memory)
        });
        self.add(Unit::SortRow, rows, 1.0);
        self.add(Unit::CopyColumn, rows, width.columns);
        self.add(Unit::SortCompare, &all, 1.0);
        if !tie.is_empty() {
            let repeats = 1.0 - (first_values / size(rows.mean)).min(1.0);
            let ties = Count::linear(
                all.mean - easy.mean + repeats * kept.mean,
                &[(1.0, &all), (-1.0, &easy), (repeats, &kept)],
            );
            self.add(Unit::SortTie, &ties, 1.0);
            self.evaluate(tie, &ties);
        }
        self.spill(&spills, width);
        self.add(Unit::MergeRow, &spills, 1.0);
    }
}
