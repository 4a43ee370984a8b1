//! `approx.add_prefilter`, `approx.drop_prefilter`, and what is stored of prefilters.

use std::cell::OnceCell;

use approx_prefilters::{Outcomes, Sample};
use pgrx::pg_sys::{self, Oid};

use super::functions::Row;
use super::register::{MAX_COST, change, function, owned_function};
use super::{Definition, as_owner, look_up, members, messages, registration};
use crate::pg::{self, Arguments, Snapshot, Spi, Timestamp, Value, export};

const MAX_PREFILTERS: usize = 32;

const COLUMNS: [&str; 9] = [
    "prefilter",
    "lossless_for",
    "rated_for",
    "selectivity",
    "false_positive_rate",
    "false_negative_rate",
    "analyzed_at",
    "on_matches",
    "on_others",
];
/// Rates that were there stay, unless new ones are declared or the functions have changed.
const ADD: &str = "
    WITH cost AS (UPDATE approx._functions SET ms = $6 WHERE signature = $2::regprocedure::text AND $6 IS NOT NULL)
    INSERT INTO approx._prefilters
    SELECT dear.id, cheap.id, coalesce(old.is_access, $3), CASE WHEN $4 THEN $5 END, false,
           CASE WHEN $9 IS NULL THEN old.rated_for ELSE $5 END, coalesce($7, old.selectivity),
           coalesce($8, old.false_positive_rate), coalesce($9, old.false_negative_rate), old.analyzed_at, old.on_matches, old.on_others
    FROM approx._functions dear JOIN approx._functions cheap ON cheap.signature = $2::regprocedure::text
    LEFT JOIN approx._prefilters old ON (old.predicate, old.prefilter, old.rated_for) = (dear.id, cheap.id, $5) AND $9 IS NULL
    WHERE dear.signature = $1::regprocedure::text
    ON CONFLICT (predicate, prefilter) DO UPDATE
    SET (is_access, lossless_for, loses_rows, rated_for, selectivity, false_positive_rate, false_negative_rate, analyzed_at, on_matches, on_others)
      = (excluded.is_access, excluded.lossless_for, false, excluded.rated_for, excluded.selectivity, excluded.false_positive_rate,
         excluded.false_negative_rate, excluded.analyzed_at, excluded.on_matches, excluded.on_others)";
const RENEW: &str = "
    UPDATE approx._prefilters
    SET lossless_for = CASE lossless_for WHEN $3 THEN $4 ELSE lossless_for END,
        rated_for = CASE rated_for WHEN $3 THEN $4 ELSE rated_for END
    FROM approx._functions dear, approx._functions cheap
    WHERE (predicate, prefilter) = (dear.id, cheap.id) AND $3 IN (lossless_for, rated_for)
      AND (dear.signature, cheap.signature) = ($1::regprocedure::text, $2::regprocedure::text)";
const DROP: &str = "
    DELETE FROM approx._prefilters USING approx._functions dear, approx._functions cheap
    WHERE (predicate, prefilter) = (dear.id, cheap.id) AND dear.signature = $1::regprocedure::text
      AND coalesce(cheap.signature = $2::regprocedure::text, true)";
const STORE: &str = "
    WITH costs AS (
        UPDATE approx._functions SET measured_ms = timed.ms FROM (VALUES ($1, $3), ($2, $4)) timed (function, ms)
        WHERE signature = function::regprocedure::text AND timed.ms IS NOT NULL
    )
    UPDATE approx._prefilters
    SET is_access = coalesce($5, is_access), lossless_for = CASE WHEN NOT $6 THEN lossless_for END, loses_rows = loses_rows OR $6,
        rated_for = $7, selectivity = $8, false_positive_rate = $9, false_negative_rate = $10,
        analyzed_at = $11, on_matches = $12, on_others = $13
    FROM approx._functions dear, approx._functions cheap
    WHERE (predicate, prefilter) = (dear.id, cheap.id)
      AND (dear.signature, cheap.signature) = ($1::regprocedure::text, $2::regprocedure::text)";

export!("approx_add_prefilter", add_prefilter);
export!("approx_drop_prefilter", drop_prefilter);
export!("approx_definitions", definitions_of);

/// Of one call.
#[derive(Clone, Copy)]
pub struct Cost {
    pub declared_ms: Option<f64>,
    pub measured_ms: Option<f64>,
    pub price: Option<f64>,
}

#[derive(Clone, Copy)]
pub struct Rates {
    pub selectivity: Option<f64>,
    pub false_positive: Option<f64>,
    pub false_negative: f64,
}

