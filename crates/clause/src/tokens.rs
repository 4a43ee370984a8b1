//! Splits SQL into tokens. PostgreSQL's own scanner will not do, since it drops comments.
//!
//! It works on bytes, as every server encoding keeps ASCII to itself.

use std::ops::Range;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    /// A keyword, or a name that is not quoted.
    Word,
    Number,
    /// `$1`.
    Parameter,
    /// A string or a name, in any kind of quotes.
    Quoted,
    /// One character of punctuation, or of an operator.
    Symbol,
    /// A hint comment that starts with `APPROX`. Other comments are not tokens.
    Hint,
}

#[derive(Clone, Copy, Debug)]
pub struct Token<'a> {
    pub kind: Kind,
    pub start: usize,
    pub text: &'a [u8],
}

impl Token<'_> {
    pub fn end(&self) -> usize {
        self.start + self.text.len()
    }

    /// Whether this is the given word, in any letter case, or the given symbol.
    pub fn is(&self, text: &str) -> bool {
        self.text.eq_ignore_ascii_case(text.as_bytes())
    }

    pub fn is_any(&self, texts: &[&str]) -> bool {
        texts.iter().any(|text| self.is(text))
    }
}

/// Whether a backslash escapes in a plain string, as when `standard_conforming_strings` is off.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Backslashes {
    Literal,
    Escape,
}

#[derive(Clone)]
pub struct Tokens<'a> {
    sql: &'a [u8],
    at: usize,
    backslashes: Backslashes,
}

fn starts_word(byte: u8) -> bool {
    byte.is_ascii_alphabetic() || byte == b'_' || byte >= 0x80
}

pub fn continues_word(byte: u8) -> bool {
    starts_word(byte) || byte.is_ascii_digit() || byte == b'$'
}

fn is_newline(byte: u8) -> bool {
    byte == b'\n' || byte == b'\r'
}

impl<'a> Tokens<'a> {
    /// The tokens of a part of the text, with their places in the whole.
    pub fn new(sql: &'a [u8], part: Range<usize>, backslashes: Backslashes) -> Self {
        Self { sql: &sql[..part.end], at: part.start, backslashes }
    }

    /// Where the text ends.
    pub fn limit(&self) -> usize {
        self.sql.len()
    }

    pub fn peek(&self) -> Option<Token<'a>> {
        self.clone().next()
    }

    /// Takes the next token if it passes a test.
    pub fn next_if(&mut self, test: impl FnOnce(&Token) -> bool) -> Option<Token<'a>> {
        let mut ahead = self.clone();
        let token = ahead.next().filter(test)?;
        *self = ahead;
        Some(token)
    }

    fn byte(&self, at: usize) -> u8 {
        self.sql.get(at).copied().unwrap_or(0)
    }

    fn has(&self, at: usize, text: &[u8]) -> bool {
        self.sql.get(at..).is_some_and(|rest| rest.starts_with(text))
    }

    fn run_end(&self, from: usize, test: impl Fn(u8) -> bool) -> usize {
        from + self.sql[from..].iter().take_while(|&&byte| test(byte)).count()
    }

    /// None if the comment is never closed.
    fn comment_end(&self, start: usize) -> Option<usize> {
        let (mut at, mut depth) = (start + 2, 1);
        while depth > 0 {
            match self.sql.get(at..at + 2)? {
                b"/*" => (at, depth) = (at + 2, depth + 1),
                b"*/" => (at, depth) = (at + 2, depth - 1),
                _ => at += 1,
            }
        }
        Some(at)
    }

    fn is_hint(&self, start: usize) -> bool {
        self.has(start, b"/*+") && {
            let word = self.run_end(start + 3, |byte| byte.is_ascii_whitespace());
            self.sql[word..self.run_end(word, continues_word)].eq_ignore_ascii_case(b"approx")
        }
    }

    fn quoted_end(&self, start: usize, backslashes: Backslashes) -> usize {
        let (quote, mut at) = (self.sql[start], start + 1);
        while at < self.sql.len() {
            match self.sql[at] {
                b'\\' if backslashes == Backslashes::Escape => at += 2,
                byte if byte != quote => at += 1,
                _ if self.byte(at + 1) == quote => at += 2,
                b'\'' if let Some(next) = self.continuation(at + 1) => at = next + 1,
                _ => return at + 1,
            }
        }
        self.sql.len()
    }

    /// The quote on a later line with which a string goes on, if it does.
    fn continuation(&self, from: usize) -> Option<usize> {
        let mut at = self.run_end(from, |byte| byte.is_ascii_whitespace());
        while self.has(at, b"--") {
            let line_end = self.run_end(at, |byte| !is_newline(byte));
            at = self.run_end(line_end, |byte| byte.is_ascii_whitespace());
        }
        (self.byte(at) == b'\'' && self.sql[from..at].iter().copied().any(is_newline)).then_some(at)
    }

    fn after_dollar(&self, start: usize) -> (Kind, usize) {
        if self.byte(start + 1).is_ascii_digit() {
            return (Kind::Parameter, self.run_end(start + 1, |byte| byte.is_ascii_digit()));
        }
        let last = self.run_end(start + 1, |byte| byte != b'$' && continues_word(byte));
        if self.byte(last) != b'$' {
            return (Kind::Symbol, start + 1);
        }
        let tag = &self.sql[start..=last];
        let closing = (last + 1..self.sql.len()).find(|&at| self.has(at, tag));
        (Kind::Quoted, closing.map_or(self.sql.len(), |at| at + tag.len()))
    }

    fn number_end(&self, start: usize) -> usize {
        let digits = |from| self.run_end(from, |byte| byte.is_ascii_digit());
        let mut at = digits(start);
        if self.byte(at) == b'.' {
            at = digits(at + 1);
        }
        let exponent = at + 1 + usize::from(matches!(self.byte(at + 1), b'+' | b'-'));
        if self.byte(at).eq_ignore_ascii_case(&b'e') && self.byte(exponent).is_ascii_digit() {
            at = digits(exponent);
        }
        at
    }
}

impl<'a> Iterator for Tokens<'a> {
    type Item = Token<'a>;

    fn next(&mut self) -> Option<Token<'a>> {
        loop {
            let start = self.run_end(self.at, |byte| byte.is_ascii_whitespace());
            let (kind, end) = match (*self.sql.get(start)?, self.byte(start + 1)) {
                (b'-', b'-') => (None, self.run_end(start, |byte| !is_newline(byte))),
                (b'/', b'*') => match self.comment_end(start) {
                    Some(end) => (self.is_hint(start).then_some(Kind::Hint), end),
                    None => (None, self.sql.len()),
                },
                (b'\'', _) => (Some(Kind::Quoted), self.quoted_end(start, self.backslashes)),
                (b'"', _) => (Some(Kind::Quoted), self.quoted_end(start, Backslashes::Literal)),
                (b'e' | b'E', b'\'') => {
                    (Some(Kind::Quoted), self.quoted_end(start + 1, Backslashes::Escape))
                }
                (b'$', _) => {
                    let (kind, end) = self.after_dollar(start);
                    (Some(kind), end)
                }
                (b'0'..=b'9', _) | (b'.', b'0'..=b'9') => {
                    (Some(Kind::Number), self.number_end(start))
                }
                (byte, _) if starts_word(byte) => {
                    (Some(Kind::Word), self.run_end(start, continues_word))
                }
                _ => (Some(Kind::Symbol), start + 1),
            };
            self.at = end;
            if let Some(kind) = kind {
                return Some(Token { kind, start, text: &self.sql[start..end] });
            }
        }
    }
}
