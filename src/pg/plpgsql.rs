//! What PL/pgSQL tells of a query that it is having analysed.

use std::cell::OnceCell;
use std::ptr::null_mut;

use pgrx::pg_sys::{self, Oid, PLpgSQL_expr, PLpgSQL_stmt_type, ParseState};

use super::Ref;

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
    let (library, name) = (c"$libdir/plpgsql".as_ptr(), c"plpgsql_parser_setup".as_ptr());
    // SAFETY: the function has this type, and only stores its arguments.
    unsafe {
        let setup = pg_sys::load_external_function(library, name, false, null_mut());
        std::mem::transmute::<*mut std::ffi::c_void, Option<Setup>>(setup)?(&mut state, null_mut());
    }
    resolver(&state)
}

/// A query or an expression of a procedure that is running.
#[derive(Clone, Copy)]
pub struct ProcedureExpression<'a>(Ref<'a, PLpgSQL_expr>);

impl<'a> ProcedureExpression<'a> {
    pub(super) fn of(state: Ref<'a, ParseState>) -> Option<Self> {
        let own = resolver(&state)?;
        let is_plpgsql = Some(own) == RESOLVER.with(|known| *known.get_or_init(find_resolver));
        // SAFETY: PL/pgSQL's hooks take an expression as their state.
        is_plpgsql.then(|| Self(unsafe { state.arena().at(state.p_ref_hook_state.cast()) }))
    }

    pub(super) fn mode(self) -> pg_sys::RawParseMode::Type {
        self.0.parseMode
    }

    /// Its procedure, which is `InvalidOid` for a `DO` block.
    pub fn procedure(self) -> Option<Oid> {
        // SAFETY: the pointer is null, or leads to the procedure that owns the expression.
        unsafe { self.0.func.as_ref() }.map(|procedure| procedure.fn_oid)
    }

    /// The line on which the running statement starts, unless its query was declared elsewhere.
    pub fn line(self) -> Option<usize> {
        // SAFETY: the procedure is running, and a statement's type names its struct.
        unsafe {
            let statement = self.0.func.as_ref()?.cur_estate.as_ref()?.err_stmt;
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
