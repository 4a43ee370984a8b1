\pset tuples_only on
\pset format unaligned
SET approx.seed = 1;
SELECT calls_made() >= 0;
CREATE TABLE batches (size int);
CREATE FUNCTION paid_batch(ids int[]) RETURNS boolean[] LANGUAGE sql AS $$
    INSERT INTO batches VALUES (cardinality(ids));
    SELECT array_agg(id % 10 < 3 ORDER BY n) FROM unnest(ids) WITH ORDINALITY u (id, n) $$;
CREATE FUNCTION sent() RETURNS text LANGUAGE sql AS $$
    WITH gone AS (DELETE FROM batches RETURNING size)
    SELECT format('%s rows in %s batches of up to %s, %s single', sum(size), count(*), max(size), calls_made()) FROM gone $$;
SELECT approx.set_batch('paid(int)', 'paid_batch(int[])');

SELECT count(*) FROM item WHERE approx.filter(paid(id));
SELECT sent(), calls, batches FROM approx.last_run;
SELECT explained('ANALYZE OFF', 'SELECT FROM item WHERE approx.filter(paid(id))');
-- Every method batches, and no batch passes a budget or repeats an argument.
SELECT format($$SELECT meets(0.9, 'SELECT id FROM item WHERE approx.filter(paid(id), 0.9, 0.9, 0.999, proxy => score, method => '%L')')$$, method),
       $$SELECT batches * 20 < calls, sent() LIKE calls || ' rows%, 0 single' FROM approx.last_run$$
FROM unnest(ARRAY['auto', 'supg', 'groups']) method \gexec
SELECT count(*) > 0 FROM item WHERE approx.filter(paid(id), budget => 100, proxy => score);
SELECT split_part(sent(), ' ', 1);
SELECT count(*) FROM item WHERE approx.filter(paid(kind));
SELECT sent();
SELECT count(*) FROM (SELECT FROM item WHERE approx.filter(paid(id), 0.9, 0.9, proxy => score) LIMIT 5) few;
SELECT sent();

-- The call may be part of a larger expression, and need not be made for every row.
CREATE FUNCTION tally(predicate text) RETURNS text LANGUAGE plpgsql AS $$
DECLARE
    matches bigint;
BEGIN
    EXECUTE format('SELECT count(*) FROM item WHERE approx.filter(%s)', predicate) INTO matches;
    RETURN concat_ws(' | ', predicate, matches, sent());
END $$;
SELECT tally(predicate)
FROM unnest(ARRAY[
    'NOT paid(id)', 'coalesce(paid(id + 1), false) IS TRUE', 'id <= 100 AND paid(id) AND paid(id + 1)', 'paid(id) OR id = 5', 'id <= 1900 OR paid(id)'
]) predicate;

-- Any types and several arguments. A strict function's NULLs are not sent. A SQL wrapper is not inlined away.
CREATE FUNCTION topics(bodies text[], prompts text[]) RETURNS text[] LANGUAGE sql AS $$
    INSERT INTO batches VALUES (cardinality(bodies));
    SELECT array_agg(nullif(prompt || right(body, 1), 'n0') ORDER BY n) FROM unnest(bodies, prompts) WITH ORDINALITY u (body, prompt, n) $$;
CREATE FUNCTION topic(body text, prompt text DEFAULT 'n') RETURNS text LANGUAGE sql AS 'SELECT (topics(ARRAY[body], ARRAY[prompt]))[1]';
SELECT approx.set_batch('topic(text, text)', 'topics(text[], text[])', 30);
\c
SELECT count(*) FROM item WHERE id <= 100 AND approx.filter(topic(repeat('x', 5000) || id) <> 'n1');
SELECT sent();
SELECT (SELECT count(*) FROM item JOIN kind USING (kind) WHERE id <= 100 AND approx.filter(min_recall => 1, predicate => topic(kind::text, (SELECT p)) = 'a1'))
FROM unnest(ARRAY['a', 'b']) p;
SELECT sent();
ALTER FUNCTION topic STRICT;
SELECT count(*) FROM item WHERE id <= 20 AND approx.filter(topic(nullif(id, 7)::text) IS NULL);
SELECT sent();

-- A cached plan notices a change, and registrations follow renames and drops.
PREPARE batched AS SELECT count(*) FROM item WHERE id <= 100 AND approx.filter(paid(id));
EXECUTE batched;
SELECT sent();
SELECT approx.set_batch('paid(int)', 'paid_batch(int[])', size => 10);
CREATE SCHEMA "Él ""x""";
ALTER FUNCTION paid_batch SET SCHEMA "Él ""x""";
ALTER SCHEMA "Él ""x""" RENAME TO "a'b";
ALTER FUNCTION paid RENAME TO "Paid";
SELECT count(*) FROM item WHERE id <= 100 AND approx.filter("Paid"(id));
SELECT sent();
ALTER FUNCTION "Paid" RENAME TO paid;
DROP FUNCTION "a'b".paid_batch;
EXECUTE batched;
SELECT sent();

