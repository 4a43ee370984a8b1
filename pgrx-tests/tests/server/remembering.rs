//! Remembered answers outlive the transaction, the connection and the server that paid for them.

use std::time::Duration;

use postgres::Client;

use crate::database::{Database, KILLED, KILLING, STANDBY, calls, number, rows};

/// `judged` does what the table `fate` says once it has made that many calls.
const SETUP: &str = "
    CREATE TABLE t AS SELECT id, (id % 3 = 0)::int + id * 7919 % 100 / 50.0 AS score FROM generate_series(1, 900) id;
    CREATE TABLE fate (after int, command text);
    CREATE FUNCTION judged(x int) RETURNS boolean LANGUAGE plpgsql AS $$
    DECLARE due text := command FROM fate WHERE after = (SELECT last_value FROM calls);
    BEGIN
        IF due IS NOT NULL THEN EXECUTE due; END IF;
        RETURN paid(x);
    END $$;";
const QUERY: &str = "SELECT id FROM t WHERE approx.filter(judged(id), 0.9, 0.9, proxy => score)";

fn eventually<T>(mut try_once: impl FnMut() -> Option<T>) -> T {
    let pause = |_: &i32| std::thread::sleep(Duration::from_millis(20));
    (0..3000).inspect(pause).find_map(|_| try_once()).unwrap()
}

/// Has a run end after 200 calls, and requires another connection to finish that very run.
fn resumes(database: &Database, command: &str) {
    let reset = "SET approx.seed = ''; SELECT approx.forget('judged(int)'), approx.remember('judged(int)'), setval('calls', 0)";
    let mut client = database.connect();
    client.batch_execute(reset).unwrap();
    client.execute("INSERT INTO fate VALUES (200, $1)", &[&command]).unwrap();
    client.batch_execute(QUERY).unwrap_err();
    let mut client = eventually(|| {
        let mut client = database.try_connect().ok()?;
        client
            .batch_execute("SELECT pg_sleep(0.2); DELETE FROM fate; SET approx.seed = ''")
            .ok()?;
        Some(client)
    });
    let resumed = rows(&mut client, QUERY);
    let rest = number(&mut client, "SELECT calls FROM approx.last_run");
    let seed = number(&mut client, "SELECT seed FROM approx.last_run");
    client.batch_execute(&format!("{reset}; SET approx.seed = {seed}")).unwrap();
    assert_eq!((rows(&mut client, QUERY), calls(&mut client)), (resumed, 200 + rest), "{command}");
}

#[test]
fn an_error_a_cancel_and_a_terminated_backend_lose_no_answer() {
    let database = Database::new("resumed", "", SETUP);
    resumes(&database, "SELECT 1 / 0");
    resumes(&database, "SELECT pg_cancel_backend(pg_backend_pid()), pg_sleep(5)");
    resumes(&database, "SELECT pg_terminate_backend(pg_backend_pid()), pg_sleep(5)");
}

#[test]
fn a_crash_loses_no_answer_that_is_a_second_old() {
    let _turn = KILLING.lock();
    let database =
        Database::on(KILLED, "crashed", "", &format!("CREATE EXTENSION pg_approx; {SETUP}"));
    let kill =
        "EXECUTE format('COPY (SELECT) TO PROGRAM %L', 'sleep 1; kill -9 ' || pg_backend_pid())";
    resumes(&database, &format!("DO $$ BEGIN {kill}; END $$"));
    let check = "CREATE EXTENSION amcheck;
        SELECT DISTINCT bt_index_check(indexrelid, true)::text FROM pg_index WHERE indrelid = 'approx._answers'::regclass;
        SELECT count(*) FROM verify_heapam('approx._answers')";
    assert_eq!(rows(&mut database.connect(), check), ["", "0"]);
}

#[test]
fn every_kind_of_transaction_stores_answers_and_none_takes_them_back() {
    let setup = "
        CREATE FUNCTION even(x int) RETURNS boolean LANGUAGE plpgsql AS 'BEGIN RETURN x % 2 = 0; END';
        SELECT approx.remember('even(int)');";
    let database = Database::new("outliving", "", setup);
    let query = |rows: i32| {
        format!("SELECT FROM generate_series(1, {rows}) n WHERE approx.filter(even(n))")
    };
    let paid = |client: &mut Client, rows| {
        client.batch_execute(&query(rows)).unwrap();
        number(client, "SELECT calls FROM approx.last_run")
    };
    let starts = [
        "",
        "READ ONLY",
        "ISOLATION LEVEL SERIALIZABLE READ ONLY",
        "ISOLATION LEVEL REPEATABLE READ",
        "; SAVEPOINT s",
    ];
    for (rows, start) in (10..).step_by(10).zip(starts) {
        let mut writer = database.connect();
        writer.batch_execute(&format!("BEGIN {start}; {}", query(rows))).unwrap();
        assert_eq!(paid(&mut database.connect(), rows), 0, "before the end of {start}");
        writer.batch_execute("ROLLBACK").unwrap();
        writer.batch_execute("VACUUM approx._answers").unwrap();
        assert_eq!(paid(&mut writer, rows), 0, "after the end of {start}");
    }
    let count = "SELECT count(*) FROM approx._answers";
    let mut standby = eventually(|| {
        let mut client = database.reached(STANDBY, "postgres").try_connect().ok()?;
        (client.query_one(count, &[]).ok()?.get::<_, i64>(0) == 50).then_some(client)
    });
    assert_eq!(paid(&mut standby, 60), 10);

    // Maintenance is not waited for. The answers are stored once it is over.
    let (mut holder, mut client) = (database.connect(), database.connect());
    holder.batch_execute("BEGIN; LOCK approx._answers IN SHARE MODE").unwrap();
    let failing =
        format!("SET lock_timeout = 100; SELECT 1 / (count(*) - 30) FROM ({}) s", query(60));
    client.batch_execute(&failing).unwrap_err();
    holder.batch_execute("COMMIT").unwrap();
    assert_eq!((paid(&mut client, 60), number(&mut holder, count)), (0, 60));
}
