//! The planner hooks. They have each level's relations joined by themselves, and put the filter on
//! top of the result.

use std::ffi::{c_int, c_void};
use std::sync::OnceLock;

use pgrx::pg_sys::{self, List, Node, PlannerInfo, RelOptInfo, UpperRelationKind};

use super::call::Call;
use super::messages;
use super::path;
use crate::error::{boundary, trap};
use crate::pg::{self, raw};

/// The hooks that were installed before ours.
struct Previous {
    scan: pg_sys::set_rel_pathlist_hook_type,
    join: pg_sys::join_search_hook_type,
    upper: pg_sys::create_upper_paths_hook_type,
}

static PREVIOUS: OnceLock<Previous> = OnceLock::new();

pub fn install() {
    // SAFETY: a backend has one thread, and the library is never unloaded.
    PREVIOUS.get_or_init(|| unsafe {
        Previous {
            scan: (&raw mut pg_sys::set_rel_pathlist_hook).replace(Some(after_scan_paths)),
            join: (&raw mut pg_sys::join_search_hook).replace(Some(search_joins)),
            upper: (&raw mut pg_sys::create_upper_paths_hook).replace(Some(after_upper_paths)),
        }
    });
}

/// The calls that `hoist` left in HAVING, innermost first.
unsafe fn waiting(root: *mut PlannerInfo) -> Vec<Call> {
    // SAFETY: once paths are being made, HAVING is a list of conditions.
    unsafe {
        let conditions = pg::items::<Node>((*(*root).parse).havingQual.cast());
        conditions.into_iter().filter_map(|node| Call::from_node(node)).collect()
    }
}

/// The relations of a call's level that the planner has not removed as useless.
unsafe fn relations(root: *mut PlannerInfo, call: &Call) -> pg_sys::Relids {
    // SAFETY: both are sets in the planner's memory.
    unsafe { pg_sys::bms_intersect(call.level(), (*root).all_baserels) }
}

/// Those that a relation is made of. Its own set may also name the outer joins among them.
unsafe fn tables(root: *mut PlannerInfo, rel: *mut RelOptInfo) -> pg_sys::Relids {
    // SAFETY: both are sets in the planner's memory.
    unsafe { pg_sys::bms_intersect((*rel).relids, (*root).all_baserels) }
}

/// Puts the filters whose level is exactly this relation on top of it, and forgets those whose
/// level is gone.
unsafe fn apply(root: *mut PlannerInfo, rel: *mut RelOptInfo) {
    // SAFETY: the relation has all its paths, and nothing is iterating over HAVING.
    unsafe {
        for call in waiting(root) {
            let level = relations(root, &call);
            let is_here = pg_sys::bms_equal(level, tables(root, rel));
            if is_here {
                path::cover(root, rel, call);
            }
            if is_here || pg_sys::bms_num_members(level) == 0 {
                let having = &mut (*(*root).parse).havingQual;
                *having = pg_sys::list_delete_ptr(having.cast(), call.node.cast()).cast();
            }
        }
    }
}

unsafe extern "C-unwind" fn after_scan_paths(
    root: *mut PlannerInfo,
    rel: *mut RelOptInfo,
    index: pg_sys::Index,
    entry: *mut pg_sys::RangeTblEntry,
) {
    // SAFETY: the arguments are the planner's, and this frame owns nothing that an error would skip.
    unsafe {
        if let Some(hook) = PREVIOUS.get().and_then(|previous| previous.scan) {
            hook(root, rel, index, entry);
        }
        if !(*(*root).parse).havingQual.is_null() {
            boundary(|| apply(root, rel));
        }
    }
}

unsafe extern "C-unwind" fn search_joins(
    root: *mut PlannerInfo,
    _: c_int,
    inputs: *mut List,
) -> *mut RelOptInfo {
    // SAFETY: each input lies wholly inside a level, outside it or around it, because the inputs
    // follow the join tree. Joining a level's inputs first is the order as written, so it is legal.
    boundary(|| unsafe {
        let mut inputs = pg::items::<RelOptInfo>(inputs);
        for call in waiting(root) {
            let level = relations(root, &call);
            let (inside, outside): (Vec<*mut RelOptInfo>, Vec<_>) =
                inputs.iter().partition(|&&rel| pg_sys::bms_is_subset(tables(root, rel), level));
            let covered: c_int =
                inside.iter().map(|&rel| pg_sys::bms_num_members(tables(root, rel))).sum();
            if inside.len() > 1 && covered == pg_sys::bms_num_members(level) {
                let joined = join(root, &inside);
                apply(root, joined);
                inputs = outside;
                inputs.push(joined);
            }
        }
        if let [only] = inputs[..] { only } else { join(root, &inputs) }
    })
}

/// Joins the relations as the planner would have without this extension.
unsafe fn join(root: *mut PlannerInfo, inputs: &[*mut RelOptInfo]) -> *mut RelOptInfo {
    let (count, inputs) = (inputs.len() as c_int, pg::list(inputs.iter().copied()));
    // SAFETY: this is what `make_rel_from_joinlist` does, and the closure owns nothing.
    unsafe {
        let search = match PREVIOUS.get().and_then(|previous| previous.join) {
            Some(hook) => hook,
            None if pg_sys::enable_geqo && count >= pg_sys::geqo_threshold => raw::geqo,
            None => raw::standard_join_search,
        };
        (*root).initial_rels = inputs;
        trap(|| search(root, count, inputs))
    }
}

unsafe extern "C-unwind" fn after_upper_paths(
    root: *mut PlannerInfo,
    stage: UpperRelationKind::Type,
    input: *mut RelOptInfo,
    output: *mut RelOptInfo,
    extra: *mut c_void,
) {
    // SAFETY: the arguments are the planner's, and this frame owns nothing that an error would skip.
    unsafe {
        if let Some(hook) = PREVIOUS.get().and_then(|previous| previous.upper) {
            hook(root, stage, input, output, extra);
        }
        if stage == UpperRelationKind::UPPERREL_FINAL {
            boundary(|| {
                if !waiting(root).is_empty() {
                    messages::bypassed().raise();
                }
                path::restore_partitions(root);
            });
        }
    }
}
