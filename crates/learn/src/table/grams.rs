//! Texts as sets of hashed n-grams, each weighted by its rarity.

use std::rc::Rc;

use bytemuck::{Pod, Zeroable};

use super::block::{Block, Entry, Picks, Reach, add_by_id};
use crate::Poll;
use crate::store::{Lists, Series};

const HASH_BITS: u32 = 20;
/// The number of different hashes.
pub const GRAMS: usize = 1 << HASH_BITS;

/// A number under [`GRAMS`], in three bytes, since these are most of what a pass reads.
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(transparent)]
pub struct Gram([u8; 3]);

impl Gram {
    pub fn new(index: usize) -> Self {
        let [low, middle, high, ..] = index.to_le_bytes();
        Self([low, middle, high])
    }

    pub fn of_hash(hash: u64) -> Self {
        Self::new((hash.wrapping_mul(0x9E37_79B9_7F4A_7C15) >> (64 - HASH_BITS)) as usize)
    }

    #[inline]
    pub fn index(self) -> usize {
        let [low, middle, high] = self.0;
        u32::from_le_bytes([low, middle, high, 0]) as usize % GRAMS
    }
}

/// Each n-gram's inverse document frequency, in steps of [`Self::UNIT`].
#[derive(Debug)]
pub struct Rarity(Vec<u8>);

impl Rarity {
    const UNIT: f32 = 1.0 / 12.0;

    /// `counts` has the number of the texts that hold each n-gram. One that is in fewer than `least`
    /// gets no weight.
    pub fn new(counts: &[u32], texts: usize, least: u32) -> Self {
        let steps = |&count: &u32| match count < least {
            true => 0,
            false => ((1.0 + (texts as f32 / count as f32).ln()) / Self::UNIT).round() as u8,
        };
        Self(counts.iter().map(steps).collect())
    }

    #[inline]
    pub fn steps(&self, gram: Gram) -> u8 {
        self.0[gram.index()]
    }

    /// The squared length of a text, in steps.
    pub fn square(&self, grams: &[Gram]) -> f32 {
        grams.iter().map(|&gram| u64::from(self.steps(gram)).pow(2)).sum::<u64>() as f32
    }
}

/// Each distinct text's n-grams, in the order in which they first appear in it.
#[derive(Debug)]
pub struct GramLists {
    pub lists: Lists<Gram>,
    /// How many of them are in the text's head.
    pub heads: Series<u32>,
}

#[derive(Debug)]
pub struct Grams {
    /// Each row's text.
    ids: Rc<Series<u32>>,
    grams: GramLists,
    rarity: Rarity,
    /// For each text and each reach, what a step of rarity is worth.
    scales: Series<[f32; 2]>,
    has_tails: bool,
}

impl Grams {
    /// Each text is scaled to the lengths that `lengths` gives in turn, one for each reach.
    pub fn new(
        ids: &Rc<Series<u32>>,
        grams: GramLists,
        rarity: Rarity,
        mut lengths: impl FnMut(usize) -> [f32; 2],
        poll: Poll,
    ) -> Self {
        let (mut lists, mut id, mut has_tails) = (grams.lists.reader(), 0, false);
        let scales = grams.heads.map(poll, |head| {
            let (head, tail) = lists.get(id).split_at(head as usize);
            let (head, tail, lengths) = (rarity.square(head), rarity.square(tail), lengths(id));
            (id, has_tails) = (id + 1, has_tails || tail > 0.0);
            [lengths[0] / head.max(1.0).sqrt(), lengths[1] / (head + tail).max(1.0).sqrt()]
        });
        Self { ids: Rc::clone(ids), grams, rarity, scales, has_tails }
    }

    /// Visits a text's n-grams within the reach, and its scale.
    fn reader<T>(
        &self,
        reach: Reach,
        mut visit: impl FnMut(&[Gram], f32) -> T,
    ) -> impl FnMut(usize) -> T {
        let (mut lists, mut heads, mut scales) =
            (self.grams.lists.reader(), self.grams.heads.reader(), self.scales.reader());
        move |id| {
            let grams = lists.get(id);
            let end = if reach == Reach::Head { heads.get(id) as usize } else { grams.len() };
            visit(&grams[..end], scales.get(id)[reach as usize])
        }
    }
}

impl Block for Grams {
    fn width(&self) -> usize {
        GRAMS
    }

    fn most_entries(&self) -> usize {
        self.grams.lists.longest()
    }

    fn size(&self) -> usize {
        self.grams.lists.items() + self.ids.len()
    }

    fn is_text(&self) -> bool {
        true
    }

    fn has_tails(&self) -> bool {
        self.has_tails
    }

    fn read(&self, picks: &Picks, reach: Reach, visit: &mut dyn FnMut(usize, &[Entry])) {
        let mut entries = self.reader(reach, |grams, scale| -> Vec<Entry> {
            let entry = |&gram: &Gram| {
                let steps = self.rarity.steps(gram);
                (steps > 0).then(|| (gram.index() as u32, f32::from(steps) * scale))
            };
            grams.iter().filter_map(entry).collect()
        });
        picks.of(&self.ids).for_each(|(place, id)| visit(place, &entries(id as usize)));
    }

    fn multiply(&self, weights: &[Entry], reach: Reach, sums: &mut [f32], poll: Poll) {
        let dense = &mut vec![0.0_f32; GRAMS][..GRAMS];
        for &(column, weight) in weights {
            let gram = Gram::new(column as usize);
            dense[gram.index()] = weight * f32::from(self.rarity.steps(gram));
        }
        let mut product = self.reader(reach, |grams, scale| {
            // Four sums, so that no addition waits for the one before it.
            let (fours, rest) = grams.as_chunks::<4>();
            let mut parts = [rest.iter().map(|gram| dense[gram.index()]).sum(), 0.0, 0.0, 0.0];
            for four in fours {
                parts.iter_mut().zip(four).for_each(|(sum, gram)| *sum += dense[gram.index()]);
            }
            scale * parts.iter().sum::<f32>()
        });
        let polled = |id| {
            if id % 256 == 0 {
                poll();
            }
            product(id)
        };
        let products: Vec<f32> = (0..self.scales.len()).map(polled).collect();
        add_by_id(&self.ids, &products, sums, poll);
    }
}
