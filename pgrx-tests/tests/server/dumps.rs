//! What each role's dump holds, with tables left out or not, and that it restores.

use postgres::Client;
use postgres::error::SqlState;

use crate::database::{Database, calls, number, rows, shell};
use crate::prediction::calibrate;

const QUERY: &str = "SELECT count(*) FROM generate_series(1, 30) id WHERE approx.filter(paid(id))";
const SAMPLED: &str =
    "SELECT DISTINCT relation FROM approx._samples JOIN approx._sample_columns USING (relation)";

/// A table of text that has its name in it, and its sample.
fn sampled(table: &str) -> String {
    format!(
        "CREATE TABLE {table} AS SELECT 'from-{table}-' || id AS body FROM generate_series(1, 20) id;
         SELECT approx.sample_table('{table}');"
    )
}

/// Whether a dump has a value of that table's sample, which it writes in hexadecimal.
fn has_sample(dump: &str, table: &str) -> bool {
    dump.contains(&String::from_iter(
        format!("from-{table}-").bytes().map(|byte| format!("{byte:02x}")),
    ))
}

/// Dumps a database and restores it in parallel as `copy`. It gives the dump's text too.
fn copied(database: &Database, options: &str, copy: &str) -> (Client, String) {
    let source = rows(&mut database.connect(), "SELECT current_database()").remove(0);
    let text = shell(&format!(
        "folder=$(mktemp -d); trap 'rm -r $folder' EXIT
         pg_dump --format=directory --file=$folder/dump {options} {source}
         createdb --template=template0 {copy}; pg_restore --exit-on-error --jobs=3 --dbname={copy} $folder/dump
         pg_restore --file=- $folder/dump"
    ));
    (database.named(copy).connect(), text)
}

#[test]
fn each_role_dumps_what_is_open_to_it() {
    let setup = format!(
        "CREATE ROLE proprietor LOGIN; CREATE ROLE archivist LOGIN IN ROLE pg_read_all_data; CREATE ROLE lodger;
         ALTER DATABASE by_roles OWNER TO proprietor; ALTER SEQUENCE calls OWNER TO proprietor; ALTER FUNCTION paid OWNER TO proprietor;
         {} {} {}
         ALTER TABLE own OWNER TO proprietor; GRANT SELECT ON lent, guarded, calls TO PUBLIC; GRANT UPDATE ON calls TO lodger;
         ALTER TABLE guarded OWNER TO proprietor, ENABLE ROW LEVEL SECURITY, FORCE ROW LEVEL SECURITY;
         CREATE FUNCTION closed() RETURNS boolean RETURN true; REVOKE ALL ON FUNCTION closed FROM PUBLIC;
         SELECT approx.remember('paid(int)', '1 day'), approx.set_cost('paid(int)', 5), approx.set_cost('closed()', 6);",
        sampled("own"),
        sampled("lent"),
        sampled("guarded")
    );
    let database = Database::new("by_roles", "", &setup);
    let mut client = database.connect();
    calibrate(&mut client);
    client.batch_execute(&format!("SET ROLE lodger; {QUERY}; RESET ROLE")).unwrap();
    let secret = rows(&mut client, "SELECT id FROM approx._memories").remove(0);

    let roles: [(&str, &[&str], bool); 5] = [
        ("--username=postgres", &["guarded", "lent", "own"], true),
        ("--username=archivist", &["lent", "own"], true),
        ("--username=proprietor", &["own"], false),
        ("--username=proprietor --jobs=2", &["own"], false),
        ("--role=proprietor --inserts", &["own"], false),
    ];
    for (index, (role, samples, reads_all)) in roles.into_iter().enumerate() {
        let options = format!("{role} --enable-row-security");
        let (mut copy, text) = copied(&database, &options, &format!("by_role_{index}"));
        assert_eq!(rows(&mut copy, SAMPLED), samples, "{role}");
        for table in ["own", "lent", "guarded"] {
            assert_eq!(has_sample(&text, table), samples.contains(&table), "{role}: {table}");
        }
        assert_eq!(text.contains(&secret), reads_all, "{role}");
        let costs = number(&mut copy, "SELECT sum(ms) FROM approx._functions");
        assert_eq!(costs, if reads_all { 11 } else { 5 }, "{role}");
        assert!(number(&mut copy, "SELECT count(*) FROM approx.cost_units") > 0);
        // The function is remembered in every copy, but only some have its answers.
        copy.batch_execute(&format!("SET ROLE lodger; {QUERY}; {QUERY}")).unwrap();
        assert_eq!(calls(&mut copy), if reads_all { 30 } else { 60 }, "{role}");
    }

    client.batch_execute("SET ROLE proprietor").unwrap();
    for table in ["approx._functions_dump", "approx._samples_dump", "zz_approx._samples_dump"] {
        let error =
            client.batch_execute(&format!("INSERT INTO {table} DEFAULT VALUES")).unwrap_err();
        assert_eq!(error.code(), Some(&SqlState::INSUFFICIENT_PRIVILEGE), "{table}");
    }
}

