//! The `APPROX WITH` clause. A statement that has one is rewritten as text, and analysed again.

mod messages;
mod plpgsql;

use approx_clause::{Backslashes, Forms, HINT_MARK, rewrite};
use pgrx::PgLogLevel;
use pgrx::pg_sys::{self, NodeTag, Query};

use crate::pg::{self, Analysis, Arguments, Node, Ref, Value, export};

const MAX_REWRITE_MB: usize = 64;

pub fn install() {
    pg::after_analysis(apply);
}

export!("approx_rewrite", rewrite_text);

fn rewrite_text(call: Arguments) -> Value {
    let [query] = call.values();
    let text: &[u8] = query.get().expect("a strict function gets no NULL");
    if text.len() > MAX_REWRITE_MB << 20 {
        messages::too_long(MAX_REWRITE_MB).raise();
    }
    match rewrite(text, Forms::HintOrBare, backslashes()) {
        Ok(Some(new)) => call.arena().value(&*pg::decode(&new.text)),
        Ok(None) => query,
        Err(problem) => messages::malformed(problem.fault).within(text, problem.at).raise(),
    }
}

fn backslashes() -> Backslashes {
    // SAFETY: it is a setting, which only this thread writes.
    if unsafe { pg_sys::standard_conforming_strings } {
        Backslashes::Literal
    } else {
        Backslashes::Escape
    }
}

fn has_hint(text: &[u8]) -> bool {
    memchr::memchr_iter(b'+', text).any(|at| text[..=at].ends_with(HINT_MARK))
}

/// The query that a statement stands for, if it has a clause.
fn apply(analysis: Analysis<'_>) -> Option<Ref<'_, Query>> {
    let (before, text) = analysis.source()?;
    let cut_off = analysis.procedure_expression().and_then(|own| plpgsql::cut_off_hint(own, text));
    if !has_hint(text) && cut_off.is_none() {
        return None;
    }
    let whole = [text, &cut_off.unwrap_or_default()].concat();
    let outcome = rewrite(&whole, Forms::Hint, backslashes()).transpose()?;
    let [original] = analysis.parse(text)[..] else { return None };
    if !is_due(original.stmt(), analysis.query()) {
        return None;
    }
    let up_to = |at: usize| [before, &text[..at.min(text.len())]].concat();
    let new = outcome.unwrap_or_else(|problem| {
        messages::malformed(problem.fault).after(&up_to(problem.at)).raise()
    });
    if !pg::has_extension(c"pg_approx") {
        // Running exactly is right by any target, but not by a budget.
        let level = if new.has_budget { PgLogLevel::ERROR } else { PgLogLevel::WARNING };
        messages::not_installed(new.has_budget).after(&up_to(new.first_clause)).emit(level);
        return None;
    } else if original.stmt().tag() == NodeTag::T_CreateSchemaStmt {
        messages::in_create_schema().after(&up_to(new.first_clause)).raise();
    }
    let analysed = analysis.again(&new.text, &|at| pg::characters(&up_to(new.origin(at))) + 1);
    // The query of a SELECT INTO comes by again, and was rewritten with its statement.
    (analysed.commandType == analysis.query().commandType).then_some(analysed)
}

/// Some statements pass the hook twice, whole and as their inner query. One pass must rewrite them.
fn is_due(statement: Node, query: Ref<Query>) -> bool {
    let is_whole = query.utilityStmt().is_some_and(|utility| utility.tag() == statement.tag());
    match statement.tag() {
        NodeTag::T_ExplainStmt | NodeTag::T_CreateTableAsStmt | NodeTag::T_DeclareCursorStmt => {
            is_whole
        }
        _ => statement.inner_query().is_none() || !is_whole,
    }
}
