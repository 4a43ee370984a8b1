//! Encodes free text as hashed word and character n-grams, weighted by their rarity.
//!
//! It knows no language. Character n-grams cover inflection, and scripts that have no spaces.

use std::sync::Arc;

use crate::categories::Dictionary;
use crate::table::{BINS, Block, Table};
use crate::{Poll, numbers};

/// The memory that a byte of text takes, with its n-grams.
pub const BYTES_PER_BYTE: usize = 14;
const HASH_BITS: u32 = 20;
const CHARACTER_GRAMS: std::ops::RangeInclusive<usize> = 2..=4;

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

pub fn encode(table: &mut Table, name: &str, strings: Dictionary, poll: Poll) {
    let values = strings.values();
    // A few values are a category. Codes of one length with no spaces are keys, and mean nothing.
    let is_key = |value: &&str| {
        value.len() == values[1].len() && value.bytes().all(|byte| byte.is_ascii_graphic())
    };
    if values.len() < BINS || values[1..].iter().all(is_key) {
        return;
    }
    let lengths: Vec<f64> =
        strings.rows.iter().map(|&id| values[id as usize].len() as f64).collect();
    numbers::encode(table, &format!("length of {name}"), &lengths, poll);
    let texts: Arc<[u32]> = strings.rows.as_slice().into();
    for split in [word_grams, character_grams] {
        table.blocks.push(Block::Grams(Grams::new(&values, &texts, split, poll)));
    }
}

/// FNV-1a over characters. The same text must hash alike in every run.
fn hash(start: u64, characters: impl IntoIterator<Item = char>) -> u64 {
    characters.into_iter().fold(start ^ 0xCBF2_9CE4_8422_2325, |hash, next| {
        (hash ^ u64::from(next)).wrapping_mul(0x0100_0000_01B3)
    })
}

/// Words, single symbols, and each with the one before it.
fn word_grams(text: &[char], found: &mut Vec<u64>) {
    let mut previous = None;
    for token in text
        .chunk_by(|a, b| a.is_alphanumeric() && b.is_alphanumeric())
        .filter(|token| !token[0].is_whitespace())
    {
        let word = hash(0, token.iter().copied());
        found.push(word);
        found.extend(previous.replace(word).map(|previous| hash(previous, token.iter().copied())));
    }
}

/// Runs of characters within a word and the spaces around it. All digits are alike.
fn character_grams(text: &[char], found: &mut Vec<u64>) {
    for length in CHARACTER_GRAMS {
        let runs = text
            .windows(length)
            .filter(|run| !run[1..length - 1].iter().any(|character| character.is_whitespace()));
        found.extend(runs.map(|run| {
            hash(
                0,
                run.iter()
                    .map(|&character| if character.is_ascii_digit() { '0' } else { character }),
            )
        }));
    }
    // In some scripts one character is a word.
    found.extend(
        text.iter()
            .filter(|character| !character.is_ascii())
            .map(|&character| hash(0, [character])),
    );
}

impl Grams {
    fn new(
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
