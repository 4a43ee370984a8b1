//! Random queries with filters that tolerate no error give the plain query's rows.

use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};

use crate::database::{Database, rows};

const QUERIES: u64 = 1200;

/// Every relation has the integer columns `id` and `k`.
const SETUP: &str = "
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
    CREATE FUNCTION batched(x int, y text) RETURNS boolean LANGUAGE sql AS 'SELECT length(y) > x % 3';
    CREATE FUNCTION batch_of(int[], text[]) RETURNS boolean[] LANGUAGE sql AS 'SELECT ARRAY(SELECT batched(x, y) FROM unnest($1, $2) u (x, y))';
    SELECT approx.set_batch('batched(int, text)', 'batch_of(int[], text[])', 5);
    CREATE FUNCTION recalled(x int) RETURNS boolean LANGUAGE plpgsql AS 'BEGIN RETURN x % 2 = 0; END';
    SELECT approx.remember('recalled(int)');
    ANALYZE;";

/// A query as it is plainly written, and with its filters.
#[derive(Clone, Default)]
struct Sql([String; 2]);

struct Generator {
    rng: StdRng,
    aliases: u32,
}

impl Generator {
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
        patterns.choose(&mut self.rng).unwrap()
    }

    fn value(&mut self, scope: &[String]) -> String {
        let table = scope.choose(&mut self.rng).unwrap();
        self.pick(&["@.id", "@.id", "@.k", "@.k", "(@.id + 1)", "coalesce(@.k, 3)", "3"])
            .replace('@', table)
    }

    /// A FROM item, whose alias joins the scope. It may read what is already there.
    fn relation(&mut self, scope: &mut Vec<String>, may_read: usize, depth: u32) -> Sql {
        self.aliases += 1;
        let alias = format!("t{}", self.aliases);
        let source = match self.rng.random_range(0..if depth == 0 { 5 } else { 10 }) {
            0..5 => text(self.pick(&["a", "a", "b", "p", "v", "(VALUES (3, 1), (NULL, 2))"])),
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

    fn filter(&mut self, scope: &[String]) -> Sql {
        let pattern = self.pick(&[
            "paid(#)",
            "NOT paid(# + #)",
            "(paid(#) OR # IS NULL)",
            "(# > 2 AND batched(#, #::text))",
            "batched(#, 'xx') IS NOT FALSE",
            "recalled(#)",
            "# % 2 = 0",
            "(SELECT paid(max(id)) FROM b WHERE b.k = #)",
        ]);
        let Sql([plain, _]) = self.fill(pattern, scope, &[]);
        let pattern = self.pick(&[
            "approx.filter(?)",
            "? /*+ APPROX WITH RECALL 100% USING # */",
            "approx.filter(?, 0.999999, 0.999999, 1, proxy => #)",
            "approx.filter(?, 0.999999, 0.999999, 1)",
        ]);
        let Sql([_, filtered]) = self.fill(pattern, scope, &[text(&plain)]);
        Sql([plain, filtered])
    }

    fn query(&mut self, outer: &[String], depth: u32) -> Sql {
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
        let pattern = self.pick(&["true", "true", "# < 12", "# IS NOT NULL", "# <> #"]);
        let mut conditions = self.fill(pattern, &scope, &[]);
        if depth > 0 && self.rng.random_bool(0.3) {
            let reads = if self.rng.random() { &scope[..] } else { &[] };
            let subquery = self.query(reads, depth - 1);
            let pattern =
                self.pick(&["? AND EXISTS (?)", "? AND NOT EXISTS (?)", "? AND (#, #) IN (?)"]);
            conditions = self.fill(pattern, &scope, &[conditions, subquery]);
        }
        if self.rng.random_bool(0.7) {
            let filter = self.filter(&scope);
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
            "SELECT 6, 1 FROM ? WHERE ? LIMIT 3",
        ]);
        self.fill(pattern, own, &[from, conditions])
    }
}

fn text(piece: impl ToString) -> Sql {
    Sql([piece.to_string(), piece.to_string()])
}

#[test]
fn random_queries_match_the_plain_ones_row_for_row() {
    let mut client = Database::new("generated", "", SETUP).connect();
    client.batch_execute("VACUUM").unwrap();
    client.batch_execute("LOAD 'pg_approx'; SET jit = off").unwrap();
    let mut with_rows = 0;
    for seed in 0..QUERIES {
        let mut generator = Generator { rng: StdRng::seed_from_u64(seed), aliases: 0 };
        let Sql([plain, filtered]) = generator.query(&[], 2);
        let settings =
            ["seqscan", "hashjoin", "mergejoin", "nestloop", "material", "partitionwise_join"]
                .map(|name| {
                    format!("SET LOCAL enable_{name} = {};", generator.rng.random_bool(0.7))
                })
                .concat();
        let expected = rows(&mut client, &plain);
        assert_eq!(
            rows(&mut client, &format!("{settings} {filtered}")),
            expected,
            "{settings} {filtered}"
        );
        with_rows += u64::from(!expected.is_empty() && plain != filtered);
    }
    assert!(with_rows > QUERIES / 3, "only {with_rows} queries tested anything");
}
