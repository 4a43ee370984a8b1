//! A statement that waits for a concurrent update, and then rechecks the updated rows.

use crate::concurrency::wait_until_blocking;
use crate::database::{Database, calls, rows};

const SETUP: &str = "
    CREATE TABLE u AS SELECT id, id % 4 AS k FROM generate_series(1, 6) id;
    CREATE TABLE v AS SELECT id, id % 4 AS k FROM generate_series(7, 12) id;
    CREATE VIEW branches AS TABLE u UNION ALL TABLE v;
    CREATE TABLE parent AS TABLE u;
    CREATE TABLE child () INHERITS (parent);
    CREATE TABLE parts (LIKE u) PARTITION BY RANGE (id);
    CREATE TABLE low PARTITION OF parts FOR VALUES FROM (0) TO (7);
    CREATE TABLE high PARTITION OF parts DEFAULT;
    INSERT INTO child TABLE v;
    INSERT INTO parts TABLE branches;
    CREATE TABLE d AS SELECT k, 0 AS shift, 0 AS chosen FROM generate_series(0, 3) k;
    ANALYZE;";

/// The statement's rows and calls, when it has had to wait for `update`. Both are then undone.
fn behind(database: &Database, update: &str, statement: &str) -> (Vec<String>, i64) {
    let (mut writer, mut waiter) = (database.connect(), database.connect());
    let before = calls(&mut writer);
    writer.batch_execute("CREATE TEMP TABLE saved AS TABLE d").unwrap();
    writer.batch_execute(&format!("BEGIN; {update}")).unwrap();
    let returned = std::thread::scope(|scope| {
        let waiting = scope.spawn(|| rows(&mut waiter, &format!("BEGIN; {statement}; ROLLBACK")));
        wait_until_blocking(&mut writer);
        writer.batch_execute("COMMIT").unwrap();
        waiting.join().unwrap()
    });
    writer.batch_execute("TRUNCATE d; INSERT INTO d TABLE saved; ANALYZE d").unwrap();
    (returned, calls(&mut writer) - before)
}

#[test]
fn an_exact_filter_gives_the_plain_rows_and_pays_once() {
    let database = Database::new("rechecked", "", SETUP);
    let joined =
        "SELECT d.k, s.id FROM d LEFT JOIN (SELECT * FROM ~ WHERE @) s USING (k) FOR UPDATE OF d";
    let sources = [
        "branches",
        "parent",
        "parts",
        "(TABLE branches OFFSET 0) b",
        "(SELECT id, id % 4 AS k FROM generate_series(1, 12) id) b",
        "(VALUES (1, 1), (2, 2), (3, 3), (4, 0), (6, 2), (9, 1), (12, 0)) b (id, k)",
        "(SELECT * FROM branches LEFT JOIN (SELECT id, k AS other FROM u) o USING (id)) b",
    ];
    let others = [
        "UPDATE d SET chosen = s.id FROM (SELECT * FROM branches WHERE @) s WHERE s.k = d.k RETURNING d.k, chosen",
        "DELETE FROM d USING (SELECT * FROM branches WHERE @) s WHERE s.k = d.k RETURNING d.k, s.id",
        "MERGE INTO d USING (SELECT * FROM branches WHERE @) s ON s.k = d.k WHEN MATCHED THEN UPDATE SET chosen = s.id; TABLE d",
        "WITH s AS (SELECT * FROM branches WHERE @) UPDATE d SET chosen = s.id FROM s WHERE s.k = d.k RETURNING d.k, chosen",
        "UPDATE d SET chosen = id FROM (SELECT * FROM u WHERE @ UNION ALL SELECT * FROM v WHERE @) s WHERE s.k = d.k RETURNING d.k, id",
        "UPDATE d SET chosen = (SELECT max(id) FROM branches b WHERE b.k = d.k AND @) RETURNING k, chosen",
        "UPDATE d SET chosen = 1 WHERE k + shift < 0 OR k + 6 + shift IN (SELECT id FROM branches WHERE @) RETURNING k",
        "SELECT d.k, id FROM d JOIN (SELECT * FROM branches WHERE @) s USING (k) ORDER BY id LIMIT 3 FOR UPDATE OF d",
    ];
    let statements = sources.map(|source| joined.replace('~', source));
    for statement in statements.iter().map(String::as_str).chain(others) {
        for update in ["UPDATE d SET chosen = -1", "UPDATE d SET k = 3 - k, shift = 3"] {
            let expected = behind(&database, update, &statement.replace('@', "paid(id)")).0;
            let filtered = statement.replace('@', "approx.filter(paid(id))");
            let (returned, paid) = behind(&database, update, &filtered);
            assert_eq!(returned, expected, "{update}; {filtered}");
            assert!(paid <= 12, "{update}; {filtered}: {paid} calls");
        }
    }
}

#[test]
fn a_predicate_that_reads_the_updated_row_is_asked_again() {
    let database = Database::new("shifted", "", SETUP);
    for statement in [
        "UPDATE d SET chosen = 1 WHERE EXISTS (SELECT FROM u WHERE id = d.k + 1 AND @) RETURNING k",
        "SELECT d.k, s.id FROM d, LATERAL (SELECT * FROM u WHERE u.k = d.k AND @) s FOR UPDATE OF d",
        "UPDATE d SET chosen = (SELECT min(id) FROM u WHERE @) RETURNING k, chosen",
    ] {
        let [plain, filtered] =
            ["paid(id + shift)", "approx.filter(paid(id + shift))"].map(|test| {
                behind(&database, "UPDATE d SET shift = 1", &statement.replace('@', test)).0
            });
        assert_eq!(filtered, plain, "{statement}");
    }
}

#[test]
fn an_approximate_filter_keeps_to_its_selection() {
    let setup = "
        CREATE TABLE u AS SELECT id, (id % 3 = 0)::int + id * 7919 % 1000 / 700.0::float8 AS score FROM generate_series(1, 300) id;
        CREATE TABLE v AS SELECT id + 300 AS id, score FROM u;
        CREATE VIEW branches AS TABLE u UNION ALL TABLE v;
        CREATE VIEW likely AS SELECT * FROM branches WHERE approx.filter(paid(id), 0.6, 0.6, proxy => score);
        CREATE TABLE d AS SELECT generate_series(1, 600) AS k, 0 AS chosen;
        ANALYZE";
    let database = Database::new("kept_to", "", setup);
    for statement in [
        "UPDATE d SET chosen = id FROM likely WHERE id = k RETURNING k, chosen",
        "UPDATE d SET chosen = 1 WHERE k < 0 OR k IN (SELECT id FROM likely) RETURNING k",
        "UPDATE d SET chosen = 1 WHERE k < 0 OR k IN (SELECT id FROM likely LIMIT 9) RETURNING k",
    ] {
        let client = &mut database.connect();
        let before = calls(client);
        let alone =
            (rows(client, &format!("BEGIN; {statement}; ROLLBACK")), calls(client) - before);
        assert!(alone.1 < 400, "{statement}: {} calls", alone.1);
        assert_eq!(behind(&database, "UPDATE d SET chosen = -1", statement), alone, "{statement}");
    }
}
