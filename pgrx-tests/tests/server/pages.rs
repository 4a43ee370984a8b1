//! `ORDER BY ... LIMIT`: each page is the plain query's, for the calls of a walk up to its last row.

use postgres::{Client, SimpleQueryMessage};

use crate::database::{Database, calls, number, rows};

const FILTER: &str = "approx.filter(paid(id), 0.8, 0.8, proxy => score)";
/// The rows that match, without a call.
const PLAIN: &str = "id % 3 = 0";

const SETUP: &str = "
    CREATE TABLE t AS SELECT id, id % 7 AS kind, nullif(id * 31 % 101, 5) AS rank, md5(id::text) AS name,
        (id % 3 = 0)::int + id * 7919 % 1000 / 700.0::float8 AS score FROM generate_series(1, 900) id;
    ALTER TABLE t ADD PRIMARY KEY (id);
    CREATE INDEX ON t (score);
    CREATE TABLE kind AS SELECT kind, chr(72 - kind) AS label FROM generate_series(0, 5) kind;
    CREATE TABLE parts (LIKE t) PARTITION BY HASH (id);
    CREATE TABLE part0 PARTITION OF parts FOR VALUES WITH (MODULUS 2, REMAINDER 0);
    CREATE TABLE part1 PARTITION OF parts FOR VALUES WITH (MODULUS 2, REMAINDER 1);
    INSERT INTO parts TABLE t;
    ANALYZE;";

/// The first column, in the order that it came, and the calls that were made for it.
fn run(client: &mut Client, sql: &str) -> (Vec<i64>, i64) {
    let before = calls(client);
    let messages = client.simple_query(sql).unwrap_or_else(|error| panic!("{sql}: {error:?}"));
    let ids = messages.iter().filter_map(|message| match message {
        SimpleQueryMessage::Row(row) => Some(row.get(0).unwrap().parse().unwrap()),
        _ => None,
    });
    (ids.collect(), calls(client) - before)
}

/// The calls of a walk through these rows until so many have matched.
fn calls_of_walk(ids: &[i64], wanted: usize) -> i64 {
    let last = ids.iter().enumerate().filter(|own| own.1 % 3 == 0).nth(wanted - 1);
    let seen = &ids[..last.map_or(ids.len(), |own| own.0 + 1)];
    std::collections::HashSet::<&i64>::from_iter(seen).len() as i64
}

/// The pages of a query, up to the first that is empty.
fn pages(client: &mut Client, query: &str, size: usize) -> Vec<i64> {
    let page = |number| run(client, &format!("{query} LIMIT {size} OFFSET {}", number * size)).0;
    (0..).map(page).take_while(|page| !page.is_empty()).flatten().collect()
}

