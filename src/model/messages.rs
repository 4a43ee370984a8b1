//! What is said of models, their options and their failures. None of it has a key or an address.

use approx_model::{Cause, Failure, MAX_INPUT_BYTES, NoAnswer};
use pgrx::PgSqlErrorCode::*;

use super::Model;
use super::call::MAX_QUESTION_BYTES;
use crate::error::Message;
use crate::messages::duration;
use crate::pg::{from_unicode, quoted};

const CREATE: &str =
    "CREATE SERVER name FOREIGN DATA WRAPPER approx_model OPTIONS (url '...', model '...')";

pub fn unknown_server(name: &str) -> Message {
    let hint = format!("The first argument is the name of a server. Make one with {CREATE}.");
    Message::new(ERRCODE_UNDEFINED_OBJECT, format!("model \"{name}\" does not exist"), hint)
}

pub fn not_a_model(name: &str) -> Message {
    let fact = format!("server \"{name}\" is not a model");
    Message::new(ERRCODE_WRONG_OBJECT_TYPE, fact, format!("Make one with {CREATE}."))
}

pub fn server_denied(name: &str) -> Message {
    Message::new(
        ERRCODE_INSUFFICIENT_PRIVILEGE,
        format!("permission denied for foreign server {name}"),
        format!(
            "Its owner can allow a role to spend with GRANT USAGE ON FOREIGN SERVER {}.",
            quoted(name)
        ),
    )
}

pub fn wrapper_denied() -> Message {
    Message::new(
        ERRCODE_INSUFFICIENT_PRIVILEGE,
        "permission denied for foreign-data wrapper approx_model",
        "Setting a model's options takes USAGE on the wrapper, since they say where requests go.",
    )
}

pub fn no_tables() -> Message {
    Message::new(
        ERRCODE_FEATURE_NOT_SUPPORTED,
        "a model has no foreign tables",
        "Call approx.ask with the server's name.",
    )
}

pub fn unknown_option(name: &str, known: &[&str]) -> Message {
    let hint = match known {
        [] => "The wrapper has no options.".to_owned(),
        _ if name == "api_key" => {
            "Every role can read a server's options. Put the key in a user mapping.".to_owned()
        }
        _ => format!("The options here are: {}.", known.join(", ")),
    };
    Message::new(ERRCODE_FDW_INVALID_OPTION_NAME, format!("invalid option \"{name}\""), hint)
}

pub fn missing_option(name: &str) -> Message {
    let fact = format!("a model needs the option \"{name}\"");
    Message::new(ERRCODE_FDW_OPTION_NAME_NOT_FOUND, fact, format!("Write {CREATE}."))
}

pub fn bad_option(name: &str, problem: &str) -> Message {
    let fact = format!("invalid value for option \"{name}\"");
    Message::new(ERRCODE_INVALID_PARAMETER_VALUE, fact, from_unicode(problem))
}

pub fn empty_question() -> Message {
    let hint = "The arguments are the model, the question and then the row's text.";
    Message::new(ERRCODE_INVALID_PARAMETER_VALUE, "the question cannot be empty", hint)
}

pub fn long_question() -> Message {
    Message::new(
        ERRCODE_PROGRAM_LIMIT_EXCEEDED,
        format!("the question is longer than {} kB, with any choices", MAX_QUESTION_BYTES >> 10),
        "The row's text goes in the third argument.",
    )
}

pub fn bad_choices() -> Message {
    let hint = "Give one or more, each a line of text that is neither empty nor NULL.";
    Message::new(ERRCODE_INVALID_PARAMETER_VALUE, "invalid choices", hint)
}

pub fn no_client(error: &std::io::Error) -> Message {
    Message::new(
        ERRCODE_INSUFFICIENT_RESOURCES,
        "could not set up connections to a model",
        "Lower its concurrency, or raise the limit on open files.",
    )
    .detail(from_unicode(&error.to_string()))
}

/// It is in ASCII, so that sending it cannot fail, as it must not while a statement is cleaned up.
pub fn unanswered(model: &str, count: u64) -> Message {
    let model = model.replace(|own: char| !own.is_ascii(), "?");
    let inputs = if count == 1 { "input" } else { "inputs" };
    Message::new(
        ERRCODE_WARNING,
        format!("model \"{model}\" gave no answer for {count} {inputs}"),
        "The result is NULL for each, since the server has on_refusal 'null'. With 'error', the first is shown.",
    )
}

