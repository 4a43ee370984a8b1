//! Index sampling at plan time: finds a B-tree that can give every row's score without the table.

use approx_select::{Method, Request};
use pgrx::pg_sys::{self, IndexOptInfo, Oid, Path};

use crate::catalog::Registration;
use crate::filter::planned::Planned;
use crate::pg::{self, CostSettings, Node, Planner, Ref, Rel};
use crate::settings;

/// The shares of the rows that may be returned, taken as equally likely when nothing is known.
const UNKNOWN_SHARES: [f64; 4] = [0.001, 0.01, 0.1, 1.0 / 3.0];
/// It cannot see which rows share a call, so this share of them must differ.
const DISTINCT_SHARE: f64 = 0.95;

/// An index-only scan whose one column is the score.
pub struct Sampling<'a> {
    pub scan: Ref<'a, Path>,
    /// The cost of fetching the rows that are returned.
    pub fetching: f64,
}

impl<'a> Sampling<'a> {
    /// With the rows unread, nothing is learned from them, and no answer is known ahead.
    pub fn costs_no_call(
        request: &Request,
        planned: &Planned,
        registrations: &[(Oid, Registration)],
    ) -> bool {
        !request.is_exact()
            && matches!(request.method, Method::Auto | Method::Supg)
            && planned.features.is_empty()
            && planned.prospect.distinct >= DISTINCT_SHARE * planned.prospect.rows
            && registrations.iter().all(|entry| entry.1.memory.is_none())
    }

    /// The cheapest way to sample a table. `returned` is the forecast of rows, if it rests on statistics.
    pub fn of(
        root: Planner<'a>,
        rel: Rel<'a>,
        proxy: Node<'a>,
        returned: Option<f64>,
    ) -> Option<Self> {
        if !settings::enable_index_sampling()
            || !CostSettings::now().allows_index_only_scans
            || !is_plain_table(root, rel)
        {
            return None;
        }
        let indexes = rel.indexlist().into_iter().filter(|&index| covers(index, proxy));
        // SAFETY: each index is the table's, and has all that the score and the conditions read.
        let scans = indexes.map(|index| unsafe { root.index_only_scan(index, proxy) });
        let scan = scans.min_by(|a, b| a.total_cost.total_cmp(&b.total_cost))?;
        let counts =
            returned.map_or(UNKNOWN_SHARES.map(|share| share * rel.rows).into(), |rows| vec![rows]);
        let fetching =
            counts.iter().map(|&rows| fetch_cost(rel, rows)).sum::<f64>() / counts.len() as f64;
        Some(Self { scan, fetching })
    }
}

/// Whether the relation is one table, all of whose conditions an index-only scan would test itself.
fn is_plain_table(root: Planner, rel: Rel) -> bool {
    if rel.indexlist().is_empty() {
        return false;
    }
    let entry = root.parse().entry(rel.relid as i32);
    // Another filter, or another extension, may stand between the table and this one.
    rel.pathlist().iter().all(|path| path.cast::<pg_sys::CustomPath>().is_none())
        && !entry.inh
        && entry.tablesample.is_null()
        && rel.lateral_relids().is_empty()
        && rel.baserestrictinfo().iter().all(|condition| !condition.pseudoconstant)
        && rel.reltarget().exprs().iter().all(|column| column.cast::<pg_sys::Var>().is_some())
}

/// Whether the score and the table's conditions can all be computed from the index.
fn covers<'a>(index: Ref<'a, IndexOptInfo>, proxy: Node<'a>) -> bool {
    if index.relam != pg_sys::BTREE_AM_OID
        || index.hypothetical
        || !index.indpred.is_null() && !index.predOK
    {
        return false;
    }
    let columns = index.indextlist().into_iter().filter(|column| !column.resjunk);
    let columns = Vec::from_iter(columns.map(|column| column.expr()));
    // An index stores a `name` in another form than a table does.
    if columns.iter().any(|column| pg::base_type(column.kind()) == pg_sys::NAMEOID) {
        return false;
    }
    let conditions = index.indrestrictinfo().into_iter().map(|condition| condition.clause());
    let mut pending = Vec::from_iter(conditions.chain([proxy]));
    if pending.iter().any(|expression| expression.has_subquery()) {
        return false;
    }
    while let Some(node) = pending.pop() {
        if !columns.iter().any(|column| column.equals(node)) {
            if node.is_column() {
                return false;
            }
            pending.extend(node.children());
        }
    }
    true
}

/// Rows are fetched in the table's order, so they cost what they would in a bitmap scan.
///
/// A call reads one row out of order on either path, from the table or from a temporary file. That
/// is small beside the call itself, and is left out of both.
fn fetch_cost(table: Rel, rows: f64) -> f64 {
    let ((random, sequential), pages) = (table.page_costs(), f64::from(table.pages.max(1)));
    let per_row = CostSettings::now().cpu_tuple_cost;
    let touched = -(-rows / pages).exp_m1();
    pages * touched * (random - (random - sequential) * touched.sqrt()) + rows * per_row
}
