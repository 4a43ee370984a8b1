//! Encodes free text as hashed word and character n-grams, weighted by their rarity.
//!
//! It knows no language. Character n-grams cover inflection, and scripts that have no spaces.

use std::sync::Arc;

use crate::categories::Dictionary;
use crate::grams::Grams;
use crate::table::{BINS, Block, Table};
use crate::{Poll, numbers};

/// The memory that a byte of text takes, with its n-grams.
pub const BYTES_PER_BYTE: usize = 14;
const CHARACTER_GRAMS: std::ops::RangeInclusive<usize> = 2..=4;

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
