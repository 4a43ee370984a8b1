\pset tuples_only on
\pset format unaligned
SET approx.seed = 1;
SELECT calls_made() >= 0;
-- The rows that a query gives, whether they all match, and what they cost.
CREATE FUNCTION outcome(query text) RETURNS text LANGUAGE plpgsql AS $$
DECLARE
    result text;
    made bigint;
BEGIN
    EXECUTE format('SELECT concat_ws('' '', count(*), count(DISTINCT id), bool_and(id %% 10 < 3)) FROM (%s) q',
        replace(query, '@', 'approx.filter(paid(id), 0.9, 0.9, 0.999, proxy => score)')) INTO result;
    made := calls_made();
    RETURN concat_ws(', ', result, (SELECT string_agg(status, '/') FROM approx.last_run), CASE WHEN made > 400 THEN 'many' ELSE made::text END || ' calls');
END $$;
CREATE VIEW likely AS SELECT * FROM item WHERE approx.filter(paid(id), 0.9, 0.9, proxy => score);

SELECT query || E'\n    ' || outcome(query) FROM unnest(ARRAY[
    -- These stop paying.
    'SELECT id FROM item WHERE @ LIMIT 10',
    'SELECT id FROM item WHERE @ LIMIT 10 OFFSET 5',
    'SELECT id FROM item WHERE @ FETCH FIRST ROW ONLY',
    'SELECT id FROM item WHERE @ LIMIT (SELECT 3)',
    'SELECT id FROM item WHERE @ LIMIT 0',
    'SELECT id FROM likely LIMIT 10',
    'SELECT id FROM item WHERE approx.filter(paid(id)) LIMIT 10',
    'SELECT id FROM item WHERE approx.filter(paid(id), proxy => score) LIMIT 10',
    'SELECT id FROM item WHERE approx.filter(paid(id), budget => 40, method => ''exact'') LIMIT 10',
    'SELECT id FROM item WHERE approx.filter(paid(id), 0.9, 0.9, proxy => score, method => ''supg'') LIMIT 10',
    'SELECT id FROM item JOIN kind USING (kind) WHERE @ LIMIT 10',
    'SELECT id FROM item WHERE @ UNION ALL SELECT id FROM item WHERE @ LIMIT 10',
    'WITH c AS (SELECT id FROM item WHERE @) SELECT id FROM c LIMIT 10',
    'SELECT 1 AS id WHERE EXISTS (SELECT FROM item WHERE @)',
    'SELECT s.id FROM generate_series(0, 2) n, LATERAL (SELECT id FROM item WHERE id % 3 = n AND @ LIMIT 2) s',
    -- These ask for more as rows are dropped above the filter.
    'WITH c AS (SELECT id FROM item WHERE @) SELECT id FROM c WHERE id % 3 = 0 LIMIT 10',
    'SELECT least(id, 1) AS id FROM (WITH c AS (SELECT id FROM item WHERE @) SELECT id FROM c WHERE id < 0 LIMIT 10) none',
    -- These go through the rows in order.
    'SELECT id FROM item WHERE @ ORDER BY score DESC LIMIT 10',
    'SELECT id FROM likely ORDER BY id LIMIT 10 OFFSET 5',
    'SELECT id FROM likely ORDER BY id LIMIT 10 OFFSET 2000',
    'SELECT id FROM item WHERE approx.filter(paid(id), budget => 25) ORDER BY id LIMIT 10',
    -- These need the whole result.
    'SELECT (count(*) >= 540)::int * 5 - 5 AS id FROM (SELECT id FROM item WHERE @ ORDER BY id LIMIT 2000) s',
    'SELECT count(*) * 0 AS id FROM item WHERE @ LIMIT 1',
    'SELECT (count(*) >= 540)::int * 5 - 5 AS id FROM (SELECT id FROM item WHERE @ LIMIT 1000) s',
    'SELECT (count(*) >= 540)::int * 5 - 5 AS id FROM (SELECT id FROM item WHERE @ LIMIT NULL OFFSET 1) s',
    'WITH c AS (SELECT id FROM item WHERE @) (SELECT 1 AS id FROM c LIMIT 1) UNION ALL SELECT min(id) * 0 FROM c'
]) query;

-- With targets of 1 and no proxy, they are the plain query's rows.
SELECT ARRAY(SELECT id FROM item WHERE approx.filter(paid(id)) LIMIT 7);
SELECT status, calls_made(), rows_returned, rows_confirmed, proven_precision, round(proven_recall::numeric, 4) FROM approx.last_run;
SELECT line FROM explained('ANALYZE, TIMING OFF', 'SELECT FROM likely LIMIT 3') line WHERE line ~ 'Stopped';
-- Rows that come in stages are each returned once, and meet the targets in the end.
SET test.seen = '';
WITH c AS (SELECT id FROM item WHERE approx.filter(paid(id), 0.9, 0.9, 0.999, proxy => score))
SELECT id FROM c WHERE set_config('test.seen', current_setting('test.seen') || ',' || id, false) = '' LIMIT 1;
SELECT count(*) = count(DISTINCT id), count(*) = min(rows_returned), meets(0.9, format('SELECT unnest(%L::int[]) id', array_agg(id)))
FROM string_to_table(substr(current_setting('test.seen'), 2), ',') id, approx.last_run;
SELECT calls_made() > 0;

-- The plan and the report of a walk, and a budget that ends one.
SELECT id FROM item WHERE approx.filter(paid(id), 0.9, 0.9) ORDER BY -id LIMIT 4;
SELECT status, calls, calls_made(), rows_considered, rows_returned, rows_confirmed, proven_precision, round(proven_recall::numeric, 4), features FROM approx.last_run;
SELECT line FROM explained('VERBOSE OFF', 'SELECT id FROM likely ORDER BY -id, kind DESC NULLS LAST LIMIT 4') line;
SELECT failure('SELECT id FROM item WHERE approx.filter(paid(id), 0.9, 0.9, budget => 25) ORDER BY id LIMIT 10');
SELECT status, calls, calls_made() FROM approx.last_run;

-- A limit that is a parameter of a generic plan, and a scrolling cursor.
SET plan_cache_mode = force_generic_plan;
PREPARE first_rows (int) AS SELECT count(*) FROM (SELECT FROM likely LIMIT $1) s;
EXECUTE first_rows (4);
SELECT calls_made();
BEGIN;
DECLARE few SCROLL CURSOR FOR SELECT id FROM item WHERE approx.filter(paid(id)) LIMIT 3;
FETCH ALL few;
FETCH BACKWARD 2 few;
COMMIT;
SELECT calls_made();
DROP VIEW likely;
