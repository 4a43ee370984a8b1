//! Who may spend, who may name an address, and who may see a key or a row.

use approx_server_tests::{Endpoint, Reply};

use super::{code, error, mail};
use crate::database::{Database, MAIN, rows, shell};

#[test]
fn spending_takes_the_server_and_naming_an_address_takes_the_wrapper() {
    let endpoint = Endpoint::usual(0);
    let setup = endpoint.server("m", "")
        + "CREATE ROLE spender LOGIN; CREATE USER MAPPING FOR PUBLIC SERVER m OPTIONS (api_key 'shared-key')";
    let database = Database::new("model_rights", "", &setup);
    let (mut admin, mut spender) =
        (database.connect(), database.reached(MAIN, "spender").connect());
    let ask = "SELECT approx.ask('m', 'Spam?', 'prize')";
    assert_eq!(code(&mut spender, ask), "42501");
    admin.batch_execute("GRANT USAGE ON FOREIGN SERVER m TO spender").unwrap();
    rows(&mut spender, ask);
    assert_eq!(rows(&mut spender, "SELECT umoptions FROM pg_user_mappings"), ["NULL"]);
    spender
        .batch_execute("CREATE USER MAPPING FOR spender SERVER m OPTIONS (api_key 'own-key')")
        .unwrap();
    rows(&mut spender, ask);
    rows(&mut admin, ask);
    admin.batch_execute("REVOKE USAGE ON FOREIGN SERVER m FROM spender").unwrap();
    assert_eq!(code(&mut spender, ask), "42501");
    let keys = Vec::from_iter(
        endpoint.requests().into_iter().map(|own| own.headers["authorization"].clone()),
    );
    assert_eq!(keys, ["Bearer shared-key", "Bearer own-key", "Bearer shared-key"]);

    let create = endpoint.server("own", "");
    assert_eq!(spender.batch_execute(&create).unwrap_err().code().unwrap().code(), "42501");
    admin.batch_execute("ALTER SERVER m OWNER TO spender").unwrap();
    let alter = format!("ALTER SERVER m OPTIONS (SET url '{}/other')", endpoint.url());
    assert_eq!(code(&mut spender, &alter), "42501");
    admin.batch_execute("GRANT USAGE ON FOREIGN DATA WRAPPER approx_model TO spender").unwrap();
    spender.batch_execute(&(create + &alter)).unwrap();

    shell("createdb model_restored; pg_dump model_rights | sql model_restored");
    let check = "SET ROLE spender; SELECT approx.ask('own', 'Spam?', 'prize'), has_foreign_data_wrapper_privilege('approx_model', 'USAGE')";
    assert_eq!(shell(&format!("sql -At --command=\"{check}\" model_restored")), "t|t\n");
}

#[test]
fn the_key_is_in_no_error_and_not_in_the_log() {
    const KEY: &str = "sk-hidden-0123456789";
    let endpoint =
        Endpoint::start(|request| Reply::error(401, "", &request.headers["authorization"]));
    let mut client = Database::new("model_key", "", &endpoint.server("m", "")).connect();
    let mapping =
        |options: &str| format!("CREATE USER MAPPING FOR PUBLIC SERVER m OPTIONS ({options})");
    let mut errors = Vec::from(
        [
            mapping(&format!("key '{KEY}'")),
            mapping(&format!("api_key '{KEY}\n{KEY}'")),
            format!("ALTER SERVER m OPTIONS (api_key '{KEY}')"),
            format!(
                "ALTER SERVER m OPTIONS (SET url 'http://user:{KEY}@127.0.0.1:{}')",
                endpoint.port
            ),
        ]
        .map(|command| error(&mut client, &command)),
    );
    client.batch_execute(&mapping(&format!("api_key '{KEY}'"))).unwrap();
    errors.push(error(&mut client, "SELECT approx.ask('m', 'Spam?', 'note')"));
    let log =
        shell("grep --text --only-matching 'refused the API key\\|sk-hidden' $PGHOST/5432.log");
    assert!(log.contains("refused the API key"));
    assert!(!format!("{errors:?}{log}").contains("sk-hidden"), "{errors:?}{log}");
}

#[test]
fn an_error_quotes_no_row_that_the_client_cannot_read() {
    let endpoint = Endpoint::start(|request| match request.instructions().contains("Fail") {
        true => Reply::error(401, "", request.input()),
        false => Reply::saying(request.input()),
    });
    let setup = mail(1)
        + &endpoint.server("m", "")
        + "CREATE ROLE overhearer LOGIN; GRANT USAGE ON FOREIGN SERVER m TO overhearer;
           CREATE VIEW judged AS SELECT approx.ask('m', 'Spam?', body) FROM mail;
           CREATE VIEW failed AS SELECT approx.ask('m', 'Fail?', body) FROM mail;
           CREATE VIEW filtered AS SELECT id FROM mail WHERE approx.filter(approx.ask('m', 'Spam?', body));
           CREATE FUNCTION judge() RETURNS boolean SECURITY DEFINER RETURN (SELECT approx.ask('m', 'Spam?', body) FROM mail);
           GRANT SELECT ON judged, failed, filtered TO overhearer";
    let database = Database::new("model_hidden", "", &setup);
    for query in [
        "TABLE judged",
        "TABLE failed",
        "TABLE filtered",
        "SELECT judge()",
        "EXPLAIN ANALYZE TABLE judged",
        "CREATE TEMP TABLE own AS TABLE judged",
        "DO $$ BEGIN PERFORM * FROM judged; END $$",
        "SELECT query_to_xml('TABLE judged', true, true, '')",
    ] {
        let shows = |role| {
            format!("{:?}", error(&mut database.reached(MAIN, role).connect(), query))
                .contains("note 1")
        };
        assert!(shows("postgres") && !shows("overhearer"), "{query}");
    }
    let own = error(
        &mut database.reached(MAIN, "overhearer").connect(),
        "SELECT approx.ask('m', 'Spam?', 'note 2')",
    );
    assert!(format!("{own:?}").contains("note 2"));
}
