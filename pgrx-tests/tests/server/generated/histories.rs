//! One connection's statements, with failures and changes between them. No answer is used again once
//! it has gone stale, and none is paid for again while it must still be known.

use std::collections::{HashMap, HashSet};

use rand::Rng;
use rand::rngs::StdRng;
use rand::seq::IndexedRandom;

use super::session::{Outcome, Session, paid_function};
use super::{Fault, for_each_seed, require};
use crate::database::Database;
use crate::template::{choose, expand};

const STEPS: usize = 16;

const TABLES: &str = "
    CREATE TABLE t AS SELECT id, lo_from_bytea(0, int4send(id)) AS content FROM generate_series(1, 24) id;
    CREATE TABLE watch AS SELECT id % 2 AS tenant, id FROM generate_series(1, 24, 3) id;
    ALTER TABLE watch ENABLE ROW LEVEL SECURITY;
    CREATE POLICY own ON watch USING (tenant = current_setting('app.tenant')::int) WITH CHECK (true);
    CREATE TABLE model AS SELECT 0 AS version;
    CREATE TABLE sink (id int UNIQUE DEFERRABLE INITIALLY DEFERRED);
    CREATE SCHEMA other;
    CREATE VIEW other.watch AS SELECT 0 AS tenant, 5 AS id;
    GRANT USAGE ON SCHEMA other TO PUBLIC;
    GRANT ALL ON t, watch, other.watch, model, sink TO PUBLIC;
    CREATE FUNCTION cheap(x int) RETURNS boolean LANGUAGE sql RETURN x > 12;
    CREATE FUNCTION field(x anyelement) RETURNS boolean LANGUAGE plpgsql IMMUTABLE AS $$ BEGIN RETURN to_jsonb(x) -> 'id' > '9'; END $$;
    CREATE FUNCTION shifted(x int) RETURNS int LANGUAGE plpgsql STABLE AS $$ BEGIN RETURN x + current_setting('app.tenant')::int; END $$;
    CREATE FUNCTION watch_more(x int) RETURNS void LANGUAGE sql AS 'INSERT INTO public.watch VALUES (0, x), (1, x)';";

/// What a connection starts with.
const START: &str = "SET app.tenant = 0; SET TimeZone = 'UTC'; SET lo_compat_privileges = on";

/// What the functions that nobody has vouched for give, and the changes that bear on that.
const UNVOUCHED: [(&str, &str, &str); 4] = [
    (
        "watched",
        "EXISTS (SELECT FROM watch WHERE id = x)",
        "«%write|%write|%tenant|%role|SET «|LOCAL» search_path = «|other,» public»",
    ),
    ("topical", "(x + current_setting('app.tenant')::int) % 2 = 0", "%tenant"),
    ("by_day", "extract(hour FROM to_timestamp(x * 3600)) < 12", "%zone"),
    ("personal", "(x + length(current_user)) % 2 = 0", "%role"),
];

/// Predicates of remembered functions, each with the changes that bear on it, and whether its answers
/// must last.
const REMEMBERED: [(&str, &str, bool); 7] = [
    ("recalled(id)", "«%zone|%write|%tenant|%role»", true),
    ("«recalled(id) AND modelled(id)|modelled(id) AND recalled(id)|modelled(id)»", "%role", true),
    ("dated(id)", "%zone", true),
    ("recalled(id + current_setting('app.tenant')::int)", "%tenant", false),
    ("recalled(shifted(id))", "%tenant", false),
    (
        "recalled(get_byte(lo_get(content), 3))",
        "SELECT lo_put(content, 3, '\\x0«0|1|2»') FROM t WHERE id % «2|3» = 0",
        false,
    ),
    ("field(t)", "%zone", false),
];

const CHANGES: [(&str, &str); 4] = [
    (
        "%tenant",
        "«SET «|LOCAL» app.tenant = «0|1»|SELECT set_config('app.tenant', '«0|1»', «true|false»)»",
    ),
    ("%zone", "SET «|LOCAL» TimeZone = '«UTC|Asia/Tokyo»'"),
    ("%role", "SET «|LOCAL» ROLE «NONE|@»"),
    (
        "%write",
        "«SELECT watch_more(«2|5|8|11|14»)|DELETE FROM public.watch WHERE id % 5 = «0|1|2|3|4»|UPDATE public.watch SET id = id % 24 + 1»",
    ),
];

/// Ways for a query `?` to pay and then fail. The first two write and set nothing.
const FAILURES: [&str; 6] = [
    "SELECT 1 / (count(*) - count(*)) FROM (?) q",
    "SELECT pg_cancel_backend(pg_backend_pid()), pg_sleep(9) FROM (? LIMIT «1|3|ALL») q",
    "DO $$ BEGIN PERFORM FROM (?) q; RAISE 'later'; END $$",
    "DO $$ BEGIN PERFORM 1 / (count(*) - count(*)) FROM (?) q; EXCEPTION WHEN division_by_zero THEN END $$",
    "INSERT INTO sink SELECT 1 FROM (?) q",
    "DECLARE c CURSOR FOR ?; FETCH 2 c",
];

