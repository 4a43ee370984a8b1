//! Parses what follows `APPROX`.

use std::ops::Range;

use crate::conditions::ends_condition;
use crate::tokens::{Kind, Token, Tokens};
use crate::{Fault, Problem};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Name {
    Precision,
    Recall,
    Confidence,
    Budget,
    Using,
    Features,
    Method,
}

/// Each option's keyword, and the argument of `approx.filter` that it sets.
const NAMES: [(Name, &str, &str); 7] = [
    (Name::Precision, "PRECISION", "min_precision"),
    (Name::Recall, "RECALL", "min_recall"),
    (Name::Confidence, "CONFIDENCE", "confidence"),
    (Name::Budget, "BUDGET", "budget"),
    (Name::Using, "USING", "proxy"),
    (Name::Features, "FEATURES", "features"),
    (Name::Method, "METHOD", "method"),
];
/// The words that an operand must follow, and that can follow one.
const INFIXES: [&str; 12] = [
    "is", "not", "in", "like", "ilike", "similar", "between", "and", "or", "from", "zone",
    "collate",
];

impl Name {
    pub(crate) fn of(token: &Token) -> Option<Self> {
        NAMES.iter().find(|name| token.is(name.1)).map(|name| name.0)
    }

    pub fn keyword(self) -> &'static str {
        NAMES[self as usize].1
    }

    pub(crate) fn argument(self) -> &'static str {
        NAMES[self as usize].2
    }
}

pub enum Value {
    /// SQL that stands for the token at this place.
    Written(usize, String),
    Copied(Range<usize>),
    /// The values of a row.
    Row(Range<usize>),
}

pub struct Parser<'t, 'a> {
    pub tokens: &'t mut Tokens<'a>,
    /// With no comment marks, the clause ends where the query goes on.
    pub is_bare: bool,
    /// Where the last token that was taken ends.
    pub end: usize,
}