-- A bad reply is an error, and earlier batches are kept for the retry.
CREATE FUNCTION faulty(ids int[]) RETURNS boolean[] LANGUAGE plpgsql AS $$
BEGIN
    RETURN CASE WHEN ids[1] < 100 THEN array_fill(true, ARRAY[cardinality(ids)], ARRAY[-3]) ELSE nullif(current_setting('test.reply'), '')::boolean[] END;
END $$;
SELECT approx.set_batch('paid(int)', 'faulty(int[])', 4), approx.remember('paid(int)');
SELECT failure(format('SET test.reply = %L; SELECT FROM item WHERE approx.filter(paid(id))', reply))
FROM unnest(ARRAY['{t,t,t}', '{t,t,t,t,t}', '{}', '', '{{t,t},{t,t}}']) reply;
SELECT approx.set_batch('paid(int)', NULL);
SELECT FROM item WHERE approx.filter(paid(id)) \g /dev/null
SELECT calls_made(), approx.forget('paid(int)');

-- Bad registrations.
CREATE FUNCTION listed(int[]) RETURNS boolean LANGUAGE sql AS 'SELECT true';
CREATE ROLE regress_other;
CREATE FUNCTION theirs(int[]) RETURNS boolean[] LANGUAGE sql AS 'SELECT ARRAY[true]';
ALTER FUNCTION theirs OWNER TO regress_other;
SELECT failure('SELECT approx.' || call) FROM unnest(ARRAY[
    $$set_batch(NULL, 'faulty(int[])')$$, $$set_batch('paid(int)', 'faulty(int[])', 0)$$, $$set_batch('paid(int)', 'faulty(int[])', NULL)$$,
    $$set_batch('paid(int)', 'topics(text[], text[])')$$, $$set_batch('listed(int[])', 'faulty(int[])')$$,
    $$set_batch('paid(int)', 'theirs(int[])')$$, $$set_batch('paid(int)', 99)$$, $$set_cost('lower(text)', 1)$$, $$set_cost('failure(text)', 1)$$,
    $$set_cost('paid(int)', -1)$$, $$set_cost('paid(int)', 'NaN')$$, $$set_cost('paid(int)', 1, 1e400)$$
]) call;
SET ROLE regress_other;
SELECT failure($$SELECT approx.set_batch('paid(int)', 'theirs(int[])')$$);
SELECT failure($$SELECT approx.set_cost('paid(int)', 1)$$);
SELECT failure('TABLE approx._functions');
RESET ROLE;

-- A cost gives EXPLAIN a range, which holds what is then spent. It also raises the plan's cost.
\set query 'SELECT FROM item WHERE approx.filter(paid(id), 0.9, 0.9, proxy => score)'
SELECT top_node('COSTS', :'query') -> 'Total Cost' AS before \gset
SELECT approx.set_cost('paid(int)', 500, 0.0003);
SELECT line FROM explained('ANALYZE OFF', 'SELECT FROM item WHERE approx.filter(paid(id))') line WHERE line ~ 'Range';
SELECT top_node('COSTS', :'query') AS node \gset
SELECT calls_made();
:query \g /dev/null
SELECT calls BETWEEN (node -> 'Min Calls')::int AND (node -> 'Max Calls')::int, (node -> 'Min Time')::numeric / (node -> 'Min Calls')::int = 500,
       node -> 'Max Time', node -> 'Max Price', (node -> 'Total Cost')::float8 > 1000 * :before
FROM approx.last_run, CAST(:'node' AS jsonb) node;
SELECT approx.set_batch('paid(int)', 'faulty(int[])', 100), approx.set_cost('paid(int)', 500);
SELECT line FROM explained('ANALYZE OFF', 'SELECT FROM item WHERE approx.filter(paid(id), budget => 1000)') line WHERE line ~ 'Range';
SELECT approx.set_cost('paid(int)', NULL);
SELECT top_node('COSTS', :'query') ? 'Max Calls';

SET client_min_messages = warning;
DROP FUNCTION faulty, theirs, topic, topics, sent;
SELECT signature FROM approx._functions;
DROP SCHEMA "a'b";
DROP TABLE batches;
DROP ROLE regress_other;
