//! One selection's rows and seed, and what it may know of the answers that were paid for before.
//!
//! A run that matches an earlier one in its request and its rows takes that one's seed. It
//! is told only what that one was told, so it asks the same questions and gets them free. Any
//! other run has coins of its own, and is told everything. `docs/guarantee.md` says why both hold.

use std::cell::Cell;

use approx_answers::{Found, RunId, mix};
use approx_select::{Goal, Limit, Population, Request};

use super::load::Loaded;
use crate::calls::Answers;
use crate::pg::Timestamp;
use crate::settings;

pub struct Run {
    pub request: Request,
    pub population: Population,
    pub id: RunId,
    /// Tells this run from the statement's others, which have the same seed.
    stream: u64,
    /// Some answers in the log are not among the known ones.
    pub looks_back: bool,
    /// The known answers that other statements paid for.
    pub reused: u64,
}

impl Run {
    /// `request` has the budget that is left.
    pub fn new(
        request: Request,
        loaded: Loaded,
        limit: Option<Limit>,
        answers: Option<&Answers>,
        (seed, stream): (i64, u64),
    ) -> Self {
        let Loaded { mut population, keys, fingerprint, .. } = loaded;
        population.limit = limit;
        let steering = request.unbudgeted().unwrap_or(request);
        let asked = [
            steering.goal.precision().map_or(u64::MAX, f64::to_bits),
            steering.goal.recall().map_or(u64::MAX, f64::to_bits),
            steering.confidence.to_bits(),
            steering.budget.unwrap_or(u64::MAX),
            steering.method as u64,
            limit.map_or(0, |limit| limit.rows),
            stream,
        ];
        // Another release would ask other questions with the same seed.
        let release = env!("CARGO_PKG_VERSION").bytes().map(u64::from);
        let id = RunId {
            started: now(),
            fingerprint: asked.into_iter().chain(release).fold(fingerprint, mix) as i64,
            seed,
        };
        let mut run =
            Self { request, population, id, stream, looks_back: keys.is_empty(), reused: 0 };
        let Some(answers) = answers else { return run };

        let duplicates = &run.population.duplicates;
        let firsts = || (0..).zip(&keys).filter(|&(row, _)| duplicates.is_first(row));
        answers.recall(firsts().map(|(_, &key)| key));
        if answers.is_empty() {
            return run;
        }
        let found = || firsts().filter_map(|(row, &key)| Some((row, answers.find(key)?)));
        // A budget that steers a method and can also fail it would fail it again, for ever.
        let would_fail = matches!(request.goal, Goal::Joint { .. }) && steering.budget.is_some();
        let can_repeat = !request.is_exact() && !would_fail;
        let is_repeated = |other: &RunId| {
            can_repeat
                && other.fingerprint == id.fingerprint
                && settings::seed().is_none_or(|set| set == other.seed)
        };
        let earlier = match keys.is_empty() {
            true => answers.find_run(is_repeated),
            false => found().map(|(_, found)| found.run).find(is_repeated),
        };
        let (mut known, mut withheld) = (Vec::new(), Vec::new());
        for (row, Found { matched, run: payer, is_reused }) in found() {
            let is_known = earlier.is_none_or(|earlier| payer.started < earlier.started);
            run.reused += u64::from(is_known && is_reused);
            if is_known { &mut known } else { &mut withheld }.push((row, matched));
        }
        run.looks_back |= earlier.is_some();
        (run.population.known, run.population.withheld, run.id) =
            (known, withheld, earlier.unwrap_or(id));
        run
    }

    pub fn coins(&self) -> u64 {
        (self.id.seed as u64).wrapping_add(self.stream.wrapping_mul(0x9E37_79B9_7F4A_7C15))
    }
}

/// The time, which is later at each call.
fn now() -> i64 {
    thread_local! {
        static LAST: Cell<i64> = const { Cell::new(0) };
    }
    LAST.set(Timestamp::now().0.max(LAST.get() + 1));
    LAST.get()
}
