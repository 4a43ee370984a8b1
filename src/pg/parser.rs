//! The hook after parse analysis, and analysing another text in a statement's place.

use std::ffi::{CStr, c_void};
use std::sync::OnceLock;

use pgrx::pg_sys::{self, ParseState, Query, RawParseMode, RawStmt};

use super::{Arena, Link, Node, ProcedureExpression, Ref, links, raw};
use crate::error::{boundary, trap};

links! {
    CopyStmt { query: Option<Node<'a>> }
    PrepareStmt { query: Option<Node<'a>> }
    Query { utilityStmt: Option<Node<'a>> }
    RawStmt { stmt: Node<'a> }
    ViewStmt { query: Option<Node<'a>> }
}

/// Gives a query to take the analysed one's place, or None to leave that.
type Hook = for<'a> fn(Analysis<'a>) -> Option<Ref<'a, Query>>;

static HOOKS: OnceLock<(Hook, pg_sys::post_parse_analyze_hook_type)> = OnceLock::new();

/// Sets the library's one hook.
pub fn after_analysis(hook: Hook) {
    // SAFETY: a backend has one thread, and the library is never unloaded.
    HOOKS.get_or_init(|| unsafe {
        (hook, (&raw mut pg_sys::post_parse_analyze_hook).replace(Some(analysed)))
    });
}

unsafe extern "C-unwind" fn analysed(
    state: *mut ParseState,
    query: *mut Query,
    jumble: *mut pg_sys::JumbleState,
) {
    let Some(&(hook, previous)) = HOOKS.get() else { return };
    // SAFETY: the arguments are the analyser's. Nothing else points to its query yet, and what the
    // hook has borrowed from it has ended.
    boundary(|| unsafe {
        let arena = Arena::current();
        if let Some(new) = hook(Analysis { state: arena.at(state), query: arena.at(query) }) {
            let Query { stmt_location, stmt_len, queryId: old, .. } = *query;
            // This keeps the new query apart from the old one in `pg_stat_statements`.
            let id = if old == 0 { 0 } else { old ^ 0x6170_7072_6F78 };
            *query = Query { stmt_location, stmt_len, queryId: id, ..*new };
        }
    });
    if let Some(previous) = previous {
        // SAFETY: the arguments are passed on as they came, and this frame owns nothing.
        unsafe { previous(state, query, jumble) }
    }
}

/// A statement that has just been analysed.
#[derive(Clone, Copy)]
pub struct Analysis<'a> {
    state: Ref<'a, ParseState>,
    query: Ref<'a, Query>,
}

impl<'a> Analysis<'a> {
    pub fn query(self) -> Ref<'a, Query> {
        self.query
    }

    /// The text before the statement, and its own.
    pub fn source(self) -> Option<(&'a [u8], &'a [u8])> {
        let source = Some(self.state.p_sourcetext).filter(|source| !source.is_null())?;
        let start = self.query.stmt_location.max(0) as usize;
        // SAFETY: a statement lies within its source, and a length of 0 means all the rest.
        unsafe {
            let length = match self.query.stmt_len {
                length @ 1.. => length as usize,
                _ => CStr::from_ptr(source.add(start)).count_bytes(),
            };
            Some(std::slice::from_raw_parts(source.cast(), start + length).split_at(start))
        }
    }

    /// What PL/pgSQL is having analysed, if it is.
    pub fn procedure_expression(self) -> Option<ProcedureExpression<'a>> {
        ProcedureExpression::of(self.state)
    }

    /// The statements of a text, by the grammar that this one was read with.
    pub fn parse(self, text: &[u8]) -> Vec<Ref<'a, RawStmt>> {
        self.parse_reporting(self.query.arena().source_text(text), None)
    }

    fn parse_reporting(self, text: &CStr, origin: Option<&Origin>) -> Vec<Ref<'a, RawStmt>> {
        let (arena, expression) = (self.query.arena(), self.procedure_expression());
        let mode = expression.map_or(RawParseMode::RAW_PARSE_DEFAULT, |own| own.mode());
        // SAFETY: the parser gives a list of statements, and the closure owns nothing.
        arena.run(|| unsafe {
            Link::follow(arena, reporting(origin, || raw::raw_parser(text.as_ptr(), mode)).cast())
        })
    }

    /// Analyses a text's first statement, or its [inner query](Node::inner_query), with the
    /// parameters and variables that this one had. For an error at some byte of the text, `position`
    /// gives the character to point at in the client's.
    pub fn again(self, text: &[u8], position: &dyn Fn(usize) -> i32) -> Ref<'a, Query> {
        let (arena, old, origin) = (self.query.arena(), *self.state, Origin { text, position });
        let source = arena.source_text(text);
        let whole = self.parse_reporting(source, Some(&origin))[0];
        let stmt = whole.stmt().inner_query().unwrap_or(whole.stmt()).as_ptr();
        // SAFETY: the hooks get the state that they came with, and the closure owns nothing.
        let query = arena.run(|| unsafe {
            let statement = arena.build(RawStmt { stmt, ..*whole }).as_ptr();
            let new = pg_sys::make_parsestate(std::ptr::null_mut());
            *new = ParseState {
                p_sourcetext: source.as_ptr(),
                p_queryEnv: old.p_queryEnv,
                p_pre_columnref_hook: old.p_pre_columnref_hook,
                p_post_columnref_hook: old.p_post_columnref_hook,
                p_paramref_hook: old.p_paramref_hook,
                p_coerce_param_hook: old.p_coerce_param_hook,
                p_ref_hook_state: old.p_ref_hook_state,
                ..*new
            };
            let query = reporting(Some(&origin), || raw::transformTopLevelStmt(new, statement));
            pg_sys::free_parsestate(new);
            arena.at(query)
        });
        // EXPLAIN shows its query to other extensions beside the original text, so they must not
        // believe the places of its constants. A trip through text forgets them.
        if let Some(utility) = query.utilityStmt() {
            // SAFETY: the inner query is new, and nothing has borrowed from it.
            arena.run(|| unsafe {
                let inner = pg_sys::UtilityContainsQuery(utility.as_ptr());
                if !inner.is_null() {
                    *inner = *pg_sys::stringToNode(pg_sys::nodeToString(inner.cast())).cast();
                }
            });
        }
        query
    }
}

