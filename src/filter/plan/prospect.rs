//! What the planner expects of a filter's rows.

use std::ptr::null_mut;

use approx_select::Prospect;
use pgrx::pg_sys::{self, Node, PlannerInfo};

use super::call::{self, Call};
use crate::calls::inputs;
use crate::pg;

/// PostgreSQL's own guess for a boolean function.
const DEFAULT_SELECTIVITY: f64 = 1.0 / 3.0;

/// # Safety
///
/// `root` is planning the call, and `inputs` are its predicate's.
pub unsafe fn of(
    root: *mut PlannerInfo,
    rows: f64,
    call: &Call,
    inputs: Option<&[*mut Node]>,
    has_features: bool,
) -> Prospect {
    // SAFETY: the expressions are preprocessed and belong to this planner.
    unsafe {
        // An estimator may try an operator on the column's statistics, which would be a paid call.
        let selectivity = match inputs::is_built_in(pg::Arena::current().at(call.predicate)) {
            true => pg_sys::clause_selectivity(
                root,
                call.predicate,
                0,
                pg_sys::JoinType::JOIN_INNER,
                null_mut(),
            ),
            false => DEFAULT_SELECTIVITY,
        };
        let distinct = inputs.map_or(rows, |inputs| {
            let mut estimation = pg_sys::EstimationInfo::default();
            let groups = pg_sys::estimate_num_groups(
                root,
                pg::list(inputs.iter().copied()),
                rows,
                null_mut(),
                &mut estimation,
            );
            // With no statistics the guess is 200, which would make any query look cheap.
            if estimation.flags & pg_sys::SELFLAG_USED_DEFAULT == 0 {
                groups.min(rows)
            } else {
                rows
            }
        });
        Prospect {
            rows,
            distinct,
            selectivity,
            evaluated: 1.0,
            has_proxy: has_features || !call::is_omitted(call.proxy),
        }
    }
}

/// Running a path, scoring its rows, and a trip through a temporary file if they outgrow `work_mem`.
///
/// # Safety
///
/// The path is complete, and `proxy` is preprocessed.
pub unsafe fn reading_cost(path: *mut pg_sys::Path, proxy: *mut Node) -> f64 {
    // SAFETY: as the caller promises, and the rest are settings.
    unsafe {
        let (path, scoring) = (&*path, pg::Arena::current().at(proxy).cost());
        let bytes = path.rows * f64::from((*path.pathtarget).width);
        let spills = bytes > f64::from(pg_sys::work_mem) * 1024.0;
        let pages = f64::from(spills) * 2.0 * bytes / f64::from(pg_sys::BLCKSZ);
        path.total_cost
            + scoring.startup
            + scoring.per_tuple * path.rows
            + pages * pg_sys::seq_page_cost
    }
}
