//! A PL/Python predicate with a batch function, as 0.1.0 had users install for a model.

use approx_server_tests::{Endpoint, Reply};

use super::mail;
use crate::database::{Database, MAIN, number, rows};

const INSTALL: &str = r#"
    CREATE EXTENSION plpython3u;
    CREATE FUNCTION llm_is_spam_batch(bodies text[]) RETURNS boolean[] LANGUAGE plpython3u STRICT COST 10000 AS $$
import json, urllib.request
from concurrent.futures import ThreadPoolExecutor

def pay(text: str) -> None:
    body = json.dumps({"messages": [{"content": "Is it spam?"}, {"content": text}]}).encode()
    with urllib.request.urlopen("URL/chat/completions", body) as response:
        SD[text] = json.load(response)["choices"][0]["message"]["content"].startswith("Yes")

with ThreadPoolExecutor(16) as pool:
    requests = [pool.submit(pay, text) for text in set(bodies) - set(SD)]
for request in requests:
    request.result()
return [SD.pop(text) for text in bodies]
$$;
    CREATE FUNCTION llm_is_spam(body text) RETURNS boolean
        LANGUAGE sql STRICT COST 10000 RETURN (llm_is_spam_batch(ARRAY[body]))[1];
    REVOKE ALL ON FUNCTION llm_is_spam(text), llm_is_spam_batch(text[]) FROM PUBLIC;
    SELECT approx.set_batch('llm_is_spam(text)', 'llm_is_spam_batch(text[])', size => 64);"#;

#[test]
fn a_function_of_ones_own_still_batches_and_pays_once() {
    let endpoint = Endpoint::start(|request| match (request.input(), request.repeats) {
        ("note 150", 0) => Reply::error(400, "", "refused"),
        _ => request.usual_reply(),
    });
    let install = INSTALL.replace("URL", &endpoint.url());
    let setup = format!("CREATE EXTENSION pg_approx VERSION '0.1.0'; {install} {}", mail(200));
    let mut client = Database::on(MAIN, "own_function", "", &setup).connect();
    assert_eq!(
        number(
            &mut client,
            "SELECT count(*) FROM mail WHERE id < 9 AND approx.filter(llm_is_spam(body || '!'))"
        ),
        2
    );
    client.batch_execute("ALTER EXTENSION pg_approx UPDATE").unwrap();

    let query =
        "SELECT count(*), bool_and(id % 4 = 0) FROM mail WHERE approx.filter(llm_is_spam(body))";
    let error = client.batch_execute(query).unwrap_err();
    assert!(error.as_db_error().unwrap().message().contains("400"), "{error:?}");
    assert_eq!(rows(&mut client, query), ["50|t"]);
    assert_eq!(
        rows(&mut client, "SELECT calls, answers_reused, batches FROM approx.last_run"),
        ["72|128|2"]
    );
    assert_eq!(endpoint.count(), 8 + 200 + 1);
    assert_eq!(number(&mut client, "SELECT llm_is_spam('prize')::int"), 1);
}
