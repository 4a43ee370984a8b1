//! The `approx.*` settings.

use std::ffi::{CStr, CString};
use std::time::Duration;

use pgrx::{GucContext, GucFlags, GucRegistry, GucSetting};

use crate::pg;

/// Text, because an integer setting has only 32 bits and no way to be unset.
static SEED: GucSetting<Option<CString>> = GucSetting::<Option<CString>>::new(Some(c""));
static MAX_ROWS: GucSetting<i32> = GucSetting::<i32>::new(50_000_000);
static MAX_FEATURE_KB: GucSetting<i32> = GucSetting::<i32>::new(1024 * 1024);
static MAX_CALLS: GucSetting<i32> = GucSetting::<i32>::new(-1);
static PROGRESS_MS: GucSetting<i32> = GucSetting::<i32>::new(10_000);
static INDEX_SAMPLING: GucSetting<bool> = GucSetting::<bool>::new(true);
static PREFILTERS: GucSetting<bool> = GucSetting::<bool>::new(true);
static PREDICTION_MS: GucSetting<i32> = GucSetting::<i32>::new(1000);

pub fn define() {
    GucRegistry::define_int_guc(
        c"approx.prediction_time_limit",
        c"The most time that a prediction spends on samples.",
        c"The planner's estimates are used for the rest.",
        &PREDICTION_MS,
        0,
        i32::MAX,
        GucContext::Userset,
        GucFlags::UNIT_MS,
    );
    GucRegistry::define_int_guc(
        c"approx.max_calls",
        c"The most calls that the filters of one statement may make.",
        c"-1 sets no limit.",
        &MAX_CALLS,
        -1,
        i32::MAX,
        GucContext::Suset,
        GucFlags::default(),
    );
    GucRegistry::define_int_guc(
        c"approx.progress_interval",
        c"The time between notices of a long run's progress.",
        c"0 turns them off.",
        &PROGRESS_MS,
        0,
        i32::MAX,
        GucContext::Userset,
        GucFlags::UNIT_MS,
    );
    GucRegistry::define_bool_guc(
        c"approx.enable_prefilters",
        c"Lets approx.filter use the registered prefilters.",
        c"",
        &PREFILTERS,
        GucContext::Userset,
        GucFlags::EXPLAIN,
    );
    GucRegistry::define_bool_guc(
        c"approx.enable_index_sampling",
        c"Lets approx.filter take its scores from an index, and fetch only the rows that it needs.",
        c"",
        &INDEX_SAMPLING,
        GucContext::Userset,
        GucFlags::EXPLAIN,
    );
    GucRegistry::define_int_guc(
        c"approx.max_feature_memory",
        c"The most memory that one approx.filter may keep its features in.",
        c"",
        &MAX_FEATURE_KB,
        0,
        i32::MAX,
        GucContext::Suset,
        GucFlags::UNIT_KB,
    );
    GucRegistry::define_int_guc(
        c"approx.max_rows",
        c"The most rows that one approx.filter may consider.",
        c"Each row takes backend memory beyond work_mem.",
        &MAX_ROWS,
        0,
        i32::MAX,
        GucContext::Suset,
        GucFlags::default(),
    );
    pg::define_checked_setting::<Seed>(
        c"approx.seed",
        c"Makes approx.filter and approx.estimate repeatable.",
        c"An integer. When it is empty, each execution draws a new seed.",
        &SEED,
    );
    pg::reserve_setting_prefix(c"approx");
}

struct Seed;

impl pg::TextCheck for Seed {
    const HINT: &'static CStr = c"Give a 64-bit integer, or '' for a new seed each time.";

    fn accepts(value: &CStr) -> bool {
        value.is_empty() || parse_seed(value).is_some()
    }
}

fn parse_seed(text: &CStr) -> Option<i64> {
    text.to_str().ok()?.trim().parse().ok()
}

pub fn seed() -> Option<i64> {
    SEED.get().and_then(|text| parse_seed(&text))
}

/// The seed that is set, or else a new one of 53 bits, which survive every JSON parser.
pub fn draw_seed() -> i64 {
    seed().unwrap_or_else(|| (u64::from_ne_bytes(pg::random_bytes()) >> 11) as i64)
}

/// The seed that is set, or else one that all of this cluster's connections and standbys share.
pub fn lasting_seed() -> i64 {
    seed().unwrap_or_else(|| (approx_answers::mix(pg::system_identifier(), 1) >> 11) as i64)
}

pub fn max_calls() -> Option<u64> {
    MAX_CALLS.get().try_into().ok()
}

pub fn progress_interval() -> Option<Duration> {
    Some(Duration::from_millis(PROGRESS_MS.get() as u64)).filter(|interval| !interval.is_zero())
}

pub fn prediction_time_limit() -> Duration {
    Duration::from_millis(PREDICTION_MS.get() as u64)
}

pub fn enable_index_sampling() -> bool {
    INDEX_SAMPLING.get()
}

pub fn enable_prefilters() -> bool {
    PREFILTERS.get()
}

pub fn max_rows() -> usize {
    MAX_ROWS.get() as usize
}

pub fn max_feature_bytes() -> usize {
    MAX_FEATURE_KB.get() as usize * 1024
}
