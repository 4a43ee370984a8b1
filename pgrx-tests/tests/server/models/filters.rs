//! A model as a filter's predicate: its window, its bill, and its failures.

use std::collections::HashSet;
use std::time::{Duration, Instant};

use approx_server_tests::{Endpoint, Reply};

use super::{ASK, code, count, error, mail, report};
use crate::database::{Database, rows};

#[test]
fn requests_fill_the_window_and_one_slow_reply_holds_up_nothing() {
    let endpoint = Endpoint::start(|request| {
        request.usual_reply().after_ms(if request.input() == "note 1" { 3000 } else { 20 })
    });
    let options = ", concurrency '12', input_price '2', output_price '10'";
    let setup = mail(200)
        + "INSERT INTO mail TABLE mail; INSERT INTO mail VALUES (0, NULL);"
        + &endpoint.server("m", options);
    let mut client = Database::new("model_window", "", &setup).connect();
    assert_eq!(count(&mut client, ASK), 100);
    let sent = endpoint.requests();
    assert_eq!((sent.len(), endpoint.most_at_once()), (200, 12));
    assert!(sent[199].arrived - sent[0].arrived < Duration::from_secs(3));
    let columns = "calls, requests, input_tokens, output_tokens, price, unanswered, proxy_calls";
    assert_eq!(report(&mut client, columns), "200|200|4000|400|0.012|0|NULL");
}

#[test]
fn any_expression_gives_the_plain_querys_rows_for_no_more_requests() {
    let endpoint = Endpoint::start(|request| match request.instructions().contains("Odd?") {
        true => Reply::saying(if request.input().ends_with(['1', '3', '5', '7', '9']) {
            "yes"
        } else {
            "no"
        }),
        false => request.usual_reply(),
    });
    let off = ", remember 'off'";
    let setup = mail(40) + &endpoint.server("m", off) + &endpoint.server("n", off);
    let mut client = Database::new("model_shapes", "", &setup).connect();
    for (predicate, requests) in [
        (format!("NOT {ASK}"), 40),
        (format!("{ASK} OR approx.ask('n', 'Odd?', body)"), 70),
        (format!("id > 20 AND {ASK} AND paid(id)"), 20),
        (format!("CASE WHEN {ASK} THEN id > 9 ELSE {ASK} END"), 40),
        (format!("(SELECT {ASK} WHERE id > 0)"), 40),
        ("approx.choose('m', 'Which?', body, '{prize,other}') = 'prize'".to_owned(), 40),
        ("approx.score('m', 'Spam?', body) BETWEEN 0.5 AND 1".to_owned(), 40),
        ("(approx.embed('m', body))[1] = 1".to_owned(), 1),
        (
            "approx.ask('m', 'Spam?', approx.choose('n', 'Which?', body, '{prize,other}'))"
                .to_owned(),
            42,
        ),
        (
            "approx.ask(CASE WHEN id < 9 THEN 'm' ELSE 'n' END, 'Spam ' || id || '?', body)"
                .to_owned(),
            40,
        ),
        ("id < 5 AND approx.ask('m', 'Spam?', 'prize')".to_owned(), 1),
    ] {
        let plain = rows(&mut client, &format!("SELECT id FROM mail WHERE {predicate}"));
        let before = endpoint.count();
        assert_eq!(
            rows(&mut client, &format!("SELECT id FROM mail WHERE approx.filter({predicate})")),
            plain
        );
        assert_eq!((endpoint.count() - before, plain.is_empty()), (requests, false), "{predicate}");
        assert_eq!(report(&mut client, "requests"), requests.to_string(), "{predicate}");
    }
}

#[test]
fn a_budget_and_a_cap_bound_the_calls() {
    let endpoint = Endpoint::usual(1);
    let mut client =
        Database::new("model_budget", "", &(mail(300) + &endpoint.server("m", ", remember 'off'")))
            .connect();
    count(&mut client, &format!("{ASK}, budget => 50, proxy => id"));
    assert_eq!((endpoint.count(), report(&mut client, "calls")), (50, "50".to_owned()));
    assert_eq!(count(&mut client, &format!("{ASK}, 1, 1, budget => 300")), 75);
    let capped = format!("SET approx.max_calls = 299; SELECT FROM mail WHERE approx.filter({ASK})");
    assert_eq!((code(&mut client, &capped), endpoint.count()), ("53400".to_owned(), 350));
}

