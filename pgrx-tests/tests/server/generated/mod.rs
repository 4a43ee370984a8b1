//! Random queries with filters, each compared with the plain query and with the calls that it really made.
//!
//! A case is made from its seed alone. `GENERATED_ROUNDS` multiplies the number of cases, and
//! `GENERATED_SEED` runs just one of them.

mod bills;
mod grammar;
mod histories;
mod pages;
mod queries;
mod rechecks;
mod session;

use std::collections::BTreeMap;

use rand::SeedableRng;
use rand::rngs::StdRng;

/// A kind of fault, and what shows it.
type Fault = (&'static str, String);

/// Ends a case with a fault of some kind, unless a condition holds.
macro_rules! require {
    ($condition:expr, $kind:literal, $($evidence:tt)+) => {
        let holds: bool = $condition;
        if !holds {
            return Err(($kind, format!($($evidence)+)));
        }
    };
}
use require;

/// Runs every case, and then fails with the shortest example of each kind of fault. A case tells
/// whether it put anything to the test, which a third of them must.
fn for_each_seed(cases: u64, mut case: impl FnMut(&mut StdRng) -> Result<bool, Fault>) {
    let variable = |name| std::env::var(name).ok().map(|own| own.parse::<u64>().expect(name));
    let all = 0..cases * variable("GENERATED_ROUNDS").unwrap_or(1);
    let seeds = variable("GENERATED_SEED").map_or(all, |seed| seed..seed + 1);
    let (mut tested, mut faults) = (0, BTreeMap::<_, Vec<_>>::new());
    for seed in seeds.clone() {
        match case(&mut StdRng::seed_from_u64(seed)) {
            Ok(has_tested) => tested += usize::from(has_tested),
            Err((kind, evidence)) => faults.entry(kind).or_default().push((seed, evidence)),
        }
    }
    let report = String::from_iter(faults.iter().map(|(kind, found)| {
        let (seed, evidence) = found.iter().min_by_key(|own| own.1.len()).unwrap();
        format!("\n== {kind}, in {} cases, such as seed {seed}:\n{evidence}\n", found.len())
    }));
    assert!(faults.is_empty(), "{report}");
    assert!(tested >= seeds.count() / 3, "only {tested} cases tested anything");
}
