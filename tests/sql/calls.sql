\pset tuples_only on
\pset format unaligned
SET approx.seed = 1;
SELECT calls_made() >= 0;

-- Cheap conditions, joins and IN conditions all run before the predicate.
SELECT count(*) FROM item WHERE approx.filter(paid(id)) AND id <= 100;
SELECT calls_made(), rows_considered FROM approx.last_run;
SELECT count(*) FROM item JOIN kind USING (kind) WHERE approx.filter(paid(id)) AND is_even;
SELECT calls_made(), rows_considered FROM approx.last_run;
SELECT count(*) FROM item WHERE approx.filter(paid(id)) AND kind IN (SELECT kind FROM kind WHERE is_even)
    AND NOT EXISTS (SELECT FROM kind WHERE kind.kind = item.id);
SELECT calls_made(), rows_considered FROM approx.last_run;

-- A subquery keeps its own level, though the planner flattens it.
SELECT count(*) FROM (SELECT id FROM item WHERE approx.filter(paid(id))) s, generate_series(1, 3);
SELECT calls_made(), rows_considered FROM approx.last_run;
SELECT count(*) FROM (SELECT id FROM item WHERE id <= 100 AND approx.filter(paid(id))) a
    JOIN (SELECT id FROM item WHERE id > 1800 AND approx.filter(paid(id))) b ON a.id + 1800 = b.id;
SELECT calls_made();
SELECT rows_considered FROM approx.last_run ORDER BY 1;

-- Equal arguments share a call: columns, cheap expressions, NULLs, long text.
SELECT count(*) FROM item WHERE approx.filter(paid(kind));
SELECT calls_made(), calls, calls_saved FROM approx.last_run;
SELECT count(*) FROM item WHERE approx.filter(paid(nullif(id % 20, 0)));
SELECT calls_made();
CREATE TABLE long_text AS SELECT id, repeat(md5((id % 3)::text), 5000) AS body FROM generate_series(1, 30) id;
CREATE FUNCTION paid_text(body text) RETURNS boolean LANGUAGE plpgsql AS $$ BEGIN RETURN paid(length(body)); END $$;
SELECT count(*) FROM long_text WHERE approx.filter(paid_text(body));
SELECT calls_made();
-- Values that a function can tell apart do not, even if they compare equal.
SELECT v FROM (VALUES (1.0), (1.00), (1.0)) n (v) WHERE approx.filter(scale(v) = 2);
-- Nor do rows for which the predicate draws a value of its own.
SELECT count(*) BETWEEN 800 AND 1200 FROM item WHERE approx.filter(random() < 0.5);
SELECT count(*) BETWEEN 400 AND 800 FROM item WHERE approx.filter(paid(kind * 0 + (random() * 1000)::int));
SELECT calls_made();
-- An argument that a CASE guards is not computed ahead of it.
SELECT count(*) FROM item WHERE approx.filter(CASE WHEN kind <> 0 THEN paid(100 / kind) END);
SELECT calls_made();

-- No row is evaluated twice; a true one is returned and a false one is not.
CREATE TABLE asked (id int PRIMARY KEY);
CREATE FUNCTION logged(id int) RETURNS boolean LANGUAGE sql AS 'INSERT INTO asked VALUES (id); SELECT id % 10 < 3';
CREATE TABLE returned AS SELECT id FROM item WHERE approx.filter(logged(id), 0.8, 0.8, proxy => score);
SELECT count(*) = calls, bool_and((id % 10 < 3) = (id IN (TABLE returned))),
       count(*) FILTER (WHERE id % 10 < 3) = rows_confirmed, rows_returned = (SELECT count(*) FROM returned)
FROM asked, approx.last_run GROUP BY calls, rows_confirmed, rows_returned;
-- The thresholds are the extreme scores of the rows that were decided unseen.
SELECT accept_threshold = (SELECT min(score) FROM item WHERE id IN (TABLE returned EXCEPT TABLE asked)),
       reject_threshold = (SELECT max(score) FROM item WHERE id NOT IN (TABLE returned UNION TABLE asked))
FROM approx.last_run;

-- A rescan with no new parameter replays the rows; one with new parameters reuses the answers.
SET enable_material = off;
SELECT count(DISTINCT total) FROM (
    SELECT n, sum(id) AS total FROM generate_series(1, 3) n
    LEFT JOIN (SELECT id FROM item WHERE approx.filter(paid(id), 0.8, 0.8, proxy => score)) s ON true GROUP BY n
) totals;
SELECT runs, calls = calls_made() FROM approx.last_run;
RESET enable_material;
SELECT (SELECT count(*) FROM item WHERE id <= n AND approx.filter(paid(id))) FROM generate_series(10, 30, 10) n;
SELECT runs, rows_considered, calls, calls_made() FROM approx.last_run;
SELECT (SELECT count(*) FROM item WHERE id <= 5 AND approx.filter(paid(id + n))) FROM generate_series(0, 2) n;
SELECT calls_made();
-- The budget covers all of them.
SELECT sum((SELECT count(*) FROM item WHERE kind = n AND approx.filter(paid(id), budget => 50))) FROM generate_series(0, 2) n;
SELECT calls_made();
-- A LATERAL subquery is selected once per outer row.
SELECT count(*) FROM kind k, LATERAL (SELECT id FROM item WHERE item.kind = k.kind AND approx.filter(paid(id))) s;
SELECT runs, calls_made() FROM approx.last_run;

-- A seed repeats a run, and the reported seed repeats one that had none.
\set run 'SELECT md5(string_agg(id::text, '','')) AS digest FROM item WHERE approx.filter(paid(id), 0.8, 0.8, proxy => score)'
RESET approx.seed;
:run \gset first_
SELECT seed FROM approx.last_run \gset
:run \gset second_
SET approx.seed = :seed;
:run \gset third_
SELECT :'first_digest' <> :'second_digest', :'first_digest' = :'third_digest';

-- The predicate's own error arrives whole, and last_run says what was spent.
CREATE FUNCTION limited(id int) RETURNS boolean LANGUAGE plpgsql AS $$
BEGIN
    RAISE 'rate limited' USING ERRCODE = 'LL429', DETAIL = 'Try later.', HINT = 'Slow down.';
END $$;
SELECT failure('SELECT FROM item WHERE approx.filter(limited(id), 0.9, 0.9)');
SELECT status, calls, rows_returned FROM approx.last_run;
SELECT FROM item WHERE approx.filter(limited(id), 0.9, 0.9);

-- A predicate may run a filter of its own. The outer statement is the last to finish.
CREATE FUNCTION nested(n int) RETURNS boolean LANGUAGE plpgsql AS $$
BEGIN
    RETURN (SELECT count(*) FROM item WHERE id <= n AND approx.filter(paid(id))) > 2 AND EXISTS (TABLE approx.last_run);
END $$;
SELECT count(*) FROM item WHERE id <= 12 AND approx.filter(nested(id));
SELECT rows_considered FROM approx.last_run;
DROP TABLE long_text, asked, returned;
