//! Splits texts into hashed n-grams.
//!
//! It knows no language. Character n-grams cover inflection, spelling and codes.

use std::ops::RangeInclusive;
use std::rc::Rc;

use crate::Poll;
use crate::store::{ListWriter, Lists, Store, Writer};
use crate::table::{GRAMS, Gram, GramLists};

const CHARACTER_GRAMS: RangeInclusive<usize> = 2..=4;
const SPELLING_GRAMS: RangeInclusive<usize> = 3..=4;
/// Scripts that put no spaces between words: those of South-East Asia, and of China and Japan.
const UNSPACED: [RangeInclusive<char>; 4] = [
    '\u{E00}'..='\u{109F}',
    '\u{1780}'..='\u{17FF}',
    '\u{2E80}'..='\u{9FFF}',
    '\u{20000}'..='\u{3FFFF}',
];
/// A head is made longer by up to this many bytes, so as to end between words.
const LONGEST_WORD: usize = 32;

/// Appends the hashes of the n-grams of a text, which is in lower case and has a space at each end.
pub type Split = fn(&[char], &mut Vec<u64>);

/// FNV-1a over characters. The same text must hash alike in every run.
fn hash(start: u64, characters: impl IntoIterator<Item = char>) -> u64 {
    characters.into_iter().fold(start ^ 0xCBF2_9CE4_8422_2325, |hash, next| {
        (hash ^ u64::from(next)).wrapping_mul(0x0100_0000_01B3)
    })
}

/// Whether a character joins its neighbours into a word.
#[inline]
fn is_letter(character: char) -> bool {
    match character.is_ascii() {
        true => character.is_ascii_alphanumeric(),
        false => character.is_alphanumeric() && !UNSPACED.iter().any(|s| s.contains(&character)),
    }
}

/// Words, and single characters that are in no word.
fn tokens(text: &[char]) -> impl Iterator<Item = &[char]> {
    text.chunk_by(|&a, &b| is_letter(a) && is_letter(b)).filter(|token| !token[0].is_whitespace())
}

/// Words, single symbols, and each with the one before it.
pub fn word_grams(text: &[char], found: &mut Vec<u64>) {
    let mut previous = None;
    for token in tokens(text) {
        let word = hash(0, token.iter().copied());
        found.push(word);
        found.extend(previous.replace(word).map(|previous| hash(previous, token.iter().copied())));
    }
}

/// Runs of characters within a word and the spaces around it. All digits are alike.
pub fn character_grams(text: &[char], found: &mut Vec<u64>) {
    let alike = |&character: &char| if character.is_ascii_digit() { '0' } else { character };
    for length in CHARACTER_GRAMS {
        let runs = text
            .windows(length)
            .filter(|run| !run[1..length - 1].iter().any(|character| character.is_whitespace()));
        found.extend(runs.map(|run| hash(0, run.iter().map(alike))));
    }
    // In some scripts one character is a word.
    let wide = text.iter().filter(|character| !character.is_ascii());
    found.extend(wide.map(|&character| hash(0, [character])));
}

/// Words alone, for comparing two texts.
pub fn words(text: &[char], found: &mut Vec<u64>) {
    let words = tokens(text).filter(|token| token[0].is_alphanumeric());
    found.extend(words.map(|word| hash(0, word.iter().copied())));
}

/// Runs of letters and digits, for comparing two texts. Punctuation is left out, since the same code
/// is written with it and without.
pub fn spelling_grams(text: &[char], found: &mut Vec<u64>) {
    let mut kept: Vec<char> = text
        .iter()
        .filter(|character| character.is_alphanumeric() || character.is_whitespace())
        .map(|&character| if character.is_whitespace() { ' ' } else { character })
        .collect();
    kept.dedup_by(|a, b| *a == ' ' && *b == ' ');
    for length in SPELLING_GRAMS {
        found.extend(kept.windows(length).map(|run| hash(0, run.iter().copied())));
    }
    let unspaced = kept.windows(2).filter(|run| run.iter().all(|&c| c != ' ' && !is_letter(c)));
    found.extend(unspaced.map(|run| hash(0, run.iter().copied())));
}

/// Lists the n-grams of texts, and counts the texts that hold each.
pub struct Counter {
    split: Split,
    /// The bytes of a text's head, and the most that are read.
    head: usize,
    most: usize,
    pub counts: Vec<u32>,
    /// A bit for each n-gram of the present text.
    seen: Vec<u64>,
}

impl Counter {
    pub fn new(split: Split, head: usize, most: usize) -> Self {
        Self { split, head, most, counts: vec![0; GRAMS], seen: vec![0; GRAMS / 64] }
    }

    pub fn list(&mut self, texts: &Lists<u8>, store: &Rc<Store>, poll: Poll) -> GramLists {
        let (mut lists, mut heads) = (ListWriter::new(store), Writer::new(store));
        let (mut characters, mut found, mut grams) = (Vec::new(), Vec::new(), Vec::new());
        texts.pass(poll, |text| {
            let text = &text[..text.len().min(self.most)];
            let ends = text.iter().skip(self.head).take(LONGEST_WORD);
            let word = ends.take_while(|byte| !byte.is_ascii_whitespace()).count();
            let (head, tail) = text.split_at(text.len().min(self.head + word));
            for (part, is_head) in [(head, true), (tail, false)] {
                if is_head || !part.is_empty() {
                    lower(part, &mut characters);
                    (self.split)(&characters, &mut found);
                    self.add_new(found.drain(..), &mut grams);
                }
                if is_head {
                    heads.push(grams.len() as u32);
                }
            }
            lists.push(&grams);
            for gram in grams.drain(..) {
                self.seen[gram.index() / 64] = 0;
                self.counts[gram.index()] += 1;
            }
        });
        GramLists { lists: lists.finish(), heads: heads.finish() }
    }

    fn add_new(&mut self, hashes: impl ExactSizeIterator<Item = u64>, grams: &mut Vec<Gram>) {
        // Whether an n-gram is new cannot be guessed, so this has no branch on it.
        let mut end = grams.len();
        grams.resize(end + hashes.len(), Gram::new(0));
        for gram in hashes.map(Gram::of_hash) {
            let (word, bit) = (&mut self.seen[gram.index() / 64], 1 << (gram.index() % 64));
            grams[end] = gram;
            end += usize::from(*word & bit == 0);
            *word |= bit;
        }
        grams.truncate(end);
    }
}

/// Replaces `characters` with a text's, in lower case and between spaces. One that was cut in two
/// is left out.
fn lower(text: &[u8], characters: &mut Vec<char>) {
    characters.clear();
    characters.push(' ');
    if text.is_ascii() {
        characters.extend(text.iter().map(|byte| char::from(byte.to_ascii_lowercase())));
    } else {
        let whole = text.utf8_chunks().flat_map(|chunk| chunk.valid().chars());
        characters.extend(whole.flat_map(char::to_lowercase));
    }
    characters.push(' ');
}
