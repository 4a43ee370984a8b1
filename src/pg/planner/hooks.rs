//! The planner's hooks. Each runs those that were installed before it.

use std::ffi::{c_int, c_void};
use std::sync::OnceLock;

use pgrx::pg_sys::{self, List, PlannerInfo, RelOptInfo, UpperRelationKind};

use super::{Planner, Rel};
use crate::error::{boundary, trap};
use crate::pg::{Arena, Link, raw};

pub struct PlannerHooks {
    /// A table or a subquery, or one of its partitions or branches, has all its paths.
    pub after_scan: for<'a> fn(Planner<'a>, Rel<'a>),
    /// Some relations are to be joined. It may join some of them first, and gives what is left.
    pub before_joins: for<'a> fn(Planner<'a>, Vec<Rel<'a>>) -> Vec<Rel<'a>>,
    /// The query has all its paths.
    pub after_query: fn(Planner),
}

struct Installed {
    own: PlannerHooks,
    scan: pg_sys::set_rel_pathlist_hook_type,
    join: pg_sys::join_search_hook_type,
    upper: pg_sys::create_upper_paths_hook_type,
}

static INSTALLED: OnceLock<Installed> = OnceLock::new();

fn installed() -> &'static Installed {
    INSTALLED.get().expect("only the hooks lead here")
}

impl PlannerHooks {
    /// Only the first call has any effect.
    pub fn install(self) {
        // SAFETY: a backend has one thread, and the library is never unloaded.
        INSTALLED.get_or_init(|| unsafe {
            Installed {
                own: self,
                scan: (&raw mut pg_sys::set_rel_pathlist_hook).replace(Some(after_scan_paths)),
                join: (&raw mut pg_sys::join_search_hook).replace(Some(search_joins)),
                upper: (&raw mut pg_sys::create_upper_paths_hook).replace(Some(after_upper_paths)),
            }
        });
    }
}

impl<'a> Planner<'a> {
    /// Joins relations as the planner would have without this extension. It is an error if the
    /// query's outer joins do not allow them to be joined by themselves.
    pub fn join(self, inputs: &[Rel<'a>]) -> Rel<'a> {
        if let [only] = inputs {
            return *only;
        }
        assert!(!inputs.is_empty(), "there is nothing to join");
        let (arena, root) = (self.arena(), self.as_ptr());
        let (count, inputs) = (inputs.len() as c_int, arena.list(inputs.iter().copied()));
        // SAFETY: this is what `make_rel_from_joinlist` does, and the closure owns nothing.
        arena.run(|| unsafe {
            let search = match installed().join {
                Some(hook) => hook,
                None if pg_sys::enable_geqo && count >= pg_sys::geqo_threshold => raw::geqo,
                None => raw::standard_join_search,
            };
            (*root).initial_rels = inputs;
            arena.at(trap(|| search(root, count, inputs)))
        })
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
        if let Some(hook) = installed().scan {
            hook(root, rel, index, entry);
        }
        let arena = Arena::current();
        boundary(|| (installed().own.after_scan)(arena.at(root), arena.at(rel)));
    }
}

unsafe extern "C-unwind" fn search_joins(
    root: *mut PlannerInfo,
    _: c_int,
    inputs: *mut List,
) -> *mut RelOptInfo {
    boundary(|| {
        // SAFETY: the arguments are the planner's, and the list holds relations.
        let (root, inputs) = unsafe {
            let arena = Arena::current();
            (arena.at(root), Link::follow(arena, inputs.cast()))
        };
        root.join(&(installed().own.before_joins)(root, inputs)).as_ptr()
    })
}

unsafe extern "C-unwind" fn after_upper_paths(
    root: *mut PlannerInfo,
    stage: UpperRelationKind::Type,
    input: *mut RelOptInfo,
    output: *mut RelOptInfo,
    extra: *mut c_void,
) {
    // SAFETY: the arguments are the planner's, and this frame owns nothing that an error would skip.
    let root = unsafe {
        if let Some(hook) = installed().upper {
            hook(root, stage, input, output, extra);
        }
        Arena::current().at(root)
    };
    if stage == UpperRelationKind::UPPERREL_FINAL {
        boundary(|| {
            (installed().own.after_query)(root);
            root.restore_partitions();
        });
    }
}
