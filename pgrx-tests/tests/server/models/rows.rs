//! The functions outside a filter, and their servers' options.

use std::time::{Duration, Instant};

use approx_server_tests::{Endpoint, Reply};
use postgres::NoTls;

use super::{code, error, mail};
use crate::database::{Database, rows};

#[test]
fn each_function_gives_its_answer_and_null_is_free() {
    let endpoint = Endpoint::usual(0);
    let setup = endpoint.server("m", "").replace("127.0.0.1", "localhost");
    let mut client = Database::new("model_rows", "", &setup).connect();
    let query =
        "SELECT approx.ask('m', 'Spam?', t), approx.choose('m', 'Which?', t, '{prize,other}'),
                        round(approx.score('m', 'Spam?', t)::numeric, 3), approx.embed('m', t)
                 FROM unnest('{a prize,note,\"\",NULL}'::text[]) t";
    rows(
        &mut client,
        &format!("EXPLAIN {query}; EXPLAIN SELECT WHERE approx.ask('m', 'Spam?', 'note')"),
    );
    assert_eq!(endpoint.count(), 0);
    let expected =
        ["NULL|NULL|NULL|NULL", "f|other|0.200|NULL", "f|other|0.200|{0,4}", "t|prize|0.900|{1,7}"];
    assert_eq!(rows(&mut client, query), expected);
    assert_eq!(endpoint.count(), 11);

    for (call, state) in [
        ("ask('absent', 'Spam?', 'a')", "42704"),
        ("ask(repeat('m', 999), 'Spam?', 'a')", "42704"),
        ("ask('m', ' ', 'a')", "22023"),
        ("ask('m', repeat('?', 65537), 'a')", "54000"),
        ("ask('m', 'Spam?', repeat('é', 524289))", "54000"),
        ("choose('m', 'Which?', 'a', '{}')", "22023"),
        ("choose('m', 'Which?', 'a', '{a,NULL}')", "22023"),
        ("choose('m', 'Which?', 'a', ARRAY[E'a\\nb'])", "22023"),
    ] {
        assert_eq!(code(&mut client, &format!("SELECT approx.{call}")), state, "{call}");
    }
    assert_eq!(endpoint.count(), 11);
}

#[test]
fn options_are_checked_when_they_are_set() {
    let endpoint = Endpoint::usual(0);
    let all = ", concurrency '512', requests_per_minute '0.5', timeout '1.5', input_price '0', output_price '2.5',
               request '{\"seed\": 1}', on_refusal 'null', remember '30 days', key_header 'x-api-key'";
    let setup = endpoint.server("m", "") + &endpoint.server("all_options", all);
    let mut client = Database::new("model_options", "", &setup).connect();
    for option in [
        "SET url 'llm'",
        "SET url 'file:///a'",
        "SET model ''",
        "concurrency '0'",
        "concurrency '1.5'",
        "concurrency '513'",
        "timeout '0'",
        "timeout 'NaN'",
        "timeout '1 min'",
        "requests_per_minute '-1'",
        "input_price 'Infinity'",
        "output_price '-1'",
        "request '[]'",
        "request '{\"stream\": true}'",
        "on_refusal 'false'",
        "remember 'ever'",
        "remember '-1 day'",
        "key_header 'a: b'",
        "ca_certificate 'ca.pem'",
        "http_proxy 'socks5://a'",
    ] {
        assert_eq!(
            code(&mut client, &format!("ALTER SERVER m OPTIONS ({option})")),
            "22023",
            "{option}"
        );
    }
    for (command, state) in [
        ("ALTER SERVER m OPTIONS (DROP url)", "HV00J"),
        ("CREATE SERVER bare FOREIGN DATA WRAPPER approx_model", "HV00J"),
        ("ALTER SERVER m OPTIONS (temperature '0')", "HV00D"),
        ("CREATE USER MAPPING FOR PUBLIC SERVER m OPTIONS (url 'a')", "HV00D"),
        ("CREATE FOREIGN TABLE t (a int) SERVER m", "0A000"),
        (
            "CREATE FOREIGN DATA WRAPPER w; CREATE SERVER s FOREIGN DATA WRAPPER w; SELECT approx.embed('s', 'a')",
            "42809",
        ),
    ] {
        assert_eq!(code(&mut client, command), state, "{command}");
    }
}

