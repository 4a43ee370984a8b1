//! PL/pgSQL cuts the comments off the end of a `RETURN QUERY`, a `PERFORM`, a `FOR` or a cursor's
//! query. A clause that stood there is found again in the procedure's source.

use std::cell::OnceCell;

use approx_clause::{Occurrence, ends_in_condition, occurrences};
use pgrx::pg_sys::{self, PLpgSQL_expr, PLpgSQL_stmt_type, ParseState};

use super::{backslashes, has_hint, messages};
use crate::{pg, utility};

type Setup = unsafe extern "C-unwind" fn(*mut ParseState, *mut PLpgSQL_expr);

thread_local! {
    /// The address of the hook by which PL/pgSQL resolves its variables.
    static RESOLVER: OnceCell<Option<usize>> = const { OnceCell::new() };
}

fn resolver(state: &ParseState) -> Option<usize> {
    state.p_pre_columnref_hook.map(|hook| hook as usize)
}

/// Has PL/pgSQL set up a parser, since the hook itself is not exported.
fn find_resolver() -> Option<usize> {
    let mut state = ParseState::default();
    // SAFETY: the function has this type, and only stores its arguments.
    unsafe {
        let (library, name) = (c"$libdir/plpgsql".as_ptr(), c"plpgsql_parser_setup".as_ptr());
        let setup = pg_sys::load_external_function(library, name, false, std::ptr::null_mut());
        std::mem::transmute::<*mut std::ffi::c_void, Option<Setup>>(setup)?(
            &mut state,
            std::ptr::null_mut(),
        );
    }
    resolver(&state)
}

/// A query or an expression of a procedure that is running.
pub struct Expression(*mut PLpgSQL_expr);

impl Expression {
    /// # Safety
    ///
    /// `state` is analysing, and the result does not outlive it.
    pub unsafe fn of(state: *mut ParseState) -> Option<Self> {
        // SAFETY: as the caller promises.
        let state = unsafe { &*state };
        let own = resolver(state)?;
        (Some(own) == RESOLVER.with(|known| *known.get_or_init(find_resolver)))
            .then(|| Self(state.p_ref_hook_state.cast()))
    }

    pub fn mode(&self) -> pg_sys::RawParseMode::Type {
        // SAFETY: PL/pgSQL's hooks take an expression as their state.
        unsafe { (*self.0).parseMode }
    }

    /// The hint that follows this text in the source.
    pub fn cut_off_hint(&self, text: &[u8]) -> Option<Vec<u8>> {
        let source = ends_in_condition(text, backslashes())
            .then(|| pg::in_passing_memory(|| self.source()))?
            .filter(|source| has_hint(source))?;
        let hint = |found: &Occurrence| found.hint.clone().map(|hint| &source[hint]);
        let agree =
            |all: &[Occurrence]| all.windows(2).all(|pair| hint(&pair[0]) == hint(&pair[1]));
        let mut found = occurrences(&source, text, backslashes());
        if !agree(&found) {
            let line =
                |found: &Occurrence| 1 + memchr::memchr_iter(b'\n', &source[..found.start]).count();
            let own =
                self.line().and_then(|first| found.iter().map(line).find(|&line| line >= first));
            found.retain(|found| Some(line(found)) == own);
            if found.is_empty() || !agree(&found) {
                messages::ambiguous().raise();
            }
        }
        hint(found.first()?).map(<[u8]>::to_vec)
    }

    fn source(&self) -> Option<Vec<u8>> {
        // SAFETY: an expression that is being planned knows its procedure, whose source is a text.
        unsafe {
            match (*self.0).func.as_ref()?.fn_oid {
                pg_sys::InvalidOid => utility::running_block(),
                function => pg::function_columns(function, [pg_sys::Anum_pg_proc_prosrc])[0]
                    .map(|source| pg::bytes(source).to_vec()),
            }
        }
    }

    /// The line on which the running statement starts, unless its query was declared elsewhere.
    fn line(&self) -> Option<usize> {
        // SAFETY: the procedure is running, and a statement's type names its struct.
        unsafe {
            let statement = (*self.0).func.as_ref()?.cur_estate.as_ref()?.err_stmt;
            let is_declared = match statement.as_ref()?.cmd_type {
                PLpgSQL_stmt_type::PLPGSQL_STMT_FORC => true,
                PLpgSQL_stmt_type::PLPGSQL_STMT_OPEN => {
                    (*statement.cast::<pg_sys::PLpgSQL_stmt_open>()).query.is_null()
                }
                _ => false,
            };
            (!is_declared).then_some((*statement).lineno as usize)
        }
    }
}
