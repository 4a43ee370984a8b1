//! What is tried again, what is given up, and what stops everything.

use std::time::{Duration, SystemTime};

use approx_model::{Cause, Client, Endpoint, NoAnswer};
use approx_server_tests::{self as mock, Reply};
use serde_json::json;

use crate::run::{ask, at, given, loopback, notes, run, run_on, score};

#[test]
fn a_passing_fault_is_tried_again() {
    let statuses = [408, 409, 429, 500, 502, 503, 504, 529, 200]
        .map(|status| Reply::error(status, "", "busy"));
    let others = [
        Reply::dropped(),
        Reply::text(502, "<html>"),
        Reply::text(200, "{\"choices\": [{\"mess"),
        Reply::choice(json!({"message": {"content": "No"}, "finish_reason": "error"})),
        Reply::saying("No").after_ms(3000),
    ];
    for fault in statuses.into_iter().chain(others) {
        let mock = mock::Endpoint::start(move |request| {
            if request.repeats < 2 { fault.clone() } else { Reply::saying("Yes") }
        });
        let run = run(
            Endpoint { timeout: Duration::from_millis(400), ..at(&mock.url()) },
            ask(),
            &["note"],
        );
        assert_eq!(run.outcomes, [Some(Ok(approx_model::Answer::Truth(true)))]);
        assert_eq!(mock.count(), 3);
    }
}

#[test]
fn a_lasting_fault_is_given_up_however_many_rows_wait() {
    for (reply, cause, tries) in [
        (Reply::error(500, "", "broken"), Cause::Unavailable, 6),
        (Reply::error(429, "rate_limit_exceeded", "slow down"), Cause::RateLimited, 9),
        (Reply::dropped(), Cause::Unreachable, 6),
        (Reply::saying("No").after_ms(2000), Cause::TimedOut, 4),
    ] {
        let mock = mock::Endpoint::start(move |_| reply.clone());
        let timeout = Duration::from_millis(if cause == Cause::TimedOut { 50 } else { 5000 });
        let failure =
            run(Endpoint { timeout, ..at(&mock.url()) }, ask(), &notes(1000)).failure.unwrap();
        assert_eq!((failure.cause, failure.tries), (cause, tries));
        assert!(mock.count() <= 16 * tries as usize, "{cause:?}: {}", mock.count());
    }
}

#[test]
fn retry_after_is_kept_in_each_of_its_forms() {
    let date = httpdate::fmt_http_date(SystemTime::now() + Duration::from_secs(2));
    for (name, value) in
        [("Retry-After", date.as_str()), ("retry-after", "0.2"), ("retry-after-ms", "200")]
    {
        let refusal = Reply::error(429, "", "").header(name, value);
        let mock = mock::Endpoint::start(move |request| {
            if request.number == 0 { refusal.clone() } else { request.usual_reply() }
        });
        assert_eq!(run(at(&mock.url()), ask(), &["note"]).answered(), 1);
        let sent = mock.requests();
        assert!(sent[1].arrived - sent[0].arrived >= Duration::from_millis(200), "{name}: {value}");
    }
    let failure =
        given(ask(), Reply::error(429, "", "").header("Retry-After", "86400")).failure.unwrap();
    assert_eq!((failure.tries, failure.retry_after), (1, Some(Duration::from_secs(86_400))));
    for odd in ["-1", "NaN", "1e99", "soon"] {
        assert_eq!(
            given(ask(), Reply::error(503, "", "").header("Retry-After", odd)).usage.requests,
            6
        );
    }
}

