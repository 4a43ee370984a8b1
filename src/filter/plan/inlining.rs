//! Undoes the inlining of registered SQL functions, which would hide their calls from the filter.
//!
//! The planner inlines a call's arguments before it asks about the call, and on a connection's first
//! statement that is before this library is loaded. So the predicates are noted as they were
//! written, and one that needs it is preprocessed again.

use std::cell::Cell;

use pgrx::pg_sys::{self, List, Node, Oid, PlannerInfo};

use super::call::FUNCTION;
use crate::catalog::{self, Registration};
use crate::error::{boundary, trap};
use crate::pg::{self, raw};

thread_local! {
    static HAS_BLOCKED: Cell<bool> = const { Cell::new(false) };
    static OUTER_HOOK: Cell<pg_sys::needs_fmgr_hook_type> = const { Cell::new(None) };
}

fn is_sql(function: Oid) -> bool {
    pg::is_written_in(function, pg::Language::Sql)
}

/// For each call that uses a SQL function: the node of the join tree that has it, then its predicate.
///
/// # Safety
///
/// `root` has not finished preprocessing any clause that has a call.
pub unsafe fn written_predicates(root: *mut PlannerInfo) -> *mut List {
    let (mut found, mut pending) = (Vec::new(), vec![]);
    // SAFETY: a join tree holds only these two kinds of node and range table references.
    unsafe {
        pending.push((*(*root).parse).jointree.cast::<Node>());
        while let Some(place) = pending.pop() {
            let conditions = if let Some(from) = pg::cast::<pg_sys::FromExpr>(place) {
                pending.extend(pg::items::<Node>(from.fromlist));
                from.quals
            } else if let Some(join) = pg::cast::<pg_sys::JoinExpr>(place) {
                pending.extend([join.larg, join.rarg]);
                join.quals
            } else {
                continue;
            };
            let mut predicates = Vec::new();
            pg::contains(conditions, |node| {
                let call =
                    pg::cast::<pg_sys::FuncExpr>(node).filter(|call| call.funcid == FUNCTION.get());
                predicates.extend(call.and_then(|call| first_argument(call.args)));
                false
            });
            if let [predicate] = predicates[..]
                && pg::user_functions(predicate).into_iter().any(is_sql)
            {
                found.extend([place, predicate]);
            }
        }
    }
    pg::list(found)
}

unsafe fn first_argument(arguments: *mut List) -> Option<*mut Node> {
    // SAFETY: the arguments are valid, and those without names come first.
    unsafe {
        pg::items::<Node>(arguments).into_iter().find_map(|argument| {
            match pg::cast::<pg_sys::NamedArgExpr>(argument) {
                Some(named) => (named.argnumber == 0).then_some(named.arg.cast()),
                None => Some(argument),
            }
        })
    }
}

/// The predicate of the call in a node of the join tree, if a registered function was inlined in it.
///
/// # Safety
///
/// `root` is hoisting, and `written` came from [`written_predicates`].
pub unsafe fn restored(
    root: *mut PlannerInfo,
    written: *mut List,
    place: *mut Node,
) -> Option<*mut Node> {
    // SAFETY: these are the steps of `preprocess_expression`, none of which changes its argument.
    unsafe {
        let written = pg::items::<Node>(written).chunks(2).find(|pair| pair[0] == place)?[1];
        catalog::depend_on(pg::Arena::current().at(root));
        let written = pg::without_join_aliases(root, written);
        let outer = Hook::set(Some(blocks));
        let was = (OUTER_HOOK.replace(outer.0), HAS_BLOCKED.replace(false));
        let mut predicate = trap(|| raw::eval_const_expressions(root, written));
        drop(outer);
        OUTER_HOOK.set(was.0);
        if !HAS_BLOCKED.replace(was.1) {
            return None;
        }
        predicate = trap(|| raw::SS_process_sublinks(root, predicate, false));
        if (*root).query_level > 1 {
            predicate = trap(|| raw::SS_replace_correlation_vars(root, predicate));
        }
        Some(predicate)
    }
}

/// The hook to put back, also after an error. The planner inlines no function that the hook claims.
struct Hook(pg_sys::needs_fmgr_hook_type);

impl Hook {
    fn set(hook: pg_sys::needs_fmgr_hook_type) -> Self {
        // SAFETY: a backend has one thread.
        Self(unsafe { (&raw mut pg_sys::needs_fmgr_hook).replace(hook) })
    }
}

impl Drop for Hook {
    fn drop(&mut self) {
        // SAFETY: a backend has one thread.
        unsafe { pg_sys::needs_fmgr_hook = self.0 }
    }
}

unsafe extern "C-unwind" fn blocks(function: Oid) -> bool {
    // Looking a function up calls others, which must not come back here.
    boundary(|| {
        let outer = OUTER_HOOK.get().filter(|&hook| hook as usize != blocks as *const () as usize);
        let _own = Hook::set(outer);
        let is_blocked = pg::is_defined_by_user(function)
            && is_sql(function)
            && Registration::of(function).is_some();
        HAS_BLOCKED.set(HAS_BLOCKED.get() || is_blocked);
        // SAFETY: it is another extension's hook, called as PostgreSQL would call it.
        is_blocked || outer.is_some_and(|hook| unsafe { trap(|| hook(function)) })
    })
}
