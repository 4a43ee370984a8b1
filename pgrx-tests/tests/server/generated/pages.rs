//! `ORDER BY ... LIMIT` goes through the rows in the order asked, and stops at the limit.

use rand::Rng;

use super::session::{Session, batch_function, paid_function, planner_settings};
use super::{for_each_seed, require};
use crate::database::Database;
use crate::template::{choose, expand};

const BATCH: usize = 8;

const TABLES: &str = "
    CREATE TABLE mail (id int PRIMARY KEY, sender int, subject text, score float8);
    INSERT INTO mail SELECT id, nullif(id % 7, 0), md5(id::text), (id % 4 = 0)::int + id * 7919 % 100 / 70.0 FROM generate_series(1, 240) id;
    CREATE INDEX ON mail (score);
    CREATE TABLE parts (LIKE mail INCLUDING INDEXES) PARTITION BY HASH (id);
    CREATE TABLE part0 PARTITION OF parts FOR VALUES WITH (MODULUS 2, REMAINDER 0);
    CREATE TABLE part1 PARTITION OF parts FOR VALUES WITH (MODULUS 2, REMAINDER 1);
    INSERT INTO parts TABLE mail;
    CREATE VIEW halves AS SELECT * FROM mail WHERE id < 99 UNION ALL SELECT * FROM parts WHERE id >= 99;
    CREATE TABLE person AS SELECT sender, md5(sender::text) AS name FROM generate_series(1, 5) sender;
    ANALYZE mail, parts, person;";

/// Each has a condition `?`, and gives an `id` at most once.
const QUERIES: [&str; 4] = [
    "SELECT id, subject FROM «mail|parts|halves» WHERE «|id > 20 AND|sender < 5 AND» ?",
    "SELECT id, name FROM «mail|parts|halves» «|LEFT» JOIN person USING (sender) WHERE ?",
    "SELECT id, subject FROM mail WHERE sender IN (SELECT sender FROM person) AND ?",
    "«SELECT id FROM (SELECT * FROM mail WHERE ?) s|WITH c AS (SELECT * FROM mail WHERE ?) SELECT id FROM c»",
];

/// Each leaves no tie.
const ORDERS: [&str; 4] = [
    "id «|DESC»",
    "score «|DESC», id",
    "sender «|DESC» «|NULLS FIRST|NULLS LAST», id «|DESC»",
    "«subject|upper(subject)|id * 37 % 241»",
];

#[test]
fn pages_fit_together_and_cost_no_more_than_walking_to_their_end() {
    let functions = ["paid", "batched"].map(|name| paid_function(name, "boolean", "x % 4 = 0"));
    let setup =
        [&functions.concat(), TABLES, &batch_function("batched", "boolean", BATCH)].concat();
    let mut session = Session::new(&Database::new("generated_pages", "", &setup));
    for_each_seed(150, |rng| {
        let query = format!("{} ORDER BY {}", choose(&QUERIES, rng), choose(&ORDERS, rng));
        let (function, spare) =
            if rng.random_bool(0.3) { ("batched", BATCH - 1) } else { ("paid", 0) };
        let options = expand(
            "«|, 0.8, 0.8|, 0.9, 0.9, proxy => «score|-score»|, 1, 0.7, features => score»",
            rng,
        );
        let filtered = query.replace('?', &format!("approx.filter({function}(id){options})"));
        let settings = planner_settings(rng)
            + &expand("SET plan_cache_mode = «auto|force_generic_plan»;", rng);
        let is_prepared = rng.random_bool(0.3);
        session.must(&format!(
            "DEALLOCATE ALL; {settings} PREPARE page AS {filtered} LIMIT $1 OFFSET $2"
        ));

        let all = session.must(&query.replace('?', "true"));
        let matches = session.must(&query.replace('?', &format!("{function}(id)")));
        let size = rng.random_range(1..25);
        for offset in [0, size, size * 2] {
            let page = format!("{filtered} LIMIT {size} OFFSET {offset}");
            let execute = format!("EXECUTE page({size}, {offset})");
            let sql = format!("{settings}\n{page}{}", if is_prepared { ", prepared" } else { "" });
            let outcome = session.run(if is_prepared { &execute } else { &page });
            let (rows, made) = (outcome.rows(&sql)?, outcome.calls.len());
            let last = matches.get(offset + size - 1);
            let walk =
                all.iter().position(|row| Some(row) == last).map_or(all.len(), |place| place + 1);
            let expected = Vec::from_iter(matches.iter().skip(offset).take(size).cloned());
            require!(
                rows == expected,
                "a page that does not fit",
                "{sql}\ngave {rows:?}\n not {expected:?}"
            );
            require!(
                made <= walk + spare,
                "calls past the limit",
                "{sql}\nmade {made}, not {walk}"
            );
            let reported = session.reported_calls();
            require!(
                made == reported,
                "miscounted calls",
                "{sql}\nmade {made}, reported {reported}"
            );
        }
        Ok(!matches.is_empty())
    });
}
