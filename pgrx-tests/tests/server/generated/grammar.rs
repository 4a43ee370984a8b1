//! Random queries of two integer columns, with filters that tolerate no error.

use std::collections::HashMap;

use rand::Rng;
use rand::distr::weighted::WeightedIndex;
use rand::rngs::StdRng;
use rand::seq::IndexedRandom;

use super::session::{Session, paid_function};
use crate::database::Database;

/// Every relation has the integer columns `id` and `k`.
const TABLES: &str = "
    CREATE TABLE a AS SELECT id, nullif(id % 5, 0) AS k, repeat(md5(id::text), 50) AS padding FROM generate_series(1, 24) id;
    ALTER TABLE a ADD PRIMARY KEY (id);
    CREATE INDEX ON a (k, id);
    CREATE TABLE b AS SELECT id * 2 AS id, id % 3 AS k FROM generate_series(1, 9) id;
    CREATE TABLE p (id int, k int) PARTITION BY LIST (k);
    CREATE TABLE p1 PARTITION OF p FOR VALUES IN (1, 2);
    CREATE TABLE p2 PARTITION OF p FOR VALUES IN (99);
    CREATE TABLE p3 PARTITION OF p DEFAULT;
    INSERT INTO p SELECT id / 2, k FROM a WHERE id < 14;
    CREATE VIEW v WITH (security_barrier) AS SELECT id, k FROM a WHERE id % 2 = 1;
    CREATE VIEW u AS SELECT id, k FROM a WHERE id < 9 UNION ALL TABLE b;
    CREATE VIEW w AS TABLE b UNION ALL TABLE p;
    CREATE TABLE parent AS SELECT id, k FROM a WHERE id < 6;
    CREATE TABLE child (extra text) INHERITS (parent);
    INSERT INTO child TABLE b;
    CREATE TABLE keyed (id int PRIMARY KEY, k int);
    INSERT INTO keyed SELECT id, k FROM a WHERE id < 16;
    CREATE FUNCTION batched(x int, y text) RETURNS boolean LANGUAGE plpgsql AS
    $$ BEGIN RAISE INFO 'call batched(%, %)', x, y; RETURN length(y) > x % 3; END $$;
    CREATE FUNCTION batch_of(int[], text[]) RETURNS boolean[] LANGUAGE sql AS 'SELECT ARRAY(SELECT batched(x, y) FROM unnest($1, $2) u (x, y))';
    SELECT approx.set_batch('batched(int, text)', 'batch_of(int[], text[])', 5);
    SELECT approx.remember('recalled(int)');";

/// A database with those relations and whatever `setup` adds.
pub fn database(name: &str, setup: &str) -> Database {
    let functions = [
        paid_function("paid", "boolean", "x % 3 = 0"),
        paid_function("recalled", "boolean", "x % 2 = 0"),
        paid_function("graded", "int STABLE STRICT", "x % 5"),
    ];
    let database = Database::new(name, "", &[&functions.concat(), TABLES, setup].concat());
    Session::new(&database).must("VACUUM ANALYZE a, b, p, parent, child, keyed");
    database
}

/// A query as it is plainly written, and with its filters.
#[derive(Clone, Default)]
pub struct Sql(pub [String; 2]);

pub struct Generator<'a> {
    rng: &'a mut StdRng,
    aliases: u32,
    /// Each query has its own favourite patterns, so that rare ones meet each other.
    weights: HashMap<&'static str, u32>,
    /// Some predicate may call no paid function, so that its evaluations count as calls.
    pub has_free_predicate: bool,
}

impl<'a> Generator<'a> {
    pub fn new(rng: &'a mut StdRng) -> Self {
        Self { rng, aliases: 0, weights: HashMap::new(), has_free_predicate: false }
    }

    /// Fills a pattern's holes in order: `#` with a value of the tables in scope, `?` with a part.
    fn fill(&mut self, pattern: &str, scope: &[String], parts: &[Sql]) -> Sql {
        let (mut sql, mut parts) = (Sql::default(), parts.iter());
        for character in pattern.chars() {
            let piece = match character {
                '#' => text(self.value(scope)),
                '?' => parts.next().unwrap().clone(),
                other => text(other),
            };
            sql.0.iter_mut().zip(piece.0).for_each(|(whole, piece)| *whole += &piece);
        }
        sql
    }

