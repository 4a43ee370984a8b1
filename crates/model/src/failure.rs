//! What an endpoint's error means: to try again, to give up on one input, or to stop.

use std::time::Duration;

use serde_json::Value;

/// Why one input has no answer, though others may.
#[derive(Clone, Debug, PartialEq)]
pub enum NoAnswer {
    /// The reply is not an answer. This has its text.
    Unclear(String),
    Empty,
    /// The model declined, in these words.
    Refused(String),
    /// The reply was ended for this `finish_reason`.
    CutShort(String),
    /// The endpoint would not take the input, and said this.
    Rejected(String),
    /// The input is above [`crate::MAX_INPUT_BYTES`], and was not sent.
    InputTooLarge,
    /// The reply is above this many bytes.
    ReplyTooLarge(usize),
}

impl NoAnswer {
    pub(crate) fn words(&mut self) -> Option<&mut String> {
        match self {
            Self::Unclear(text) | Self::Refused(text) | Self::CutShort(text) => Some(text),
            Self::Rejected(text) => Some(text),
            Self::Empty | Self::InputTooLarge | Self::ReplyTooLarge(_) => None,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Cause {
    BadKey,
    UnknownModel,
    QuotaSpent,
    /// Nothing is at the address.
    NotFound,
    Redirected,
    BadRequest,
    NoLogprobs,
    /// The certificate could not be verified.
    Untrusted,
    Unreachable,
    TimedOut,
    RateLimited,
    /// The endpoint is at fault, or does not speak the protocol.
    Unavailable,
}

impl Cause {
    /// Whether the same request may yet succeed.
    pub(crate) fn is_transient(self) -> bool {
        matches!(self, Self::Unreachable | Self::TimedOut | Self::RateLimited | Self::Unavailable)
    }
}

/// Why no more calls can be made.
#[derive(Clone, Debug, PartialEq)]
pub struct Failure {
    pub cause: Cause,
    /// The endpoint's own words, or those of the HTTP library, without the key.
    pub message: String,
    /// How long the endpoint asked to be left alone.
    pub retry_after: Option<Duration>,
    /// The start of the input that met it last, and how often that was sent.
    pub input: String,
    pub tries: u32,
}

impl Failure {
    pub(crate) fn new(cause: Cause, message: impl Into<String>) -> Self {
        Self { cause, message: message.into(), retry_after: None, input: String::new(), tries: 0 }
    }
}

/// A request that brought no answer.
#[derive(Debug, PartialEq)]
pub(crate) enum Setback {
    /// It is the input's doing.
    Input(NoAnswer),
    /// The request was rejected, and the endpoint does not say whether for its input.
    Doubtful(Failure),
    Endpoint(Failure),
}

const QUOTA_CODES: &[&str] = &[
    "insufficient_quota",
    "credit_balance",
    "spend_limit",
    "usage_limit",
    "billing_",
    "budget_exceeded",
];
const KEY_WORDS: &[&str] =
    &["invalid_api_key", "authentication_error", "api key not valid", "incorrect api key"];
const MODEL_WORDS: &[&str] =
    &["model_not_found", "deploymentnotfound", "unknown_model", "unknown model", "invalid model"];
const ABSENCE_WORDS: &[&str] = &["not found", "not exist", "not a valid model"];
/// An input that is too long, or that a content filter stops. llama.cpp may say so with a 500, and
/// OpenAI with a 429 if the input alone is above a minute's tokens.
const INPUT_WORDS: &[&str] = &[
    "context_length",
    "context length",
    "context_size",
    "context size",
    "context window",
    "maximum model length",
    "string_above_max_length",
    "max_tokens_per_request",
    "too large to process",
    "request too large",
    "is too long",
    "too many tokens in",
    "content_filter",
    "content_policy",
    "content management policy",
    "invalid_prompt",
];

/// The error in a body, in any of the shapes that servers give it.
pub(crate) fn error_in(body: &Value) -> Option<&Value> {
    let body = body.get(0).unwrap_or(body);
    let nested = body.get("error").filter(|error| !error.is_null() && **error != false);
    nested.or((body["object"] == "error").then_some(body))
}

/// Reads a reply that has an error's status or an error's body.
pub(crate) fn classify(status: u32, body: &Value, raw: &[u8]) -> Setback {
    let error = error_in(body).unwrap_or(body);
    let said = [error, &error["message"], &error["detail"]].into_iter().find_map(Value::as_str);
    let said = said.map_or_else(|| String::from_utf8_lossy(raw), Into::into);
    let codes = format!("{} {}", error["code"], error["type"]).to_lowercase();
    let all = format!("{codes} {}", said.to_lowercase());
    let has = |words: &[&str]| words.iter().any(|word| all.contains(word));
    let message = format!("HTTP {status}: {}", said.trim());
    // A gateway that has already sent 200 puts the real status in the body.
    let status = match (status, error["code"].as_u64()) {
        (200..300, Some(code @ (401 | 402 | 429))) => code as u32,
        _ => status,
    };
    let names_option = error["param"].as_str().is_some_and(|name| {
        !["", "prompt"].contains(&name)
            && !name.starts_with("messages")
            && !name.starts_with("input")
    });
    // vLLM gives the tokens that the input leaves for a reply. A -1 is more likely the user's own.
    let leaves_no_room = has(&["max_tokens must be at least 1, got -"]) && !has(&["got -1."]);
    let cause = match status {
        300..400 => Cause::Redirected,
        402 => Cause::QuotaSpent,
        _ if QUOTA_CODES.iter().any(|code| codes.contains(code)) => Cause::QuotaSpent,
        401 => Cause::BadKey,
        _ if has(KEY_WORDS) => Cause::BadKey,
        _ if has(MODEL_WORDS) => Cause::UnknownModel,
        400 | 404 if has(&["model"]) && has(ABSENCE_WORDS) => Cause::UnknownModel,
        _ if status == 413 || has(INPUT_WORDS) || leaves_no_room => {
            return Setback::Input(NoAnswer::Rejected(message));
        }
        _ if has(&["credit balance"]) => Cause::QuotaSpent,
        400 | 403 if has(&["logprobs"]) => Cause::NoLogprobs,
        403 | 407 => Cause::BadKey,
        404 | 405 => Cause::NotFound,
        429 => Cause::RateLimited,
        400 | 422 if !names_option => {
            return Setback::Doubtful(Failure::new(Cause::BadRequest, message));
        }
        501 => Cause::BadRequest,
        200..300 | 408 | 409 | 425 | 500.. => Cause::Unavailable,
        _ => Cause::BadRequest,
    };
    Setback::Endpoint(Failure::new(cause, message))
}
