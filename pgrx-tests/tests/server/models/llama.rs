//! A real llama.cpp server. Its model is too small to be right, so this tests only the protocol.

use std::io::{BufRead, BufReader};
use std::net::TcpListener;
use std::process::{Command, Stdio};

use super::{code, error, mail};
use crate::database::{Database, number, rows};

#[test]
#[ignore = "`make test-llama` fetches the server and runs this"]
fn llama_cpp_asks_chooses_and_scores() {
    let port = TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().port();
    // It ends when its input is closed, so also after a panic.
    let mut server = Command::new("python3")
        .arg(concat!(env!("CARGO_MANIFEST_DIR"), "/../scripts/llama_server.py"))
        .args([&std::env::var("LLAMA").unwrap(), &port.to_string(), "llama-key"])
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .stderr(Stdio::null())
        .spawn()
        .unwrap();
    let mut lines = BufReader::new(server.stdout.as_mut().unwrap()).lines();
    assert!(lines.any(|line| line.unwrap() == "ready"));

    let model = |name: &str, request: &str| {
        format!(
            "CREATE SERVER {name} FOREIGN DATA WRAPPER approx_model
             OPTIONS (url 'http://127.0.0.1:{port}/v1', model 'smollm2', input_price '1', request '{{\"temperature\": 0, {request}}}');
             CREATE USER MAPPING FOR PUBLIC SERVER {name} OPTIONS (api_key 'llama-key');"
        )
    };
    let schema = r#"{"type": "object", "properties": {"answer": {"enum": ["fruit", "tool"]}}, "required": ["answer"]}"#;
    let setup = mail(6)
        + &model("plain", r#""max_tokens": 60"#)
        + &model("brief", r#""max_tokens": 1"#)
        + &model("strict", r#""grammar": "root ::= \"Yes\" | \"No\"""#)
        + &model(
            "structured",
            &format!(
                r#""response_format": {{"type": "json_schema", "json_schema": {{"name": "a", "schema": {schema}}}}}"#
            ),
        );
    let mut client = Database::new("llama", "", &setup).connect();

    let choice = rows(
        &mut client,
        "SELECT approx.choose('structured', 'What is it?', 'An apple.', '{fruit,tool}')",
    );
    assert!(choice == ["fruit"] || choice == ["tool"]);
    assert_eq!(
        rows(
            &mut client,
            "SELECT approx.ask('plain', 'Is the answer yes?', 'Is the sky blue? Yes or no?') IS NOT NULL"
        ),
        ["t"]
    );
    let score = rows(
        &mut client,
        "SELECT approx.score('brief', 'Is the answer yes?', 'Is the sky blue? Yes or no?')",
    );
    assert!((0.001..0.999).contains(&score[0].parse::<f64>().unwrap()), "{score:?}");
    let plain = number(
        &mut client,
        "SELECT count(*) FROM mail WHERE approx.ask('strict', 'Is it spam?', body)",
    );
    let filtered =
        "SELECT count(*) FROM mail WHERE approx.filter(approx.ask('strict', 'Is it spam?', body))";
    assert_eq!(number(&mut client, filtered), plain);

    let cut = error(&mut client, "SELECT approx.ask('brief', 'Is it spam?', 'Tell me a story.')");
    assert!(cut.detail().unwrap().contains("finish_reason length"), "{cut:?}");
    let long =
        error(&mut client, "SELECT approx.ask('plain', 'Is it spam?', repeat('word ', 2000))");
    assert!(
        long.message().contains("no answer") && long.detail().unwrap().contains("context size"),
        "{long:?}"
    );
    let wrong_key = "ALTER USER MAPPING FOR PUBLIC SERVER plain OPTIONS (SET api_key 'wrong'); SELECT approx.ask('plain', 'Spam?', 'a')";
    assert_eq!(code(&mut client, wrong_key), "28000");
    server.wait().unwrap();
}
