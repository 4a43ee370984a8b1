//! `approx.filter`: from a call in a WHERE clause to a plan node that selects rows.
//! `docs/architecture.md` follows one query through these modules.

mod forecast;
mod messages;
pub mod plan;
mod plan_groups;
mod planned;
mod prefilters;
mod run;

use pgrx::pg_sys::{self, Datum, FunctionCallInfo};

use crate::pg::{self, sql_function};
pub use forecast::Outlook;
use plan::{hoist, hooks};

/// Names and values in print order. A null value does not apply or is not known.
type Fields = Vec<(&'static str, serde_json::Value)>;

pub fn install() {
    hooks::install();
    run::METHODS.register();
}

sql_function!("approx_filter", never_called);
sql_function!("approx_filter_support", support);
sql_function!("approx_analyze_prefilters", prefilters::analyze);
sql_function!("approx_plan_groups", plan_groups::call);

/// The planner replaces every call that it can honour, so one that runs is misplaced.
fn never_called(_: FunctionCallInfo) -> Datum {
    plan::messages::misplaced().raise()
}

fn support(call: FunctionCallInfo) -> Datum {
    // SAFETY: a support function's one argument is a request node, and a null answer declines it.
    unsafe {
        let request = (*call).args.as_slice(1)[0].value.cast_mut_ptr();
        let answer = pg::cast::<pg_sys::SupportRequestSimplify>(request)
            .and_then(|request| hoist::simplify(request.root, request.fcall));
        answer.map_or(Datum::null(), Datum::from)
    }
}
