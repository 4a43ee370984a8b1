//! `examples/openai`, against a mock endpoint.

use std::time::Duration;

use approx_server_tests::Endpoint;

use crate::database::{Database, number, rows};

#[test]
fn the_llm_predicate_batches_retries_and_pays_once() {
    let setup = "CREATE TABLE mail AS SELECT id, nullif(CASE id % 4 WHEN 0 THEN 'a \"prize\" für ' ELSE 'note ' END || id, 'note 1') AS body
                 FROM generate_series(1, 200) id";
    let mut client = Database::new("example", "", setup).connect();
    let endpoint = Endpoint::start(Duration::from_millis(50)).unwrap();
    endpoint.install_example("example").unwrap();
    let refusals =
        [("note 2", vec![429, 429, 503]), ("note 70", vec![429]), ("note 150", vec![400])];
    endpoint
        .traffic()
        .refusals
        .extend(refusals.map(|(text, statuses)| (text.to_owned(), statuses)));

    let query =
        "SELECT count(*), bool_and(id % 4 = 0) FROM mail WHERE approx.filter(llm_is_spam(body))";
    let error = client.batch_execute(query).unwrap_err();
    assert!(error.as_db_error().unwrap().message().contains("400"), "{error:?}");
    assert_eq!(rows(&mut client, query), ["50|t"]);
    assert_eq!(
        rows(&mut client, "SELECT calls, answers_reused, batches FROM approx.last_run"),
        ["72|128|2"]
    );
    {
        let traffic = endpoint.traffic();
        assert_eq!(traffic.answered.len(), 199);
        assert!(traffic.answered.values().all(|&times| times == 1));
        assert!(traffic.refusals.values().all(Vec::is_empty) && traffic.most_at_once > 1);
    }
    assert_eq!(number(&mut client, "SELECT llm_is_spam('prize')::int"), 1);

    endpoint.traffic().refusals.insert("busy".to_owned(), vec![429; 10]);
    assert!(client.batch_execute("SELECT llm_is_spam('busy')").is_err());
    assert_eq!(endpoint.traffic().refusals["busy"].len(), 4);
}