/// `input` is None if the client may not see it, or what the model says of it.
pub fn no_answer(model: &str, reason: &NoAnswer, input: Option<String>) -> Message {
    let failed = ERRCODE_EXTERNAL_ROUTINE_EXCEPTION;
    let (code, what, words, advice) = match reason {
        NoAnswer::Unclear(reply) => {
            (failed, "The reply was not an answer".to_owned(), Some(reply), "Reword the question")
        }
        NoAnswer::Empty => (failed, "The reply was empty".to_owned(), None, "Try another model"),
        NoAnswer::Refused(words) => {
            (failed, "The model refused".to_owned(), Some(words), "Reword the question")
        }
        NoAnswer::CutShort(ending) => (
            failed,
            format!("The reply ended with finish_reason {ending}"),
            None,
            if ending == "length" {
                "Allow more tokens in the server's request option"
            } else {
                "Leave the row out"
            },
        ),
        NoAnswer::Rejected(words) => (
            failed,
            "The endpoint rejected it".to_owned(),
            Some(words),
            "Shorten the input with left(), leave the row out",
        ),
        NoAnswer::InputTooLarge => (
            ERRCODE_PROGRAM_LIMIT_EXCEEDED,
            format!("An input can have at most {} MB", MAX_INPUT_BYTES >> 20),
            None,
            "Shorten it with left()",
        ),
        NoAnswer::ReplyTooLarge(most) => (
            ERRCODE_PROGRAM_LIMIT_EXCEEDED,
            format!("A reply can have at most {} MB", most >> 20),
            None,
            "Limit its tokens in the server's request option",
        ),
    };
    let detail = match words.filter(|_| input.is_some()) {
        Some(words) => format!("{what}: {}", from_unicode(words)),
        None => format!("{what}."),
    };
    let input = input.map_or("a row".to_owned(), |input| format!("\"{}\"", from_unicode(&input)));
    let hint = format!(
        "{advice}, or set the server's option on_refusal to 'null' to get NULL for such rows."
    );
    Message::new(code, format!("model \"{model}\" gave no answer for {input}"), hint).detail(detail)
}

pub fn failure(model: &Model, failure: &Failure, hides_rows: bool) -> Message {
    let (name, endpoint) = (&model.name, &model.options.endpoint);
    let again = "Run the statement again when it is back.";
    let (code, fact, hint) = match failure.cause {
        Cause::BadKey if endpoint.key.is_none() => (
            ERRCODE_INVALID_AUTHORIZATION_SPECIFICATION,
            "needs an API key".to_owned(),
            "Give one with CREATE USER MAPPING ... OPTIONS (api_key '...').",
        ),
        Cause::BadKey => (
            ERRCODE_INVALID_AUTHORIZATION_SPECIFICATION,
            "refused the API key".to_owned(),
            "Check the user mapping's api_key, and that the key may use this model.",
        ),
        Cause::UnknownModel => (
            ERRCODE_UNDEFINED_OBJECT,
            format!("has the unknown model name \"{}\"", from_unicode(&endpoint.model)),
            "Set the server's option model to a name that the endpoint serves.",
        ),
        Cause::QuotaSpent => (
            ERRCODE_INSUFFICIENT_RESOURCES,
            "has spent its quota".to_owned(),
            "Add credit or raise the limit with the provider, and run the statement again.",
        ),
        Cause::NotFound => (
            ERRCODE_UNDEFINED_OBJECT,
            "was not found at its address".to_owned(),
            "Check the server's options url and model. The url is the API's base, which often ends in /v1.",
        ),
        Cause::Redirected => (
            ERRCODE_SQLSERVER_REJECTED_ESTABLISHMENT_OF_SQLCONNECTION,
            "replied with a redirect".to_owned(),
            "No redirect is followed, since it would carry the key. Set the server's url to the final address.",
        ),
        Cause::BadRequest => (
            ERRCODE_EXTERNAL_ROUTINE_EXCEPTION,
            "rejected the request".to_owned(),
            "Check the server's options model and request.",
        ),
        Cause::NoLogprobs => (
            ERRCODE_FEATURE_NOT_SUPPORTED,
            "gives no logprobs".to_owned(),
            "approx.score needs a model that does. Reasoning models seldom do.",
        ),
        Cause::Untrusted => (
            ERRCODE_SQLCLIENT_UNABLE_TO_ESTABLISH_SQLCONNECTION,
            "has a certificate that could not be verified".to_owned(),
            "For a private authority, put its certificate in the server's option ca_certificate.",
        ),
        Cause::Unreachable => (
            ERRCODE_CONNECTION_FAILURE,
            "could not be reached".to_owned(),
            "Check the server's url, and that the database's machine can reach it.",
        ),
        Cause::TimedOut => (
            ERRCODE_CONNECTION_FAILURE,
            "timed out".to_owned(),
            "Raise the server's option timeout, or lower its concurrency.",
        ),
        Cause::RateLimited => (
            ERRCODE_INSUFFICIENT_RESOURCES,
            "is over its rate limit".to_owned(),
            "Run the statement again later. The server's option requests_per_minute sets a pace.",
        ),
        Cause::Unavailable => (ERRCODE_EXTERNAL_ROUTINE_EXCEPTION, "is failing".to_owned(), again),
    };
    // An endpoint's words may quote the request.
    let mut lines = Vec::from_iter((!hides_rows).then(|| from_unicode(&failure.message)));
    if let Some(wait) = failure.retry_after.filter(|_| failure.cause == Cause::RateLimited) {
        lines.push(format!("It asks for a wait of {}.", duration(wait.as_secs_f64())));
    }
    let input = if hides_rows {
        "a row".to_owned()
    } else {
        format!("\"{}\"", from_unicode(&failure.input))
    };
    lines.push(format!("This was try {} for {input}.", failure.tries));
    Message::new(code, format!("model \"{name}\" {fact}"), hint).detail(lines.join("\n"))
}

pub fn not_registrable(signature: &str) -> Message {
    Message::new(
        ERRCODE_INVALID_PARAMETER_VALUE,
        format!("nothing can be registered for {signature}"),
        "A model's prices, concurrency and memory are options of its server. approx.forget_model deletes its answers.",
    )
}
