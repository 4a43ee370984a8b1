//! A custom scan that stands over a relation's rows, as its only path.

use std::ffi::CStr;
use std::ptr::null_mut;

use pgrx::pg_sys::{self, CustomPath, CustomScan, List, Path, PlannerInfo, RelOptInfo};

use super::{Planner, Rel, SortKey};
use crate::error::boundary;
use crate::pg::{self, Link, Node, Ref, ScanMethods};

/// The callbacks of one kind of path.
#[repr(C)]
pub struct PathMethods {
    /// First, so that a path's pointer to it leads to the rest.
    path: pg_sys::CustomPathMethods,
    scan: &'static ScanMethods,
}

// SAFETY: the tables are never written, and point only to functions and a static string.
unsafe impl Sync for PathMethods {}

impl PathMethods {
    pub const fn new(name: &'static CStr, scan: &'static ScanMethods) -> Self {
        let path = pg_sys::CustomPathMethods {
            CustomName: name.as_ptr(),
            PlanCustomPath: Some(create_plan),
            ReparameterizeCustomPathByChild: None,
        };
        Self { path, scan }
    }
}

/// What a node reads, holds, gives and costs.
pub struct CustomPlan<'a, T> {
    pub methods: &'static PathMethods,
    /// It becomes the outer plan.
    pub child: Ref<'a, Path>,
    /// The node's rows have the relation's columns, which it fetches itself, and not the child's.
    pub fetches_rows: bool,
    /// The order of the node's rows, which is that of the query. The child is sorted for it.
    pub order: Option<Vec<SortKey<'a>>>,
    /// For `custom_private`.
    pub private: T,
    /// For `custom_exprs`.
    pub expressions: Vec<Node<'a>>,
    /// The columns that the relation gives from now on.
    pub output: Vec<Node<'a>>,
    pub rows: f64,
    pub startup_cost: f64,
    pub cost_per_row: f64,
}

impl<'a> Planner<'a> {
    /// Makes a custom scan the only way to a relation's rows.
    ///
    /// # Safety
    ///
    /// The relation has all its paths and is in no join yet, and the child is a path of it. The
    /// output has each of its columns that is read above, and the expressions are preprocessed.
    /// An order is that of [`Self::sort_keys`], and then the relation is the whole query's.
    pub unsafe fn cover(self, rel: Rel<'a>, plan: CustomPlan<'a, impl serde::Serialize>) {
        let (arena, rel, child) = (self.arena(), rel.as_ptr(), plan.child.as_ptr());
        // SAFETY: as the caller promises. All nodes are made in the planner's memory.
        arena.run(|| unsafe {
            let (rows, old) = (pg_sys::clamp_row_est(plan.rows), (*rel).reltarget);
            let (exprs, sortgrouprefs) = (arena.list(plan.output), null_mut());
            let output = pg::make(pg_sys::PathTarget { exprs, sortgrouprefs, ..*old });
            let fetched = plan.fetches_rows.then(|| pg_sys::make_tlist_from_pathtarget(old));
            #[allow(clippy::needless_update, reason = "later versions have more fields")]
            let path = pg::make(CustomPath {
                path: Path {
                    pathtype: pg_sys::NodeTag::T_CustomScan,
                    parent: rel,
                    pathtarget: pg_sys::set_pathtarget_cost_width(self.as_ptr(), output),
                    param_info: (*child).param_info,
                    pathkeys: if plan.order.is_some() { self.query_pathkeys } else { null_mut() },
                    rows,
                    startup_cost: plan.startup_cost,
                    total_cost: plan.startup_cost + rows * plan.cost_per_row,
                    ..Path::default()
                },
                flags: pg_sys::CUSTOMPATH_SUPPORT_PROJECTION,
                custom_paths: pg::list([child]),
                custom_private: pg::list([
                    arena.list([arena.stored(&plan.private)]),
                    arena.list(plan.expressions),
                    fetched.unwrap_or(null_mut()),
                    SortKey::list(&plan.order.unwrap_or_default()),
                ]),
                methods: std::ptr::from_ref(plan.methods).cast(),
                ..CustomPath::default()
            });
            pg::inherit_disabling(&mut (*path).path, &*child);
            // The child keeps the relation as it was.
            (*child).parent = pg::make(*rel);
            close_bypasses(self.as_ptr(), &mut *rel);
            ((*rel).pathlist, (*rel).rows, (*rel).reltarget) = (pg::list([path]), rows, output);
            pg_sys::set_cheapest(rel);
        });
    }

    /// Gives covered tables their partitions back, for pruning at run time, once all paths are made.
    pub(super) fn restore_partitions(self) {
        for index in 0..self.simple_rel_array_size as usize {
            // SAFETY: the array has that many entries, each null or a relation.
            let rel = unsafe { (*self.simple_rel_array.add(index)).as_mut() };
            if let Some(rel) = rel.filter(|rel| rel.nparts < -1) {
                rel.nparts = -rel.nparts;
            }
        }
    }
}

