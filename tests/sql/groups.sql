\pset tuples_only on
\pset format unaligned
SET approx.seed = 1;

-- The paper's three groups, with their matches known exactly and then as probabilities.
\set known '[{"name": 1, "size": 1000, "matches": 900}, {"name": 2, "size": 1000, "matches": 500}, {"name": 3, "size": 1000, "matches": 100}]'
\set rates '[{"size": 1000, "selectivity": 0.9}, {"size": 1000, "selectivity": 0.5}, {"size": 1000, "selectivity": 0.1}]'
\set columns 'name, round(selectivity::numeric, 3), decision, round(retrieve::numeric, 3), round(evaluate::numeric, 3), round(expected_calls), round(expected_cost), planned_by'
SELECT * FROM approx.plan_groups(:'known', 0.9, 0.9);
SELECT :columns FROM approx.plan_groups(:'rates', 0.9, 0.9, 0.9);
SELECT planner, round(sum(expected_calls))
FROM unnest(ARRAY['integer', 'linear', 'BiGreedy', 'independent', 'correlated']) planner, approx.plan_groups(:'rates', 0.8, 0.8, 0.8, planner => planner)
GROUP BY 1 ORDER BY 2, 1;
-- From a sample; under a budget; weighted by a join; and with two predicates.
SELECT :columns FROM approx.plan_groups(
    '[{"name": "é", "size": 10000, "sampled": 100, "matches": 90}, {"size": 10000, "sampled": 100, "matches": 10}]', 0.8, 0.8, 0.8);
SELECT :columns FROM approx.plan_groups(:'rates', budget => 1500);
SELECT :columns FROM approx.plan_groups('[{"size": 1e5, "selectivity": 0.6}, {"size": 1e5, "selectivity": 0.3, "weight": 10}]', min_recall => 0.5);
SELECT selectivity, predicate_order, expected_cost
FROM approx.plan_groups('[{"size": 100, "predicates": [{"cost": 10, "selectivity": 0.25}, {"cost": 1, "selectivity": 0.5}]}]');
SELECT count(*) FROM approx.plan_groups('[]', 0.9, 0.9);

SELECT (SELECT failure(format('SELECT approx.plan_groups(%s)', arguments)) LIMIT 1) FROM unnest(ARRAY[
    'NULL', $$'{}'$$, $$'[1]'$$, $$'[{"selectivity": 0.5}]'$$, $$'[{"size": 5}]'$$, $$'[{"size": -5, "matches": 0}]'$$,
    $$'[{"size": 5, "matches": 6}]'$$, $$'[{"size": 5, "selectivity": 50}]'$$, $$'[{"size": 5, "sel": 0.5}]'$$, $$'[{"size": "5", "matches": 1}]'$$,
    $$'[]', 90$$, $$'[]', planner => 'best'$$, $$'[]', planner => NULL$$, $$'[]', evaluate_cost => -1$$, $$'[]', budget => 5, planner => 'bigreedy'$$,
    format('%L, 0.9, 0.9, budget => 5', :'rates'),
    $$(SELECT jsonb_agg('{"size": 1, "matches": 1}'::jsonb) FROM generate_series(1, 257))$$
]) arguments;

-- The method finds the column that matters, and reports its groups.
CREATE TABLE loan AS
SELECT id, id % 7 AS noise, md5(id::text) AS key,
       CASE WHEN id % 10 < 3 THEN CASE WHEN id % 110 < 100 THEN 'A' ELSE 'B' END WHEN id % 130 < 5 THEN 'A' WHEN id % 130 < 10 THEN 'B' ELSE 'C' END AS grade
FROM generate_series(1, 30000) id;
ANALYZE loan;
SELECT calls_made() >= 0;
SELECT count(*) FILTER (WHERE id % 10 < 3) >= 0.8 * greatest(count(*), 9000) FROM loan WHERE approx.filter(paid(id), 0.8, 0.8, 0.8, method => 'groups');
SELECT guarantee, assumption IS NOT NULL, model, calls = calls_made(), calls < 4000 FROM approx.last_run;
SELECT value, size, round(selectivity, 1), retrieve > 0.8
FROM approx.last_run, jsonb_to_recordset(groups) AS (value text, size int, selectivity numeric, retrieve float8);
SELECT regexp_replace(line, '(sampled|selectivity|retrieve|evaluate|decision)=\S+', '\1=N', 'g')
FROM explained('ANALYZE', $$ SELECT FROM loan WHERE approx.filter(paid(id), 0.8, 0.8, 0.8, method => 'groups') $$) line
WHERE line ~ 'Model|Group|Features';
SELECT jsonb_object_keys(top_node('ANALYZE', $$ SELECT FROM loan WHERE approx.filter(paid(id), 0.8, 0.8, method => 'groups') $$) #> '{Groups,0}');

-- A budget is kept with either target, and too small a one is refused after the sample.
SELECT calls_made() > 0;
SELECT count(*) FILTER (WHERE id % 10 < 3) >= 0.8 * greatest(count(*), 9000) FROM loan WHERE approx.filter(paid(id), 0.8, budget => 1500, method => 'groups');
SELECT calls_made() <= 1500;
SELECT count(*) FILTER (WHERE id % 10 < 3) >= 0.8 * 9000, count(*) < 15000 FROM loan WHERE approx.filter(paid(id), min_recall => 0.8, budget => 3000, method => 'groups');
SELECT calls_made() <= 3000;
SELECT failure($$ SELECT FROM loan WHERE approx.filter(paid(id), 0.99, 0.99, budget => 400, method => 'groups') $$) LIMIT 1;
SELECT calls_made() <= 250;

-- Of two paid predicates, the one that rejects more comes to run first.
CREATE FUNCTION lenient(id int) RETURNS boolean LANGUAGE plpgsql AS $$ BEGIN RETURN true; END $$;
SELECT count(*) >= 0.9 * 9000 FROM loan WHERE approx.filter(lenient(id) AND paid(id), 1, 0.9, features => noise, method => 'groups');
SELECT round(calls::numeric / calls_made(), 1) FROM approx.last_run;
DROP TABLE loan;