#[test]
fn a_row_with_no_answer_fails_the_statement_and_loses_no_other() {
    for (name, remember) in [("model_kept", "off"), ("model_stored", "1 day")] {
        let endpoint = Endpoint::start(|request| match (request.input(), request.repeats) {
            ("prize 40", 0..3) => Reply::saying("Perhaps"),
            _ => request.usual_reply().after_ms(10),
        });
        let setup = mail(200) + &endpoint.server("m", &format!(", remember '{remember}'"));
        let mut client = Database::new(name, "", &setup).connect();
        let error = error(&mut client, &format!("SELECT FROM mail WHERE approx.filter({ASK})"));
        assert!(
            error.message().ends_with("\"prize 40\"")
                && error.detail().unwrap().ends_with("Perhaps")
        );
        assert_eq!((count(&mut client, ASK), endpoint.count()), (50, 203));
    }
}

#[test]
fn under_null_such_rows_are_counted_and_asked_again() {
    let endpoint = Endpoint::start(|request| match (request.input(), request.repeats) {
        ("prize 4" | "note 5", 0..6) => Reply::saying(""),
        _ => request.usual_reply(),
    });
    let setup = mail(20) + &endpoint.server("m", ", on_refusal 'null'");
    let (mut client, notices) = Database::new("model_null", "", &setup).listen();
    for (predicate, rows, calls) in [(ASK.to_owned(), 4, 20), (format!("NOT {ASK}"), 14, 2)] {
        assert_eq!(count(&mut client, &predicate), rows);
        assert_eq!(report(&mut client, "unanswered, calls"), format!("2|{calls}"));
        assert_eq!(report(&mut client, "proven_precision, proven_recall IS NULL"), "1|t");
        assert_eq!(Vec::from_iter(notices.try_iter()), ["model \"m\" gave no answer for 2 inputs"]);
    }
    assert_eq!(count(&mut client, ASK), 5);
    assert_eq!(report(&mut client, "unanswered, calls, answers_reused"), "0|2|18");
    assert_eq!(report(&mut client, "proven_recall"), "1");
}

#[test]
fn a_timeout_ends_the_requests_and_keeps_what_has_come() {
    let endpoint = Endpoint::start(|request| {
        let is_slow = request.input().ends_with('7') && request.repeats == 0;
        request.usual_reply().after_ms(if is_slow { 60_000 } else { 0 })
    });
    let database = Database::new("model_timeout", "", &(mail(100) + &endpoint.server("m", "")));
    let (query, start) = (
        format!("SET statement_timeout = 1500; SELECT FROM mail WHERE approx.filter({ASK})"),
        Instant::now(),
    );
    assert_eq!(code(&mut database.connect(), &query), "57014");
    assert!(start.elapsed() < Duration::from_secs(10));
    assert_eq!(count(&mut database.connect(), ASK), 25);
    let repeated = endpoint.requests().into_iter().filter(|own| own.repeats > 0);
    let endings = HashSet::<_>::from_iter(repeated.map(|own| own.input().chars().last()));
    assert_eq!(endings, HashSet::from([Some('7')]));
}

#[test]
fn under_null_an_endpoint_that_turns_to_rejecting_all_is_an_error() {
    let endpoint = Endpoint::start(|request| match request.number {
        0..20 => request.usual_reply(),
        _ => Reply::error(400, "", "Words that no list has"),
    });
    let setup = mail(600) + &endpoint.server("m", ", on_refusal 'null', concurrency '2'");
    let mut client = Database::new("model_turned", "", &setup).connect();
    for condition in [format!("approx.filter({ASK})"), ASK.to_owned()] {
        assert_eq!(code(&mut client, &format!("SELECT FROM mail WHERE {condition}")), "38000");
    }
    assert!(endpoint.count() < 100);
}

#[test]
fn a_rejected_row_does_not_block_a_rerun_on_a_new_connection() {
    let endpoint = Endpoint::start(|request| match request.input() {
        "note 1" | "prize 8" => Reply::error(400, "", "Words that no list has"),
        _ => request.usual_reply(),
    });
    let setup = mail(20) + &endpoint.server("m", ", on_refusal 'null'");
    let database = Database::new("model_rerun", "", &setup);
    for requests in [20, 22] {
        assert_eq!((count(&mut database.connect(), ASK), endpoint.count()), (4, requests));
    }
}
