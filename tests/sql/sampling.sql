\pset tuples_only on
\pset format unaligned
SET approx.seed = 1;
SELECT calls_made() >= 0;
CREATE TABLE wide WITH (autovacuum_enabled = off, fillfactor = 90) AS
SELECT id, id % 2 AS half, ((id % 500 = 0)::int + id * 7919 % 9973 / 9973.0)::real AS score, repeat('x', 1000) AS body FROM generate_series(1, 20000) id;
ALTER TABLE wide ADD COLUMN gone int;
ALTER TABLE wide DROP COLUMN gone, ADD COLUMN added int DEFAULT 7;
CREATE INDEX by_score ON wide (score);
CREATE FUNCTION rare(id int, body text) RETURNS boolean LANGUAGE plpgsql AS $$ BEGIN RETURN paid(id) AND id % 500 = 0 AND length(body) = 1000; END $$;
CREATE FUNCTION is_sampled(query text) RETURNS boolean LANGUAGE sql RETURN top_node('COSTS', query)::text LIKE '%"Index Sampling": true%';
\set query 'SELECT id FROM wide WHERE approx.filter(rare(id, body), 0.9, budget => 200, proxy => score)'

-- It is chosen by cost: not before a vacuum, when every row's visibility is in the table.
ANALYZE wide;
SELECT is_sampled(:'query');
VACUUM wide;
SELECT explained('VERBOSE', :'query');
SELECT (top_node('ANALYZE, BUFFERS', :'query') -> 'Shared Hit Blocks')::int * 5 < relpages FROM pg_class WHERE relname = 'wide';

SET client_min_messages = warning;
-- It gives the sequential path's rows and report.
CREATE FUNCTION agrees(query text) RETURNS boolean LANGUAGE plpgsql AS $$
DECLARE
    results text[];
    result text;
BEGIN
    FOR setting IN 0..1 LOOP
        PERFORM set_config('approx.enable_index_sampling', setting::text, true);
        ASSERT is_sampled(query) = (setting = 1), 'the plan is not as expected';
        EXECUTE format('SELECT string_agg(q::text, '' '') FROM (%s) q', query) INTO STRICT result;
        results := results || (result || (SELECT run::text FROM approx.last_run run));
    END LOOP;
    RETURN results[1] = results[2];
END $$;
CREATE INDEX by_expression ON wide ((-score)) INCLUDE (half) WHERE id > 100;
VACUUM ANALYZE wide;
SELECT agrees(query) FROM unnest(ARRAY[
    :'query',
    'SELECT ctid, tableoid, added, wide FROM wide WHERE approx.filter(rare(id, body), 0.9, 0.9, proxy => score)',
    'SELECT id FROM wide WHERE approx.filter(rare(id, body), NULL, 0.9, budget => 300, proxy => 2 * score, method => ''supg'') AND score > 0.01',
    'SELECT id FROM wide WHERE approx.filter(rare(id, body), 0.9, 0.9, proxy => -score) AND id > 100 AND half = 0 LIMIT 3',
    'SELECT (SELECT count(*) FROM wide WHERE score > n / 9.0 AND approx.filter(rare(id, body), budget => 90, proxy => score)) FROM generate_series(0, 0) n',
    'SELECT s.id, kind FROM (SELECT id FROM wide WHERE approx.filter(rare(id, body), budget => 90, proxy => score)) s JOIN kind ON kind = id / 500 ORDER BY 1'
]) query;

-- Rows that were updated or deleted since the vacuum, with and without a new index entry.
UPDATE wide SET body = 'changed' WHERE id = 500;
UPDATE wide SET added = 8 WHERE id = 1000;
UPDATE wide SET score = 5 WHERE id = 1500;
DELETE FROM wide WHERE id = 2000;
SELECT agrees('SELECT id, added FROM wide WHERE approx.filter(rare(id, body), budget => 200, proxy => score)');
SELECT rows_considered, rows_returned FROM approx.last_run;

-- Not where it would cost calls, or cannot see all that decides a row.
SELECT is_sampled('SELECT id FROM wide WHERE ' || condition) FROM unnest(ARRAY[
    'approx.filter(rare(id, body), proxy => score)',
    'approx.filter(rare(half, body), budget => 200, proxy => score)',
    'approx.filter(rare(id, body), budget => 200, proxy => score, features => half)',
    'approx.filter(rare(id, body), budget => 200, proxy => score + id)',
    'approx.filter(rare(id, body), budget => 200, proxy => score) AND added = 7'
]) condition;
SELECT count(*) FROM (SELECT * FROM wide WHERE approx.filter(id < 0)) none WHERE approx.filter(rare(id, body), budget => 200, proxy => score);

-- Row security holds: by the sequential path, or by an index that has the policy's column.
CREATE ROLE regress_reader;
GRANT ALL ON wide, calls TO regress_reader;
ALTER TABLE wide ENABLE ROW LEVEL SECURITY;
CREATE POLICY odd ON wide USING (half = 1);
SET ROLE regress_reader;
SELECT is_sampled(:'query');
RESET ROLE;
CREATE INDEX with_half ON wide (score, half);
SET ROLE regress_reader;
SELECT is_sampled(:'query'), count(*) FROM (:query) q;
SELECT rows_considered, reject_threshold < 1 FROM approx.last_run;
RESET ROLE;

-- A retry resumes here too.
SELECT calls_made() >= 0;
SELECT left(failure('SELECT FROM wide WHERE approx.filter(rare(id, body), 0.9, 0.5, budget => 300, proxy => score)'), 5) LIMIT 1;
SELECT count(*) >= 19 FROM wide WHERE approx.filter(rare(id, body), 0.9, 0.5, proxy => score);
SELECT calls_made() - calls, answers_reused FROM approx.last_run;
SET approx.max_rows = 1000;
SELECT failure(:'query'), calls_made();
DROP TABLE wide;
DROP OWNED BY regress_reader;
DROP ROLE regress_reader;
