//! The ends of a summed column, from ANALYZE. They warn of values that a small sample would miss.

use approx_estimate::Extremes;
use pgrx::pg_sys::{Query, RTEKind, RangeTblEntry, Var};

use super::shape::NUMBERS;
use crate::pg::{self, Node, Ref};

/// The rows that ANALYZE reads by default.
const ANALYZED_ROWS: f64 = 30_000.0;

/// None unless the value is a column that has statistics, all of whose rows the caller may read.
pub fn of<'a>(mut query: Ref<'a, Query>, mut value: Node<'a>) -> Option<Extremes> {
    loop {
        let column = value.without_implicit_casts().cast::<Var>()?;
        let place =
            usize::try_from(column.varattno - 1).ok().filter(|_| column.varlevelsup == 0)?;
        let entry = query.entry(column.varno);
        (query, value) = match entry.rtekind {
            RTEKind::RTE_RELATION => return of_column(entry, column.varattno),
            RTEKind::RTE_JOIN => (query, (*entry.joinaliasvars().get(place)?)?),
            RTEKind::RTE_SUBQUERY => {
                let rows = entry.subquery()?;
                (rows, rows.outputs().get(place)?.expr())
            }
            _ => return None,
        };
    }
}

fn of_column(entry: Ref<RangeTblEntry>, column: i16) -> Option<Extremes> {
    let mut values = Vec::new();
    let rows = entry.analyzed_values(column, |value| {
        if NUMBERS.contains(&pg::base_type(value.kind())) {
            values.extend(value.number());
        }
    });
    let rows = f64::from(rows);
    let finite = || values.iter().copied().filter(|value| value.is_finite());
    let frequency = 1.0 / if rows >= 1.0 { rows.min(ANALYZED_ROWS) } else { ANALYZED_ROWS };
    Some(Extremes { low: finite().reduce(f64::min)?, high: finite().reduce(f64::max)?, frequency })
}
