//! Proxies and features that are paid for, and what EXPLAIN says of the bill.

use approx_server_tests::{Endpoint, Reply};
use serde_json::Value;

use super::{ASK, code, count, mail, report};
use crate::database::{Database, calls, rows};

const SCORE: &str = "approx.score('small', 'Spam?', body)";

#[test]
fn a_small_models_score_is_concurrent_forecast_billed_and_remembered() {
    let (big, small) = (Endpoint::usual(0), Endpoint::usual(5));
    let setup = mail(1000)
        + &big.server("m", ", input_price '10'")
        + &small.server("small", ", input_price '1'");
    let mut client = Database::new("model_proxy", "", &setup).connect();
    let request = format!("{ASK}, 0.9, 0.9, proxy => {SCORE}");
    let mut explain = |options: &str, request: &str| {
        let plan = rows(
            &mut client,
            &format!(
                "EXPLAIN ({options} FORMAT JSON) SELECT id FROM mail WHERE approx.filter({request})"
            ),
        );
        serde_json::from_str::<Value>(&plan[0]).unwrap()[0]["Plan"].take()
    };
    let plan = explain("", &request);
    let number = |name: &str| plan[name].as_f64().unwrap_or_else(|| panic!("{name}: {plan}"));
    assert_eq!((number("Forecast Proxy Calls"), big.count() + small.count()), (1000.0, 0));
    assert!((30e3..60e3).contains(&number("Forecast Proxy Tokens")));
    assert!(
        (number("Forecast Proxy Price") / number("Forecast Proxy Tokens") * 1e6 - 0.95).abs()
            < 0.05
    );
    assert!((number("Max Price") / number("Forecast Proxy Price") - 11.0).abs() < 0.01);
    assert!(number("Forecast Price") > 0.0 && number("Forecast Price") < number("Max Price"));
    assert!(explain("", &format!("{ASK}, proxy => {SCORE}"))["Forecast Proxy Calls"].is_null());

    let plan = explain("ANALYZE,", &request);
    let paid = big.count();
    assert!(paid < 300 && small.count() == 1000 && small.most_at_once() > 4, "{paid}");
    assert!(
        plan["Calls"] == paid && plan["Proxy Calls"] == 1000 && plan["Requests"] == paid + 1000,
        "{plan}"
    );
    assert_eq!(plan["Input Tokens"], 20 * (paid + 1000));
    assert!(
        (plan["Price"].as_f64().unwrap() - 20.0 * (10.0 * paid as f64 + 1000.0) / 1e6).abs() < 1e-9
    );

    assert!(count(&mut client, &request) >= 225);
    assert_eq!(
        report(&mut client, "calls, proxy_calls, proxy_answers_reused, requests, price"),
        "0|0|1000|0|0"
    );
}

#[test]
fn embeddings_go_in_arrays_and_reach_the_learner_in_the_rows_order() {
    let endpoint = Endpoint::start(|request| match request.inputs().contains(&"note 3") {
        true if request.path.ends_with("/embeddings") => {
            Reply::error(400, "context_length_exceeded", "").after_ms(30)
        }
        _ => request.usual_reply(),
    });
    let setup =
        mail(1500) + &endpoint.server("m", "") + &endpoint.server("e", ", on_refusal 'null'");
    let mut client = Database::new("model_features", "", &setup).connect();
    assert!(
        count(
            &mut client,
            &format!("{ASK}, 0.9, 0.9, features => ROW(id % 3, approx.embed('e', body))")
        ) >= 337
    );
    assert_eq!(
        report(
            &mut client,
            "calls < 500, proxy_calls, requests - calls BETWEEN 36 AND 99, unanswered"
        ),
        "t|1500|t|1"
    );
    assert_eq!(report(&mut client, "proven_recall >= 0.9"), "t");
}

#[test]
fn nothing_is_paid_for_a_proxy_if_the_predicate_cannot_run_and_a_cap_covers_it() {
    let endpoint = Endpoint::usual(0);
    let setup = mail(100) + &endpoint.server("m", "") + &endpoint.server("small", "");
    let mut client = Database::new("model_proxy_cap", "", &setup).connect();
    let query = |predicate: &str| {
        format!("SELECT FROM mail WHERE approx.filter({predicate}, 0.9, 0.9, proxy => {SCORE})")
    };
    assert_eq!(code(&mut client, &query("approx.ask('absent', 'Spam?', body)")), "42704");
    assert_eq!(code(&mut client, &query("approx.ask('m', '', body)")), "22023");
    assert_eq!(endpoint.count(), 0);
    assert_eq!(code(&mut client, &format!("SET approx.max_calls = 30; {}", query(ASK))), "53400");
    assert_eq!(endpoint.count(), 30);
    count(&mut client, &format!("{ASK}, budget => 10, proxy => {SCORE}"));
    assert_eq!(report(&mut client, "calls, proxy_calls"), "10|70");
}

#[test]
fn a_users_own_proxy_and_feature_are_batched_billed_and_remembered() {
    let setup = mail(300)
        + "CREATE FUNCTION hint(id int) RETURNS float8 LANGUAGE plpgsql AS $$ BEGIN RAISE 'row by row'; END $$;
           CREATE FUNCTION hints(ids int[]) RETURNS float8[] RETURN ARRAY(SELECT (id % 3 = 0)::int + 1 / 3::float8 FROM unnest(ids) id);
           CREATE FUNCTION day(id int) RETURNS date LANGUAGE plpgsql AS $$
           BEGIN PERFORM nextval('calls'); RETURN date '2020-01-01' + nullif(id, 1); END $$;
           SELECT approx.set_batch('hint(int)', 'hints(int[])', 50), approx.set_cost('hint(int)', NULL, 0.01),
                  approx.remember('hint(int)'), approx.remember('day(int)')";
    let database = Database::new("own_proxy", "", &setup);
    let request = "paid(id), 0.9, 0.9, proxy => hint(id), features => day(id % 10)";
    let mut client = database.connect();
    client.batch_execute("SET DateStyle = 'SQL, DMY'; SET extra_float_digits = -9").unwrap();
    let returned = count(&mut client, request);
    assert_eq!(report(&mut client, "proxy_calls, batches, price, requests"), "310|6|3|NULL");
    assert_eq!(calls(&mut client) - 10, report(&mut client, "calls").parse::<i64>().unwrap());
    let first = report(&mut client, "calls, proven_recall::numeric(5,4)");

    let mut client = database.connect();
    assert_eq!(count(&mut client, request), returned);
    assert_eq!(report(&mut client, "calls, proven_recall::numeric(5,4)"), first);
    assert_eq!(report(&mut client, "proxy_calls, proxy_answers_reused, price"), "0|310|0");
    client.batch_execute("SELECT approx.forget('hint(int)')").unwrap();
    count(&mut client, request);
    assert_eq!(report(&mut client, "proxy_calls"), "300");
}
