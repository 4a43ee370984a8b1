//! Evaluates expressions on sampled tuples, within a time limit.
//!
//! The expressions are a plan's, with the atoms of [`Samples`] in place of their columns.

use std::time::{Duration, Instant};

use approx_predict::{Frequencies, Tuples};
use pgrx::pg_sys::{self, Oid};

use super::notes::{Note, Notes};
use super::samples::Samples;
use crate::catalog::Registration;
use crate::error::in_subtransaction;
use crate::pg::{self, Binding, Node, Value, Volatility};

/// A join makes no more tuples than about this. One side is thinned to keep it so.
const MAX_PAIRS: usize = 100_000;
/// A function of an extension is run only if it is written in C and claims to cost no more than this.
const MAX_COST: f32 = 10.0;

pub struct Trial<'a> {
    pub samples: Samples<'a>,
    pub notes: Notes,
    deadline: Instant,
}

impl<'a> Trial<'a> {
    pub fn new(samples: Samples<'a>, limit: Duration) -> Self {
        Self { samples, notes: Notes::default(), deadline: Instant::now() + limit }
    }

    /// Whether a node, apart from those under it, is cheap and changes nothing.
    pub fn may_run(&mut self, node: Node<'a>) -> bool {
        let costly = node.functions().into_iter().find(|&function| !is_harmless(function));
        costly.and_then(|function| self.notes.add::<()>(Note::Function(function)));
        node.stands_alone() && costly.is_none()
    }

    fn atoms(expression: Node<'a>) -> Vec<usize> {
        expression.find::<pg_sys::Param>().map(|parameter| parameter.paramid as usize).collect()
    }

    /// The lanes that an expression reads, each once.
    pub fn lanes(&self, expression: Node<'a>) -> Vec<u32> {
        let mut lanes: Vec<u32> =
            Self::atoms(expression).into_iter().map(|atom| self.samples.lane_of(atom)).collect();
        lanes.sort_unstable();
        lanes.dedup();
        lanes
    }

    /// The value of a condition or a hash for each tuple.
    fn evaluate(&mut self, expression: Node<'a>, tuples: &Tuples) -> Option<Vec<Value<'a>>> {
        let mut bindings = Vec::new();
        for atom in Self::atoms(expression) {
            let places = tuples.rows(self.samples.lane_of(atom))?;
            if Instant::now() >= self.deadline {
                return self.notes.add(Note::OutOfTime);
            }
            let column = self.samples.values(atom, &mut self.notes)?;
            bindings.push(Binding { parameter: atom, column, places });
        }
        let run = || expression.evaluate_rows(&bindings, tuples.len(), self.deadline);
        // The query might never compute it for such a row, and the message might show the row.
        let Some(results) = in_subtransaction(run) else { return self.notes.add(Note::Failed) };
        if results.len() < tuples.len() { self.notes.add(Note::OutOfTime) } else { Some(results) }
    }

    pub fn filter(&mut self, condition: Node<'a>, tuples: &Tuples) -> Option<Tuples> {
        let holds = self.evaluate(condition, tuples)?;
        let kept = (0..).zip(holds).filter(|(_, holds)| holds.get() == Some(true));
        Some(tuples.pick(&kept.map(|entry| entry.0).collect::<Vec<_>>()))
    }

    /// Folds one more key into each tuple's hash. A NULL makes it None.
    fn fold(
        &mut self,
        hashes: &mut [Option<u64>],
        hasher: Node<'a>,
        tuples: &Tuples,
    ) -> Option<()> {
        for (hash, own) in hashes.iter_mut().zip(self.evaluate(hasher, tuples)?) {
            *hash = hash.zip(own.get::<i32>()).map(|(hash, own)| {
                (hash ^ u64::from(own as u32)).wrapping_mul(0x9E37_79B9_7F4A_7C15).rotate_left(29)
            });
        }
        Some(())
    }

    /// The two sides of an equality that can be hashed, each with its hash function. The first reads
    /// only `left`, and the second only `right`.
    pub fn sides(
        &self,
        condition: Node<'a>,
        [left, right]: [&Tuples; 2],
    ) -> Option<[(Node<'a>, Node<'a>); 2]> {
        let equality = condition.cast::<pg_sys::OpExpr>()?;
        let hashers = equality
            .hash_calls()
            .filter(|calls| calls.iter().all(|call| is_harmless(call.funcid)))?;
        let sides = hashers.map(|call| (call.args()[0], call.node()));
        let reads = |side: Node<'a>, tuples: &Tuples| {
            Some(self.lanes(side)).is_some_and(|lanes| {
                !lanes.is_empty() && lanes.iter().all(|&lane| tuples.rows(lane).is_some())
            })
        };
        [sides, [sides[1], sides[0]]]
            .into_iter()
            .find(|sides| reads(sides[0].0, left) && reads(sides[1].0, right))
    }

