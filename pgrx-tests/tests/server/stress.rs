//! Eight connections run every feature, under random cancels and concurrent DDL. `STRESS_SECONDS` says for how long.

use std::collections::BTreeMap;
use std::sync::Mutex;
use std::time::{Duration, Instant};

use postgres::Client;
use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};

use crate::database::{Database, rows};
use crate::template::{choose, expand};

const SETUP: &str = "
    CREATE TABLE t (id int, k int, score float8, body text, extra int) PARTITION BY RANGE (id);
    CREATE TABLE t1 PARTITION OF t FOR VALUES FROM (0) TO (3000);
    CREATE TABLE t2 PARTITION OF t FOR VALUES FROM (3000) TO (MAXVALUE);
    INSERT INTO t SELECT id, id % 50, (id % 3 = 0)::int + random(), md5(id::text), id FROM generate_series(1, 6000) id;
    CREATE TABLE u AS SELECT id, id * 2 AS other, random() AS score, repeat('x', 200) AS padding FROM generate_series(1, 4000) id;
    CREATE INDEX u_other ON u (other);
    CREATE INDEX u_score ON u (score, id);
    CREATE FUNCTION dear(x int) RETURNS boolean LANGUAGE plpgsql STABLE AS 'BEGIN RETURN x % 3 = 0; END';
    CREATE FUNCTION dears(xs int[]) RETURNS boolean[] LANGUAGE sql AS 'SELECT ARRAY(SELECT dear(x) FROM unnest(xs) x)';
    CREATE FUNCTION cheap(x int) RETURNS boolean LANGUAGE sql RETURN x % 3 < 2;
    CREATE FUNCTION flaky(x int) RETURNS boolean LANGUAGE plpgsql AS 'BEGIN RETURN 1 / (random() * 900)::int < x % 2; END';
    CREATE FUNCTION nested(x int) RETURNS boolean LANGUAGE plpgsql AS $$
    BEGIN RETURN EXISTS (SELECT FROM u WHERE id < x % 20 AND approx.filter(flaky(id), 0.9, 0.9)); EXCEPTION WHEN division_by_zero THEN RETURN false; END $$;
    CREATE FUNCTION even(x int) RETURNS boolean LANGUAGE plpgsql AS 'BEGIN RETURN x % 2 = 0; END';
    CREATE FUNCTION slow(x int) RETURNS boolean LANGUAGE plpgsql AS 'BEGIN PERFORM pg_sleep(0.002) WHERE x % 20 = 0; RETURN x % 5 = 0; END';
    CREATE TABLE sink (id int);
    ANALYZE";