/// The role has a name of odd length, and `postgres` an even one.
fn database(role: &str) -> Database {
    let mut setup = format!("CREATE ROLE {role}; {TABLES}");
    for (name, result, _) in UNVOUCHED {
        setup += &paid_function(name, "boolean STABLE", result);
        setup += &paid_function(&format!("{name}_now"), "boolean VOLATILE", result);
    }
    setup += &paid_function("recalled", "boolean", "x % 3 > 0");
    setup += &paid_function("modelled", "boolean", "(x + (TABLE model)) % 4 > 0");
    setup += "CREATE FUNCTION dated(x int) RETURNS boolean LANGUAGE sql RETURN to_timestamp(x) > '1970-01-01 00:00:05+00' AND recalled(x);";
    Database::new(role, "", &setup)
}

struct History<'a> {
    database: &'a Database,
    role: &'a str,
    session: Session,
    /// What the connection has been sent.
    script: String,
    /// 0 outside a transaction, and one more for each savepoint inside one.
    depth: usize,
    /// What started the latest transaction.
    begin: String,
    /// The open transaction has written or set something.
    has_changes: bool,
}

impl<'a> History<'a> {
    fn new(database: &'a Database, role: &'a str) -> Self {
        let mut session = Session::new(database);
        session.must(&format!("{START}; TRUNCATE sink, watch; INSERT INTO watch SELECT id % 2, id FROM generate_series(1, 24, 3) id"));
        Self {
            database,
            role,
            session,
            script: String::new(),
            depth: 0,
            begin: "BEGIN".to_owned(),
            has_changes: false,
        }
    }

    fn must(&mut self, sql: &str) {
        self.script += &format!("{sql};\n");
        self.session.must(sql);
    }

    /// Recovers from any failure as a client would.
    fn run(&mut self, sql: &str) -> Outcome {
        self.script += &format!("{sql};\n");
        let outcome = self.session.run(sql);
        if outcome.result.is_err() && self.depth > 0 {
            self.roll_back();
        }
        outcome
    }

    fn roll_back(&mut self) {
        self.must(if self.depth > 1 { "ROLLBACK TO s; RELEASE s" } else { "ROLLBACK" });
        self.depth -= 1;
        self.has_changes &= self.depth > 0;
    }

    fn start(&mut self) {
        self.must(&if self.depth == 0 { self.begin.clone() } else { "SAVEPOINT s".to_owned() });
        self.depth += 1;
    }

    /// Starts or ends a transaction or a savepoint.
    fn nest(&mut self, rng: &mut StdRng) {
        match (self.depth, rng.random_range(0..4)) {
            (0, _) | (1, 0 | 1) => {
                if self.depth == 0 {
                    self.begin = expand("BEGIN «|ISOLATION LEVEL REPEATABLE READ»", rng);
                }
                self.start();
            }
            (_, 3) => self.commit(),
            _ => self.roll_back(),
        }
    }

    fn commit(&mut self) {
        // A deferred constraint may fail, which ends the transaction too.
        (self.depth, self.has_changes) = (0, false);
        self.run("COMMIT");
    }

    fn change(&mut self, changes: &str, rng: &mut StdRng) {
        let all =
            CHANGES.iter().fold(changes.to_owned(), |all, (name, own)| all.replace(name, own));
        self.must(&expand(&all, rng).replace('@', self.role));
        self.has_changes = self.depth > 0;
    }

    fn fail(&mut self, failures: &[&str], query: &str, rng: &mut StdRng) -> Outcome {
        let statement = choose(failures, rng).replace('?', query);
        if statement.starts_with("DECLARE") {
            self.start();
            let outcome = self.run(&statement);
            outcome.result.is_ok().then(|| self.roll_back());
            return outcome;
        }
        self.has_changes |= self.depth > 0 && statement.starts_with("INSERT");
        self.run(&statement)
    }

    /// Runs a query with a condition `?`, plainly and with a filter.
    fn compare(&mut self, query: &str, predicate: &str) -> Result<Outcome, Fault> {
        let outcome = self.run(&filtered(query, predicate));
        let expected = self.session.must(&query.replace('?', predicate));
        outcome.require_rows(&expected, &self.script)?;
        Ok(outcome)
    }

    fn reconnect(&mut self) {
        self.script += "\\connect\n";
        (self.session, self.depth) = (Session::new(self.database), 0);
        self.session.must(START);
    }
}

fn filtered(query: &str, predicate: &str) -> String {
    query.replace('?', &format!("approx.filter({predicate})"))
}

const QUERY: &str = "SELECT id FROM t WHERE ?";