    /// The pairs that could meet some conditions: those whose hashes agree, or else all.
    pub fn pair(
        &mut self,
        left: &Tuples,
        right: &Tuples,
        conditions: &[Node<'a>],
    ) -> Option<Tuples> {
        if left.lanes().any(|lane| right.rows(lane.id).is_some()) {
            return None;
        }
        let mut hashes = [left, right].map(|side| vec![Some(0); side.len()]);
        for sides in conditions
            .iter()
            .filter_map(|&condition| self.sides(condition, [left, right]))
            .collect::<Vec<_>>()
        {
            self.fold(&mut hashes[0], sides[0].1, left)?;
            self.fold(&mut hashes[1], sides[1].1, right)?;
        }
        let [probes, built] = hashes.map(|hashes| {
            let mut sorted: Vec<(u64, u32)> = hashes
                .into_iter()
                .zip(0..)
                .filter_map(|(hash, place)| Some((hash?, place)))
                .collect();
            sorted.sort_unstable_by_key(|entry| entry.0);
            sorted
        });
        let (mut blocks, mut rest) = (Vec::new(), &built[..]);
        for same in probes.chunk_by(|a, b| a.0 == b.0) {
            rest = &rest[rest.iter().take_while(|entry| entry.0 < same[0].0).count()..];
            blocks.push((
                same,
                &rest[..rest.iter().take_while(|entry| entry.0 == same[0].0).count()],
            ));
        }
        // Of too many pairs, an evenly spaced share is kept, at a step that no block is a multiple of.
        let total: usize = blocks.iter().map(|block| block.0.len() * block.1.len()).sum();
        let step = if total > MAX_PAIRS {
            total as f64 / MAX_PAIRS as f64 * std::f64::consts::SQRT_2
        } else {
            1.0
        };
        let (mut places, mut next): ((Vec<u32>, Vec<u32>), f64) = (Default::default(), 0.0);
        for (own, other) in blocks {
            while next < (own.len() * other.len()) as f64 {
                places.extend([(
                    own[next as usize / other.len()].1,
                    other[next as usize % other.len()].1,
                )]);
                next += step;
            }
            next -= (own.len() * other.len()) as f64;
        }
        let mut pairs = left.join(&places.0, right, &places.1);
        pairs.factor = &pairs.factor * step;
        Some(pairs)
    }

    /// The distinct values of some expressions of one lane, among the rows that its tuples stand for.
    pub fn distinct(&mut self, keys: &[Node<'a>], tuples: &Tuples) -> Option<f64> {
        let fraction = tuples.lanes().next().filter(|_| !tuples.is_empty())?.fraction;
        let (mut hashes, mut values) = (vec![Some(0); tuples.len()], 1.0);
        for &key in keys {
            let hasher = key.hash_call().filter(|call| is_harmless(call.funcid))?.node();
            self.fold(&mut hashes, hasher, tuples)?;
            let counts = Frequencies::of(hashes.iter().map(|hash| hash.unwrap_or(0)).collect());
            values = counts.in_whole(fraction);
            if counts.once == tuples.len() as f64 {
                break;
            }
        }
        Some(values)
    }
}

/// Any function that a user wrote might be a paid one, whatever it is declared as.
fn is_harmless(function: Oid) -> bool {
    let is_steady = pg::volatility(function) != Volatility::Volatile && !pg::returns_set(function);
    is_steady
        && (!pg::is_defined_by_user(function)
            || pg::is_native(function)
                && pg::function_cost(function) <= MAX_COST
                && Registration::of(function).is_none())
}
