//! What a filter has decided of each row, for the copy of it that rechecks after a concurrent update.
//!
//! The executor gives that copy the one row that was joined of each relation that it has marked,
//! but all the rows of any other, such as a branch of a `UNION ALL` or a table in a subquery. The
//! values from the updated row may be new, too. So the copy takes no row on trust: it finds each
//! among the verdicts, and evaluates any that it does not find.

use std::hash::{BuildHasher, Hasher, RandomState};

use pgrx::pg_sys::{self, Datum};

use crate::calls::inputs;
use crate::pg::{Expression, Layout, Node, ScanNode, Slot, Value};

/// Tells rows apart by a digest of their columns, and of the outer values that the predicate reads.
pub struct Identifier<'q> {
    parameters: Vec<Expression<'q>>,
}

impl<'q> Identifier<'q> {
    /// None if the predicate has a subquery that reads outer values by itself.
    pub fn new(node: ScanNode<'q>, predicate: Node<'q>) -> Option<Self> {
        let outer = node.plan().plan().extParam();
        let reaches_out = predicate.find::<pg_sys::SubPlan>().any(|subquery| {
            let read = node.statement().plan_of(subquery).extParam();
            read.intersection(&outer).any(|own| !subquery.parParam().contains(own))
        });
        let parameters = predicate.find::<pg_sys::Param>().filter(|parameter| {
            inputs::is_outer_parameter(parameter.node()) && outer.contains(&parameter.paramid)
        });
        let parameters = parameters.map(|own| own.node()).map(node.compiler());
        (!reaches_out).then(|| Self { parameters: parameters.collect() })
    }

    /// Its lowest bit is clear.
    pub fn digest(&self, row: &Slot) -> u64 {
        thread_local! {
            static SECRET: RandomState = RandomState::new();
        }
        let mut hasher = SECRET.with(RandomState::build_hasher);
        for (column, &layout) in row.columns().iter().enumerate() {
            hash(row.value(column), layout, &mut hasher);
        }
        for parameter in &self.parameters {
            hash(parameter.value(row), parameter.layout(), &mut hasher);
        }
        hasher.finish() & !1
    }
}

fn hash(value: Value, layout: Layout, hasher: &mut impl Hasher) {
    hasher.write_u8(value.is_null().into());
    if let Some(bits) = layout.bits() {
        hasher.write_u64((value.datum().map_or(0, Datum::value) as u64) << (64 - bits));
    } else if let Some(bytes) = value.contents(layout) {
        hasher.write_usize(bytes.len());
        hasher.write(bytes);
    }
}

/// Each is a row's digest, with the lowest bit set if the row was selected.
#[derive(Default)]
pub struct Verdicts {
    entries: Vec<u64>,
    /// So many of the first are in order. Most statements never look one up.
    sorted: usize,
}

impl Verdicts {
    pub fn push(&mut self, digest: u64, is_selected: bool) {
        // A filter that runs for each outer row may see the same rows every time.
        if self.entries.len() == self.entries.capacity() && self.entries.len() > 2 * self.sorted {
            self.sort();
        }
        self.entries.push(digest | u64::from(is_selected));
    }

    /// Rows that are alike in every column are selected if any of them was.
    pub fn find(&mut self, digest: u64) -> Option<bool> {
        if self.sorted < self.entries.len() {
            self.sort();
        }
        let has =
            |verdict: &bool| self.entries.binary_search(&(digest | u64::from(*verdict))).is_ok();
        [true, false].into_iter().find(has)
    }

    fn sort(&mut self) {
        self.entries.sort();
        self.entries.dedup();
        self.sorted = self.entries.len();
    }
}
