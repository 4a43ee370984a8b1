//! Follows SQL token by token, to tell where the current condition began.

use std::ops::Range;

use crate::tokens::{Kind, Token};

/// The words after which conditions come.
const OPENERS: [&str; 4] = ["where", "on", "having", "when"];
/// The words at which they end. All are reserved, so none can be a column's name.
const CLOSERS: [&str; 21] = [
    "select",
    "from",
    "join",
    "inner",
    "cross",
    "full",
    "natural",
    "group",
    "order",
    "window",
    "limit",
    "offset",
    "fetch",
    "for",
    "union",
    "intersect",
    "except",
    "into",
    "returning",
    "with",
    "do",
];

/// What lies between one pair of brackets, or between `CASE` and `END`.
#[derive(Clone, Copy, Default)]
struct Level {
    is_case: bool,
    holds_conditions: bool,
    start: Option<usize>,
    /// A `BETWEEN` is waiting for its `AND`.
    is_between: bool,
}

#[derive(Default)]
pub struct Conditions<'a> {
    level: Level,
    outer: Vec<Level>,
    previous: Option<Token<'a>>,
}

/// Whether the token is a word that ends a condition, given the tokens on each side of it.
pub fn ends_condition(token: &Token, previous: Option<Token>, next: Option<Token>) -> bool {
    let follows = |words: &[&str]| previous.is_some_and(|previous| previous.is_any(words));
    let is_join = token.is_any(&["left", "right"]) && !next.is_some_and(|next| next.is("("));
    let is_inside = token.is("from") && follows(&["distinct"])
        || token.is("for") && follows(&["collation"])
        || token.is("group") && follows(&["within"])
        || token.is("with") && next.is_some_and(|next| next.is("time"));
    (is_join || token.is_any(&CLOSERS) || token.is_any(&OPENERS)) && !is_inside && !follows(&["."])
}

impl<'a> Conditions<'a> {
    pub fn advance(&mut self, token: Token<'a>, next: Option<Token>) {
        let previous = self.previous.replace(token);
        let is_word =
            token.kind == Kind::Word && !previous.is_some_and(|last| last.is_any(&[".", "as"]));
        let is_word = is_word || token.is("select");
        let level = &mut self.level;
        if token.is(";") {
            *self = Self::default();
        } else if token.is_any(&[")", "]"]) || is_word && level.is_case && token.is("end") {
            self.close(token.is("end"));
        } else if token.is(",") {
            (level.holds_conditions, level.start) = (false, None);
        } else if is_word && ends_condition(&token, previous, next) {
            let holds_conditions = token.is_any(&OPENERS);
            *level = Level { is_case: level.is_case, holds_conditions, ..Level::default() };
        } else if is_word && token.is("and") && level.is_between {
            level.is_between = false;
        } else if is_word && token.is_any(&["and", "or", "then", "else"]) {
            level.start = None;
        } else {
            level.start.get_or_insert(token.start);
            // A column may be named `between`, but then it does not follow a value.
            level.is_between |= is_word
                && token.is("between")
                && level.start != Some(token.start)
                && previous
                    .is_some_and(|last| last.kind != Kind::Symbol || last.is_any(&[")", "]"]));
            let is_case = is_word && token.is("case");
            if is_case || token.is_any(&["(", "["]) {
                let holds_conditions = level.holds_conditions;
                let inner = Level { is_case, holds_conditions, ..Level::default() };
                self.outer.push(std::mem::replace(level, inner));
            }
        }
    }

    /// Leaves a `CASE`, or a bracket with any `case` inside it that was only a column's label.
    fn close(&mut self, is_case: bool) {
        while let Some(outer) = self.outer.pop() {
            if std::mem::replace(&mut self.level, outer).is_case == is_case {
                break;
            }
        }
    }

    /// The condition that ends with the last token, if there is one.
    pub fn current(&self) -> Option<Range<usize>> {
        let is_whole = self.level.holds_conditions && !self.level.is_between;
        Some(self.level.start.filter(|_| is_whole)?..self.previous?.end())
    }

    /// Lets no other clause apply to the current condition.
    pub fn take(&mut self) {
        self.level.start = None;
    }
}
