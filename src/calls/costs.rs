//! The time and money that a predicate's registered functions take.

use approx_select::{Prospect, Request, range_of_calls};
use pgrx::pg_sys::Oid;
use serde::{Deserialize, Serialize};

use crate::catalog::Registration;

/// The planner's cost units in a millisecond, at its default settings on common hardware.
pub const UNITS_PER_MS: f64 = 100.0;

/// Of one evaluation: the least, if only the cheapest function runs, and the most, if all do.
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub struct Costs {
    pub ms: Option<[f64; 2]>,
    price: Option<[f64; 2]>,
}

/// Each from least to most.
pub struct Ranges {
    pub calls: [f64; 2],
    pub ms: Option<[f64; 2]>,
    pub price: Option<[f64; 2]>,
}

impl Costs {
    /// A batch may take as little time as one call, or as much as all its rows.
    pub fn of(registrations: &[(Oid, Registration)]) -> Self {
        let range = |cost: &dyn Fn(&Registration) -> Option<[f64; 2]>| {
            let costs = registrations.iter().filter_map(|entry| cost(&entry.1));
            costs.reduce(|a, b| [a[0].min(b[0]), a[1] + b[1]])
        };
        Self {
            ms: range(&|own| {
                own.ms.map(|ms| [ms / own.batch.map_or(1.0, |batch| batch.size as f64), ms])
            }),
            price: range(&|own| own.price.map(|price| [price; 2])),
        }
    }

    /// One evaluation in the planner's units.
    pub fn units(&self) -> Option<f64> {
        self.ms.map(|ms| ms[1] * UNITS_PER_MS)
    }

    /// None if no cost is registered. `may_be_free` is for a limit, or for remembered answers.
    pub fn ranges(
        &self,
        request: &Request,
        prospect: &Prospect,
        may_be_free: bool,
    ) -> Option<Ranges> {
        self.ms.or(self.price)?;
        let [least, most] = range_of_calls(request, prospect).map(f64::round);
        let calls = [if may_be_free { 0.0 } else { least }, most];
        let total = |each: [f64; 2]| [each[0] * calls[0], each[1] * calls[1]];
        Some(Ranges { calls, ms: self.ms.map(total), price: self.price.map(total) })
    }
}
