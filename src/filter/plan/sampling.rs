//! Index sampling at plan time: finds a B-tree that can give every row's score without the table.

use std::ptr::null_mut;

use approx_select::{Method, Request};
use pgrx::pg_sys::{self, IndexOptInfo, Node, Oid, Path, PlannerInfo, RelOptInfo};

use crate::catalog::Registration;
use crate::filter::planned::Planned;
use crate::{pg, settings};

/// The shares of the rows that may be returned, taken as equally likely when nothing is known.
const UNKNOWN_SHARES: [f64; 4] = [0.001, 0.01, 0.1, 1.0 / 3.0];
/// It cannot see which rows share a call, so this share of them must differ.
const DISTINCT_SHARE: f64 = 0.95;

/// An index-only scan whose one column is the score.
pub struct Sampling {
    pub scan: *mut Path,
    /// The cost of fetching the rows that are returned.
    pub fetching: f64,
}

impl Sampling {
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
    ///
    /// # Safety
    ///
    /// `rel` has all its paths, and `proxy` is a preprocessed expression of it.
    pub unsafe fn of(
        root: *mut PlannerInfo,
        rel: *mut RelOptInfo,
        proxy: *mut Node,
        returned: Option<f64>,
    ) -> Option<Self> {
        // SAFETY: all nodes are the planner's, and the chosen index has all that the scan reads.
        unsafe {
            if !settings::enable_index_sampling()
                || !pg_sys::enable_indexonlyscan
                || !is_plain_table(root, rel)
            {
                return None;
            }
            let scan = |index: *mut IndexOptInfo| -> *mut Path {
                let (none, forward) = (null_mut(), pg_sys::ScanDirection::ForwardScanDirection);
                let path = pg_sys::create_index_path(
                    root,
                    index,
                    none,
                    none,
                    none,
                    none,
                    forward,
                    true,
                    null_mut(),
                    1.0,
                    false,
                );
                let score = pg_sys::makeTargetEntry(proxy.cast(), 1, null_mut(), false);
                (*path).path.pathtarget = pg_sys::make_pathtarget_from_tlist(pg::list([score]));
                path.cast()
            };
            let indexes = pg::items::<IndexOptInfo>((*rel).indexlist).into_iter();
            let scan = indexes
                .filter(|&index| covers(index, proxy))
                .map(scan)
                .min_by(|&a, &b| (*a).total_cost.total_cmp(&(*b).total_cost))?;
            let counts = returned
                .map_or(UNKNOWN_SHARES.map(|share| share * (*rel).rows).into(), |rows| vec![rows]);
            let fetching = counts.iter().map(|&rows| fetch_cost(&*rel, rows)).sum::<f64>()
                / counts.len() as f64;
            Some(Self { scan, fetching })
        }
    }
}

/// Whether the relation is one table, all of whose conditions an index-only scan would test itself.
unsafe fn is_plain_table(root: *mut PlannerInfo, rel: *mut RelOptInfo) -> bool {
    // SAFETY: a relation with indexes is a table in the range table.
    unsafe {
        if (*rel).indexlist.is_null() {
            return false;
        }
        let entry = &**(*root).simple_rte_array.add((*rel).relid as usize);
        let conditions = pg::items::<pg_sys::RestrictInfo>((*rel).baserestrictinfo);
        // Another filter, or another extension, may stand between the table and this one.
        pg::items::<Node>((*rel).pathlist)
            .iter()
            .all(|&path| pg::cast::<pg_sys::CustomPath>(path).is_none())
            && !entry.inh
            && entry.tablesample.is_null()
            && (*rel).lateral_relids.is_null()
            && conditions.iter().all(|&condition| !(*condition).pseudoconstant)
            && pg::items::<Node>((*(*rel).reltarget).exprs)
                .iter()
                .all(|&column| pg::cast::<pg_sys::Var>(column).is_some())
    }
}

/// Whether the score and the table's conditions can all be computed from the index.
unsafe fn covers(index: *mut IndexOptInfo, proxy: *mut Node) -> bool {
    // SAFETY: the index has a flag for each entry of its target list.
    unsafe {
        let index = &*index;
        if index.relam != pg_sys::BTREE_AM_OID
            || index.hypothetical
            || !index.indpred.is_null() && !index.predOK
        {
            return false;
        }
        let columns = pg::items::<pg_sys::TargetEntry>(index.indextlist).into_iter();
        let columns: Vec<_> =
            columns.filter(|&column| !(*column).resjunk).map(|column| (*column).expr).collect();
        // An index stores a `name` in another form than a table does.
        if columns
            .iter()
            .any(|&column| pg_sys::getBaseType(pg_sys::exprType(column.cast())) == pg_sys::NAMEOID)
        {
            return false;
        }
        let conditions = pg::items::<pg_sys::RestrictInfo>(index.indrestrictinfo).into_iter();
        let mut pending: Vec<*mut Node> =
            conditions.map(|condition| (*condition).clause.cast()).collect();
        pending.push(proxy);
        if pending.iter().any(|&expression| pg_sys::contain_subplans(expression)) {
            return false;
        }
        while let Some(node) = pending.pop() {
            if !columns.iter().any(|&column| pg_sys::equal(column.cast(), node.cast())) {
                if pg::is_column(node) {
                    return false;
                }
                pending.extend(pg::children(node));
            }
        }
        true
    }
}

/// Rows are fetched in the table's order, so they cost what they would in a bitmap scan.
///
/// A call reads one row out of order on either path, from the table or from a temporary file. That
/// is small beside the call itself, and is left out of both.
fn fetch_cost(table: &RelOptInfo, rows: f64) -> f64 {
    let (mut random, mut sequential, pages) = (0.0, 0.0, f64::from(table.pages.max(1)));
    // SAFETY: it only reads the catalogs and the settings.
    let per_row = unsafe {
        pg_sys::get_tablespace_page_costs(table.reltablespace, &mut random, &mut sequential);
        pg_sys::cpu_tuple_cost
    };
    let touched = -(-rows / pages).exp_m1();
    pages * touched * (random - (random - sequential) * touched.sqrt()) + rows * per_row
}
