//! Reads and writes the calibration.

use approx_predict::{Calibration, Spread, Unit};

use super::{as_owner, look_up, members};
use crate::pg::{Snapshot, Value};

/// None if there is none, or if it lacks a unit that this release has.
pub fn load() -> Option<Calibration> {
    let is_valid = |number: &f64| number.is_finite() && *number >= 0.0;
    let float = |value: Value| value.get().filter(is_valid);
    let floats = |array: Value| members(array).filter(|all| all.iter().all(is_valid));
    let columns = ["unit", "mean_ms", "stddev_ms"];
    let stored =
        look_up(c"_cost_units", Snapshot::Active, None, columns, |[unit, mean, deviation]| {
            Some((
                unit.get::<String>()?,
                Spread { mean: float(mean)?, deviation: float(deviation)? },
            ))
        });
    let spread = |unit: &Unit| match unit.is_measured() {
        true => Some(stored.iter().find(|own| own.0 == unit.name())?.1),
        false => Some(Spread { mean: 1.0, deviation: 0.0 }),
    };
    let columns = ["model_error", "pace", "processes", "speedups"];
    look_up(
        c"_calibration",
        Snapshot::Active,
        None,
        columns,
        |[error, pace, processes, speedups]| {
            Some(Calibration {
                units: Unit::ALL.iter().map(spread).collect::<Option<_>>()?,
                model_error: float(error)?,
                pace: float(pace)?,
                speedups: floats(processes)?.into_iter().zip(floats(speedups)?).collect(),
            })
        },
    )
    .pop()
}

/// If another has been stored since the transaction's snapshot, this fails with 40001.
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
            "INSERT INTO approx._cost_units SELECT * FROM unnest($1, $2, $3, $4) ON CONFLICT DO NOTHING",
            &[
                spi.value(Vec::from_iter(units().map(Unit::name))),
                spi.value(Vec::from_iter(spreads().map(|spread| spread.mean))),
                spi.value(Vec::from_iter(spreads().map(|spread| spread.deviation))),
                spi.value(Vec::from_iter(units().map(Unit::meaning))),
            ],
        );
        spi.write(
            "INSERT INTO approx._calibration VALUES (true, clock_timestamp(), $1, $2, $3, $4, $5)
             ON CONFLICT DO NOTHING",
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