/// A prefilter. What was claimed of other definitions of either function is left out.
pub struct Entry {
    pub function: Oid,
    pub cost: Cost,
    pub predicate_cost: Cost,
    pub definitions: Definition,
    /// Its claims are stored under the legacy digest.
    is_legacy: bool,
    pub is_lossless: bool,
    pub rates: Option<Rates>,
    pub sample: Option<Sample>,
}

/// What an analysis found of one prefilter. None stands for what it could not tell.
pub struct Measurement {
    pub ms: Option<f64>,
    pub predicate_ms: Option<f64>,
    pub is_access: Option<bool>,
    pub sample: Sample,
}

impl Measurement {
    pub fn lost(&self) -> u64 {
        self.sample.matches.rows - self.sample.matches.passed
    }
}

fn fits(predicate: Oid, prefilter: Oid) -> bool {
    let types =
        registration::types(predicate).filter(|types| types.last() == Some(&pg_sys::BOOLOID));
    predicate != prefilter && types.is_some() && types == registration::types(prefilter)
}

/// The digest of a predicate and its prefilter, in the form that their claims are stored in.
fn definitions_of(call: Arguments) -> Value {
    let [predicate, prefilter] =
        call.values().map(|own| own.get().expect("the function is strict"));
    let definitions = Definition::of(predicate).with(Definition::of(prefilter));
    let is_legacy = definitions.legacy != definitions.current
        && all(predicate).iter().any(|entry| entry.function == prefilter && entry.is_legacy);
    call.arena().value(if is_legacy { definitions.legacy } else { definitions.current })
}

/// The prefilters that the current role can use.
pub fn usable(predicate: Oid) -> Vec<Entry> {
    // Either function may have changed hands, or have been dropped while triggers were off.
    let is_usable = |entry: &Entry| {
        fits(predicate, entry.function)
            && registration::is_trusted(predicate, entry.function)
            && [predicate, entry.function].into_iter().all(pg::may_execute)
    };
    all(predicate).into_iter().filter(is_usable).collect()
}

/// In the order of their signatures.
fn all(predicate: Oid) -> Vec<Entry> {
    let read = |spi: Spi| {
        let own = Row::of(spi, predicate)?;
        let (key, definition) = (Some(("predicate", spi.value(own.id))), OnceCell::new());
        let mut found =
            look_up(c"_prefilters", Snapshot::Latest, key, COLUMNS, |[id, claims @ ..]| {
                let row = Row::with_id(spi, id.get()?)?;
                let function = row.function(spi)?;
                let definition = definition.get_or_init(|| Definition::of(predicate));
                let definitions = definition.with(Definition::of(function));
                Some((row.signature, entry(function, [row.cost, own.cost], definitions, claims)))
            });
        found.sort_by(|one, other| one.0.cmp(&other.0));
        Some(found.into_iter().map(|(_, entry)| entry).collect())
    };
    as_owner(read).flatten().unwrap_or_default()
}

fn entry(
    function: Oid,
    [cost, predicate_cost]: [Cost; 2],
    definitions: Definition,
    claims: [Value; 8],
) -> Entry {
    let [lossless_for, rated_for, selectivity, false_positive, false_negative, analysis @ ..] =
        claims;
    let holds = |claim: Value| claim.get().is_some_and(|stored| definitions.matches(stored));
    let rates = false_negative.get().filter(|_| holds(rated_for)).map(|false_negative| Rates {
        selectivity: selectivity.get(),
        false_positive: false_positive.get(),
        false_negative,
    });
    Entry {
        function,
        cost,
        predicate_cost,
        definitions,
        is_legacy: [lossless_for.get(), rated_for.get()].contains(&Some(definitions.legacy)),
        is_lossless: holds(lossless_for),
        rates,
        sample: rates.and_then(|_| sample(analysis)),
    }
}

fn sample([analyzed_at, matches, others]: [Value; 3]) -> Option<Sample> {
    let outcomes = |array: Value| {
        let numbers = Vec::from_iter(members::<i64>(array)?.into_iter().map(|own| own as u64));
        let (&[rows, passed], words) = numbers.split_first_chunk()?;
        Some(Outcomes { rows, passed, words: words.to_vec() })
    };
    let Timestamp(id) = analyzed_at.get()?;
    Some(Sample { id, matches: outcomes(matches)?, others: outcomes(others)? })
}

/// Puts claims that were stored under the legacy digest under the current one.
fn renew(spi: Spi, predicate: Oid, prefilter: Oid, Definition { current, legacy }: Definition) {
    if legacy != current {
        let [predicate, prefilter] = [predicate, prefilter].map(|own| spi.value(own));
        spi.write(RENEW, &[predicate, prefilter, spi.value(legacy), spi.value(current)]);
    }
}

