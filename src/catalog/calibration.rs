//! Reads and writes the calibration.

use approx_predict::{Calibration, Spread, Unit};

use super::as_owner;
use crate::pg::Value;

/// None if there is none, or if it lacks a unit that this release has.
pub fn load() -> Option<Calibration> {
    super::named(c"_calibration")?;
    as_owner(|spi| {
        let float = |value: Value| value.get().filter(|own: &f64| own.is_finite() && *own >= 0.0);
        let [model_error, pace] =
            *spi.read("SELECT model_error, pace FROM approx._calibration", &[]).first()?;
        let speedups =
            spi.read("SELECT unnest(processes), unnest(speedups) FROM approx._calibration", &[]);
        let stored = spi.read("SELECT unit, mean_ms, stddev_ms FROM approx._cost_units", &[]);
        let spread = |unit: &Unit| {
            if !unit.is_measured() {
                return Some(Spread { mean: 1.0, deviation: 0.0 });
            }
            let is_named = |row: &&[Value; 3]| row[0].get() == Some(unit.name().as_bytes());
            let &[_, mean, deviation] = stored.iter().find(is_named)?;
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
    as_owner(|spi| {
        spi.write("LOCK approx._calibration IN EXCLUSIVE MODE", &[]);
        spi.write(
            "WITH units AS (DELETE FROM approx._cost_units) DELETE FROM approx._calibration",
            &[],
        );
        spi.write(
            "INSERT INTO approx._cost_units SELECT * FROM unnest($1, $2, $3, $4)",
            &[
                spi.value(Vec::from_iter(units().map(Unit::name))),
                spi.value(Vec::from_iter(spreads().map(|spread| spread.mean))),
                spi.value(Vec::from_iter(spreads().map(|spread| spread.deviation))),
                spi.value(Vec::from_iter(units().map(Unit::meaning))),
            ],
        );
        spi.write(
            "INSERT INTO approx._calibration VALUES (true, clock_timestamp(), $1, $2, $3, $4, $5)",
            &[
                spi.value(pages_from),
                spi.value(calibration.model_error),
                spi.value(calibration.pace),
                spi.value(Vec::from_iter(calibration.speedups.iter().map(|point| point.0))),
                spi.value(Vec::from_iter(calibration.speedups.iter().map(|point| point.1))),
            ],
        );
    });
}
