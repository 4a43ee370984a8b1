//! Encodes free text as its length, its word n-grams and its character n-grams.

use std::rc::Rc;

use super::distinct::Distinct;
use super::numbers;
use super::tokens::{Counter, character_grams, word_grams};
use crate::Poll;
use crate::store::{Lists, Store};
use crate::table::{BINS, Grams, Rarity, Table};

/// A model is fitted to this many bytes at the start of each text, and another to the whole texts.
const HEAD: usize = 2048;
/// Character n-grams take six times the space and time of words. So they are of the head only, and
/// in a large table of less: about `CHARACTER_BYTES` in all, but no less than `LEAST_SPAN` of a text.
const CHARACTER_BYTES: usize = 64 << 20;
const LEAST_SPAN: usize = 192;
/// An n-gram of one text alone says nothing of another.
const LEAST_TEXTS: u32 = 2;

pub fn encode(
    table: &mut Table,
    name: &str,
    strings: &Distinct<u8>,
    store: &Rc<Store>,
    poll: Poll,
) {
    let texts = &strings.values;
    // A few values are a category.
    if texts.len() < BINS || are_keys(texts, poll) {
        return;
    }
    table.columns.extend(numbers::encode(
        &format!("length of {name}"),
        &strings.lengths(poll),
        poll,
    ));

    let mut lengths = Vec::with_capacity(texts.len());
    texts.lengths(poll, |length| lengths.push(length as u32));
    let span = span(&lengths);
    for (split, head, most) in
        [(word_grams as _, HEAD, usize::MAX), (character_grams as _, span, span)]
    {
        let mut counter = Counter::new(split, head, most);
        let grams = counter.list(texts, store, poll);
        let rarity = Rarity::new(&counter.counts, texts.len(), LEAST_TEXTS);
        // N-grams of a part of the text count for only that part.
        let share = |id: usize| {
            let whole = lengths[id] as usize;
            [whole.min(HEAD), whole].map(|length| (most as f32 / length as f32).min(1.0).sqrt())
        };
        table.blocks.push(Rc::new(Grams::new(&strings.ids, grams, rarity, share, poll)));
    }
}

/// Codes of one length with no spaces are keys, and mean nothing.
fn are_keys(texts: &Lists<u8>, poll: Poll) -> bool {
    let mut reader = texts.reader();
    (1..texts.len()).all(|id| {
        if id % 1024 == 0 {
            poll();
        }
        let text = reader.get(id);
        text.len() == texts.longest() && text.iter().all(u8::is_ascii_graphic)
    })
}

/// The bytes at the start of each text that give character n-grams.
fn span(lengths: &[u32]) -> usize {
    let mut counts = vec![0; HEAD + 1];
    lengths.iter().for_each(|&length| counts[HEAD.min(length as usize)] += 1);
    let (mut longer, mut bytes) = (lengths.len(), 0);
    let fitting = counts[..HEAD].iter().take_while(|&&count| {
        longer -= count;
        bytes += longer;
        bytes <= CHARACTER_BYTES
    });
    fitting.count().max(LEAST_SPAN)
}