#[test]
fn a_page_has_the_plain_rows_for_the_calls_of_a_walk() {
    let database = Database::new("paged", "", SETUP);
    let client = &mut database.connect();
    for (view, condition) in [("filter", FILTER), ("plain", PLAIN), ("all", "true")] {
        let views = format!(
            "CREATE VIEW open_{view} AS SELECT * FROM t WHERE {condition};
             CREATE VIEW barrier_{view} WITH (security_barrier) AS SELECT * FROM t WHERE {condition}"
        );
        client.batch_execute(&views).unwrap();
    }
    for query in [
        "SELECT id FROM t WHERE @ ORDER BY id #",
        "SELECT id FROM t WHERE @ ORDER BY score DESC, id #",
        "SELECT id FROM t WHERE @ ORDER BY rank NULLS FIRST, id DESC #",
        "SELECT id FROM t WHERE @ ORDER BY rank DESC NULLS LAST, upper(name) COLLATE \"C\" #",
        "SELECT id, -id FROM t WHERE kind = 2 AND @ ORDER BY kind, 2 #",
        "SELECT id FROM t WHERE @ ORDER BY (SELECT label FROM kind WHERE kind = t.kind), id #",
        "SELECT DISTINCT id, name FROM t WHERE @ ORDER BY name #",
        "SELECT id FROM parts WHERE @ ORDER BY name #",
        "SELECT id FROM t JOIN kind USING (kind) WHERE @ ORDER BY label, id #",
        "SELECT id FROM t LEFT JOIN kind USING (kind) WHERE @ ORDER BY label NULLS FIRST, id #",
        "SELECT id FROM open_~ ORDER BY name #",
        "SELECT id FROM barrier_~ WHERE name LIKE '%a%' ORDER BY name DESC #",
        "SELECT id FROM open_~ JOIN kind USING (kind) WHERE label > 'C' ORDER BY label, id #",
        "SELECT id FROM open_~ LEFT JOIN kind USING (kind) ORDER BY label, name #",
        "SELECT id FROM open_~, generate_series(1, 2) n ORDER BY id, n #",
        "SELECT id FROM open_~ JOIN kind USING (kind) ORDER BY name # FOR UPDATE OF kind",
        "SELECT id FROM t WHERE id IN (SELECT id FROM t WHERE @) ORDER BY name #",
        "SELECT id FROM (SELECT * FROM t WHERE @ OFFSET 0) s ORDER BY -id #",
        "SELECT id FROM (SELECT * FROM t WHERE @ ORDER BY name) s #",
        "SELECT id FROM (SELECT * FROM t WHERE @ ORDER BY name) s ORDER BY name #",
        "SELECT id FROM (SELECT * FROM barrier_~ OFFSET 0) s ORDER BY name #",
        "WITH c AS (SELECT id, upper(name) AS name FROM t WHERE @) SELECT id FROM c ORDER BY name || 'x' #",
        "WITH c AS (SELECT * FROM t WHERE @ ORDER BY name) SELECT id FROM c #",
        "WITH c AS (SELECT * FROM t WHERE @ ORDER BY name) SELECT id FROM c ORDER BY name #",
        "WITH c AS (SELECT * FROM t WHERE @) SELECT * FROM (SELECT id FROM c ORDER BY name #) s",
        "WITH c AS (SELECT * FROM t WHERE @) SELECT id FROM t JOIN c USING (id) ORDER BY id DESC #",
        "WITH c AS (SELECT * FROM t WHERE @) SELECT id FROM c LEFT JOIN kind USING (kind) ORDER BY name #",
    ] {
        let written = |view, condition, limit: &str| {
            query.replace('@', condition).replace('~', view).replace('#', limit)
        };
        let all = run(client, &written("all", "true", "")).0;
        for (count, offset) in [(5, 0), (10, 20), (50, 280)] {
            let limit = format!("LIMIT {count} OFFSET {offset}");
            let expected = run(client, &written("plain", PLAIN, &limit)).0;
            // A connection's first statement is planned without the library at first.
            let mut fresh = (offset == 0).then(|| database.connect());
            let sql = written("filter", FILTER, &limit);
            let (ids, paid) = run(fresh.as_mut().unwrap_or(client), &sql);
            assert_eq!(ids, expected, "{sql}");
            // A barrier keeps a condition that could leak from running first.
            let most =
                if query.contains("LIKE") { 900 } else { calls_of_walk(&all, count + offset) };
            assert!(paid <= most, "{sql}: {paid} calls, where a walk takes {most}");
            let reported = "SELECT calls FROM approx.last_run";
            assert_eq!(number(fresh.as_mut().unwrap_or(client), reported), paid, "{sql}");
        }
    }
}

#[test]
fn pages_fit_together_with_ties_and_where_no_walk_is_made() {
    let setup = format!(
        "{SETUP} CREATE FUNCTION dear(x int) RETURNS int LANGUAGE plpgsql COST 1e5 AS 'BEGIN RETURN -x; END'"
    );
    let client = &mut Database::new("fitted", "", &setup).connect();
    client.batch_execute("SET approx.seed = ''").unwrap();
    for memory in ["", "SELECT approx.remember('paid(int)')"] {
        for (query, is_walk) in [
            ("SELECT id FROM t WHERE @ ORDER BY kind", true),
            ("WITH c AS (SELECT * FROM t WHERE @) SELECT id FROM c ORDER BY kind DESC", true),
            (
                "SELECT id, kind FROM part0 t WHERE @ UNION ALL SELECT id, kind FROM part1 t WHERE @ ORDER BY kind",
                true,
            ),
            ("SELECT id FROM t WHERE @ ORDER BY dear(id)", false),
            ("SELECT id FROM t WHERE id IN (SELECT id FROM parts WHERE @) ORDER BY id", false),
        ] {
            client.batch_execute(&format!("SELECT approx.forget('paid(int)'); {memory}")).unwrap();
            let query = query.replace('@', FILTER);
            let mut ids = pages(client, &query, 70);
            let (count, right) = (ids.len(), ids.iter().filter(|&id| id % 3 == 0).count());
            ids.sort_unstable();
            ids.dedup();
            assert_eq!(ids.len(), count, "{query}");
            // The seed of a selection is the cluster's, so its targets are not sure to be met.
            assert!(if is_walk { right == 300 && count == 300 } else { right > 150 }, "{query}");
        }
    }
}

