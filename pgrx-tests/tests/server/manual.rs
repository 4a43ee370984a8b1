//! Every SQL example in the README and the docs.

use approx_server_tests::Endpoint;

use crate::database::{Database, MAIN, shell};

/// What the examples use beyond the README's query with no model, which makes `mail` and `llm_is_spam`.
const TABLES: &str = "
    ALTER TABLE mail ADD sent date DEFAULT '2026-06-01', ADD subject text DEFAULT 'Hello';
    CREATE FUNCTION llm_is_spam_batch(bodies text[]) RETURNS boolean[] LANGUAGE sql RETURN ARRAY(SELECT llm_is_spam(body) FROM unnest(bodies) body);
    CREATE TABLE loan AS SELECT id, id % 7 AS grade FROM generate_series(1, 2000) id;
    CREATE FUNCTION good_credit(id int) RETURNS boolean LANGUAGE plpgsql AS 'BEGIN RETURN id % 7 < 3; END';
    CREATE TABLE ours AS SELECT id, 'Item ' || md5(id::text) AS name, id * 3 AS price FROM generate_series(1, 40) id;
    CREATE TABLE theirs AS SELECT id, upper(name) AS name, price + 1 AS price FROM ours;
    CREATE FUNCTION llm_is_same(a text, b text) RETURNS boolean LANGUAGE plpgsql AS 'BEGIN RETURN upper(a) = b; END';
    CREATE TABLE orders AS SELECT md5(id::text) AS o_comment FROM generate_series(1, 2000) id;
    CREATE TABLE emp AS SELECT id, id % 100 AS salary FROM generate_series(1, 100000) id;
    CREATE TABLE sale AS SELECT 3 * id AS emp FROM generate_series(1, 20000) id;
    CREATE INDEX ON sale (emp);
    ANALYZE";

fn examples(page: &str) -> Vec<String> {
    let text = shell(&format!("cat {page}"));
    text.split("```sql\n")
        .skip(1)
        .map(|rest| rest.split("```").next().unwrap().to_owned())
        .collect()
}

#[test]
fn every_example_runs() {
    let first = examples("README.md").remove(1);
    let url = Endpoint::usual(0).url();
    let mocked = |sql: String| {
        sql.replace("https://llm.example.com/v1", &url).replace("CREATE EXTENSION pg_approx;", "")
    };
    let database =
        Database::on(MAIN, "manual", "", &format!("CREATE ROLE analyst; {first}; {TABLES}"));
    crate::prediction::calibrate(&mut database.connect());
    let mut count = 0;
    for page in shell("ls README.md docs/*.md").lines() {
        let own = Vec::from_iter(examples(page).into_iter().filter(|example| *example != first));
        if own.is_empty() {
            continue;
        }
        count += own.len();
        shell("dropdb --force --if-exists mydb; createdb --template=manual mydb");
        if page.ends_with("models.md") {
            shell("sql --command='DELETE FROM mail WHERE id > 500' mydb");
        }
        // A calibration's minute is cut short. A warning means that a clause was ignored, or the like.
        let script =
            mocked(own.concat()).replace("approx.calibrate()", "approx.calibrate(seconds => 1)");
        let said = shell(&format!(
            "PGOPTIONS='-c session_preload_libraries=pg_approx' sql mydb 2>&1 <<'END OF PAGE'\n{script}END OF PAGE"
        ));
        assert!(!said.contains("WARNING"), "{page}: {said}");
    }
    assert!(count > 20, "{count}");
}

#[test]
fn every_link_leads_somewhere() {
    let anchor = |heading: &str| {
        let kept = heading
            .trim_start_matches('#')
            .trim()
            .chars()
            .filter(|&letter| letter.is_alphanumeric() || " _-".contains(letter));
        kept.collect::<String>().to_lowercase().replace(' ', "-")
    };
    for page in shell("ls README.md docs/*.md").lines() {
        let text = shell(&format!("cat {page}"));
        for link in text.split("](").skip(1).map(|rest| rest.split(')').next().unwrap()) {
            let (file, place) = link.split_once('#').unwrap_or((link, ""));
            let path =
                if file.is_empty() { page.to_owned() } else { format!("$(dirname {page})/{file}") };
            let headings = shell(&format!("ls {path} >/dev/null; grep -s '^#' {path} || true"));
            assert!(
                place.is_empty() || headings.lines().any(|heading| anchor(heading) == place),
                "{page}: {link}"
            );
        }
    }
}
