//! The time and money that a predicate's registered functions take.

use approx_select::{Prospect, Request, range_of_calls};
use pgrx::pg_sys::Oid;
use serde::{Deserialize, Serialize};

use super::ModelCall;
use crate::catalog::Registration;

/// The planner's cost units in a millisecond, at its default settings on common hardware.
pub const UNITS_PER_MS: f64 = 100.0;

/// Of one evaluation: the least, if only the cheapest function runs, and the most, if all do.
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub struct Costs {
    pub ms: Option<[f64; 2]>,
    price: Option<[f64; 2]>,
    tokens: Option<[f64; 2]>,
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
            costs.reduce(either_or_both)
        };
        Self {
            ms: range(&|own| {
                own.ms.map(|ms| [ms / own.batch.map_or(1.0, |batch| batch.size as f64), ms])
            }),
            price: range(&|own| own.price.map(|price| [price; 2])),
            tokens: None,
        }
    }

    /// With those of some calls of models, whose prices are those that their servers have now.
    pub fn with_models(self, calls: &[ModelCall]) -> Self {
        let price =
            |call: &ModelCall| call.model.as_ref()?.model.price(call.tokens.0, call.tokens.1);
        let prices = calls.iter().filter_map(price).map(|price| [price; 2]);
        let tokens = calls.iter().map(|call| [call.tokens.0 + call.tokens.1; 2]);
        Self {
            price: prices.chain(self.price).reduce(either_or_both),
            tokens: tokens.chain(self.tokens).reduce(either_or_both),
            ..self
        }
    }

    /// The most that some evaluations cost.
    pub fn price_of(&self, evaluations: f64) -> Option<f64> {
        self.price.map(|each| each[1] * evaluations)
    }

    /// The most tokens that they take.
    pub fn tokens_of(&self, evaluations: f64) -> Option<f64> {
        self.tokens.map(|each| each[1] * evaluations)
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
        self.ms.or(self.price).or(self.tokens)?;
        let [least, most] = range_of_calls(request, prospect).map(f64::round);
        let calls = [if may_be_free { 0.0 } else { least }, most];
        let total = |each: [f64; 2]| [each[0] * calls[0], each[1] * calls[1]];
        Some(Ranges { calls, ms: self.ms.map(total), price: self.price.map(total) })
    }
}

fn either_or_both(a: [f64; 2], b: [f64; 2]) -> [f64; 2] {
    [a[0].min(b[0]), a[1] + b[1]]
}

/// Without the noise that arithmetic leaves in the last digits.
pub fn significant(value: f64) -> f64 {
    format!("{value:.11e}").parse().expect("a float was printed")
}
