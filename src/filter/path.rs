//! The filter's path and plan, with their row and cost estimates.

use std::ffi::{CStr, CString};
use std::ptr::null_mut;

use approx_select::{Prospect, forecast};
use pgrx::pg_sys::{self, CustomPath, CustomScan, List, Node, NodeTag, PlannerInfo, RelOptInfo};
use serde::{Deserialize, Serialize};

use super::call::{self, Call};
use super::features::{self, Feature};
use super::{inputs, node};
use crate::error::boundary;
use crate::pg;

/// PostgreSQL's own guess for a boolean function.
const DEFAULT_SELECTIVITY: f64 = 1.0 / 3.0;
/// A predicate that claims to be cheap is still taken to cost three retrievals.
const MAX_RETRIEVE_COST: f64 = 1.0 / 3.0;
/// Storing, hashing and ranking a row, or learning from one of its features, in units of
/// `cpu_tuple_cost`.
const ROW_OVERHEAD: f64 = 5.0;

/// What the planner tells the executor, as JSON in `custom_private`.
#[derive(Clone, Serialize, Deserialize)]
pub struct Planned {
    pub prospect: Prospect,
    /// Rows with equal inputs may share an evaluation.
    pub shares_answers: bool,
    /// One for each of the expressions' features.
    pub features: Vec<Feature>,
    /// The cost of passing a row on, where a call costs 1.
    pub retrieve_cost: f64,
    /// A concurrent update elsewhere in the statement makes the executor recheck single rows.
    pub has_row_marks: bool,
    /// The call is part of a view, and so may read what the caller cannot.
    pub is_stored: bool,
}

/// The layout of `custom_exprs`.
pub struct Expressions {
    pub predicate: *mut Node,
    pub proxy: *mut Node,
    pub options: [*mut Node; 5],
    pub features: Vec<*mut Node>,
    pub inputs: Vec<*mut Node>,
}

impl Expressions {
    fn into_list(self) -> *mut List {
        pg::list(
            [self.predicate, self.proxy]
                .into_iter()
                .chain(self.options)
                .chain(self.features)
                .chain(self.inputs),
        )
    }

    /// # Safety
    ///
    /// `plan` was made by this module.
    pub unsafe fn of(plan: &CustomScan) -> (Self, Planned) {
        // SAFETY: `cover` made both lists, and the JSON ends in a NUL.
        let (all, json) = unsafe {
            let json = pg::items::<pg_sys::String>(plan.custom_private)[0];
            (pg::items::<Node>(plan.custom_exprs), CStr::from_ptr((*json).sval))
        };
        let planned: Planned =
            serde_json::from_slice(json.to_bytes()).expect("the planner wrote it");
        let (features, inputs) = all[7..].split_at(planned.features.len());
        let options = std::array::from_fn(|i| all[2 + i]);
        (
            Self {
                predicate: all[0],
                proxy: all[1],
                options,
                features: features.to_vec(),
                inputs: inputs.to_vec(),
            },
            planned,
        )
    }
}

static METHODS: node::Methods<pg_sys::CustomPathMethods> =
    node::Methods(pg_sys::CustomPathMethods {
        CustomName: node::NAME.as_ptr(),
        PlanCustomPath: Some(create_plan),
        ReparameterizeCustomPathByChild: None,
    });

