//! How fast the processor is at this moment. One that is shared, or throttled, is not always the same.

use std::hint::black_box;
use std::time::Instant;

use statrs::statistics::{Data, Median};

const NUMBERS: u32 = 4096;
const TRIES: usize = 7;

/// The milliseconds that a small, fixed task takes now.
pub fn pace() -> f64 {
    let time = |_| {
        let started = Instant::now();
        let mut numbers: Vec<u32> =
            (0..black_box(NUMBERS)).map(|number| number.wrapping_mul(0x9E37_79B9)).collect();
        numbers.sort_unstable();
        black_box(numbers);
        (started.elapsed().as_secs_f64() * 1e3).max(1e-6)
    };
    Data::new((0..TRIES).map(time).collect::<Vec<_>>()).median()
}
