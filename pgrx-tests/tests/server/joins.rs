//! Joins and shards: one guarantee and one budget for the rows of the whole level.

use crate::database::{Database, PEERS, calls, number, rows};

#[test]
fn entities_are_matched_with_trigram_similarity_as_the_proxy() {
    let setup = "
        CREATE EXTENSION pg_trgm;
        CREATE TABLE ours AS SELECT id, left(md5(id::text), 12) AS name FROM generate_series(1, 400) id;
        CREATE TABLE theirs AS SELECT id, overlay(name PLACING 'zz' FROM 1 + id % 9) AS name FROM ours;
        CREATE FUNCTION same(a int, b int) RETURNS boolean LANGUAGE plpgsql AS $$ BEGIN PERFORM nextval('calls'); RETURN a = b; END $$;";
    let mut client = Database::new("entities", "", setup).connect();
    let query = "SELECT count(*) FILTER (WHERE o.id = t.id) >= 0.9 * greatest(count(*), 400) FROM ours o, theirs t
                 WHERE approx.filter(same(o.id, t.id), 0.9, 0.9, 0.99, proxy => similarity(o.name, t.name))";
    assert_eq!(rows(&mut client, query), ["t"]);
    assert_eq!(number(&mut client, "SELECT rows_considered FROM approx.last_run"), 160_000);
    assert!(calls(&mut client) < 50_000);
}

#[test]
fn a_skewed_join_pays_once_for_each_argument() {
    let setup = "
        CREATE TABLE product AS SELECT id, (id % 3 = 0)::int + id * 7919 % 100 / 70.0 AS score FROM generate_series(1, 500) id;
        CREATE TABLE sale AS SELECT id AS product FROM product, generate_series(1, 1 + 2000 / id);
        CREATE TABLE asked (id int PRIMARY KEY);
        CREATE FUNCTION once(id int) RETURNS boolean LANGUAGE sql AS 'INSERT INTO asked VALUES (id); SELECT paid(id)';";
    let mut client = Database::new("skewed", "", setup).connect();
    let matches = number(&mut client, "SELECT count(*) FROM sale WHERE product % 3 = 0");
    let query = format!(
        "SELECT count(*) FILTER (WHERE id % 3 = 0) >= 0.9 * greatest(count(*), {matches})
         FROM sale JOIN product ON id = product WHERE approx.filter(once(id), 0.9, 0.9, 0.99, proxy => score)"
    );
    assert_eq!(rows(&mut client, &query), ["t"]);
    assert!(calls(&mut client) < 400);
}

#[test]
fn shards_on_two_more_servers_are_one_table() {
    let mut setup = "CREATE EXTENSION postgres_fdw; CREATE TABLE t (id int, score float8) PARTITION BY RANGE (id);
                     CREATE TABLE t_empty PARTITION OF t DEFAULT;"
        .to_owned();
    for (port, first) in PEERS.into_iter().zip([0, 3000]) {
        let end = first + 3000;
        let shard = format!(
            "CREATE TABLE t_{port} AS SELECT id, (id % 3 = 0)::int + id * 7919 % 100 / 70.0::float8 AS score FROM generate_series({first}, {end} - 1) id"
        );
        Database::on(port, "shard", "", &shard);
        let host = std::env::var("PGHOST").unwrap();
        setup += &format!(
            "CREATE SERVER s_{port} FOREIGN DATA WRAPPER postgres_fdw OPTIONS (host '{host}', port '{port}', dbname 'shard', async_capable 'on');
             CREATE USER MAPPING FOR postgres SERVER s_{port};
             CREATE FOREIGN TABLE t_{port} PARTITION OF t FOR VALUES FROM ({first}) TO ({end}) SERVER s_{port};"
        );
    }
    let mut client = Database::new("shards", "", &setup).connect();
    client.batch_execute("SET enable_partitionwise_aggregate = on").unwrap();
    let query = |filter: &str| format!("SELECT id FROM t WHERE id % 2 = 0 AND {filter}");
    assert_eq!(
        rows(&mut client, &query("approx.filter(paid(id))")),
        rows(&mut client, &query("paid(id)"))
    );

    let plan =
        rows(&mut client, &format!("EXPLAIN VERBOSE {}", query("approx.filter(paid(id), 0.9)")));
    let count = |text| plan.iter().filter(|line| line.contains(text)).count();
    assert_eq!([count("ApproxFilter"), count("WHERE (((id % 2) = 0))")], [1, 2], "{plan:#?}");

    client.batch_execute("SELECT setval('calls', 0)").unwrap();
    rows(&mut client, &query("approx.filter(paid(id), 0.9, budget => 300, proxy => score)"));
    assert_eq!(calls(&mut client), 300);
    let approximate = query("approx.filter(paid(id), 0.9, 0.9, 0.99, proxy => score)");
    let meets = format!(
        "SELECT count(*) FILTER (WHERE id % 3 = 0) >= 0.9 * greatest(count(*), 1000) FROM ({approximate}) q"
    );
    assert_eq!(rows(&mut client, &meets), ["t"]);
    assert_eq!(
        rows(&mut client, "SELECT rows_considered, calls < 1500 FROM approx.last_run"),
        ["3000|t"]
    );
}
