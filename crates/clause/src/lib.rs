//! Rewrites the `APPROX WITH` clause, and the condition before it, to a call of `approx.filter`.

#![forbid(unsafe_code)]

mod conditions;
mod options;
mod tokens;

use std::ops::Range;

use conditions::Conditions;
pub use options::Name;
use options::{Parser, Value};
pub use tokens::Backslashes;
use tokens::{Kind, Token, Tokens, continues_word};

/// What every hint comment starts with.
pub const HINT_MARK: &[u8] = b"/*+";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Forms {
    Hint,
    HintOrBare,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fault {
    /// The clause does not stand at the end of a condition.
    Misplaced,
    ExpectedWith,
    ExpectedOption,
    ExpectedValue(Name),
    OutOfRange(Name),
    Repeated(Name),
    /// A bracket or a `CASE` is not closed.
    Unbalanced,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Problem {
    /// In bytes from the start of the text.
    pub at: usize,
    pub fault: Fault,
}

#[derive(Debug, Default)]
pub struct Rewritten {
    pub text: Vec<u8>,
    /// Where the first clause stood.
    pub first_clause: usize,
    pub has_budget: bool,
    /// Where each piece of the text starts, and the part of the original that it stands for.
    origins: Vec<(usize, Range<usize>)>,
}

impl Rewritten {
    /// The place in the original that a place in the new text came from.
    pub fn origin(&self, at: usize) -> usize {
        let pieces = &self.origins[..self.origins.partition_point(|piece| piece.0 <= at)];
        pieces.last().map_or(0, |(start, origin)| (origin.start + at - start).min(origin.end))
    }

    fn copy(&mut self, sql: &[u8], part: Range<usize>) {
        self.origins.push((self.text.len(), part.clone()));
        self.text.extend(&sql[part]);
    }

    fn write(&mut self, origin: usize, text: &str) {
        self.origins.push((self.text.len(), origin..origin));
        self.text.extend(text.as_bytes());
    }

    fn write_arguments(&mut self, sql: &[u8], clause: &Clause) {
        let here = clause.place.start;
        for (name, value) in &clause.options {
            self.has_budget |= *name == Name::Budget;
            self.write(here, &format!(", {} => ", name.argument()));
            match value {
                Value::Written(origin, text) => self.write(*origin, text),
                Value::Copied(part) => self.copy(sql, part.clone()),
                Value::Row(part) => {
                    self.write(part.start, "ROW(");
                    self.copy(sql, part.clone());
                    self.write(part.end, ")");
                }
            }
        }
        self.write(here, ")");
    }
}

struct Clause {
    condition: Range<usize>,
    place: Range<usize>,
    options: Vec<(Name, Value)>,
}

/// The text with every clause rewritten, or None if it has none.
pub fn rewrite(
    sql: &[u8],
    forms: Forms,
    backslashes: Backslashes,
) -> Result<Option<Rewritten>, Problem> {
    let clauses = find(sql, forms, backslashes)?;
    let Some(first) = clauses.first() else { return Ok(None) };
    let mut result = Rewritten { first_clause: first.place.start, ..Rewritten::default() };
    // A condition may hold a subquery with a clause of its own, so the calls nest.
    let mut edits: Vec<(usize, Option<&Clause>)> = Vec::new();
    for clause in &clauses {
        edits.extend([(clause.condition.start, None), (clause.condition.end, Some(clause))]);
    }
    edits.sort_by_key(|edit| edit.0);
    let mut done = 0;
    for (at, closed) in edits {
        result.copy(sql, done..at);
        done = at;
        if let Some(clause) = closed {
            result.write_arguments(sql, clause);
            if !sql[at..clause.place.start].trim_ascii().is_empty() {
                result.copy(sql, at..clause.place.start);
            }
            done = clause.place.end;
        } else {
            let touches_word = result.text.last().copied().is_some_and(continues_word);
            result.write(at, if touches_word { " approx.filter(" } else { "approx.filter(" });
        }
    }
    result.copy(sql, done..sql.len());
    Ok(Some(result))
}

fn find(sql: &[u8], forms: Forms, backslashes: Backslashes) -> Result<Vec<Clause>, Problem> {
    let mut tokens = Tokens::new(sql, 0..sql.len(), backslashes);
    let (mut conditions, mut clauses) = (Conditions::default(), Vec::new());
    while let Some(token) = tokens.next() {
        let condition = conditions.current();
        let is_bare = forms == Forms::HintOrBare && starts_bare(&token, &tokens, &condition);
        if token.kind != Kind::Hint && !is_bare {
            conditions.advance(token, tokens.peek());
            continue;
        }
        let misplaced = Problem { at: token.start, fault: Fault::Misplaced };
        let condition = condition.ok_or(misplaced)?;
        let (options, end) = if is_bare {
            let mut parser = Parser { tokens: &mut tokens, is_bare, end: token.end() };
            (parser.options()?, parser.end)
        } else {
            let inside = token.start + HINT_MARK.len()..token.end() - "*/".len();
            let tokens = &mut Tokens::new(sql, inside, backslashes);
            tokens.next();
            (Parser { tokens, is_bare, end: 0 }.options()?, token.end())
        };
        if tokens
            .peek()
            .is_some_and(|next| next.kind != Kind::Word && !next.is_any(&[")", ",", ";"]))
        {
            return Err(misplaced);
        }
        conditions.take();
        clauses.push(Clause { condition, place: token.start..end, options });
    }
    Ok(clauses)
}

/// `approx` can also be a table's name, as in `CREATE TABLE approx WITH (...)`.
fn starts_bare(token: &Token, rest: &Tokens, condition: &Option<Range<usize>>) -> bool {
    let mut rest = rest.clone();
    token.is("approx")
        && rest.next().is_some_and(|next| next.is("with"))
        && (condition.is_some() || rest.next().as_ref().and_then(Name::of).is_some())
}

/// Whether a clause could follow the statement.
pub fn ends_in_condition(statement: &[u8], backslashes: Backslashes) -> bool {
    let mut tokens = Tokens::new(statement, 0..statement.len(), backslashes);
    let mut conditions = Conditions::default();
    while let Some(token) = tokens.next() {
        conditions.advance(token, tokens.peek());
    }
    conditions.current().is_some()
}

/// One place where a statement stands in a procedure's source.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Occurrence {
    pub start: usize,
    /// What follows its last token, through the hint comment if there is one.
    pub hint: Option<Range<usize>>,
}

/// Finds a statement in the source of a PL/pgSQL procedure, which cuts the comments off the end of
/// some statements.
pub fn occurrences(source: &[u8], statement: &[u8], backslashes: Backslashes) -> Vec<Occurrence> {
    let tokens: Vec<Token> = Tokens::new(source, 0..source.len(), backslashes).collect();
    let occurrence = |first: &Token| {
        // PERFORM runs as a SELECT.
        let (start, text) = match statement.strip_prefix(b"SELECT") {
            Some(rest) if first.is("perform") => (first.end(), rest),
            _ => (first.start, statement),
        };
        let end = source[start..].starts_with(text).then_some(start + text.len())?;
        let last = tokens.binary_search_by_key(&end, |token| token.end()).ok()?;
        let mut after = tokens[last + 1..].iter().peekable();
        let hint = std::iter::from_fn(|| after.next_if(|token| token.kind == Kind::Hint)).last();
        let is_whole = after.next()?.is_any(&[";", "loop", "then", "into"]);
        is_whole.then(|| Occurrence { start: first.start, hint: hint.map(|hint| end..hint.end()) })
    };
    tokens.iter().filter_map(occurrence).collect()
}
