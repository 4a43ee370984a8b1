//! `approx.filter`: from a call in a WHERE clause to a plan node that selects rows.
//! `docs/architecture.md` follows one query through these modules.

mod forecast;
mod messages;
pub mod plan;
mod plan_groups;
mod planned;
mod prefilters;
mod run;

use crate::pg::{Arguments, Value, export};
pub use forecast::Forecast;
use plan::{hoist, hooks};

/// Names and values in print order. A null value does not apply or is not known.
type Fields = Vec<(&'static str, serde_json::Value)>;

pub fn install() {
    hooks::install();
    run::METHODS.register();
}

export!("approx_filter", never_called);
export!("approx_filter_support", support);
export!("approx_analyze_prefilters", prefilters::analyze);
export!("approx_plan_groups", plan_groups::call);

/// The planner replaces every call that it can honour, so one that runs is misplaced.
fn never_called(_: Arguments<'_>) -> Value<'_> {
    plan::messages::misplaced().raise()
}

fn support(request: Arguments<'_>) -> Value<'_> {
    request.simplify(hoist::simplify)
}