const WORK: [&str; 29] = [
    "SELECT count(*) FROM t WHERE approx.filter(dear(id), 0.9, 0.9, proxy => score, method => '«auto|supg|groups|prefilters|exact»')",
    "SELECT id FROM t WHERE id < 900 AND approx.filter(«dear|flaky|nested»(id), 0.8, 0.8«|, features => ROW(k, body)») «|LIMIT 3»",
    "SELECT * FROM u WHERE approx.filter(dear(id), «0.9|NULL», budget => 200, proxy => score)",
    "SELECT count(*) FROM t «|LEFT» JOIN u ON u.other = t.id WHERE dear(t.id) AND flaky(k) /*+ APPROX WITH RECALL 90% USING t.score */",
    "SELECT (SELECT count(*) FROM t WHERE k = u.id AND approx.filter(dear(t.id), 0.9, 0.9)) FROM u WHERE id < 5",
    "UPDATE u SET score = random() WHERE id IN (SELECT id FROM t WHERE k = 3 AND approx.filter(dear(id)))",
    "EXECUTE prepared(«0.8|1|7»)",
    "TABLE approx.«last_run|prefilters|samples|cost_units»",
    "SELECT approx.«remember|forget|drop_prefilter»('dear(int)')",
    "SELECT approx.remember('even(int)'«|, '50 ms'|, '1 day'»), approx.remember('slow(int)')",
    "BEGIN; SELECT approx.forget('«even|slow»(int)'); «|SAVEPOINT s;» SELECT approx.remember('«even|slow»(int)'); «COMMIT|ROLLBACK»",
    "BEGIN «|READ ONLY|ISOLATION LEVEL REPEATABLE READ»; SELECT approx.«remember|forget»('even(int)') WHERE «false|false|true»; SAVEPOINT s;
     SELECT 1 / (count(*) * «0|1|1») FROM generate_series(1, «200|900») x WHERE approx.filter(«even(x)|slow(x)|even(x) AND slow(x)»«|, 0.8, 0.8»); «|ROLLBACK TO s;» «COMMIT|ROLLBACK»",
    "BEGIN; INSERT INTO sink SELECT id FROM u WHERE id < 600 AND approx.filter(«even|slow»(id)); «SELECT approx.forget('slow(int)')|SELECT|ALTER FUNCTION slow COST 200»; ROLLBACK",
    "DO $$ BEGIN ASSERT count(*) = 40 AND bool_and(x % 10 = 0) FROM generate_series(1, 400) x WHERE approx.filter(«even(x) AND slow(x)|slow(x) AND even(x)»); END $$",
    "CREATE TEMP TABLE own (id int); ALTER TABLE own ADD k int; CREATE FUNCTION pg_temp.own() RETURNS int RETURN 1; DROP FUNCTION pg_temp.own; DROP TABLE own",
    "BEGIN ISOLATION LEVEL «READ COMMITTED|REPEATABLE READ|SERIALIZABLE»; SELECT pg_sleep(0.02);
     SELECT approx.«sample_table('«sink|u»')|sample_table('sink')|drop_sample('sink')|set_cost('even(int)', «1|NULL»)|remember('even(int)')|add_prefilter('dear(int)', 'cheap(int)', true)»; SELECT pg_sleep(0.05); COMMIT",
    "SELECT approx.set_batch('dear(int)', «'dears(int[])'|NULL», 16), approx.set_cost('dear(int)', «5|NULL»)",
    "SELECT approx.add_prefilter('dear(int)', 'cheap(int)', «true|false»); SELECT approx.analyze_prefilters('dear(int)', 'SELECT id FROM t', 200)",
    "SELECT approx.«sample_table|sample_table|drop_sample»('«t|t1|u»')",
    "SELECT * FROM approx.«predict|selectivities»('SELECT k, sum(extra) FROM t JOIN u USING (id) WHERE body > ''5'' AND extra > 7 GROUP BY k')",
    "EXPLAIN (PREDICT«|, ANALYZE»«|, FORMAT JSON») SELECT * FROM t WHERE k < 9 AND approx.filter(dear(id), 0.9, 0.9, proxy => score)",
    "SELECT * FROM approx.estimate('SELECT count(*), avg(extra) FROM t WHERE id «|NOT» IN (SELECT other FROM u) «|GROUP BY k / 25»', 0.3, method => '«auto|indexed|combined»')",
    "SELECT * FROM approx.estimate('SELECT count(*) FROM (SELECT id FROM u «EXCEPT|INTERSECT» SELECT other FROM u) s', 0.4, time_limit => '20 ms', method => '«indexed|combined»')",
    "BEGIN; DECLARE c CURSOR «|WITH HOLD» FOR SELECT * FROM approx.estimate('SELECT sum(extra) FROM t WHERE dear(id)', 0, method => 'indexed', progressive => true);
     FETCH c; SAVEPOINT s; FETCH c; «ROLLBACK TO s|SELECT|TRUNCATE t»; FETCH c; «COMMIT|ROLLBACK»",
    "BEGIN; DECLARE c SCROLL CURSOR FOR SELECT id FROM u WHERE approx.filter(dear(id), 0.9, 0.9, proxy => score); FETCH 5 c; FETCH BACKWARD 2 c; «COMMIT|ROLLBACK»",
    "SELECT approx.rewrite('SELECT 1 WHERE f(x) APPROX WITH «RECALL 0.9|RECALL|BUDGET 5 USING (»')",
    "SELECT * FROM approx.plan_groups('[{\"size\": 900, \"selectivity\": 0.9}, {\"size\": 500, \"selectivity\": 0.1}]', 0.8, 0.8), approx.suggest_settings()",
    "SET «work_mem = 64|work_mem = 8000|default_transaction_isolation = serializable|default_transaction_isolation = DEFAULT|statement_timeout = 15|statement_timeout = 0»",
    "«SELECT|SELECT|SELECT|SELECT|SELECT|SET statement_timeout = 300; SELECT approx.calibrate(1)»",
];

const DDL: [&str; 14] = [
    "ALTER TABLE t ALTER extra TYPE «int|bigint|numeric»",
    "ALTER TABLE t DROP extra; ALTER TABLE t ADD extra int DEFAULT 9",
    "ALTER TABLE t RENAME body TO gone; «|COMMIT;» ALTER TABLE t RENAME gone TO body",
    "ALTER TABLE t DETACH PARTITION t2; ALTER TABLE t ATTACH PARTITION t2 FOR VALUES FROM (3000) TO (MAXVALUE)",
    "DROP INDEX u_score; CREATE INDEX u_score ON u (score, id)",
    "VACUUM «FULL|ANALYZE|» «t|u»",
    "CREATE TEMP TABLE kept AS TABLE u; TRUNCATE u; INSERT INTO u TABLE kept; DROP TABLE kept",
    "CREATE OR REPLACE FUNCTION dear(x int) RETURNS boolean LANGUAGE plpgsql STABLE AS 'BEGIN RETURN x % 3 = «0|1 - 1»; END'",
    "DROP FUNCTION cheap; CREATE FUNCTION cheap(x int) RETURNS boolean LANGUAGE sql RETURN x % 3 < 2",
    "ALTER FUNCTION dears RENAME TO gone; ALTER FUNCTION gone RENAME TO dears",
    "BEGIN; CREATE OR REPLACE FUNCTION even(x int) RETURNS boolean LANGUAGE plpgsql AS 'BEGIN RETURN x % 2 «= 0|<> 1»; END'; «COMMIT|ROLLBACK»",
    "BEGIN; CREATE OR REPLACE FUNCTION even(x int) RETURNS boolean LANGUAGE plpgsql AS 'BEGIN RETURN true; END';
     SELECT FROM generate_series(1, 400) x WHERE approx.filter(even(x) AND slow(x)); ROLLBACK",
    "BEGIN; DROP FUNCTION slow; SELECT pg_sleep(0.05); ROLLBACK",
    "BEGIN; DROP EXTENSION pg_approx CASCADE; CREATE EXTENSION pg_approx; «ROLLBACK|ROLLBACK|ROLLBACK|COMMIT»",
];

