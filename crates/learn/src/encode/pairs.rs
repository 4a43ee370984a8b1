//! Encodes how alike the two sides of a join are in each row.
//!
//! Nearly all pairs are unlike, so a random sample of them would find no match to learn from. The
//! comparisons therefore also add up to a score that needs no label.

use std::hash::BuildHasher;
use std::rc::Rc;

use foldhash::quality::FixedState;

use super::arrays::SHORT;
use super::distinct::Distinct;
use super::feature::{Feature, Kind, Values};
use super::numbers::{encode_measure, histogram, key_of};
use super::tokens::{spelling_grams, words};
use super::{comparisons, counterparts};
use crate::Poll;
use crate::store::Store;
use crate::table::Column;

/// The bytes at the start of two texts whose spelling is compared, and whose words are.
const SPELLED_BYTES: usize = 512;
const WORDED_BYTES: usize = 4096;
/// Similarities are told apart in steps of one over this.
const STEPS: f32 = 256.0;
/// Two numbers are often close by chance, so that counts for less than it would in a text.
const CLOSENESS_WEIGHT: f32 = 0.5;
/// The most slots for the best likeness of each of one side's rows.
const MAX_SLOTS: usize = 1 << 22;

pub struct Pairs {
    pub columns: Vec<Column>,
    /// For each row, how alike its sides are, and how that stands against the best pair of each.
    pub likeness: Vec<f32>,
}

struct Encoder<'a, 'p> {
    store: &'a Rc<Store>,
    poll: Poll<'p>,
    columns: Vec<Column>,
    /// Each row's sum of the comparisons so far, and the most that it could be.
    sums: Vec<f32>,
    most: f32,
}

/// None if no two features can be compared, or if all pairs are as alike.
pub fn encode(features: &[Feature], rows: usize, store: &Rc<Store>, poll: Poll) -> Option<Pairs> {
    let chosen = Some(counterparts::choose(features)).filter(|chosen| !chosen.is_empty())?;
    let mut encoder =
        Encoder { store, poll, columns: Vec::new(), sums: vec![0.0; rows], most: 0.0 };
    chosen.iter().for_each(|&pair| encoder.compare(pair));
    if encoder.columns.is_empty() {
        return None;
    }
    let (mut sums, most) = (std::mem::take(&mut encoder.sums), encoder.most);
    sums.iter_mut().for_each(|sum| *sum /= most);
    if chosen.len() > 1 {
        encoder.add_similarity("likeness of all features", sums.iter().copied());
    }

    let mut likeness = sums.clone();
    for (side, word) in chosen[0].iter().zip(["first", "second"]) {
        let own = features.iter().filter(|feature| feature.side == side.side);
        let (slots, count) = slots(own, rows, encoder.poll);
        let mut best = vec![0.0_f32; count];
        for (&slot, &sum) in slots.iter().zip(&sums) {
            best[slot as usize] = best[slot as usize].max(sum);
        }
        let gaps = slots.iter().zip(&sums).map(|(&slot, sum)| sum - best[slot as usize]);
        encoder.add_similarity(&format!("likeness less the {word} side's best"), gaps.clone());
        likeness.iter_mut().zip(gaps).for_each(|(likeness, gap)| *likeness += gap / 2.0);
    }
    likeness.iter_mut().for_each(|likeness| *likeness /= 2.0);
    Some(Pairs { columns: encoder.columns, likeness })
}

/// A column of values from -1 to 1.
pub fn similarity_column(
    name: &str,
    values: impl Iterator<Item = f32> + Clone,
    store: &Rc<Store>,
    poll: Poll,
) -> Option<Column> {
    let step =
        |value: f32| if value.is_nan() { value } else { (value * STEPS) as i32 as f32 / STEPS };
    encode_measure(name, values.map(step), store, poll)
}

