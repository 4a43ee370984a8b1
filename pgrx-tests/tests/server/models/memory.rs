//! What is remembered of a model, for whom, and for how long.

use approx_server_tests::Endpoint;

use super::{ASK, code, count, mail, report};
use crate::database::{Database, MAIN, number, rows, shell};

#[test]
fn an_answer_belongs_to_the_address_the_model_the_request_and_the_question() {
    let endpoint = Endpoint::usual(0);
    let database = Database::new("model_identity", "", &(mail(10) + &endpoint.server("m", "")));
    let mut client = database.connect();
    let prepare = "SET plan_cache_mode = force_generic_plan;
                   PREPARE q(text, text) AS SELECT count(*) FROM mail WHERE approx.filter(approx.ask($1, $2, body))";
    client.batch_execute(prepare).unwrap();
    let url = format!("ALTER SERVER m OPTIONS (SET url '{}/other')", endpoint.url());
    for (change, question, calls) in [
        ("", "Spam?", 10),
        ("", "Spam?", 0),
        ("", "Junk?", 10),
        ("ALTER SERVER m OPTIONS (concurrency '3', timeout '9', input_price '1')", "Spam?", 0),
        ("CREATE USER MAPPING FOR PUBLIC SERVER m OPTIONS (api_key 'new')", "Spam?", 0),
        ("ALTER SERVER m OPTIONS (SET model 'other')", "Spam?", 10),
        ("ALTER SERVER m OPTIONS (SET model 'm')", "Spam?", 0),
        ("ALTER SERVER m OPTIONS (request '{\"seed\": 1}')", "Spam?", 10),
        (&url, "Spam?", 10),
        ("ALTER SERVER m OPTIONS (remember 'off')", "Spam?", 10),
        ("", "Spam?", 10),
        ("ALTER SERVER m OPTIONS (SET remember '1 hour')", "Spam?", 0),
        ("UPDATE approx._answers SET asked_at = asked_at - interval '61 min'", "Spam?", 10),
        ("SELECT approx.forget_model('m')", "Spam?", 10),
    ] {
        database.connect().batch_execute(change).unwrap();
        let before = endpoint.count();
        assert_eq!(number(&mut client, &format!("EXECUTE q('m', '{question}')")), 2);
        assert_eq!(endpoint.count() - before, calls, "{change}");
    }
    client.batch_execute("DROP SERVER m CASCADE; SELECT approx.forget_model('m')").unwrap();
    assert_eq!(rows(&mut client, "TABLE approx._answers; TABLE approx._memories"), [""; 0]);
    assert_eq!(code(&mut client, "SELECT approx.forget('approx.ask(text,text,text)')"), "22023");
}

#[test]
fn results_of_every_kind_outlive_a_rollback_and_a_dump() {
    let vector = || Vec::from_iter((0..1536).map(|place| f64::from(place) / 7.0));
    let endpoint = Endpoint::start(move |request| match request.path.ends_with("/embeddings") {
        true => {
            let data = Vec::from_iter(
                request.inputs().iter().map(|_| serde_json::json!({"embedding": vector()})),
            );
            approx_server_tests::Reply::json(200, serde_json::json!({"data": data}))
        }
        false => request.usual_reply(),
    });
    let database = Database::new("model_results", "", &(mail(8) + &endpoint.server("m", "")));
    let calls = [
        ASK,
        "approx.choose('m', 'Which?', body, '{prize,größe}')",
        "approx.score('m', 'Spam?', body)",
        "approx.embed('m', body)",
    ];
    let mut client = database.connect();
    let all = format!("ROW({})::text", calls.join(", "));
    client
        .batch_execute(&format!("ALTER TABLE mail ADD plain text; UPDATE mail SET plain = {all}"))
        .unwrap();
    client.batch_execute("BEGIN READ ONLY").unwrap();
    for call in calls {
        assert_eq!(count(&mut client, &format!("{call} IS NOT NULL")), 8);
    }
    client.batch_execute("ROLLBACK").unwrap();
    let before = endpoint.count();
    shell("createdb model_results_copy; pg_dump model_results | sql model_results_copy");
    let query = format!("SELECT count(*) FROM mail WHERE approx.filter({all} = plain)");
    let counted =
        shell(&format!("PGCLIENTENCODING=UTF8 sql -At model_results_copy <<'END'\n{query}\nEND"));
    assert_eq!((counted.trim(), endpoint.count()), ("8", before));
}

#[test]
fn a_repeated_request_is_free_and_each_role_has_its_own_answers() {
    let endpoint = Endpoint::usual(0);
    let setup = mail(600)
        + &endpoint.server("m", "")
        + "CREATE ROLE asker LOGIN; GRANT USAGE ON FOREIGN SERVER m TO asker;
           CREATE TABLE secret AS SELECT 'prize in secret' AS body;
           CREATE VIEW judged AS SELECT 1 FROM secret WHERE approx.filter(approx.ask('m', 'Spam?', body));
           GRANT SELECT ON mail, judged TO asker";
    let database = Database::new("model_roles", "", &setup);
    let run = |role: &str, arguments: &str| {
        let mut client = database.reached(MAIN, role).connect();
        (count(&mut client, arguments), report(&mut client, "calls") != "0")
    };
    let request = format!("{ASK}, 0.9, 0.9, proxy => (id % 4 = 0)::int");
    let (first, _) = run("postgres", &request);
    assert_eq!(run("postgres", &request), (first, false));
    assert!(run("asker", &request).1);

    let mut asker = database.reached(MAIN, "asker").connect();
    rows(&mut asker, "SELECT approx.forget_model('m'); TABLE judged");
    assert_eq!(run("postgres", &request), (first, false));
    assert!(run("asker", &request).1);
    // If this were free, it would confirm a guess at what the view hides.
    assert!(run("asker", "id = 1 AND approx.ask('m', 'Spam?', 'prize in secret')").1);
}
