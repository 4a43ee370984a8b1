//! What a planned filter is expected to do, for runtime prediction.

use approx_select::{Method, Prospect, forecast, range_of_calls};
use pgrx::pg_sys::CustomScan;

use super::planned::Expressions;
use super::run::METHODS;
use crate::pg::{Node, Ref};

/// For one run.
pub struct Forecast<'a> {
    pub predicate: Node<'a>,
    pub calls: f64,
    pub calls_deviation: f64,
    /// The least and the most that a call takes, if that is registered.
    pub ms: Option<[f64; 2]>,
    pub share_returned: f64,
    pub features: usize,
    pub is_exact: bool,
}

impl<'a> Forecast<'a> {
    pub fn is_filter(plan: Ref<CustomScan>) -> bool {
        std::ptr::eq(plan.methods, METHODS.for_plan())
    }

    /// `plan` is a filter's.
    pub fn of(plan: Ref<'a, CustomScan>, rows: f64) -> Self {
        let (expressions, planned) = Expressions::of(plan);
        let (mut request, rows) = (planned.likely, rows.clamp(1.0, 1e12));
        // A walk evaluates every row, for as long as it is read.
        if planned.is_ordered() {
            request.method = Method::Exact;
        }
        // Arguments that the planner takes to be all different stay so, and a few stay few.
        let Prospect { distinct, rows: expected, .. } = planned.prospect;
        let distinct =
            if distinct > 0.3 * expected { distinct * rows / expected } else { distinct.min(rows) };
        let prospect = Prospect { rows, distinct, ..planned.prospect };
        let (expected, [least, most]) =
            (forecast(&request, &prospect), range_of_calls(&request, &prospect));
        Self {
            predicate: expressions.predicate,
            calls: expected.calls.min(most),
            // That of a count which is as likely to be anywhere in the range.
            calls_deviation: (most - least) / 12_f64.sqrt(),
            ms: planned.costs.ms,
            share_returned: expected.rows_returned / rows,
            features: if request.uses_features() { planned.features.len() } else { 0 },
            is_exact: request.is_exact(),
        }
    }
}
