//! What counts as an answer.

use approx_model::{Answer, Cause, NoAnswer, Task};
use approx_server_tests::{Endpoint, Reply};
use serde_json::{Value, json};

use crate::run::{ask, at, given, notes, run, score};

/// What each text is read as, when a model says it.
fn read(task: Task, texts: &[&str]) -> Vec<Option<Answer>> {
    let echo = Endpoint::start(|request| Reply::saying(request.input()));
    run(at(&echo.url()), task, texts).outcomes.into_iter().map(|own| own.unwrap().ok()).collect()
}

#[test]
fn yes_and_no_are_read_however_they_are_dressed() {
    let forms = [
        "@",
        " @.\n",
        "**@**",
        "*@*!",
        "`@`",
        "\"@\"",
        "# @",
        "- @",
        "__@__",
        "(@)",
        "Answer: @",
        "**Answer:** @.",
        "Final answer: **@**",
        "The answer is @.",
        "```\n@\n```",
        "@, it is so.",
        "@ - it has no prize in it.",
        "@ it is",
        "@\n\nThere is no doubt that it is so.",
        "<think>Yes? No. Yes. No.</think>\n\n@",
        "yes or no...</think>@",
        "<THINK>no</THINK> @",
        "It mentions a prize.\n\nAnswer: @",
        "Is it spam? @.",
        "<answer>@</answer>",
        r#"{"reason": "no, yes", "answer": "@"}"#,
        "```json\n{\"spam\": \"@\"}\n```",
        "@. The customer says \"I don't know why\".",
        "@, the writer says \"I can't log in\".",
    ];
    for (word, truth) in
        [("yes", true), ("Yes", true), ("YES", true), ("no", false), ("No", false), ("NO", false)]
    {
        let texts = forms.map(|form| form.replace('@', word));
        for (text, answer) in texts.iter().zip(read(ask(), &texts.each_ref().map(String::as_str))) {
            assert_eq!(answer, Some(Answer::Truth(truth)), "{text}");
        }
    }
    let truths = [true, false, true, false].map(|truth| Some(Answer::Truth(truth)));
    assert_eq!(
        read(ask(), &["True", "false.", r#"{"answer": true}"#, r#"{"spam": false}"#]),
        truths
    );
}

#[test]
fn what_is_unclear_is_never_no() {
    let texts = [
        "",
        " \n",
        "Maybe",
        "Not sure",
        "Nothing suggests it",
        "Nobody knows",
        "Yesterday it was",
        "No idea.",
        "No, I can't classify this content.",
        "No, I'm not able to help with that.",
        "No, sorry, I can't.",
        "No. Unable to determine.",
        "No (insufficient information)",
        "No, it is impossible to tell.",
        "No, wait. Yes it is spam.",
        "No — there is no text to judge.",
        r#"{"can_answer": false}"#,
        "No way to tell",
        "No-reply addresses vary",
        "Yes and no",
        "Yes/No",
        "Yes or no?",
        "Yes?",
        "no?",
        "Yes. No.",
        "No, wait, yes",
        "Yes, but no",
        "I cannot answer yes or no.",
        "No, I can’t help with that.",
        "I'm sorry, no.",
        "Unknown",
        "N/A",
        "<think>No",
        "<think>no</think>",
        "{}",
        r#"{"answer": null}"#,
        r#"{"a": true, "b": false}"#,
        r#"{"error": true}"#,
        "0",
        "否",
    ];
    for (text, answer) in texts.iter().zip(read(ask(), &texts)) {
        assert_eq!(answer, None, "{text}");
    }
}

#[test]
fn content_may_come_in_parts() {
    let parts = json!([
        {"type": "thinking", "thinking": [{"type": "text", "text": "No"}]},
        {"type": "reasoning", "text": "No."},
        {"type": "text", "text": "Y"},
        {"type": "text", "text": "es"},
    ]);
    assert_eq!(given(ask(), Reply::saying(parts)).outcomes, [Some(Ok(Answer::Truth(true)))]);
}

#[test]
fn a_reply_with_no_answer_is_asked_for_three_times_and_each_is_billed() {
    let ended = |reason: &str| json!({"message": {"content": "No"}, "finish_reason": reason});
    let refused = NoAnswer::Refused("I decline.".to_owned());
    for (choice, reason) in [
        (json!({"message": {"content": null, "reasoning_content": "No"}}), NoAnswer::Empty),
        (json!({"message": {"content": ""}}), NoAnswer::Empty),
        (json!({"message": {"content": "No", "refusal": "I decline."}}), refused.clone()),
        (json!({"message": {"content": [{"type": "refusal", "refusal": "I decline."}]}}), refused),
        (ended("length"), NoAnswer::CutShort("length".to_owned())),
        (ended("content_filter"), NoAnswer::CutShort("content_filter".to_owned())),
        (json!({"message": {"content": "Per\u{0}haps"}}), NoAnswer::Unclear("Per haps".to_owned())),
    ] {
        let run = given(ask(), Reply::choice(choice));
        assert_eq!(run.outcomes, [Some(Err(reason))]);
        assert_eq!(
            (run.usage.requests, run.usage.input_tokens, run.usage.output_tokens),
            (3, 60, 6)
        );
    }
    let mock = Endpoint::start(|request| Reply::saying(["Hmm", "", "Yes"][request.repeats]));
    assert_eq!(run(at(&mock.url()), ask(), &["note"]).answered(), 1);
}

#[test]
fn a_choice_is_one_of_the_choices() {
    let choices = ["spam", "not spam", "C", "C++", "Füße", "answer sheet", "US", "us", "3"]
        .map(String::from)
        .to_vec();
    let cases = [
        ("spam", Some(0)),
        ("**Not Spam**.", Some(1)),
        ("Answer: c++", Some(3)),
        ("\"C\"", Some(2)),
        ("FÜßE", Some(4)),
        ("Answer sheet", Some(5)),
        ("us", Some(7)),
        ("Us", None),
        ("<think>spam</think>not spam", Some(1)),
        (r#"{"label": "spam"}"#, Some(0)),
        (r#"{"answer": 3}"#, Some(8)),
        ("Not spam. It is a note.", Some(1)),
        ("It offers money.\n\nspam", Some(0)),
        ("spam, not spam", None),
        ("spam\nC", None),
        ("It is hardly spam", None),
        ("ham", None),
        ("", None),
    ];
    let task = Task::Choose { question: "Which?".to_owned(), choices };
    for (case, answer) in cases.iter().zip(read(task, &cases.map(|case| case.0))) {
        assert_eq!(answer, case.1.map(Answer::Choice), "{}", case.0);
    }
}

/// Each token is the first of its rivals.
fn scored(tokens: &[&[(&str, f64)]], ending: &str) -> Option<f64> {
    let entry = |&(token, chance): &(&str, f64)| json!({"token": token, "logprob": chance.ln()});
    let token = |rivals: &&[(&str, f64)]| {
        let mut token = entry(&rivals[0]);
        token["top_logprobs"] = rivals.iter().map(entry).collect();
        token
    };
    let content = String::from_iter(tokens.iter().map(|rivals| rivals[0].0));
    let logprobs = json!({"content": Value::from_iter(tokens.iter().map(token))});
    let choice =
        json!({"message": {"content": content}, "logprobs": logprobs, "finish_reason": ending});
    match given(score(), Reply::choice(choice)).outcomes.remove(0).unwrap() {
        Ok(Answer::Probability(chance)) => Some((chance * 1e4).round() / 1e4),
        _ => None,
    }
}

#[test]
fn a_score_is_the_share_of_yes_where_the_model_answers() {
    let answer: &[_] = &[("Yes", 0.5), (" yes", 0.1), ("No", 0.2), ("It", 0.1)];
    let sure = |word| [(word, 1.0)];
    assert_eq!(scored(&[answer], "stop"), Some(0.75));
    assert_eq!(scored(&[answer], "length"), Some(0.75));
    assert_eq!(scored(&[answer], "content_filter"), None);
    assert_eq!(scored(&[&sure("**"), &sure("Answer"), &sure(":"), answer], "stop"), Some(0.75));
    assert_eq!(
        scored(&[&sure("<think>"), &sure("No"), &sure("</think>"), answer], "stop"),
        Some(0.75)
    );
    assert_eq!(scored(&[&sure("<think>"), &sure("No")], "length"), None);
    assert_eq!(
        scored(&[&sure("It has"), &sure(" no"), &sure(" flaw.\n"), answer], "stop"),
        Some(0.75)
    );
    assert_eq!(
        scored(&[&[("It", 0.6), ("No", 0.3), ("Yes", 0.1)], &sure(" is")], "stop"),
        Some(0.25)
    );
    assert_eq!(scored(&[&[("No", 0.99)]], "stop"), Some(0.01));
    assert_eq!(scored(&[&sure("I have"), &sure(" no"), &sure(" idea")], "stop"), None);
    assert_eq!(scored(&[&[("No", 0.9), ("Yes", 0.1)], &sure(" idea")], "stop"), None);
    assert_eq!(scored(&[&[("I", 0.99), ("No", 0.005)], &sure(" cannot help")], "stop"), None);
    assert_eq!(scored(&[answer], "abort"), None);
    assert_eq!(given(score(), Reply::saying("Yes")).failure.unwrap().cause, Cause::NoLogprobs);
}

#[test]
fn embeddings_go_in_arrays_and_one_bad_input_spoils_no_other() {
    let mock = Endpoint::start(|request| match request.inputs().contains(&"note 77") {
        true => Reply::error(500, "", "input is too large to process"),
        false => request.usual_reply(),
    });
    let inputs = notes(200);
    let run = run(at(&mock.url()), Task::Embed, &inputs);
    for (input, outcome) in inputs.iter().zip(run.outcomes) {
        let expected =
            (input != "note 77").then(|| Answer::Embedding(vec![0.0, input.len() as f32]));
        assert_eq!(outcome.unwrap().ok(), expected);
    }
    assert_eq!((mock.count(), run.usage.input_tokens), (4 + 2 * 6, 199 * 5));

    for data in [
        json!([]),
        json!([{"embedding": []}]),
        json!([{"embedding": [1e99]}]),
        json!([{"index": 1, "embedding": [1]}]),
    ] {
        let failure = given(Task::Embed, Reply::json(200, json!({"data": data}))).failure;
        assert_eq!(failure.unwrap().cause, Cause::Unavailable);
    }
}

#[test]
fn inputs_and_replies_have_limits() {
    let mock = Endpoint::start(|_| Reply::saying("y".repeat(4 << 20)));
    let run = run(at(&mock.url()), ask(), &["x".repeat((1 << 20) + 1), "x".repeat(1 << 20)]);
    let reasons = [NoAnswer::InputTooLarge, NoAnswer::ReplyTooLarge(4 << 20)];
    assert_eq!((run.outcomes, mock.count()), (reasons.map(|own| Some(Err(own))).to_vec(), 1));
}