#[test]
fn a_walk_pays_only_for_what_is_fetched() {
    let client = &mut Database::new("fetched", "", SETUP).connect();
    let mut check = |sql: &str, ids: &[i64], paid| {
        assert_eq!(run(client, &sql.replace('@', FILTER)), (ids.to_vec(), paid), "{sql}");
    };
    check(
        "BEGIN; DECLARE c SCROLL CURSOR FOR SELECT id FROM t WHERE @ ORDER BY id LIMIT 99",
        &[],
        0,
    );
    check("FETCH 3 c", &[3, 6, 9], 9);
    check("FETCH BACKWARD 2 c; FETCH 3 c; COMMIT", &[6, 3, 6, 9, 12], 3);

    check("SET plan_cache_mode = force_generic_plan", &[], 0);
    check(
        "PREPARE p AS SELECT id FROM t WHERE @ ORDER BY abs(id - $3), id LIMIT $1 OFFSET $2",
        &[],
        0,
    );
    check("EXECUTE p (2, 1, 30)", &[27, 33], 7);
    check("EXECUTE p (NULL, 298, 0)", &[897, 900], 900);
    check("EXECUTE p (5, 900, 0)", &[], 0);

    let top = "SELECT id FROM t WHERE kind = k.kind AND @ ORDER BY id LIMIT 2";
    check(
        &format!("SELECT s.id FROM kind k, LATERAL ({top}) s WHERE k.kind < 2"),
        &[21, 42, 15, 36],
        12,
    );
    let ties = "SELECT id FROM t WHERE @ ORDER BY id / 10 FETCH FIRST 4 ROWS WITH TIES";
    check(&format!("SELECT sum(id) FROM ({ties}) s"), &[63], 19);
    check("SELECT id FROM t WHERE @ ORDER BY id LIMIT 0", &[], 0);

    let drawn = format!("SELECT id, random() AS r FROM t WHERE {FILTER} ORDER BY r LIMIT 20");
    let is_sorted = "array_agg(r) = array_agg(r ORDER BY r) AND bool_and(id % 3 = 0)";
    assert_eq!(rows(client, &format!("SELECT {is_sorted} FROM ({drawn}) s")), ["t"]);
    assert!(number(client, "SELECT calls FROM approx.last_run") < 200);
}

#[test]
fn a_sort_key_sees_no_row_that_the_predicate_keeps_from_it() {
    let setup = "
        CREATE TABLE w AS SELECT id, CASE WHEN id % 3 = 0 THEN id::text ELSE 'secret' END AS word FROM generate_series(1, 30) id;
        CREATE FUNCTION is_number(word text) RETURNS boolean LANGUAGE plpgsql AS $$ BEGIN RETURN word ~ '^\\d+$'; END $$;
        CREATE VIEW shown WITH (security_barrier) AS SELECT * FROM w WHERE approx.filter(paid(id))";
    let client = &mut Database::new("guarded", "", setup).connect();
    for from in ["w WHERE approx.filter(is_number(word))", "shown"] {
        assert_eq!(
            run(client, &format!("SELECT id FROM {from} ORDER BY word::int LIMIT 2")).0,
            [3, 6]
        );
    }
}

#[test]
fn batches_and_budgets_keep_to_the_walk() {
    let setup = format!(
        "{SETUP} CREATE FUNCTION paid_all(ids int[]) RETURNS boolean[] LANGUAGE sql AS 'SELECT array_agg(paid(id)) FROM unnest(ids) id'"
    );
    let client = &mut Database::new("walked", "", &setup).connect();
    let query =
        |options| format!("SELECT id FROM t WHERE approx.filter(paid(id), {options}) ORDER BY id");
    for memory in ["", "SELECT approx.remember('paid(int)')"] {
        client.batch_execute(memory).unwrap();
        let ids = pages(client, &query("min_recall => 0.9, budget => 60"), 50);
        assert_eq!(ids, Vec::from_iter((1..=900).filter(|id| id % 3 == 0 || *id > 60)));
    }
    client.batch_execute("SELECT approx.forget('paid(int)')").unwrap();
    assert_eq!(run(client, &(query("0.9, budget => 10") + " LIMIT 9")), (vec![3, 6, 9], 10));

    client.batch_execute("SELECT approx.set_batch('paid(int)', 'paid_all(int[])', 25)").unwrap();
    let (ids, paid) = run(client, &(query("0.9, 0.9") + " LIMIT 2 OFFSET 38"));
    assert!(ids == [117, 120] && (120..145).contains(&paid), "{ids:?} for {paid} calls");
    assert!(number(client, "SELECT batches FROM approx.last_run") <= 6);
}
