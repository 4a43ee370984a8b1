//! However a paid call is written, a budget and a cap bound it, and the report counts it.

use std::collections::HashSet;

use postgres::error::SqlState;
use rand::Rng;
use rand::rngs::StdRng;
use rand::seq::IndexedRandom;

use super::session::{Session, batch_function, paid_function};
use super::{Fault, for_each_seed, require};
use crate::database::Database;
use crate::template::{choose, expand};

const ROWS: usize = 90;

/// They all give the same grade, from 0 to 4.
const FUNCTIONS: [(&str, &str); 4] = [
    ("changing", "VOLATILE"),
    ("steady", "STABLE"),
    ("pure", "IMMUTABLE"),
    ("batched", "VOLATILE"),
];

/// FROM clauses, each with the grade that it offers. `@` is the function.
const IN_THE_FILTER: [[&str; 2]; 6] = [
    ["mail m", "@(m.id)"],
    ["mail m", "@(m.id % 40)"],
    ["mail m JOIN (VALUES (1), (2)) copies (n) ON n <= m.id % 3", "@(m.id)"],
    ["(TABLE mail «|OFFSET 0») m", "@(m.id)"],
    ["(SELECT * FROM mail WHERE id < 30 UNION ALL SELECT * FROM mail WHERE id >= 30) m", "@(m.id)"],
    ["mail m", "«coalesce(@(m.id), 0)|nullif(@(m.id), 9)|@(m.id)::numeric»"],
];

/// The call is written outside the filter, which must take it in or refuse.
const ELSEWHERE: [[&str; 2]; 9] = [
    ["(SELECT *, @(id) AS grade FROM mail «||OFFSET 0|ORDER BY score|WHERE id > 9») m", "grade"],
    [
        "(WITH c AS «|MATERIALIZED|NOT MATERIALIZED» (SELECT *, @(id) AS grade FROM mail) TABLE c) m",
        "grade",
    ],
    ["(SELECT id, score, grade + 0 AS mark FROM (SELECT *, @(id) AS grade FROM mail) s) m", "mark"],
    ["@_«view|barrier|union» m", "grade"],
    ["mail m, LATERAL @(m.id) grade", "grade"],
    [
        "mail m «CROSS JOIN LATERAL (SELECT @(m.id) AS grade «|OFFSET 0») s|LEFT JOIN LATERAL (SELECT @(m.id) AS grade) s ON true»",
        "grade",
    ],
    ["mail m «|LEFT» JOIN @_view v ON v.id = m.id + 1", "v.grade"],
    ["(SELECT *, (SELECT @(id)) AS grade FROM mail) m", "grade"],
    ["(SELECT «DISTINCT|» id, score, @(id) AS grade FROM mail «|GROUP BY id») m", "grade"],
];

/// Tests of a grade `#`. Most have it twice, as they are written or as PostgreSQL expands them.
const TESTS: [&str; 7] = [
    "# > 2",
    "# «|NOT» BETWEEN «|SYMMETRIC» 1 AND 2",
    "# > 0 AND # < 3",
    "# = 1 OR # = 4",
    "# IN (1, m.id % 4, m.id % 7)",
    "CASE WHEN # > 3 THEN true ELSE # = 0 END",
    "m.id % 7 > 0 AND # >= 3",
];

/// Statements that run a query `?`, each with the number of times that it does.
const REPEATED: [(&str, usize); 6] = [
    ("(?) UNION ALL (?)", 2),
    ("SELECT ids($q$?$q$) FROM generate_series(1, 3)", 3),
    ("SELECT id FROM generate_series(1, 3) n, LATERAL ids($q$?$q$, n) id", 3),
    ("DO $do$ BEGIN FOR n IN 1..3 LOOP PERFORM count(*) FROM (?) q; END LOOP; END $do$", 3),
    ("CALL commits($q$?$q$)", 3),
    ("INSERT INTO triggering SELECT $q$?$q$ FROM generate_series(1, 3)", 3),
];

fn database() -> Database {
    let mut setup = format!(
        "CREATE TABLE mail (id int PRIMARY KEY, score float8);
         INSERT INTO mail SELECT id, id % 5 + id * 7919 % 100 / 40.0 FROM generate_series(1, {ROWS}) id;
         ANALYZE mail;
         CREATE FUNCTION ids(query text, unused int = 0) RETURNS SETOF int LANGUAGE plpgsql AS 'BEGIN RETURN QUERY EXECUTE query; END';
         CREATE PROCEDURE commits(query text) LANGUAGE plpgsql AS 'BEGIN FOR n IN 1..3 LOOP EXECUTE query; COMMIT; END LOOP; END';
         CREATE FUNCTION runs() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN EXECUTE new.query; RETURN NULL; END';
         CREATE TABLE triggering (query text);
         CREATE CONSTRAINT TRIGGER runs AFTER INSERT ON triggering INITIALLY DEFERRED FOR EACH ROW EXECUTE FUNCTION runs();"
    );
    for (name, volatility) in FUNCTIONS {
        let graded = format!("SELECT *, {name}(id) AS grade FROM mail");
        setup += &paid_function(name, &format!("int {volatility} COST 10000"), "x % 5");
        setup += &format!(
            "CREATE VIEW {name}_view AS {graded};
             CREATE VIEW {name}_barrier WITH (security_barrier) AS {graded};
             CREATE VIEW {name}_union AS {graded} WHERE id < 30 UNION ALL {graded} WHERE id >= 30;"
        );
    }
    Database::new("generated_bills", "", &(setup + &batch_function("batched", "int", 8)))
}