/// Stops the planner from reaching the relation's rows other than through its path list.
///
/// Each field is set to a value that the planner itself gives some relations, except for a negative
/// `nparts`, which only reads as "not partitioned" until it is restored.
unsafe fn close_bypasses(root: *mut PlannerInfo, rel: &mut RelOptInfo) {
    // Parallel scans.
    (rel.partial_pathlist, rel.consider_parallel) = (null_mut(), false);
    // Joins, grouping and sorting on a foreign server.
    (rel.serverid, rel.fdwroutine) = (pg_sys::InvalidOid, null_mut());
    // Paths rebuilt from the partitions.
    rel.consider_partitionwise_join = false;
    rel.nparts = if rel.relid == 0 { 0 } else { -rel.nparts.abs() };
    // min() and max() by an index, which were planned without the node.
    let stage = pg_sys::UpperRelationKind::UPPERREL_GROUP_AGG as usize;
    // SAFETY: the list holds relations, which get their other paths later.
    unsafe {
        for grouped in pg::items::<RelOptInfo>((*root).upper_rels[stage]) {
            (*grouped).pathlist = null_mut();
        }
    }
}

unsafe extern "C-unwind" fn create_plan(
    _: *mut PlannerInfo,
    _: *mut RelOptInfo,
    path: *mut CustomPath,
    output: *mut List,
    _: *mut List,
    children: *mut List,
) -> *mut pg_sys::Plan {
    // SAFETY: `cover` made the path, with one child. The child's plan already has the conditions.
    boundary(|| unsafe {
        let (child, private) =
            (pg::items::<pg_sys::Plan>(children)[0], pg::items::<List>((*path).custom_private));
        let columns = if private[2].is_null() { (*child).targetlist } else { private[2] };
        let mut plan = CustomScan {
            flags: (*path).flags,
            custom_private: private[0],
            custom_exprs: private[1],
            custom_scan_tlist: pg::copy(columns),
            methods: (*(*path).methods.cast::<PathMethods>()).scan.for_plan(),
            ..CustomScan::default()
        };
        plan.scan.plan.targetlist = output;
        // As the outer plan, the child is told of changed parameters like that of any other node.
        plan.scan.plan.lefttree = child;
        let plan = pg::make(plan);
        super::sorting::sort_child(plan, private[3]);
        plan.cast()
    })
}

/// A custom scan that is already placed: as a path, or as the plan of a `WITH` query.
#[derive(Clone, Copy)]
pub struct Covering<'a>(Node<'a>);

impl<'a> Covering<'a> {
    /// None unless the node is a path or a plan with these methods.
    pub fn of(node: Node<'a>, methods: &'static PathMethods) -> Option<Self> {
        let is_path = |path: Ref<CustomPath>| path.methods == std::ptr::from_ref(methods).cast();
        let is_plan = |plan: Ref<CustomScan>| plan.methods == methods.scan.for_plan();
        (node.cast().is_some_and(is_path) || node.cast().is_some_and(is_plan)).then_some(Self(node))
    }

    /// The lists that become `custom_private` and `custom_exprs`.
    fn lists(self) -> [*mut List; 2] {
        if let Some(plan) = self.0.cast::<CustomScan>() {
            return [plan.custom_private, plan.custom_exprs];
        }
        // SAFETY: it is then a path that `cover` made.
        let all = unsafe { pg::items((*self.0.as_ptr().cast::<CustomPath>()).custom_private) };
        [all[0], all[1]]
    }

    /// Panics if it is of another type.
    pub fn private<T: serde::de::DeserializeOwned>(self) -> T {
        // SAFETY: `cover` stored it there.
        unsafe { self.0.arena().at(pg::items::<pg_sys::Node>(self.lists()[0])[0]) }.restored()
    }

    pub fn expressions(self) -> Vec<Node<'a>> {
        // SAFETY: `cover` made a list of expressions.
        unsafe { Link::follow(self.0.arena(), self.lists()[1].cast()) }
    }

    /// Has the child sorted, and replaces what is private.
    ///
    /// # Safety
    ///
    /// The node stands over all of its query's relations, has no order yet and does not fetch its
    /// rows. The keys are preprocessed, and read only what that query's select list does.
    pub unsafe fn sort(self, keys: &[SortKey<'a>], private: &impl serde::Serialize) {
        // SAFETY: as the caller promises. The plan's references are not set until all plans are made.
        self.0.arena().run(|| unsafe {
            let (private, keys) =
                (self.0.arena().list([self.0.arena().stored(private)]), SortKey::list(keys));
            if let Some(plan) = self.0.cast::<CustomScan>() {
                (*plan.as_ptr()).custom_private = private;
                return super::sorting::sort_child(plan.as_ptr(), keys);
            }
            (*self.0.as_ptr().cast::<CustomPath>()).custom_private =
                pg::list([private, self.lists()[1], null_mut(), keys]);
        });
    }
}