impl Encoder<'_, '_> {
    fn compare(&mut self, [left, right]: [&Feature; 2]) {
        let name = |measure: &str| format!("{measure} of {} and {}", left.name, right.name);
        match (&left.values, &right.values) {
            (Values::Strings(a), Values::Strings(b)) if left.kind == Kind::Category => {
                let same = comparisons::equalities([a, b], self.poll);
                self.add_similarity(&name("equality"), same.iter().copied());
                self.count(&same, weight([a, b]));
            }
            (Values::Strings(a), Values::Strings(b)) => {
                let is_long = [a, b].iter().any(|side| side.values.longest() > SPELLED_BYTES);
                let share = if is_long { 0.5 } else { 1.0 };
                for (measure, split, bytes, share) in [
                    ("likeness", spelling_grams as _, SPELLED_BYTES, share),
                    ("shared words", words as _, WORDED_BYTES, 1.0 - share),
                ] {
                    let cosines = comparisons::texts([a, b], split, bytes, self.store, self.poll);
                    self.add_similarity(&name(measure), cosines.iter().copied());
                    self.count(&cosines, share * weight([a, b]));
                }
            }
            (Values::Vectors(a), Values::Vectors(b)) if a.values.longest() > SHORT => {
                let cosines = comparisons::cosines([a, b], self.poll);
                self.add_similarity(&name("likeness"), cosines.iter().copied());
                self.count(&cosines, weight([a, b]));
            }
            (Values::Vectors(a), Values::Vectors(b)) => {
                let distances = comparisons::distances([a, b], self.poll);
                self.add(&name("distance"), distances.iter().copied());
                self.count_closeness(distances);
            }
            (Values::Numbers(a), Values::Numbers(b)) => {
                let mut gaps = comparisons::by_row([a, b], self.poll, |a, b| (a - b) as f32);
                self.add(&name("difference"), gaps.iter().copied());
                gaps.iter_mut().for_each(|gap| *gap = gap.abs());
                self.add(&name("distance"), gaps.iter().copied());
                self.count_closeness(gaps);
                if left.kind == Kind::Number {
                    let relative = |a: f64, b: f64| (a - b).abs() / (a.abs() + b.abs()).max(1e-300);
                    let gaps = comparisons::by_row([a, b], self.poll, |a, b| relative(a, b) as f32);
                    self.add(&name("relative distance"), gaps.iter().copied());
                }
            }
            _ => unreachable!("counterparts are of one kind"),
        }
    }

    fn add(&mut self, name: &str, values: impl Iterator<Item = f32> + Clone) {
        self.columns.extend(encode_measure(name, values, self.store, self.poll));
    }

    fn add_similarity(&mut self, name: &str, values: impl Iterator<Item = f32> + Clone) {
        self.columns.extend(similarity_column(name, values, self.store, self.poll));
    }

    /// Adds similarities of at most 1 to the sums. A NULL adds nothing.
    fn count(&mut self, similarities: &[f32], weight: f32) {
        for (sum, &similarity) in self.sums.iter_mut().zip(similarities) {
            *sum += if similarity.is_nan() { 0.0 } else { weight * similarity };
        }
        self.most += weight;
    }

    /// A distance counts for the logarithm of how rare it is for two values to be as close.
    fn count_closeness(&mut self, mut distances: Vec<f32>) {
        let rows = distances.len() as f32;
        let most = (rows + 1.0).ln();
        let rarity = |closer: &mut usize, count| {
            *closer += count;
            Some((rows / (*closer).max(1) as f32).ln() / most)
        };
        let rarities: Vec<f32> =
            histogram(distances.iter().copied()).into_iter().scan(0, rarity).collect();
        distances.iter_mut().for_each(|distance| *distance = rarities[key_of(*distance)]);
        self.count(&distances, CLOSENESS_WEIGHT * most);
    }
}

/// About the logarithm of how rare it is for two values to be equal by chance.
fn weight<T: bytemuck::Pod>(sides: [&Distinct<T>; 2]) -> f32 {
    (sides[0].values.len().max(sides[1].values.len()).max(2) as f32).ln()
}

/// For each row a slot, which those with the same features on one side share, and the number of slots.
/// Others share one only by chance.
fn slots<'a>(
    side: impl Iterator<Item = &'a Feature>,
    rows: usize,
    poll: Poll,
) -> (Vec<u32>, usize) {
    let mut hashes = vec![0_u32; rows];
    let mix =
        |hash: &mut u32, value: u64| *hash = FixedState::default().hash_one((*hash, value)) as u32;
    for feature in side {
        match &feature.values {
            Values::Numbers(values) => values.pass(poll, |start, values| {
                hashes[start..].iter_mut().zip(values).for_each(|(own, x)| mix(own, x.to_bits()));
            }),
            Values::Strings(Distinct { ids, .. }) | Values::Vectors(Distinct { ids, .. }) => {
                ids.pass(poll, |start, ids| {
                    hashes[start..].iter_mut().zip(ids).for_each(|(own, &id)| mix(own, id.into()));
                });
            }
        }
    }
    let count = (16 * rows).next_power_of_two().min(MAX_SLOTS);
    hashes.iter_mut().for_each(|hash| *hash &= count as u32 - 1);
    (hashes, count)
}