#[test]
fn a_kept_answer_serves_a_plain_retry_and_is_never_stale() {
    let role = "generated_retries";
    let database = database(role);
    for_each_seed(100, |rng| {
        let mut history = History::new(&database, role);
        let (name, _, changes) = UNVOUCHED.choose(rng).unwrap();
        let predicate = expand(&format!("«|NOT» {name}«|_now»(id)"), rng);
        let query = filtered(QUERY, &predicate);
        for _ in 0..STEPS {
            match rng.random_range(0..8) {
                0 | 1 => history.nest(rng),
                2 | 3 => history.change(changes, rng),
                4 if !history.has_changes => {
                    let depth = history.depth;
                    let mut made =
                        HashSet::from_iter(history.fail(&FAILURES[..2], &query, rng).calls);
                    if history.depth < depth {
                        history.start();
                    }
                    let harmless = "«SELECT 1|SET «statement|lock»_timeout = '«1|2»h'|SET approx.progress_interval = '«1|2»h'»";
                    history.must(&expand(harmless, rng));
                    history
                        .compare(QUERY, &predicate)?
                        .require_new_calls(&mut made, &history.script)?;
                }
                _ => {
                    history.fail(&FAILURES, &query, rng);
                    if rng.random_bool(0.6) {
                        history.change(changes, rng);
                    }
                    let made = history.compare(QUERY, &predicate)?.calls.len();
                    let (reported, sql) = (history.session.reported_calls(), &history.script);
                    require!(
                        made == reported,
                        "miscounted calls",
                        "{sql}made {made}, reported {reported}"
                    );
                }
            }
        }
        Ok(true)
    });
}

#[test]
fn a_remembered_answer_is_paid_for_once_and_lasts_until_it_is_forgotten() {
    let role = "generated_remembered1";
    let database = database(role);
    let renew = |function: &str| {
        format!("SELECT approx.forget('{function}'); SELECT approx.remember('{function}');")
    };
    let renew_all =
        ["recalled(int)", "modelled(int)", "dated(int)", "field(anyelement)"].map(renew).concat();
    for_each_seed(60, |rng| {
        let mut history = History::new(&database, role);
        history.session.must(&renew_all);
        let (predicate, changes, must_last) = *REMEMBERED.choose(rng).unwrap();
        let predicate = expand(predicate, rng);
        let mut made = HashMap::<String, HashSet<String>>::new();
        for _ in 0..STEPS {
            let user = history.session.must("SELECT current_user").concat();
            let query = match predicate.as_str() {
                "field(t)" => expand(
                    "SELECT id FROM (SELECT id, 25 - id FROM t OFFSET 0) t («id, k|k, id») WHERE ?",
                    rng,
                ),
                _ => expand("SELECT id FROM t WHERE «|id < 9 AND|id % 2 = 0 AND» ?", rng),
            };
            let outcome = match rng.random_range(0..12) {
                0..3 => Some(history.fail(&FAILURES, &filtered(&query, &predicate), rng)),
                3..6 => Some(history.compare(&query, &predicate)?),
                step => {
                    match step {
                        6 | 7 => history.nest(rng),
                        8 | 9 => history.change(changes, rng),
                        10 => history.reconnect(),
                        _ if predicate.contains("modelled") => {
                            history.commit();
                            history.must(&format!(
                                "RESET ROLE; UPDATE model SET version = version + 1; {}",
                                renew("modelled(int)")
                            ));
                            made.clear();
                        }
                        _ => {}
                    }
                    None
                }
            };
            if let Some(outcome) = outcome.filter(|_| must_last) {
                outcome.require_new_calls(made.entry(user).or_default(), &history.script)?;
            }
        }
        Ok(true)
    });
}

#[test]
fn a_prepared_statement_follows_the_prefilters_that_are_registered() {
    let role = "generated_prepared1";
    let database = database(role);
    let mut owner = Session::new(&database);
    for_each_seed(40, |rng| {
        let mut history = History::new(&database, role);
        let expected = history.session.must(&QUERY.replace('?', "recalled(id)"));
        history.must(&format!("PREPARE q AS {}", filtered(QUERY, "recalled(id)")));
        for _ in 0..STEPS / 4 {
            // It is not lossless at all, so a plan that still has it loses rows.
            let add =
                "SELECT approx.add_prefilter('recalled(int)', 'cheap(int)', lossless => true)";
            for statement in [add, "SELECT approx.drop_prefilter('recalled(int)')"] {
                owner.must(statement);
                history.script += &format!("-- On another connection: {statement}\n");
                for _ in 0..rng.random_range(0..4) {
                    if rng.random() {
                        history.nest(rng);
                    }
                    history.must(&expand("«SELECT 1|EXECUTE q»", rng));
                }
            }
            history.commit();
            history.run("EXECUTE q").require_rows(&expected, &history.script)?;
        }
        Ok(true)
    });
}
