//! From a SQL function's arguments to a task and an input, and from an answer to its result.

use approx_model::{Answer, MAX_INPUT_BYTES, Task};
use pgrx::pg_sys::{self, Oid};

use super::messages;
use crate::error::Message;
use crate::pg::{self, Arena, Value};

/// For the question and the choices together.
pub const MAX_QUESTION_BYTES: usize = 1 << 16;

/// Each is strict, and its first argument names the model.
#[derive(Clone, Copy, PartialEq)]
pub enum Function {
    Ask,
    Choose,
    Score,
    Embed,
}

impl Function {
    /// The place of the argument that has the choices.
    pub const CHOICES: usize = 3;

    /// None for any other function.
    pub fn of(function: Oid) -> Option<Self> {
        let is_compiled = pg::is_defined_by_user(function) && pg::is_native(function);
        let symbol = is_compiled.then(|| pg::function_code(function))??.source;
        [Self::Ask, Self::Choose, Self::Score, Self::Embed]
            .into_iter()
            .find(|own| own.symbol().as_bytes() == symbol)
    }

    /// It is a part of the keys of remembered answers.
    pub fn symbol(self) -> &'static str {
        match self {
            Self::Ask => "approx_ask",
            Self::Choose => "approx_choose",
            Self::Score => "approx_score",
            Self::Embed => "approx_embed",
        }
    }

    /// The place of the argument that is the row's text.
    pub fn input_place(self) -> usize {
        if self == Self::Embed { 1 } else { 2 }
    }

    pub fn task(self, arguments: &[Value]) -> Result<Task, Message> {
        if self == Self::Embed {
            return Ok(Task::Embed);
        }
        let question: &[u8] = arguments[1].get().unwrap_or_default();
        let choices =
            if self == Self::Choose { arguments[Self::CHOICES].get::<Vec<Value>>() } else { None };
        let choices = Vec::from_iter(
            choices.into_iter().flatten().map(|own| own.get::<&[u8]>().unwrap_or_default()),
        );
        if question.len() + choices.iter().map(|own| own.len() + 1).sum::<usize>()
            > MAX_QUESTION_BYTES
        {
            return Err(messages::long_question());
        }
        if question.trim_ascii().is_empty() {
            return Err(messages::empty_question());
        }
        let question = pg::to_unicode(question);
        let is_a_line =
            |choice: &&[u8]| !choice.trim_ascii().is_empty() && !choice.contains(&b'\n');
        match self {
            Self::Ask => Ok(Task::Ask { question }),
            Self::Score => Ok(Task::Score { question }),
            _ if choices.is_empty() || !choices.iter().all(is_a_line) => {
                Err(messages::bad_choices())
            }
            _ => Ok(Task::Choose {
                question,
                choices: choices.into_iter().map(pg::to_unicode).collect(),
            }),
        }
    }

    /// None if the result is NULL with no request: providers refuse to embed an empty text.
    pub fn input(self, arguments: &[Value]) -> Option<String> {
        let text: &[u8] = arguments[self.input_place()].get()?;
        match text.get(..=MAX_INPUT_BYTES) {
            // It will be refused, so this much of it is enough.
            Some(start) => Some(String::from_utf8_lossy(start).into_owned()),
            None => (self != Self::Embed || !text.is_empty()).then(|| pg::to_unicode(text)),
        }
    }

    pub fn result<'a>(
        self,
        arena: Arena<'a>,
        choices: Option<Value>,
        answer: Option<Answer>,
    ) -> Value<'a> {
        match answer {
            Some(Answer::Truth(truth)) => arena.value(truth),
            Some(Answer::Probability(probability)) => arena.value(probability),
            Some(Answer::Embedding(numbers)) => arena.value(numbers),
            Some(Answer::Choice(place)) => {
                choices.and_then(Value::get::<Vec<Value>>).expect("it had choices")[place]
                    .copy_to(arena)
            }
            None => arena.null(match self {
                Self::Ask => pg_sys::BOOLOID,
                Self::Choose => pg_sys::TEXTOID,
                Self::Score => pg_sys::FLOAT8OID,
                Self::Embed => pg_sys::FLOAT4ARRAYOID,
            }),
        }
    }
}
