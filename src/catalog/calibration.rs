//! Reads and writes the calibration.

use approx_predict::{Calibration, Spread, Unit};
use pgrx::pg_sys;
use pgrx::{FromDatum, IntoDatum};

use super::{Parameter, Session};
use crate::pg;

fn floats(values: impl Iterator<Item = f64>) -> Parameter {
    (pg_sys::FLOAT8ARRAYOID, values.collect::<Vec<_>>().into_datum())
}

fn texts<'a>(values: impl Iterator<Item = &'a str>) -> Parameter {
    (pg_sys::TEXTARRAYOID, values.collect::<Vec<_>>().into_datum())
}

/// None if there is none, or if it lacks a unit that this release has.
pub fn load() -> Option<Calibration> {
    super::named(c"_calibration")?;
    // SAFETY: the values have the types of the tables' columns.
    Session::open(|session| unsafe {
        let float = |value| {
            f64::from_datum(value?, false).filter(|value| value.is_finite() && *value >= 0.0)
        };
        let [model_error, pace] =
            *session.read(c"SELECT model_error, pace FROM approx._calibration", &[]).first()?;
        let speedups = session
            .read(c"SELECT unnest(processes), unnest(speedups) FROM approx._calibration", &[]);
        let stored = session.read(c"SELECT unit, mean_ms, stddev_ms FROM approx._cost_units", &[]);
        let spread = |unit: &Unit| {
            if !unit.is_measured() {
                return Some(Spread { mean: 1.0, deviation: 0.0 });
            }
            let is_named = |name: &pg_sys::Datum| pg::bytes(*name) == unit.name().as_bytes();
            let &[_, mean, deviation] =
                stored.iter().find(|row| row[0].as_ref().is_some_and(is_named))?;
            Some(Spread { mean: float(mean)?, deviation: float(deviation)? })
        };
        Some(Calibration {
            units: Unit::ALL.iter().map(spread).collect::<Option<_>>()?,
            model_error: float(model_error)?,
            pace: float(pace)?,
            speedups: speedups
                .into_iter()
                .map(|[count, speedup]| float(count).zip(float(speedup)))
                .collect::<Option<_>>()?,
        })
    })?
}

pub fn store(calibration: &Calibration, pages_from: &str) {
    let units = || Unit::ALL.into_iter().filter(|unit| unit.is_measured());
    let spreads = || units().map(|unit| calibration.units[unit as usize]);
    // SAFETY: each value has its parameter's type.
    Session::open(|session| unsafe {
        session.write(c"LOCK approx._calibration IN EXCLUSIVE MODE", &[]);
        session.write(
            c"WITH units AS (DELETE FROM approx._cost_units) DELETE FROM approx._calibration",
            &[],
        );
        session.write(
            c"INSERT INTO approx._cost_units SELECT * FROM unnest($1, $2, $3, $4)",
            &[
                texts(units().map(Unit::name)),
                floats(spreads().map(|spread| spread.mean)),
                floats(spreads().map(|spread| spread.deviation)),
                texts(units().map(Unit::meaning)),
            ],
        );
        session.write(
            c"INSERT INTO approx._calibration VALUES (true, clock_timestamp(), $1, $2, $3, $4, $5)",
            &[
                (pg_sys::TEXTOID, pages_from.into_datum()),
                (pg_sys::FLOAT8OID, calibration.model_error.into_datum()),
                (pg_sys::FLOAT8OID, calibration.pace.into_datum()),
                floats(calibration.speedups.iter().map(|point| point.0)),
                floats(calibration.speedups.iter().map(|point| point.1)),
            ],
        );
    });
}
