//! A key for each row, the same for two rows only if the expression's inputs are.

use hashbrown::HashTable;

const CLASSES_PER_KEY: usize = 8;
/// The keys that are grouped between two chances to cancel.
const POLL_ROWS: usize = 1 << 12;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Key([u32; 3]);

impl Key {
    /// The last of the 96 bits is left for an answer.
    pub const BITS: usize = 95;

    /// Of the lowest bits.
    #[inline]
    pub fn new(bits: u128) -> Self {
        Self([(bits >> 63) as u32, (bits >> 31) as u32, (bits << 1) as u32])
    }

    #[inline]
    pub fn with_answer(self, matched: bool) -> Self {
        Self([self.0[0], self.0[1], self.0[2] | u32::from(matched)])
    }

    /// Undoes [`Self::with_answer`].
    pub fn split(self) -> (Self, bool) {
        (Self([self.0[0], self.0[1], self.0[2] & !1]), self.0[2] & 1 == 1)
    }

    #[inline]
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
#[inline]
pub fn mix(hash: u64, word: u64) -> u64 {
    let product = u128::from(hash ^ word ^ 0x243F_6A88_85A3_08D3) * 0x9E37_79B9_7F4A_7C15;
    (product >> 64) as u64 ^ product as u64
}

/// For each row, the first row with its key. None if the keys ascend, and so all differ.
pub fn first_rows(keys: &[Key], poll: &mut dyn FnMut()) -> Option<Vec<u32>> {
    if keys.is_sorted_by(|before, after| before < after) {
        return None;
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
        poll();
        for (byte, once) in keys.iter().map(class) {
            classes[byte] |= once | (classes[byte] & once) << 4;
        }
    }
    let mut firsts: Vec<u32> = Vec::with_capacity(keys.len());
    // Nearly every class that was met twice has two keys, or one that is repeated.
    let shared: usize = classes.iter().map(|byte| (byte >> 4).count_ones() as usize).sum();
    let (mut seen, mut suspects) = (HashTable::<u32>::with_capacity(2 * shared), Vec::<u8>::new());
    for lot in keys.chunks(POLL_ROWS) {
        poll();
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
    Some(firsts)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_key_keeps_all_its_bits_beside_an_answer() {
        let keys = Vec::from_iter((0..Key::BITS).map(|bit| Key::new(1 << bit)));
        assert!(keys.is_sorted_by(|before, after| before < after));
        for key in keys {
            assert!(key.with_answer(true).split() == (key, true));
            assert!(Key::from_bytes(key.to_bytes()) == key);
        }
    }

    #[test]
    fn rows_with_equal_keys_point_to_the_first() {
        let firsts = |keys: &[u128]| {
            first_rows(&Vec::from_iter(keys.iter().map(|&bits| Key::new(bits))), &mut || ())
        };
        assert_eq!(firsts(&[7, 3, 7, 9, 3, 7]), Some(vec![0, 1, 0, 3, 1, 0]));
        assert_eq!(firsts(&[1, 2, 5]), None);
    }
}