/// A lossless prefilter that lost a match stops being one.
pub fn store(predicate: Oid, entry: &Entry, measured: &Measurement) {
    let (sample, traits) = (&measured.sample, measured.sample.traits(0.0));
    let outcomes = |own: &Outcomes| {
        let numbers = [own.rows, own.passed].into_iter().chain(own.words.iter().copied());
        Vec::from_iter(numbers.map(|number| number as i64))
    };
    change(&[], |spi| {
        let parameters = [
            spi.value(predicate),
            spi.value(entry.function),
            spi.value(measured.predicate_ms),
            spi.value(measured.ms),
            spi.value(measured.is_access),
            spi.value(entry.is_lossless && measured.lost() > 0),
            spi.value(entry.definitions.current),
            spi.value(traits.selectivity),
            spi.value((sample.others.rows > 0).then_some(traits.false_positive)),
            spi.value((sample.matches.rows > 0).then_some(traits.false_negative)),
            spi.value(Timestamp(sample.id)),
            spi.value(outcomes(&sample.matches)),
            spi.value(outcomes(&sample.others)),
        ];
        renew(spi.latest(), predicate, entry.function, entry.definitions);
        spi.latest().write(STORE, &parameters);
    });
}

fn add_prefilter(call: Arguments) -> Value {
    let [predicate, prefilter, lossless, numbers @ ..] = call.values::<7>();
    let predicate = owned_function(predicate.get());
    let prefilter = function(prefilter.get(), "prefilter");
    let is_lossless: bool = lossless.get().unwrap_or_else(|| messages::null_lossless().raise());
    let [ms, selectivity, false_positive, mut false_negative] = numbers.map(Value::get::<f64>);
    if !fits(predicate, prefilter) {
        let types = registration::types(predicate).unwrap_or_default();
        messages::bad_prefilter(predicate, prefilter, &types).raise();
    } else if !registration::is_trusted(predicate, prefilter) {
        messages::different_owner(predicate, prefilter).raise();
    } else if ms.is_some_and(|ms| !(0.0..=MAX_COST).contains(&ms)) {
        messages::invalid_cost("cost_ms").raise();
    } else if all(predicate).iter().filter(|other| other.function != prefilter).count()
        >= MAX_PREFILTERS
    {
        messages::too_many_prefilters(MAX_PREFILTERS).raise();
    }
    if is_lossless && selectivity.or(false_positive).is_some() {
        false_negative.get_or_insert(0.0);
    }
    check_rates(is_lossless, selectivity, false_positive, false_negative);
    let is_access = pg::can_be_inlined(prefilter);
    let definitions = Definition::of(predicate).with(Definition::of(prefilter));
    change(&[predicate, prefilter], |spi| {
        let parameters = [
            spi.value(predicate),
            spi.value(prefilter),
            spi.value(is_access),
            spi.value(is_lossless),
            spi.value(definitions.current),
            spi.value(ms),
            spi.value(selectivity),
            spi.value(false_positive),
            spi.value(false_negative),
        ];
        renew(spi, predicate, prefilter, definitions);
        spi.write(ADD, &parameters);
    });
    call.void()
}

fn check_rates(
    is_lossless: bool,
    selectivity: Option<f64>,
    false_positive: Option<f64>,
    false_negative: Option<f64>,
) {
    let is_bad = |rate: &f64| !(0.0..=1.0).contains(rate);
    let fact = match (selectivity, false_positive, false_negative) {
        _ if [selectivity, false_positive, false_negative].iter().flatten().any(is_bad) => {
            "a prefilter's rates must be between 0 and 1"
        }
        (.., Some(missed)) if is_lossless && missed > 0.0 => {
            "a lossless prefilter has no false negatives"
        }
        (None, None, Some(_)) if !is_lossless => "false_negative_rate cannot be declared alone",
        (Some(_), _, None) | (_, Some(_), None) => {
            "false_negative_rate must be declared with the other rates"
        }
        (Some(all), Some(others), Some(missed))
            if (all - others) * (all - (1.0 - missed)) > 1e-9 =>
        {
            "selectivity must lie between false_positive_rate and 1 - false_negative_rate"
        }
        _ => return,
    };
    messages::invalid_rates(fact).raise()
}

fn drop_prefilter(call: Arguments) -> Value {
    let arguments @ [predicate, prefilter] = call.values();
    let predicate = owned_function(predicate.get());
    if let Some(prefilter) = prefilter.get().map(|own| function(Some(own), "prefilter"))
        && all(predicate).iter().all(|entry| entry.function != prefilter)
    {
        messages::not_a_prefilter(predicate, prefilter).raise();
    }
    change(&[], |spi| spi.latest().write(DROP, &arguments));
    call.void()
}
