//! The filter's path and plan.

use std::ptr::null_mut;

use approx_select::{Goal, forecast};
use pgrx::pg_sys::{self, CustomPath, CustomScan, List, Node, NodeTag, PlannerInfo, RelOptInfo};

use super::call::{self, Call};
use super::prospect;
use super::sampling::Sampling;
use crate::calls::Template;
use crate::calls::costs::Costs;
use crate::calls::inputs;
use crate::catalog::{self, Registration};
use crate::error::boundary;
use crate::filter::planned::{Expressions, Planned};
use crate::filter::run;
use crate::pg;
use crate::rows::features;

/// A predicate that claims to be cheap is still taken to cost three retrievals.
const MAX_RETRIEVE_COST: f64 = 1.0 / 3.0;
/// Storing, hashing and ranking a row, or learning from one of its features, in units of
/// `cpu_tuple_cost`.
const ROW_OVERHEAD: f64 = 5.0;

struct Methods(pg_sys::CustomPathMethods);

// SAFETY: the table is never written, and points only to a function and a string literal.
unsafe impl Sync for Methods {}

static METHODS: Methods = Methods(pg_sys::CustomPathMethods {
    CustomName: run::NAME.as_ptr(),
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
        catalog::depend_on(pg::Arena::current().at(root));
        let mut child = (*rel).cheapest_total_path;
        let at = |node: *mut Node| pg::Arena::current().at(node);
        let (template, inputs) = Template::of(pg::Arena::current().at(root), at(call.predicate));
        let registrations = Registration::all(at(call.predicate));
        let marks = pg::items::<pg_sys::PlanRowMark>((*root).rowMarks);
        let (prefilters, tests, columns) = call.extras();
        let (features, feature_values) = features::of_call(root, &call, columns);
        let (costs, own_cost) = (Costs::of(&registrations), at(call.predicate).cost());
        let per_call =
            costs.units().map_or(own_cost.per_tuple, |units| units.max(pg_sys::cpu_operator_cost));
        let varying = Vec::from_iter(inputs.varying.iter().map(|input| input.as_ptr()));
        let varying = template.shares_answers().then_some(&varying[..]);
        let request = call.likely_request(root);
        let prospect = prospect::of(root, (*child).rows, &call, varying, !features.is_empty());
        let mut planned = Planned {
            likely: request,
            prospect: prefilters.revise(prospect, &request),
            prefilters,
            inputs: varying.map_or(0, <[_]>::len),
            template,
            costs,
            is_indexed: false,
            is_existence_test: (*root).tuple_fraction == 1.0 && (*root).query_level > 1,
            features,
            retrieve_cost: (pg_sys::cpu_tuple_cost / per_call).min(MAX_RETRIEVE_COST),
            has_row_marks: marks
                .iter()
                .any(|&mark| pg_sys::bms_is_member((*mark).rti as i32, (*rel).relids)),
            is_stored: (*call.node).location < 0,
        };
        let expected = forecast(&request, &planned.prospect);
        let scoring = pg::list(tests.iter().copied().chain([call.proxy]));
        let mut reading = prospect::reading_cost(child, scoring.cast());
        let is_informed =
            inputs::is_built_in(at(call.predicate)) || matches!(request.goal, Goal::Precision(_));
        if !call::is_omitted(call.proxy)
            && !planned.has_row_marks
            && tests.iter().all(|&test| call::is_omitted(test))
            && Sampling::costs_no_call(&request, &planned, &registrations)
            && let Some(Sampling { scan, fetching }) =
                Sampling::of(root, rel, call.proxy, is_informed.then_some(expected.rows_returned))
            && (*scan).total_cost + fetching < reading
        {
            (child, reading, planned.is_indexed) = (scan, (*scan).total_cost + fetching, true);
        }
        let expressions = Expressions {
            predicate: at(call.predicate),
            proxy: at(call.proxy),
            options: call.options.map(at),
            tests: tests.into_iter().map(at).collect(),
            features: feature_values.into_iter().map(at).collect(),
            inputs: inputs.varying,
            fixed: inputs.fixed,
        };
        let startup_cost = reading
            + (*child).rows
                * ROW_OVERHEAD
                * (1 + planned.features.len()) as f64
                * pg_sys::cpu_tuple_cost
            + own_cost.startup
            + per_call * expected.calls;
        let rows = pg_sys::clamp_row_est(expected.rows_returned);
        let output = output(root, rel, &call);
        let table_columns = match planned.is_indexed {
            true => pg_sys::make_tlist_from_pathtarget((*rel).reltarget),
            false => null_mut(),
        };
        let path = pg::make(CustomPath {
            path: pg_sys::Path {
                pathtype: NodeTag::T_CustomScan,
                parent: rel,
                pathtarget: output,
                param_info: (*child).param_info,
                rows,
                startup_cost,
                total_cost: startup_cost + rows * pg_sys::cpu_tuple_cost,
                ..pg_sys::Path::default()
            },
            custom_paths: pg::list([child]),
            custom_private: pg::list([
                pg::list([pg::stored(&planned)]),
                expressions.into_list(),
                table_columns,
            ]),
            methods: &METHODS.0,
            ..CustomPath::default()
        });
        (*path).flags = pg_sys::CUSTOMPATH_SUPPORT_PROJECTION;
        pg::inherit_disabling(&mut (*path).path, &*child);
        // The child keeps the relation as it was.
        (*child).parent = pg::make(*rel);
        close_bypasses(root, rel);
        (*rel).pathlist = pg::list([path]);
        ((*rel).rows, (*rel).reltarget) = (rows, output);
        pg_sys::set_cheapest(rel);
    }
}