#[test]
fn what_no_retry_can_mend_fails_at_once_and_says_which() {
    let vllm = json!({"object": "error", "message": "The model `x` does not exist.", "code": 404});
    let spent = json!({"error": {"type": "insufficient_quota", "code": "project_spend_limit_exceeded", "message": ""}});
    let option = json!({"error": {"message": "Unsupported value", "param": "temperature"}});
    for (reply, cause) in [
        (Reply::error(401, "invalid_api_key", "Incorrect API key provided"), Cause::BadKey),
        (Reply::text(403, "Forbidden"), Cause::BadKey),
        (Reply::json(400, json!([{"error": {"message": "API key not valid."}}])), Cause::BadKey),
        (Reply::error(404, "model_not_found", ""), Cause::UnknownModel),
        (Reply::error(404, "DeploymentNotFound", ""), Cause::UnknownModel),
        (
            Reply::json(404, json!({"error": "model 'x' not found, try pulling it first"})),
            Cause::UnknownModel,
        ),
        (Reply::json(404, vllm), Cause::UnknownModel),
        (
            Reply::error(429, "insufficient_quota", "You exceeded your current quota"),
            Cause::QuotaSpent,
        ),
        (Reply::json(429, spent), Cause::QuotaSpent),
        (
            Reply::json(200, json!({"error": {"code": 402, "message": "No credits"}})),
            Cause::QuotaSpent,
        ),
        (Reply::error(400, "", "Your credit balance is too low"), Cause::QuotaSpent),
        (Reply::error(400, "", "max_tokens must be at least 1, got -1."), Cause::BadRequest),
        (Reply::text(404, "404 page not found"), Cause::NotFound),
        (Reply::json(400, option), Cause::BadRequest),
        (Reply::error(400, "", "Something is amiss"), Cause::BadRequest),
        (
            Reply::error(403, "", "You are not allowed to request logprobs from this model"),
            Cause::NoLogprobs,
        ),
    ] {
        let mock = mock::Endpoint::start(move |_| reply.clone());
        let run = run(at(&mock.url()), score(), &notes(500));
        assert_eq!(run.failure.map(|failure| (failure.cause, failure.tries)), Some((cause, 1)));
        assert!(mock.count() <= 16 && run.outcomes.iter().all(Option::is_none), "{cause:?}");
    }
}

#[test]
fn a_rejected_input_is_sent_once_and_holds_up_no_other() {
    for rejection in [
        Reply::error(
            400,
            "context_length_exceeded",
            "This model's maximum context length is 8192 tokens",
        ),
        Reply::error(400, "content_filter", "The response was filtered"),
        Reply::error(500, "", "the request exceeds the available context size"),
        Reply::error(429, "rate_limit_exceeded", "Request too large for x on tokens per min"),
        Reply::text(413, ""),
        Reply::error(400, "", "Words that no list has"),
    ] {
        let mock = mock::Endpoint::start(move |request| match request.input() {
            "note 0" | "note 30" => rejection.clone(),
            _ => request.usual_reply().after_ms(5),
        });
        let run = run(at(&mock.url()), ask(), &notes(40));
        assert!(matches!(run.outcomes[0], Some(Err(NoAnswer::Rejected(_)))));
        assert_eq!((run.answered(), mock.count(), run.usage.input_tokens), (38, 40, 38 * 20));
    }
}

#[test]
fn answers_in_flight_outlast_a_failure() {
    let mock = mock::Endpoint::start(|request| match request.input() {
        "note 15" => Reply::error(429, "insufficient_quota", ""),
        _ => request.usual_reply().after_ms(200),
    });
    let run = run(at(&mock.url()), ask(), &notes(100));
    assert_eq!(run.answered(), mock.count() - 1);
    assert!(run.answered() >= 15 && run.failure.unwrap().input == "note 15");
}

#[test]
fn an_error_field_that_is_false_or_null_is_no_error() {
    for error in [json!(false), json!(null)] {
        let body = json!({"error": error, "choices": [{"message": {"content": "Yes"}}]});
        let run = given(ask(), Reply::json(200, body));
        assert_eq!((run.answered(), run.usage.requests), (1, 1));
    }
}

#[test]
fn rejections_in_a_row_are_the_endpoints_fault() {
    let mock = mock::Endpoint::start(|request| match request.number {
        0..20 => request.usual_reply(),
        _ => Reply::error(400, "", "Words that no list has"),
    });
    let run = run(Endpoint { concurrency: 1, ..at(&mock.url()) }, ask(), &notes(500));
    assert_eq!((run.answered(), mock.count()), (20, 36));
    assert_eq!(run.failure.unwrap().cause, Cause::BadRequest);
}

#[test]
fn rejections_are_counted_over_runs_but_each_input_once() {
    let mock = mock::Endpoint::start(|request| match request.input() {
        "good" => request.usual_reply(),
        _ => Reply::error(400, "", "Words that no list has"),
    });
    let mut client = Client::new(at(&mock.url()), loopback, 1).unwrap();
    let mut fails = |input: &str| run_on(&mut client, ask(), &[input]).failure.is_some();
    assert!(!fails("good") && !(0..20).any(|_| fails("note 0")));
    assert_eq!(notes(20).iter().position(|note| fails(note)), Some(8));
    assert!(!fails("good") && !fails("note 8"));
}

#[test]
fn inputs_that_leave_no_room_for_a_reply_are_each_rejected() {
    let reply = Reply::error(400, "", "max_tokens must be at least 1, got -186.");
    let mock = mock::Endpoint::start(move |_| reply.clone());
    let run = run(at(&mock.url()), ask(), &notes(40));
    assert!(run.outcomes.iter().all(|own| matches!(own, Some(Err(NoAnswer::Rejected(_))))));
}
