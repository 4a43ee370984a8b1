//! PL/pgSQL cuts the comments off the end of a `RETURN QUERY`, a `PERFORM`, a `FOR` or a cursor's
//! query. A clause that stood there is found again in the procedure's source.

use approx_clause::{Occurrence, ends_in_condition, occurrences};
use pgrx::pg_sys;

use super::{backslashes, has_hint, messages};
use crate::pg::{self, ProcedureExpression};
use crate::utility;

/// The hint that follows this text in the source.
pub fn cut_off_hint(expression: ProcedureExpression, text: &[u8]) -> Option<Vec<u8>> {
    let source = ends_in_condition(text, backslashes())
        .then(|| source(expression))?
        .filter(|source| has_hint(source))?;
    let hint = |found: &Occurrence| found.hint.clone().map(|hint| &source[hint]);
    let agree = |all: &[Occurrence]| all.windows(2).all(|pair| hint(&pair[0]) == hint(&pair[1]));
    let mut found = occurrences(&source, text, backslashes());
    if !agree(&found) {
        let line =
            |found: &Occurrence| 1 + memchr::memchr_iter(b'\n', &source[..found.start]).count();
        let own =
            expression.line().and_then(|first| found.iter().map(line).find(|&line| line >= first));
        found.retain(|found| Some(line(found)) == own);
        if found.is_empty() || !agree(&found) {
            messages::ambiguous().raise();
        }
    }
    hint(found.first()?).map(<[u8]>::to_vec)
}

fn source(expression: ProcedureExpression) -> Option<Vec<u8>> {
    match expression.procedure()? {
        pg_sys::InvalidOid => utility::running_block(),
        function => pg::function_code(function).map(|code| code.source),
    }
}