    fn pick(&mut self, patterns: &[&'static str]) -> &'static str {
        let weight = |pattern: &&'static str| {
            *self.weights.entry(pattern).or_insert_with(|| 4u32.pow(self.rng.random_range(0..3)))
        };
        let weights = Vec::from_iter(patterns.iter().map(weight));
        patterns[self.rng.sample(WeightedIndex::new(weights).unwrap())]
    }

    fn value(&mut self, scope: &[String]) -> String {
        let table = scope.choose(self.rng).unwrap();
        self.pick(&["@.id", "@.id", "@.k", "@.k", "(@.id + 1)", "coalesce(@.k, 3)", "3"])
            .replace('@', table)
    }

    fn alias(&mut self) -> String {
        self.aliases += 1;
        format!("t{}", self.aliases)
    }

    /// A FROM item, whose alias joins the scope. It may read what is already there.
    fn relation(&mut self, scope: &mut Vec<String>, may_read: usize, depth: u32) -> Sql {
        let alias = self.alias();
        let source = match self.rng.random_range(0..if depth == 0 { 5 } else { 10 }) {
            0..5 => text(self.pick(&[
                "a",
                "a",
                "b",
                "p",
                "p",
                "v",
                "u",
                "w",
                "parent",
                "(VALUES (3, 1), (NULL, 2))",
            ])),
            5 | 6 => self.wrapped("(?)", &[], depth),
            7 => self.wrapped("LATERAL (?)", &scope[..may_read], depth),
            8 => self.wrapped("(WITH c AS (?) TABLE c)", &[], depth),
            _ => {
                let parts = [self.query(&[], depth - 1), self.query(&[], depth - 1)];
                let pattern =
                    self.pick(&["((?) UNION ALL (?))", "((?) UNION (?))", "((?) EXCEPT (?))"]);
                self.fill(pattern, &[], &parts)
            }
        };
        scope.push(alias.clone());
        self.fill("? ? (id, k)", &[], &[source, text(alias)])
    }

    fn wrapped(&mut self, pattern: &str, outer: &[String], depth: u32) -> Sql {
        let query = self.query(outer, depth - 1);
        self.fill(pattern, outer, &[query])
    }

    /// `free_share` is the chance of a predicate that may make no paid call.
    fn filter(&mut self, scope: &[String], free_share: f64) -> Sql {
        let paid = [
            "paid(#)",
            "NOT paid(# + #)",
            "(paid(#) OR # IS NULL)",
            "batched(#, 'xx') IS NOT FALSE",
            "recalled(#)",
            "(SELECT paid(max(id)) FROM b WHERE b.k = #)",
            "(graded(#) BETWEEN 1 AND 3)",
            "(paid(#) OR recalled(#))",
        ];
        let free = ["# % 2 = 0", "(# > 2 AND batched(#, #::text))", "graded(# + NULL) > 1"];
        let is_free = self.rng.random_bool(free_share);
        self.has_free_predicate |= is_free;
        let pattern = self.pick(if is_free { &free } else { &paid });
        let Sql([plain, _]) = self.fill(pattern, scope, &[]);
        let pattern = self.pick(&[
            "approx.filter(?)",
            "? /*+ APPROX WITH RECALL 100% USING # */",
            "approx.filter(?, 0.999999, 0.999999, 1, proxy => #)",
            "approx.filter(?, 0.999999, 0.999999, 1)",
        ]);
        let tests = [
            "approx.filter(?) IS TRUE",
            "approx.filter(?) IS NOT FALSE",
            "coalesce(approx.filter(?), false)",
        ];
        let pattern = if self.rng.random_bool(0.1) { self.pick(&tests) } else { pattern };
        let Sql([_, filtered]) = self.fill(pattern, scope, &[text(&plain)]);
        Sql([plain, filtered])
    }

    /// A left join that the planner can remove, since its key is unique and nothing reads it.
    fn with_removable_join(&mut self, from: Sql, scope: &[String]) -> Sql {
        let (inner, alias) = (self.alias(), self.alias());
        // A predicate that reads none of its columns does not hold the join in place.
        let filter = self.filter(std::slice::from_ref(&inner), 0.6);
        let distinct = self.pick(&["", "", "DISTINCT"]);
        let subquery = format!("SELECT {distinct} id FROM keyed {inner} WHERE ?");
        self.fill(
            &format!("? LEFT JOIN ({subquery}) {alias} ON {alias}.id = #"),
            scope,
            &[from, filter],
        )
    }

    /// A filter directly over the branches of a UNION ALL or the children of a table.
    pub fn over_union(&mut self) -> Sql {
        let (scope, source) = ([self.alias()], self.pick(&["u", "w", "p", "parent"]));
        let filter = self.filter(&scope, 0.2);
        self.fill(&format!("SELECT #, # FROM {source} {} WHERE ?", scope[0]), &scope, &[filter])
    }

    /// It may read the `outer` tables, and has subqueries to some `depth`.
    pub fn query(&mut self, outer: &[String], depth: u32) -> Sql {
        let mut scope = outer.to_vec();
        let mut from = self.relation(&mut scope, outer.len(), depth);
        if self.rng.random_bool(0.5) {
            let kind = self.pick(&["JOIN", "JOIN", "LEFT JOIN", "RIGHT JOIN", "FULL JOIN"]);
            let may_read = if kind.starts_with(['R', 'F']) { outer.len() } else { scope.len() };
            let right = self.relation(&mut scope, may_read, depth);
            let column = self.pick(&["id", "k"]);
            let [left, own] = [2, 1].map(|back| &scope[scope.len() - back]);
            from = self.fill(
                &format!("? {kind} ? ON {left}.id = {own}.{column}"),
                &[],
                &[from, right],
            );
        }
        if self.rng.random_bool(0.2) {
            from = self.with_removable_join(from, &scope[outer.len()..]);
        }
        let pattern =
            self.pick(&["true", "true", "true", "# < 12", "# IS NOT NULL", "# <> #", "# = 2"]);
        let mut conditions = self.fill(pattern, &scope, &[]);
        if depth > 0 && self.rng.random_bool(0.3) {
            let reads = if self.rng.random() { &scope[..] } else { &[] };
            let subquery = self.query(reads, depth - 1);
            let pattern =
                self.pick(&["? AND EXISTS (?)", "? AND NOT EXISTS (?)", "? AND (#, #) IN (?)"]);
            conditions = self.fill(pattern, &scope, &[conditions, subquery]);
        }
        if self.rng.random_bool(0.7) {
            let filter = self.filter(&scope, 0.2);
            conditions = self.fill("? AND ?", &[], &[conditions, filter]);
        }
        let own = &scope[outer.len()..];
        let pattern = self.pick(&[
            "SELECT #, # FROM ? WHERE ?",
            "SELECT #, # FROM ? WHERE ?",
            "SELECT #, # FROM ? WHERE ?",
            "SELECT DISTINCT #, # FROM ? WHERE ?",
            "SELECT #, count(*)::int FROM ? WHERE ? GROUP BY 1 HAVING max(#) > 1",
            "SELECT min(#), count(*)::int FROM ? WHERE ?",
            "SELECT #, rank() OVER (ORDER BY # + 0)::int FROM ? WHERE ?",
            "SELECT #, # FROM ? WHERE ? ORDER BY 1, 2 LIMIT 7",
            "SELECT #, # FROM ? WHERE ? ORDER BY 2 DESC, 1 LIMIT 3 OFFSET 2",
            "SELECT 6, 1 FROM ? WHERE ? LIMIT 3",
        ]);
        self.fill(pattern, own, &[from, conditions])
    }
}

fn text(piece: impl ToString) -> Sql {
    Sql([piece.to_string(), piece.to_string()])
}