impl Node<'_> {
    /// The query inside a statement that has it analysed by itself, with the whole statement's text.
    pub fn inner_query(self) -> Option<Self> {
        (self.cast::<pg_sys::ViewStmt>().and_then(|view| view.query()))
            .or_else(|| self.cast::<pg_sys::PrepareStmt>()?.query())
            .or_else(|| self.cast::<pg_sys::CopyStmt>()?.query())
    }
}

/// Takes a place in a text back to the one that the client sent.
struct Origin<'o> {
    text: &'o [u8],
    position: &'o dyn Fn(usize) -> i32,
}

/// [`trap`], with an error's position moved to its origin.
///
/// # Safety
///
/// As for [`trap`].
unsafe fn reporting<T: Copy>(origin: Option<&Origin>, call: impl FnOnce() -> T) -> T {
    // SAFETY: the callback is on the stack only inside `trap`, which takes it off on both paths.
    unsafe {
        let mut callback = origin.map(|origin| pg_sys::ErrorContextCallback {
            previous: pg_sys::error_context_stack,
            callback: Some(move_position),
            arg: std::ptr::from_ref(origin).cast_mut().cast(),
        });
        trap(|| {
            if let Some(callback) = &mut callback {
                pg_sys::error_context_stack = callback;
            }
            call()
        })
    }
}

unsafe extern "C-unwind" fn move_position(origin: *mut c_void) {
    // SAFETY: `reporting` keeps the argument alive, and an error is being reported.
    unsafe {
        let Origin { text, position } = *origin.cast::<Origin>();
        if let character @ 1.. = pg_sys::geterrposition() {
            let at =
                pg_sys::pg_mbcharcliplen(text.as_ptr().cast(), text.len() as i32, character - 1);
            pg_sys::errposition(position(at as usize));
        }
    }
}