/// The relation's columns, without those that only the call reads.
unsafe fn output(
    root: *mut PlannerInfo,
    rel: *mut RelOptInfo,
    call: &Call,
) -> *mut pg_sys::PathTarget {
    // SAFETY: a column of a relation's target belongs to a table that has an entry for it. The
    // planner marks one as needed by relation 0 if it is in the select list or in HAVING.
    unsafe {
        let mut above = pg::items::<Node>((*(*root).parse).havingQual.cast());
        above.retain(|&condition| condition != call.node.cast());
        above.push((*root).processed_tlist.cast());
        let mut read = Vec::new();
        pg::contains(pg::list(above.into_iter().filter(|node| !node.is_null())).cast(), |node| {
            read.extend(
                pg::cast::<pg_sys::Var>(node).map(|column| (column.varno, column.varattno)),
            );
            false
        });
        let within = pg_sys::bms_add_member(pg_sys::bms_copy((*rel).relids), 0);
        let is_needed = |&node: &*mut Node| {
            pg::cast::<pg_sys::Var>(node).filter(|column| column.varno > 0).is_none_or(|column| {
                let table = &*pg_sys::find_base_rel(root, column.varno);
                let users = *table.attr_needed.add((column.varattno - table.min_attr) as usize);
                read.contains(&(column.varno, column.varattno))
                    || !pg_sys::bms_is_subset(users, within)
            })
        };
        let mut target = *pg_sys::copy_pathtarget((*rel).reltarget);
        target.exprs = pg::list(pg::items::<Node>(target.exprs).into_iter().filter(is_needed));
        target.sortgrouprefs = null_mut();
        pg_sys::set_pathtarget_cost_width(root, pg::make(target))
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
        // Under index sampling the rows are the table's, and otherwise the child's.
        let columns = if private[2].is_null() { (*child).targetlist } else { private[2] };
        let mut plan = CustomScan {
            flags: (*path).flags,
            custom_private: private[0],
            custom_exprs: private[1],
            custom_scan_tlist: pg::copy(columns),
            methods: run::METHODS.for_plan(),
            ..CustomScan::default()
        };
        plan.scan.plan.targetlist = output;
        // As the outer plan, the child is told of changed parameters like that of any other node.
        plan.scan.plan.lefttree = child;
        pg::make(plan).cast()
    })
}