/// Makes a filter over the relation's cheapest path its only path.
///
/// # Safety
///
/// `rel` has all its paths, and produces the columns that the call reads.
pub unsafe fn cover(root: *mut PlannerInfo, rel: *mut RelOptInfo, call: Call) {
    // SAFETY: all nodes are the planner's, and the child is a complete path of this relation.
    unsafe {
        pg_sys::set_cheapest(rel);
        let child = (*rel).cheapest_total_path;
        let inputs = inputs::find(call.predicate);
        let marks = pg::items::<pg_sys::PlanRowMark>((*root).rowMarks);
        let (features, feature_values) = features::of_call(root, &call);
        let cost = |expression: *mut Node, times: f64| {
            let cost = inputs::cost(expression);
            cost.startup + cost.per_tuple * times
        };
        let planned = Planned {
            prospect: prospect(root, (*child).rows, &call, inputs.as_deref(), !features.is_empty()),
            shares_answers: inputs.is_some(),
            features,
            retrieve_cost: (pg_sys::cpu_tuple_cost / cost(call.predicate, 1.0))
                .min(MAX_RETRIEVE_COST),
            has_row_marks: marks
                .iter()
                .any(|&mark| pg_sys::bms_is_member((*mark).rti as i32, (*rel).relids)),
            is_stored: (*call.node).location < 0,
        };
        let expected = forecast(&call.likely_request(root), &planned.prospect);
        let expressions = Expressions {
            predicate: call.predicate,
            proxy: call.proxy,
            options: call.options,
            features: feature_values,
            inputs: inputs.unwrap_or_default(),
        };
        let startup_cost = (*child).total_cost
            + (*child).rows
                * ROW_OVERHEAD
                * (1 + planned.features.len()) as f64
                * pg_sys::cpu_tuple_cost
            + cost(call.proxy, (*child).rows)
            + cost(call.predicate, expected.calls);
        let rows = pg_sys::clamp_row_est(expected.rows_returned);
        let json = CString::new(serde_json::to_vec(&planned).expect("plain fields"))
            .expect("JSON has no NUL");
        let json = pg::list([pg_sys::makeString(pg_sys::pstrdup(json.as_ptr()))]);
        let path = pg::make(CustomPath {
            path: pg_sys::Path {
                pathtype: NodeTag::T_CustomScan,
                parent: rel,
                pathtarget: (*rel).reltarget,
                param_info: (*child).param_info,
                rows,
                startup_cost,
                total_cost: startup_cost + rows * pg_sys::cpu_tuple_cost,
                ..pg_sys::Path::default()
            },
            flags: pg_sys::CUSTOMPATH_SUPPORT_PROJECTION,
            custom_paths: pg::list([child]),
            custom_private: pg::list([json, expressions.into_list()]),
            methods: &METHODS.0,
        });
        // The child keeps the relation as it was.
        (*child).parent = pg::make(*rel);
        close_bypasses(root, rel);
        (*rel).pathlist = pg::list([path]);
        (*rel).rows = rows;
        pg_sys::set_cheapest(rel);
    }
}

/// Stops the planner from reaching the relation's rows other than through its path list.
unsafe fn close_bypasses(root: *mut PlannerInfo, rel: *mut RelOptInfo) {
    // SAFETY: each field is set to a value that the planner itself gives some relations, except for
    // a negative `nparts`, which only reads as "not partitioned" until `restore_partitions`.
    unsafe {
        // Parallel scans.
        (*rel).partial_pathlist = null_mut();
        (*rel).consider_parallel = false;
        // Joins, grouping and sorting on a foreign server.
        (*rel).serverid = pg_sys::InvalidOid;
        (*rel).fdwroutine = null_mut();
        // Paths rebuilt from the partitions.
        (*rel).consider_partitionwise_join = false;
        (*rel).nparts = if (*rel).relid == 0 { 0 } else { -(*rel).nparts.abs() };
        // min() and max() by an index, which were planned without the filter.
        for grouped in pg::items::<RelOptInfo>(
            (*root).upper_rels[pg_sys::UpperRelationKind::UPPERREL_GROUP_AGG as usize],
        ) {
            (*grouped).pathlist = null_mut();
        }
    }
}

/// Gives partitioned tables their partitions back once all paths are made, for run-time pruning.
///
/// # Safety
///
/// `root` is a planner's.
pub unsafe fn restore_partitions(root: *mut PlannerInfo) {
    // SAFETY: the array has that many entries, each null or a relation.
    unsafe {
        for index in 0..(*root).simple_rel_array_size as usize {
            if let Some(rel) =
                (*(*root).simple_rel_array.add(index)).as_mut().filter(|rel| rel.nparts < -1)
            {
                rel.nparts = -rel.nparts;
            }
        }
    }
}

unsafe fn prospect(
    root: *mut PlannerInfo,
    rows: f64,
    call: &Call,
    inputs: Option<&[*mut Node]>,
    has_features: bool,
) -> Prospect {
    // SAFETY: the expressions are preprocessed and belong to this planner.
    unsafe {
        // An estimator may try an operator on the column's statistics, which would be a paid call.
        let selectivity = match inputs::is_built_in(call.predicate) {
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
            has_proxy: has_features || !call::is_omitted(call.proxy),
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
        let mut plan = CustomScan {
            flags: (*path).flags,
            custom_private: private[0],
            custom_exprs: private[1],
            custom_scan_tlist: pg_sys::copyObjectImpl((*child).targetlist.cast()).cast(),
            methods: &node::PLAN_METHODS.0,
            ..CustomScan::default()
        };
        plan.scan.plan.targetlist = output;
        // As the outer plan, the child is told of changed parameters like that of any other node.
        plan.scan.plan.lefttree = child;
        pg::make(plan).cast()
    })
}
