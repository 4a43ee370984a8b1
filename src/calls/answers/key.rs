//! A key for each row, the same for two rows only if the predicate's inputs are.

use approx_select::Duplicates;
use hashbrown::HashTable;
use pgrx::pg_sys::Datum;
use siphasher::sip128::{Hasher128, SipHasher13};

use crate::error::check_for_interrupts;
use crate::pg;
use crate::rows::expression::Expression;

/// The last of the 96 bits is left for an answer.
const BITS: usize = 95;
const CLASSES_PER_KEY: usize = 8;
/// The keys that are grouped between two chances to cancel.
const POLL_ROWS: usize = 1 << 12;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Key([u32; 3]);

impl Key {
    fn new(bits: u128) -> Self {
        Self([(bits >> 63) as u32, (bits >> 31) as u32, (bits << 1) as u32])
    }

    pub fn with_answer(self, matched: bool) -> Self {
        Self([self.0[0], self.0[1], self.0[2] | u32::from(matched)])
    }

    /// Undoes [`Self::with_answer`].
    pub fn split(self) -> (Self, bool) {
        (Self([self.0[0], self.0[1], self.0[2] & !1]), self.0[2] & 1 == 1)
    }

    pub fn hash(self) -> u64 {
        mix(mix(self.0[0].into(), 0), u64::from(self.0[1]) << 32 | u64::from(self.0[2]))
    }

    pub fn to_bytes(self) -> [u8; 12] {
        std::array::from_fn(|at| self.0[at / 4].to_be_bytes()[at % 4])
    }

    pub fn from_bytes(bytes: [u8; 12]) -> Self {
        Self(std::array::from_fn(|word| u32::from_be_bytes(bytes.as_chunks().0[word])))
    }
}

/// Folds a word into a quick hash, which guards against accidents only.
pub fn mix(hash: u64, word: u64) -> u64 {
    let product = u128::from(hash ^ word ^ 0x243F_6A88_85A3_08D3) * 0x9E37_79B9_7F4A_7C15;
    (product >> 64) as u64 ^ product as u64
}

/// How keys are made.
#[derive(Clone, Copy)]
pub enum Keys {
    /// The inputs themselves, which are short enough.
    Packed,
    /// A digest under a secret, so that nobody can find two inputs that are taken for equal.
    Hashed([u8; 16]),
    /// The same, of values in a form that outlives a dump and a restore.
    Portable([u8; 16]),
}

impl Keys {
    /// Keys that mean nothing outside this connection.
    pub fn local(inputs: &[Expression]) -> Self {
        thread_local! {
            static SECRET: [u8; 16] = pg::random_bytes();
        }
        let bits: Option<usize> = inputs.iter().map(|input| Some(input.bits()? + 1)).sum();
        if bits.is_some_and(|bits| bits <= BITS) {
            Self::Packed
        } else {
            Self::Hashed(SECRET.with(|secret| *secret))
        }
    }

    /// # Safety
    ///
    /// The scan slot holds a row.
    #[inline(always)]
    pub unsafe fn of(&self, inputs: &[Expression]) -> Key {
        // SAFETY: as the caller promises.
        unsafe {
            match self {
                Self::Packed => Key::new(inputs.iter().fold(0, |packed, input| {
                    let value = input.value();
                    let (packed, word) =
                        (packed << 1 | u128::from(value.is_some()), value.map_or(0, Datum::value));
                    match input.bits() {
                        Some(8) => packed << 8 | u128::from(word as u8),
                        Some(16) => packed << 16 | u128::from(word as u16),
                        Some(32) => packed << 32 | u128::from(word as u32),
                        _ => packed << 64 | word as u128,
                    }
                })),
                Self::Hashed(secret) => digest(inputs, secret, false),
                Self::Portable(secret) => digest(inputs, secret, true),
            }
        }
    }
}

unsafe fn digest(inputs: &[Expression], secret: &[u8; 16], is_portable: bool) -> Key {
    let mut hasher = SipHasher13::new_with_key(secret);
    // SAFETY: the caller's scan slot holds a row.
    inputs.iter().for_each(|input| unsafe { input.hash(&mut hasher, is_portable) });
    Key::new(hasher.finish128().as_u128())
}

/// Groups the rows by their keys.
pub fn duplicates(keys: &[Key]) -> Duplicates {
    if keys.is_sorted_by(|before, after| before < after) {
        return Duplicates::default();
    }
    // Two bits for each class of hashes tell whether it was met once, and twice. They fit a cache far
    // better than a table of all the keys, and leave few keys that need one.
    let mut classes = vec![0_u8; (CLASSES_PER_KEY * keys.len()).div_ceil(4)];
    let count = 4 * classes.len() as u128;
    let class = |key: &Key| {
        let class = ((u128::from(key.hash()) * count) >> 64) as usize;
        (class / 4, 1_u8 << (class % 4))
    };
    for keys in keys.chunks(POLL_ROWS) {
        check_for_interrupts();
        for (byte, once) in keys.iter().map(class) {
            classes[byte] |= once | (classes[byte] & once) << 4;
        }
    }
    let mut firsts: Vec<u32> = Vec::with_capacity(keys.len());
    let (mut seen, mut suspects): (HashTable<u32>, Vec<u8>) = Default::default();
    for lot in keys.chunks(POLL_ROWS) {
        check_for_interrupts();
        suspects.clear();
        suspects.extend(lot.iter().map(class).map(|(byte, once)| classes[byte] >> 4 & once));
        for (row, (&key, &suspect)) in (firsts.len() as u32..).zip(lot.iter().zip(&suspects)) {
            let rehash = |&other: &u32| keys[other as usize].hash();
            firsts.push(match suspect {
                0 => row,
                _ => *seen
                    .entry(key.hash(), |&other| keys[other as usize] == key, rehash)
                    .or_insert(row)
                    .get(),
            });
        }
    }
    Duplicates::new(firsts)
}
