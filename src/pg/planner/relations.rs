//! The relations that the planner builds, and their paths.

use std::ptr::null_mut;

use pgrx::pg_sys::{self, IndexOptInfo, Path, PathTarget, RelOptInfo, RestrictInfo, Var};

use super::{Planner, Relids};
use crate::error::trap;
use crate::pg::{self, Link, Node, Ref, links, raw};

/// A table, a subquery, one of their partitions or branches, or a join.
pub type Rel<'a> = Ref<'a, RelOptInfo>;

links! {
    IndexOptInfo {
        indextlist: Vec<Ref<'a, pg_sys::TargetEntry>>,
        indrestrictinfo: Vec<Ref<'a, RestrictInfo>>,
    }
    Path { pathtarget: Ref<'a, PathTarget> }
    PathTarget { exprs: Vec<Node<'a>> }
    RelOptInfo {
        relids: Relids,
        lateral_relids: Relids,
        reltarget: Ref<'a, PathTarget>,
        pathlist: Vec<Ref<'a, Path>>,
        baserestrictinfo: Vec<Ref<'a, RestrictInfo>>,
        indexlist: Vec<Ref<'a, IndexOptInfo>>,
    }
    RestrictInfo { clause: Node<'a> }
}

impl<'a> Rel<'a> {
    /// The path with the least total cost. It is an error if there is none.
    pub fn cheapest_path(self) -> Ref<'a, Path> {
        // SAFETY: the planner itself does this whenever the paths have changed.
        self.arena().run(|| unsafe {
            pg_sys::set_cheapest(self.as_ptr());
            self.arena().at((*self.as_ptr()).cheapest_total_path)
        })
    }

    /// Makes every path so costly that any other plan is preferred.
    pub fn discourage(self) {
        for path in self.pathlist().into_iter().map(Ref::as_ptr) {
            // SAFETY: costs are only compared, and these keep their order.
            unsafe {
                (*path).startup_cost += pg_sys::disable_cost;
                (*path).total_cost += pg_sys::disable_cost;
            }
        }
    }

    /// The costs of reading one of the relation's pages: at random, and in order.
    pub fn page_costs(self) -> (f64, f64) {
        let mut costs = (0.0, 0.0);
        // SAFETY: it only reads the catalogs and the settings.
        unsafe {
            pg_sys::get_tablespace_page_costs(self.reltablespace, &mut costs.0, &mut costs.1)
        };
        costs
    }
}

impl<'a> Planner<'a> {
    /// The relations whose joins read a table's column. They include 0 if the select list or
    /// HAVING does.
    pub fn readers_of(self, column: Ref<Var>) -> Relids {
        // SAFETY: it raises an error unless it has built such a relation.
        let table = unsafe { &*pg_sys::find_base_rel(self.as_ptr(), column.varno) };
        assert!((table.min_attr..=table.max_attr).contains(&column.varattno));
        let place = (column.varattno - table.min_attr) as usize;
        // SAFETY: the array has a set for each column in that range.
        unsafe { Link::follow(self.arena(), (*table.attr_needed.add(place)).cast()) }
    }

    /// A scan of all of an index, without its table, that gives one value for each row.
    ///
    /// # Safety
    ///
    /// The index is of one of this planner's tables, and can return all that the value and the
    /// table's conditions read.
    pub unsafe fn index_only_scan(
        self,
        index: Ref<'a, IndexOptInfo>,
        value: Node<'a>,
    ) -> Ref<'a, Path> {
        let (root, index, none) = (self.as_ptr(), index.as_ptr(), null_mut());
        let (forward, outer) = (pg_sys::ScanDirection::ForwardScanDirection, null_mut());
        // SAFETY: as the caller promises.
        self.arena().run(|| unsafe {
            let path = trap(|| {
                raw::create_index_path(
                    root, index, none, none, none, none, forward, true, outer, 1.0, false,
                )
            });
            let column = pg_sys::makeTargetEntry(value.as_ptr().cast(), 1, null_mut(), false);
            (*path).path.pathtarget = pg_sys::make_pathtarget_from_tlist(pg::list([column]));
            self.arena().at(path.cast())
        })
    }
}
