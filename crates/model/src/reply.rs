//! From a reply's status and body to answers.

use serde_json::Value;

use crate::failure::{Setback, classify, error_in};
use crate::transport::Response;
use crate::{Answer, Cause, Failure, NoAnswer, Task, text};

/// What one request brought.
pub(crate) struct Reading {
    /// An answer for each input, in order.
    pub answers: Result<Vec<Answer>, Setback>,
    /// The tokens that went in and came out, if the endpoint says.
    pub tokens: Option<(u64, u64)>,
}

pub(crate) fn read(task: &Task, inputs: usize, response: &Response) -> Reading {
    let body: Value =
        serde_json::from_str(&String::from_utf8_lossy(&response.body)).unwrap_or_default();
    let usage = &body["usage"];
    let tokens = (usage["prompt_tokens"].as_u64().or(usage["total_tokens"].as_u64()))
        .map(|input| (input, usage["completion_tokens"].as_u64().unwrap_or(0)));
    let first = &body["choices"][0];
    let has_failed = !(200..300).contains(&response.status) || error_in(&body).is_some();
    let answers = match task {
        _ if has_failed => None,
        Task::Embed => embeddings(&body["data"], inputs).map(Ok),
        _ if !body["choices"].is_array() || first["finish_reason"] == "error" => None,
        _ => Some(completion(task, first).map(|answer| vec![answer])),
    };
    let answers =
        answers.unwrap_or_else(|| match classify(response.status, &body, &response.body) {
            Setback::Endpoint(failure) => {
                Err(Setback::Endpoint(Failure { retry_after: response.retry_after, ..failure }))
            }
            other => Err(other),
        });
    Reading { answers, tokens }
}

fn completion(task: &Task, choice: &Value) -> Result<Answer, Setback> {
    let none = |reason| Err(Setback::Input(reason));
    let message = &choice["message"];
    let parts = message["content"].as_array().map_or(&[][..], Vec::as_slice);
    let mut refusals =
        std::iter::once(message).chain(parts).filter_map(|own| own["refusal"].as_str());
    if let Some(refusal) = refusals.find(|refusal| !refusal.is_empty()) {
        return none(NoAnswer::Refused(refusal.to_owned()));
    }
    let content = message["content"].as_str().map_or_else(|| joined(parts), str::to_owned);
    let ending = choice["finish_reason"].as_str().unwrap_or_default();
    let tokens = choice["logprobs"]["content"].as_array().filter(|tokens| !tokens.is_empty());
    let answer = match (task, tokens) {
        // A score needs only one token, so a limit on them does no harm.
        (Task::Score { .. }, Some(tokens)) if !["content_filter", "abort"].contains(&ending) => {
            probability(tokens, &content, ending == "length").map(Answer::Probability)
        }
        _ if ["length", "content_filter", "abort"].contains(&ending) => {
            return none(NoAnswer::CutShort(ending.to_owned()));
        }
        _ if content.trim().is_empty() => return none(NoAnswer::Empty),
        (Task::Score { .. }, _) if text::truth(&content).is_some() => {
            let failure = Failure::new(Cause::NoLogprobs, "The reply has no logprobs.");
            return Err(Setback::Endpoint(failure));
        }
        (Task::Choose { choices, .. }, _) => text::choice(&content, choices).map(Answer::Choice),
        _ => text::truth(&content).map(Answer::Truth),
    };
    answer.ok_or(Setback::Input(NoAnswer::Unclear(content)))
}

/// The text of content that came in parts, without those that are reasoning.
fn joined(parts: &[Value]) -> String {
    let is_text =
        |part: &&Value| matches!(part["type"].as_str(), None | Some("text" | "output_text"));
    parts
        .iter()
        .filter(is_text)
        .filter_map(|part| part["text"].as_str().or(part.as_str()))
        .collect()
}

fn spelling(token: &Value) -> &str {
    token["token"].as_str().unwrap_or_default()
}

/// A token's letters, without the marks that tokenizers write for a space or a new line.
fn word(token: &Value) -> String {
    spelling(token)
        .trim_matches(|own: char| !own.is_alphanumeric() || "ĠĊ".contains(own))
        .to_lowercase()
}

/// The probability of yes as against no, at the token where the model answers.
fn probability(tokens: &[Value], content: &str, is_cut_short: bool) -> Option<f64> {
    let all = String::from_iter(tokens.iter().map(spelling));
    // The tokens may also spell reasoning that the endpoint has taken out of the content.
    let shown = all.rfind(content.trim()).filter(|_| !content.trim().is_empty());
    let (start, mut offset) = (text::end_of_thoughts(&all)?.max(shown.unwrap_or(0)), 0);
    let said = Vec::from_iter(tokens.iter().skip_while(|token| {
        offset += spelling(token).len();
        offset <= start
    }));
    // In a reply that wanders, a later "no" is not the answer, but the first word could have been.
    let is_clear = text::truth(&all[start..]).is_some();
    let mut answers =
        said.iter().filter(|token| is_clear && text::truth_of(&word(token)).is_some());
    let is_in_front = |word: String| ["", "answer", "final"].contains(&word.as_str());
    let first = said.iter().find(|token| !is_in_front(word(token)))?;
    let is_direct = text::truth_of(&word(first)).is_some();
    if text::declines(&all[start..]) || is_direct && !is_clear && !is_cut_short {
        return None;
    }
    let token = if is_direct { first } else { answers.next_back().unwrap_or(first) };

    let mut rivals = Vec::from_iter(token["top_logprobs"].as_array().into_iter().flatten());
    if rivals.iter().all(|rival| spelling(rival) != spelling(token)) {
        rivals.push(token);
    }
    let (mut yes, mut no, mut unlisted, mut least) = (None, None, 1.0, 1.0_f64);
    for rival in rivals {
        let Some(chance) = rival["logprob"].as_f64().map(|log| log.min(0.0).exp()) else {
            continue;
        };
        (unlisted, least) = (unlisted - chance, least.min(chance));
        if let Some(truth) = text::truth_of(&word(rival)) {
            *(if truth { &mut yes } else { &mut no }).get_or_insert(0.0) += chance;
        }
    }
    yes.or(no)?;
    // A word that is not listed has at most this, which keeps sure answers in order.
    let bound = least.min(f64::max(unlisted, 0.0));
    let (yes, no) = (yes.unwrap_or(bound), no.unwrap_or(bound));
    Some(yes / (yes + no)).filter(|share| share.is_finite())
}

/// None unless each input has one vector, of finite numbers, and all are of one length.
fn embeddings(data: &Value, inputs: usize) -> Option<Vec<Answer>> {
    let data = data.as_array().filter(|data| data.len() == inputs)?;
    let length = data.first()?["embedding"].as_array()?.len();
    let mut answers = vec![None; inputs];
    for (place, item) in data.iter().enumerate() {
        let numbers =
            item["embedding"].as_array().filter(|own| own.len() == length && length > 0)?;
        let single = |number: &Value| Some(number.as_f64()? as f32).filter(|own| own.is_finite());
        let place = item["index"].as_u64().map_or(place, |index| index as usize);
        *answers.get_mut(place)? =
            Some(Answer::Embedding(numbers.iter().map(single).collect::<Option<_>>()?));
    }
    answers.into_iter().collect()
}
