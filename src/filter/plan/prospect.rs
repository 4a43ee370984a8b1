//! What the planner expects of a filter's rows.

use approx_select::Prospect;
use pgrx::pg_sys::{self, Path};

use super::call::Call;
use crate::calls::inputs;
use crate::pg::{self, CostSettings, Node, Planner, Ref};

/// PostgreSQL's own guess for a boolean function.
const DEFAULT_SELECTIVITY: f64 = 1.0 / 3.0;

/// `inputs` are the predicate's.
pub fn of<'a>(
    root: Planner<'a>,
    rows: f64,
    call: Call<'a>,
    inputs: Option<&[Node<'a>]>,
    has_features: bool,
) -> Prospect {
    // An estimator may try an operator on the column's statistics, which would be a paid call.
    let selectivity = match inputs::is_built_in(call.predicate) {
        true => root.selectivity(call.predicate),
        false => DEFAULT_SELECTIVITY,
    };
    // With no statistics the planner's guess is 200, which would make any query look cheap.
    let distinct = inputs.and_then(|inputs| root.distinct_values(inputs, rows));
    Prospect {
        rows,
        distinct: distinct.map_or(rows, |groups| groups.min(rows)),
        selectivity,
        evaluated: 1.0,
        has_proxy: has_features || !call.proxy.is_null_constant(),
    }
}

/// Running a path, scoring its rows, and a trip through a temporary file if they outgrow `work_mem`.
pub fn reading_cost<'a>(path: Ref<Path>, scores: impl Iterator<Item = Node<'a>>) -> f64 {
    let scoring: f64 =
        scores.map(Node::cost).map(|own| own.startup + own.per_tuple * path.rows).sum();
    let (bytes, settings) = (path.rows * f64::from(path.pathtarget().width), CostSettings::now());
    let pages = f64::from(bytes > settings.work_memory) * 2.0 * bytes / f64::from(pg_sys::BLCKSZ);
    path.total_cost + scoring + pages * settings.seq_page_cost
}

/// The comparisons of a sort, as PostgreSQL costs them.
pub fn sorting_cost(rows: f64) -> f64 {
    2.0 * pg::operator_cost() * rows * rows.max(2.0).log2()
}
