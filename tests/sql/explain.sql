\pset tuples_only on
\pset format unaligned
SET approx.seed = 1;
SELECT calls_made() >= 0;

SELECT explained('ANALYZE OFF', $$
    SELECT count(*) FROM item JOIN kind USING (kind) WHERE is_even AND approx.filter(paid(id), 0.9, 0.95, proxy => score) $$);
SELECT explained('VERBOSE', $$
    SELECT id + 1 FROM item WHERE approx.filter(paid(id), 0.9, budget => 100, proxy => score, method => 'supg') $$);
SELECT explained('ANALYZE OFF', $$ SELECT id FROM item WHERE approx.filter(paid(id), (SELECT 0.9::float8)) $$);
SELECT count(*) FROM unnest(ARRAY['XML', 'YAML']) format, explained('FORMAT ' || format, 'SELECT FROM item WHERE approx.filter(paid(id))') plan
WHERE plan ~ 'Forecast.Calls';
-- Not even an estimator calls the predicate.
CREATE FUNCTION paid_equal(int, int) RETURNS boolean STABLE LANGUAGE plpgsql AS $$ BEGIN RETURN paid($1); END $$;
CREATE OPERATOR =~= (FUNCTION = paid_equal, LEFTARG = int, RIGHTARG = int, RESTRICT = matchingsel);
SELECT count(*) > 0 FROM explained('ANALYZE OFF', 'SELECT FROM item WHERE approx.filter(kind =~= 1, 0.9, 0.9)');
SELECT calls_made();

\set query 'SELECT id FROM item WHERE approx.filter(paid(id), 0.9, 0.9, proxy => score)'
SELECT explained('ANALYZE, TIMING OFF, SUMMARY OFF', :'query');
SELECT calls_made() > 0;

-- EXPLAIN ANALYZE and last_run agree, and the estimates are in the right range.
SELECT top_node('ANALYZE', :'query') AS node \gset
SELECT (node -> 'Calls')::int = calls, calls = calls_made(), calls + calls_saved, (node -> 'Actual Rows')::int = rows_returned,
       proven_precision >= 0.9, proven_recall >= 0.9,
       (node -> 'Forecast Calls')::float8 / calls BETWEEN 0.6 AND 1.6,
       (node -> 'Plan Rows')::float8 / rows_returned BETWEEN 0.8 AND 1.25
FROM approx.last_run, CAST(:'node' AS jsonb) node;
-- A plain EXPLAIN leaves last_run alone.
SELECT top_node('COSTS', 'SELECT FROM item WHERE approx.filter(paid(kind))') -> 'Forecast Calls';
SELECT status, min_recall FROM approx.last_run;
-- The cost follows the calls.
SELECT (top_node('COSTS', :'query') -> 'Total Cost')::float8
     < 0.75 * (top_node('COSTS', 'SELECT id FROM item WHERE approx.filter(paid(id))') -> 'Total Cost')::float8;

-- A generic plan shows the values that it is executed with.
SET plan_cache_mode = force_generic_plan;
PREPARE targets (float8) AS SELECT id FROM item WHERE approx.filter(paid(id), $1, $1);
SELECT top_node('COSTS', 'EXECUTE targets (0.7)') -> 'Min Recall';