impl<'a> Parser<'_, 'a> {
    pub fn options(&mut self) -> Result<Vec<(Name, Value)>, Problem> {
        self.expect(|token| token.is("with"), Fault::ExpectedWith)?;
        let mut options: Vec<(Name, Value)> = Vec::new();
        loop {
            let keyword = self.expect(|token| Name::of(token).is_some(), Fault::ExpectedOption)?;
            let name = Name::of(&keyword).expect("the token was tested");
            if options.iter().any(|option| option.0 == name) {
                return Err(Problem { at: keyword.start, fault: Fault::Repeated(name) });
            }
            options.push((name, self.value(name)?));
            if !self.goes_on() {
                options.sort_by_key(|option| option.0);
                return Ok(options);
            }
            self.take(|token| token.is(","));
            self.take(|token| token.is("and"));
        }
    }

    fn take(&mut self, test: impl FnOnce(&Token) -> bool) -> Option<Token<'a>> {
        self.tokens.next_if(test).inspect(|token| self.end = token.end())
    }

    fn expect(
        &mut self,
        test: impl FnOnce(&Token) -> bool,
        fault: Fault,
    ) -> Result<Token<'a>, Problem> {
        self.take(test).ok_or_else(|| self.problem(fault))
    }

    fn problem(&self, fault: Fault) -> Problem {
        Problem { at: self.tokens.peek().map_or(self.tokens.limit(), |token| token.start), fault }
    }

    /// Whether another option should follow. After a bare clause, `AND recall > 3` is a condition.
    fn goes_on(&self) -> bool {
        let mut ahead = self.tokens.clone();
        if !self.is_bare {
            return ahead.next().is_some();
        }
        let is_separated =
            [",", "and"].map(|word| ahead.next_if(|token| token.is(word)).is_some()) != [false; 2];
        let Some(name) = ahead.next().as_ref().and_then(Name::of) else { return false };
        !is_separated
            || ahead.next().is_some_and(|value| match name {
                Name::Using => true,
                Name::Features => value.is("("),
                Name::Method if value.kind == Kind::Word => {
                    !value.is_any(&INFIXES) && !ends_condition(&value, None, None)
                }
                _ => matches!(value.kind, Kind::Number | Kind::Parameter | Kind::Quoted),
            })
    }

    fn value(&mut self, name: Name) -> Result<Value, Problem> {
        let missing = Fault::ExpectedValue(name);
        let copy = |token: Token| Value::Copied(token.start..token.end());
        match name {
            Name::Using => self.expression(false).map(Value::Copied),
            Name::Features => {
                self.expect(|token| token.is("("), missing)?;
                let first = self.expression(true)?;
                let mut end = first.end;
                while self.take(|token| token.is(",")).is_some() {
                    end = self.expression(true)?.end;
                }
                self.expect(|token| token.is(")"), Fault::Unbalanced)?;
                Ok(if end == first.end {
                    Value::Copied(first)
                } else {
                    Value::Row(first.start..end)
                })
            }
            _ if let Some(token) = self.take(|token| token.kind == Kind::Parameter) => {
                Ok(copy(token))
            }
            Name::Method if let Some(token) = self.take(|token| token.text[0] == b'\'') => {
                Ok(copy(token))
            }
            Name::Method => {
                let is_name = |token: &Token| {
                    token.text.iter().all(u8::is_ascii_alphabetic) && Name::of(token).is_none()
                };
                let word = self.expect(is_name, missing)?;
                Ok(Value::Written(word.start, format!("'{}'", ascii(&word).to_lowercase())))
            }
            Name::Budget => {
                self.expect(|token| ascii(token).parse::<i64>().is_ok(), missing).map(copy)
            }
            Name::Precision | Name::Recall | Name::Confidence => self.share(name),
        }
    }

    fn share(&mut self, name: Name) -> Result<Value, Problem> {
        let number = self.expect(|token| token.kind == Kind::Number, Fault::ExpectedValue(name))?;
        let mut share: f64 = ascii(&number).parse().expect("the lexer saw a number");
        if self.take(|token| token.is("%")).is_some() {
            // Dividing would make 99.9% a hair more than 0.999.
            share = format!("{share}e-2").parse().unwrap_or(share);
        }
        if share > 1.0 || share == 0.0 && name == Name::Confidence {
            return Err(Problem { at: number.start, fault: Fault::OutOfRange(name) });
        }
        Ok(Value::Written(number.start, share.to_string()))
    }

    /// The extent of an expression, which PostgreSQL will parse.
    fn expression(&mut self, is_listed: bool) -> Result<Range<usize>, Problem> {
        let (mut closers, mut start, mut previous) = (Vec::new(), None, None::<Token>);
        while let Some(token) = self.tokens.peek() {
            let is_field = previous.is_some_and(|last| last.is("."));
            let is_closer = token.is_any(&[")", "]", "end"]) && !is_field;
            let is_over = is_closer
                || token.is_any(&[",", ";"])
                || !is_listed && !is_field && self.ends_proxy(&token, previous);
            if closers.is_empty() && is_over {
                break;
            } else if token.is(";")
                || token.kind == Kind::Hint
                || is_closer && !closers.pop().is_some_and(|closer| token.is(closer))
            {
                return Err(self.problem(Fault::Unbalanced));
            }
            let pair =
                [("(", ")"), ("[", "]"), ("case", "end")].into_iter().find(|pair| token.is(pair.0));
            closers.extend(pair.filter(|_| !is_field).map(|pair| pair.1));
            start.get_or_insert(token.start);
            previous = self.take(|_| true);
        }
        let name = if is_listed { Name::Features } else { Name::Using };
        match start {
            _ if !closers.is_empty() => Err(self.problem(Fault::Unbalanced)),
            Some(start) => Ok(start..self.end),
            None => Err(self.problem(Fault::ExpectedValue(name))),
        }
    }

    /// An option's keyword is a column's name where an operand is due, as in `1 - confidence`.
    fn ends_proxy(&self, token: &Token, previous: Option<Token>) -> bool {
        let follows_operand = previous.is_some_and(|last| match last.kind {
            Kind::Symbol => last.is_any(&[")", "]"]),
            _ => !(last.is_any(&INFIXES) || last.is("double") && token.is("precision")),
        });
        token.is_any(&["and", "or", "using"])
            || follows_operand && Name::of(token).is_some()
            || self.is_bare && ends_condition(token, previous, self.tokens.clone().nth(1))
    }
}

fn ascii<'a>(token: &Token<'a>) -> &'a str {
    str::from_utf8(token.text).unwrap_or_default()
}
