//! Texts as sets of hashed n-grams, each weighted by its rarity.

use std::sync::Arc;

use crate::Poll;

const HASH_BITS: u32 = 20;

#[derive(Clone, Debug)]
pub struct Grams {
    /// Each row's text, and where each text's n-grams start.
    texts: Arc<[u32]>,
    starts: Vec<usize>,
    grams: Vec<u32>,
    rarity: Vec<f32>,
    /// What scales each text to a length of 1.
    scales: Vec<f32>,
}

impl Grams {
    pub fn new(
        values: &[&str],
        texts: &Arc<[u32]>,
        split: fn(&[char], &mut Vec<u64>),
        poll: Poll,
    ) -> Self {
        let (mut starts, mut grams) = (vec![0], Vec::new());
        let mut counts = vec![0_u32; 1 << HASH_BITS];
        let (mut found, mut last_text) = (Vec::new(), vec![u32::MAX; 1 << HASH_BITS]);
        for (id, value) in values.iter().enumerate() {
            poll();
            split(&format!(" {value} ").to_lowercase().chars().collect::<Vec<_>>(), &mut found);
            for gram in found
                .drain(..)
                .map(|hash| (hash.wrapping_mul(0x9E37_79B9_7F4A_7C15) >> (64 - HASH_BITS)) as usize)
            {
                if std::mem::replace(&mut last_text[gram], id as u32) != id as u32 {
                    counts[gram] += 1;
                    grams.push(gram as u32);
                }
            }
            starts.push(grams.len());
        }

        // An n-gram of one text alone says nothing of another. The rest are numbered afresh.
        let mut rarity = Vec::new();
        let renumber = |&count: &u32| {
            (count > 1).then(|| {
                rarity.push(1.0 + (values.len() as f32 / count as f32).ln());
                rarity.len() as u32 - 1
            })
        };
        let numbers: Vec<Option<u32>> = counts.iter().map(renumber).collect();
        let (mut scales, mut kept) = (Vec::new(), 0);
        for id in 0..values.len() {
            poll();
            let (all, mut square) = (std::mem::replace(&mut starts[id], kept)..starts[id + 1], 0.0);
            for place in all {
                if let Some(gram) = numbers[grams[place] as usize] {
                    (grams[kept], kept) = (gram, kept + 1);
                    square += rarity[gram as usize].powi(2);
                }
            }
            scales.push(1.0 / f32::max(square, 1.0).sqrt());
        }
        starts[values.len()] = kept;
        grams.truncate(kept);
        Self { texts: Arc::clone(texts), starts, grams, rarity, scales }
    }

    pub fn width(&self) -> usize {
        self.rarity.len()
    }

    #[inline]
    pub fn each(&self, row: usize, mut visit: impl FnMut(usize, f32)) {
        let text = self.texts[row] as usize;
        for &gram in &self.grams[self.starts[text]..self.starts[text + 1]] {
            visit(gram as usize, self.rarity[gram as usize] * self.scales[text]);
        }
    }
}