#[test]
fn no_answer_is_an_error_that_shows_the_row_or_else_a_counted_null() {
    let endpoint = Endpoint::start(|request| match request.input() {
        "note 2" | "note 3" => Reply::saying("I would rather not say."),
        long if long.len() > 100 => {
            Reply::error(400, "context_length_exceeded", "Too many tokens.")
        }
        _ => request.usual_reply(),
    });
    let (mut client, notices) =
        Database::new("model_refusals", "", &(mail(4) + &endpoint.server("m", ""))).listen();
    let query = "SELECT id, approx.ask('m', 'Spam?', body) FROM mail";
    let unclear = error(&mut client, query);
    assert_eq!(unclear.message(), "model \"m\" gave no answer for \"note 2\"");
    assert_eq!(unclear.detail(), Some("The reply was not an answer: I would rather not say."));
    let long = error(&mut client, "SELECT approx.ask('m', 'Spam?', repeat('x', 9999))");
    assert!(
        long.message().len() < 130
            && long.detail().unwrap().ends_with("HTTP 400: Too many tokens.")
    );

    client.batch_execute("ALTER SERVER m OPTIONS (on_refusal 'null')").unwrap();
    assert_eq!(rows(&mut client, query), ["1|f", "2|NULL", "3|NULL", "4|t"]);
    assert_eq!(Vec::from_iter(notices.try_iter()), ["model \"m\" gave no answer for 2 inputs"]);
    client
        .batch_execute("DO $$ BEGIN ASSERT approx.ask('m', 'Spam?', 'note 2') IS NULL; END $$")
        .unwrap();
    assert_eq!(Vec::from_iter(notices.try_iter()), ["model \"m\" gave no answer for 1 input"]);
}

#[test]
fn a_failure_says_which_it_is_even_where_refusals_are_null() {
    let endpoint = Endpoint::start(|request| match request.input() {
        "key" => Reply::error(401, "invalid_api_key", "Who is it?"),
        "model" => Reply::error(404, "model_not_found", "Who is it?"),
        _ => Reply::error(429, "insufficient_quota", "Who is it?"),
    });
    let mut client =
        Database::new("model_failures", "", &endpoint.server("m", ", on_refusal 'null'")).connect();
    for (word, state) in [("key", "28000"), ("model", "42704"), ("quota", "53000")] {
        let error = error(&mut client, &format!("SELECT approx.ask('m', 'Spam?', '{word}')"));
        assert!(
            error.message()[6..].contains(word) && error.detail().unwrap().contains("Who is it?"),
            "{error:?}"
        );
        assert_eq!(error.code().code(), state);
    }
    assert_eq!(endpoint.count(), 3);
}

#[test]
fn text_stays_text_in_any_encoding() {
    let endpoint = Endpoint::start(|request| match request.input() {
        "refuse" => Reply::saying("Größe 日本 😀"),
        _ => request.usual_reply(),
    });
    for (encoding, word, shown) in [
        ("UTF8", "日本 😀", "Größe 日本 😀"),
        ("LATIN1", "Größe", "Größe ?? ?"),
        ("EUC_JP", "日本", "Größe 日本 ?"),
        ("SQL_ASCII", "Größe", "Größe 日本 😀"),
    ] {
        let name = format!("model_{}", encoding.to_lowercase());
        let mut client =
            Database::new(&name, &format!("ENCODING '{encoding}'"), &endpoint.server("m", ""))
                .connect();
        let query = format!(
            "SELECT approx.choose('m', '{word}?', '\"\\ {word}', ARRAY['{word}', 'other'])"
        );
        assert_eq!(rows(&mut client, &query), [word]);
        let sent = endpoint.requests().pop().unwrap();
        assert!(
            sent.input() == format!("\"\\ {word}")
                && sent.instructions().contains(&format!("{word}?"))
        );
        let refusal = error(&mut client, "SELECT approx.ask('m', 'Spam?', 'refuse')");
        assert!(refusal.detail().unwrap().ends_with(shown), "{refusal:?}");
    }
}

/// The waits are a minute long, so the bound is loose enough for a busy machine.
#[test]
fn a_cancel_or_a_timeout_ends_any_wait() {
    let endpoint = Endpoint::start(|request| match request.input() {
        "slow" => request.usual_reply().after_ms(60_000),
        "limited" => Reply::error(429, "", "").header("Retry-After", "60"),
        _ => request.usual_reply(),
    });
    let mut client = Database::new("model_cancel", "", &endpoint.server("m", "")).connect();
    for input in ["slow", "limited"] {
        let (query, start) =
            (format!("SELECT approx.ask('m', 'Spam?', '{input}')"), Instant::now());
        assert_eq!(code(&mut client, &format!("SET statement_timeout = 100; {query}")), "57014");
        let (token, seen, watched) = (client.cancel_token(), endpoint.count(), endpoint.clone());
        std::thread::spawn(move || {
            while watched.count() == seen {
                std::thread::sleep(Duration::from_millis(10));
            }
            token.cancel_query(NoTls)
        });
        assert_eq!(code(&mut client, &query), "57014");
        assert!(start.elapsed() < Duration::from_secs(10));
        assert_eq!(rows(&mut client, "SELECT approx.ask('m', 'Spam?', 'prize')"), ["t"]);
    }
}
