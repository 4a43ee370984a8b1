\pset tuples_only on
\pset format unaligned
\set VERBOSITY terse
SET approx.seed = 1;
SELECT calls_made() >= 0;
CREATE VIEW spent AS SELECT status, calls, answers_reused, calls_made() FROM approx.last_run;
-- A sequence is neither a setting nor a row, so moving it drops no answer.
CREATE SEQUENCE fail_after;
CREATE FUNCTION flaky(id int, more anyelement DEFAULT 0) RETURNS boolean LANGUAGE plpgsql AS $$
BEGIN
    IF (SELECT last_value FROM calls) >= (SELECT last_value FROM fail_after) THEN
        RAISE 'overloaded';
    END IF;
    RETURN paid(id);
END $$;
-- Fails after some calls, runs something between, and then runs again. Gives the calls of each try.
CREATE FUNCTION retried(first text, second text DEFAULT NULL, meanwhile text DEFAULT '') RETURNS text LANGUAGE plpgsql AS $$
DECLARE
    before bigint;
BEGIN
    PERFORM setval('fail_after', 300);
    PERFORM failure(first);
    before := calls_made();
    PERFORM setval('fail_after', 100000);
    EXECUTE meanwhile;
    EXECUTE coalesce(second, first);
    RESET ROLE;
    RETURN before || ' + ' || calls_made();
END $$;
\set exact 'SELECT FROM item WHERE approx.filter(flaky(id))'

-- The retry pays for the rest, and once it has succeeded the answers are gone.
SELECT retried(:'exact');
SELECT answers_reused FROM approx.last_run;
:exact \g /dev/null
TABLE spent;

-- It is the very run that was broken off, whatever the method, though no seed is set.
CREATE FUNCTION resumes(arguments text) RETURNS boolean LANGUAGE plpgsql AS $$
DECLARE
    query text := format('SELECT array_agg(id) FROM item WHERE approx.filter(flaky(id), %s)', arguments);
    resumed int[];
    whole int[];
    total bigint;
BEGIN
    RESET approx.seed;
    PERFORM setval('fail_after', 150);
    PERFORM failure(query);
    total := calls_made();
    PERFORM failure(query);
    total := total + calls_made();
    PERFORM setval('fail_after', 100000);
    EXECUTE query INTO resumed;
    total := total + calls_made();
    PERFORM set_config('approx.seed', seed::text, false) FROM approx.last_run;
    EXECUTE query INTO whole;
    RETURN total > 300 AND total = calls_made() AND resumed = whole;
END $$;
SELECT arguments, resumes(arguments) FROM unnest(ARRAY[
    '0.9, 0.9, proxy => score', '0.9, 0.9, features => score', '0.9, budget => 400, proxy => score',
    'NULL, 0.9, budget => 400, proxy => score', '0.9, 0.9, proxy => score, method => ''supg''', '0.8, 0.8, method => ''groups'''
]) arguments;
SET approx.seed = 1;

-- Another request, or other rows, use the answers too.
SELECT retried('SELECT FROM item WHERE approx.filter(flaky(id), 0.9, 0.9, proxy => score)', :'exact');
SELECT retried(:'exact', 'SELECT FROM generate_series(1, 400) n WHERE approx.filter(flaky(n))');
-- So does a statement that failed after its filter was done.
SELECT retried('SELECT 1 / (id - 12) FROM item WHERE id <= 100 AND approx.filter(flaky(id))', :'exact');
-- And each scan of a correlated subquery.
SELECT retried('SELECT (SELECT count(*) FROM item WHERE kind = n AND approx.filter(flaky(id))) FROM generate_series(0, 9) n');

-- A budget that ran out: each retry gets a new one, and the last pays only what is missing.
\set short 'SELECT count(*) FROM item WHERE approx.filter(paid(id), 0.9, 0.9, budget => 300, proxy => score)'
SELECT count(*) AS whole FROM item WHERE approx.filter(paid(id), 0.9, 0.9, proxy => score) \gset
SELECT calls_made() AS needed \gset
SELECT left(failure(:'short'), 5) LIMIT 1;
SELECT left(failure(:'short'), 5) LIMIT 1;
SELECT count(*) = :whole FROM item WHERE approx.filter(paid(id), 0.9, 0.9, budget => 2000, proxy => score);
SELECT calls_made() = :needed, answers_reused FROM approx.last_run;

-- Nothing is reused for a predicate that could answer otherwise.
SELECT retried(:'exact', 'SELECT FROM item WHERE approx.filter(NOT flaky(id))'), retried(:'exact', meanwhile => 'SELECT approx.forget(''flaky(int, anyelement)'')');
SELECT retried('SELECT FROM item WHERE approx.filter(flaky(id, 1))', 'SELECT FROM item WHERE approx.filter(flaky(id, 2))');
SET test.prompt = 'a';
SELECT retried('SELECT FROM item WHERE approx.filter(flaky(id, current_setting(''test.prompt'')))', meanwhile => 'SET test.prompt = b');
SELECT retried('SELECT FROM item WHERE approx.filter(id > 0 AND flaky(id, current_setting(''test.prompt'')))', meanwhile => 'SET test.prompt = c');
SELECT retried('SELECT FROM item WHERE approx.filter(id > 0 AND flaky(id, format(''%s'', to_timestamp(id))))', meanwhile => 'SET LOCAL TimeZone = 3');
SELECT retried('SELECT FROM item WHERE approx.filter(flaky(id, (SELECT kind FROM kind WHERE kind = item.kind)))');
SELECT retried(:'exact', meanwhile => replace(pg_get_functiondef('flaky'::regproc), 'overloaded', 'busy'));
CREATE ROLE regress_other;
GRANT SELECT ON item TO regress_other;
GRANT ALL ON calls, fail_after TO regress_other;
SELECT retried(:'exact', meanwhile => 'SET ROLE regress_other');
:exact \g /dev/null
TABLE spent;
SELECT setval('fail_after', 300) \g /dev/null
SELECT failure(:'exact');
SELECT calls_made();
DISCARD ALL;
SELECT count(*) FROM approx.last_run;
SELECT setval('fail_after', 100000) \g /dev/null
:exact \g /dev/null
TABLE spent;

-- Two filters of one statement share their answers.
SELECT count(*) FROM (SELECT FROM item WHERE approx.filter(paid(id)) UNION ALL SELECT FROM item WHERE approx.filter(paid(id))) twice;
SELECT calls_made();

-- approx.max_calls caps a statement over all its filters. A budget for one target is cut to fit.
SET approx.max_calls = 500;
SELECT failure('SELECT FROM item WHERE approx.filter(paid(id))'), calls_made();
SELECT left(failure('SELECT FROM item WHERE approx.filter(paid(id), 0.9, 0.9, proxy => score)'), 80), calls_made() LIMIT 1;
SELECT approx.forget('paid(int)');
SELECT count(*) > 0 FROM item WHERE approx.filter(paid(id), budget => 400)
UNION ALL SELECT count(*) > 0 FROM item WHERE approx.filter(paid(-id), budget => 400);
SELECT calls FROM approx.last_run;
SET ROLE regress_other;
SET approx.max_calls = -1;
RESET ROLE;
DROP VIEW spent;
DROP OWNED BY regress_other;
DROP ROLE regress_other;