#[test]
fn what_a_role_has_forgotten_stays_so() {
    let setup = "CREATE ROLE forgetter; SELECT approx.remember('paid(int)'); SET ROLE forgetter; SELECT approx.forget('paid(int)')";
    let database = Database::new("forgetful", "", setup);
    let stored = rows(&mut database.connect(), "TABLE approx._forgotten");
    assert_eq!(stored.len(), 1);
    assert_eq!(
        rows(&mut copied(&database, "", "forgetful_copy").0, "TABLE approx._forgotten"),
        stored
    );
}

#[test]
fn a_sample_is_left_out_with_its_table() {
    let setup = format!(
        "CREATE SCHEMA aside; CREATE SCHEMA zzz; {} {} {} {}
         CREATE MATERIALIZED VIEW derived AS SELECT 'from-derived-' || length(body) AS body FROM kept; SELECT approx.sample_table('derived');
         CREATE TYPE aside.mood AS ENUM (); ALTER TABLE kept ADD mood aside.mood; SELECT approx.sample_table('kept'); ALTER TABLE kept DROP mood;",
        sampled("kept"),
        sampled("secret"),
        sampled("aside.secret"),
        sampled("zzz.last")
    );
    let database = Database::new("excluding", "", &setup);
    let all = ["aside.secret", "derived", "kept", "secret", "zzz.last"];
    let cases: [(&str, &[&str]); 10] = [
        ("", &[]),
        ("--jobs=2", &[]),
        ("--exclude-table=public.secret", &["secret", "derived"]),
        ("--exclude-table=zzz.last", &["zzz.last", "derived"]),
        ("--exclude-table=public.secret --jobs=2", &["secret", "derived"]),
        ("--exclude-table-data=*.secret", &["secret", "aside.secret", "derived"]),
        ("--exclude-schema=aside", &["aside.secret", "derived"]),
        ("--exclude-table-data='approx._sample*'", &all),
        ("--exclude-table-data='approx._sample*' --jobs=2", &all),
        ("--exclude-table-data='approx._*'", &all),
    ];
    for (index, (options, left_out)) in cases.into_iter().enumerate() {
        let (mut copy, text) = copied(&database, options, &format!("excluded_{index}"));
        let expected = Vec::from_iter(all.into_iter().filter(|table| !left_out.contains(table)));
        assert_eq!(rows(&mut copy, SAMPLED), expected, "{options}");
        assert!(left_out.iter().all(|table| !has_sample(&text, table)), "{options}");
    }
}

#[test]
fn data_alone_restores_with_triggers_off_and_without_a_sampled_table() {
    let setup =
        format!("{} {} SELECT approx.remember('paid(int)');", sampled("kept"), sampled("gone"));
    number(&mut Database::new("data_source", "", &setup).connect(), QUERY);
    let mut client = Database::new("data_copy", "", "CREATE TABLE kept (body text)").connect();
    shell(
        "folder=$(mktemp -d); trap 'rm -r $folder' EXIT
         pg_dump --format=custom --file=$folder/dump data_source
         pg_restore --list $folder/dump | grep -v ' gone ' >$folder/list
         pg_restore --exit-on-error --data-only --disable-triggers --use-list=$folder/list --dbname=data_copy $folder/dump",
    );
    assert_eq!(rows(&mut client, SAMPLED), ["kept"]);
    assert_eq!((number(&mut client, QUERY), calls(&mut client)), (10, 30));
    assert_eq!(number(&mut client, "SELECT count(*) FROM approx._memories_dump"), 0);
}