/// Whether an error is one that a race or the statement itself may cause. An internal error, a
/// violated constraint and a failed `ASSERT` never are, with one exception: PostgreSQL itself raises
/// an internal error when it reads a `BEGIN ATOMIC` body whose table has just been dropped.
fn is_expected(error: &postgres::error::DbError) -> bool {
    let is_reading_body = error.where_().is_some_and(|context| {
        let innermost = context.lines().next().unwrap_or_default();
        innermost.ends_with("during inlining") || innermost.ends_with("during startup")
    });
    (is_reading_body && error.routine() == Some("relation_open"))
        || !["XX", "23", "P0004"].iter().any(|start| error.code().code().starts_with(start))
}

#[test]
fn no_backend_crashes_or_leaks_a_resource() {
    let seconds = std::env::var("STRESS_SECONDS").map_or(15, |seconds| seconds.parse().unwrap());
    let database = Database::new("stressed", "", SETUP);
    database.connect().batch_execute("ALTER DATABASE stressed SET deadlock_timeout = 50; ALTER DATABASE stressed SET jit = off").unwrap();
    crate::prediction::calibrate(&mut database.connect());
    let end = Instant::now() + Duration::from_secs(seconds);
    let (successes, errors) =
        (Mutex::new([0; WORK.len()]), Mutex::new(BTreeMap::<String, u32>::new()));
    let faults = Mutex::new(BTreeMap::<String, String>::new());
    let attempt = |client: &mut Client, statement: &str| {
        let Err(error) = client.batch_execute(statement) else { return true };
        let error = error.as_db_error().unwrap_or_else(|| panic!("{statement}: {error:?}"));
        if !is_expected(error) {
            let kind = error.message().replace(char::is_numeric, "");
            faults.lock().unwrap().insert(
                kind,
                format!("{statement}\n{error}\n{:?} in {:?}\n", error.where_(), error.routine()),
            );
        }
        *errors.lock().unwrap().entry(error.code().code().to_owned()).or_default() += 1;
        false
    };
    std::thread::scope(|scope| {
        for seed in 0..8 {
            let (database, attempt, successes) = (&database, &attempt, &successes);
            scope.spawn(move || {
                let rng = &mut StdRng::seed_from_u64(seed);
                while Instant::now() < end {
                    let (mut client, notices) = database.listen();
                    let prepare = "PREPARE prepared AS SELECT id FROM t WHERE k < 5 AND approx.filter(dear(id), 0.9, $1, proxy => score)";
                    attempt(&mut client, &format!("LOAD 'pg_approx'; SET application_name = worker; SET approx.seed = ''; {prepare}"));
                    for _ in (0..200).take_while(|_| Instant::now() < end) {
                        let index = rng.random_range(0..WORK.len());
                        let statement = expand(WORK[index], rng);
                        let has_worked = attempt(&mut client, &statement);
                        successes.lock().unwrap()[index] += u32::from(has_worked);
                        while !(attempt(&mut client, "ROLLBACK") && attempt(&mut client, "CLOSE ALL")) {}
                        let leak = notices.try_iter().find(|notice| ["leak", "not closed", "still", "stack"].iter().any(|word| notice.contains(word)));
                        assert_eq!(leak, None, "{statement}");
                    }
                }
            });
        }
        scope.spawn(|| {
            let (mut client, rng) = (database.connect(), &mut StdRng::seed_from_u64(8));
            while Instant::now() < end {
                attempt(&mut client, "SET lock_timeout = 1500; SELECT pg_sleep(0.1)");
                attempt(&mut client, &choose(&DDL, rng));
                attempt(&mut client, "ROLLBACK");
                attempt(&mut client, "ALTER TABLE t RENAME gone TO body");
                if rows(&mut client, "TABLE approx.cost_units").is_empty() {
                    crate::prediction::calibrate(&mut client);
                }
            }
        });
        let mut client = database.connect();
        while Instant::now() < end {
            let cancel = "SELECT pg_cancel_backend(pid) FROM (SELECT pid FROM pg_stat_activity WHERE application_name = 'worker' ORDER BY random() LIMIT 1) chosen";
            rows(&mut client, &format!("{cancel}; SELECT pg_sleep(0.1 * random())"));
        }
    });
    let (successes, errors) = (successes.into_inner().unwrap(), errors.into_inner().unwrap());
    println!("statements that worked, by kind: {successes:?}\nerrors: {errors:?}");
    let faults = Vec::from_iter(faults.into_inner().unwrap().into_values());
    assert!(faults.is_empty(), "{}", faults.join("\n"));
    assert!(errors.contains_key("57014") && !successes.contains(&0));
}