struct Case {
    plain: String,
    filtered: String,
    may_be_refused: bool,
    budget: Option<usize>,
    cap: Option<usize>,
    /// Whether it must return all the matches, and whether only matches.
    is_complete: bool,
    is_precise: bool,
}

impl Case {
    fn new(rng: &mut StdRng) -> Self {
        let may_be_refused = rng.random_bool(0.4);
        let sources: &[_] = if may_be_refused { &ELSEWHERE } else { &IN_THE_FILTER };
        let [from, grade] = sources.choose(rng).unwrap().map(|part| expand(part, rng));
        let (function, test) = (FUNCTIONS.choose(rng).unwrap().0, choose(&TESTS, rng));
        let query = |condition: &str| {
            let query = format!("SELECT m.id FROM {from} WHERE {condition}");
            query.replace('#', &grade).replace('@', function)
        };
        let mut bound = || rng.random_bool(0.5).then(|| rng.random_range(1..ROWS * 3 / 2));
        let (budget, cap) = (bound(), bound());
        let targets = expand("«1, 1|1, 1|NULL, NULL|1, NULL|0.8, NULL|NULL, 0.8|0.8, 0.8»", rng);
        let method = expand(
            "«|, proxy => m.score|, proxy => m.score, method => '«supg|exact»'|, features => m.score»",
            rng,
        );
        let method = if targets.contains("0.8") { method } else { method.replace("supg", "auto") };
        let method = if budget.is_some() { method.replace("exact", "auto") } else { method };
        let limit = budget.map_or(String::new(), |calls| format!(", budget => {calls}"));
        Self {
            plain: query(&test),
            filtered: query(&format!("approx.filter({test}, {targets}{limit}{method})")),
            may_be_refused,
            budget,
            cap,
            is_complete: targets == "1, 1" || budget.is_none() && !targets.contains("0.8"),
            is_precise: !targets.contains("0.8"),
        }
    }

    /// Runs a statement that has the query some number of times.
    fn check(&self, session: &mut Session, statement: &str, times: usize) -> Result<bool, Fault> {
        let cap = format!("SET approx.max_calls = {};", self.cap.map_or(-1, |cap| cap as i64));
        let (statement, expected) =
            (statement.replace('?', &self.filtered), session.must(&self.plain));
        let sql = format!("{cap}\n{statement}");
        session.must("DISCARD ALL");
        session.must("SET jit = off");
        session.must(&cap);
        let outcome = session.run(&statement);
        let made = outcome.calls.len();
        if self.may_be_refused && outcome.failed_with(&SqlState::FEATURE_NOT_SUPPORTED) {
            require!(made == 0, "a refusal after paying", "{sql}\nmade {made}");
            require!(outcome.result.is_err_and(|own| own.hint().is_some()), "no hint", "{sql}");
            return Ok(false);
        }
        let budget = self.budget.map(|calls| calls * times);
        require!(
            budget.is_none_or(|own| made <= own),
            "calls past the budget",
            "{sql}\nmade {made}"
        );
        require!(
            self.cap.is_none_or(|own| made <= own),
            "calls past the cap",
            "{sql}\nmade {made}"
        );
        let may_run_out = self.budget.is_some_and(|own| own < ROWS)
            || self.cap.is_some_and(|own| own < ROWS * times);
        let rows = if may_run_out && outcome.ran_out() { None } else { Some(outcome.rows(&sql)?) };
        if times > 1 {
            return Ok(made > 0);
        }
        outcome.require_new_calls(&mut HashSet::new(), &sql)?;
        let reported = session.reported_calls();
        require!(made == reported, "miscounted calls", "{sql}\nmade {made}, reported {reported}");
        if rows.is_some() && self.is_complete {
            outcome.require_rows(&expected, &sql)?;
        }
        let wrong = rows.iter().flatten().find(|row| self.is_precise && !expected.contains(row));
        require!(wrong.is_none(), "wrong rows", "{sql}\ngave {wrong:?}");
        Ok(made > 0)
    }
}

#[test]
fn budgets_and_caps_bound_the_real_calls_and_the_report_counts_them() {
    let mut session = Session::new(&database());
    for_each_seed(500, |rng| {
        let (statement, times) =
            if rng.random_bool(0.25) { *REPEATED.choose(rng).unwrap() } else { ("?", 1) };
        Case::new(rng).check(&mut session, statement, times)
    });
}
