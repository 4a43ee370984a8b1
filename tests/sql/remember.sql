\pset tuples_only on
\pset format unaligned
SET approx.seed = 1;
SELECT calls_made() >= 0;
CREATE FUNCTION judged(id int) RETURNS boolean LANGUAGE sql AS 'SELECT paid(id)';
\set exact 'SELECT count(*), sum(id) FROM item WHERE id <= 100 AND approx.filter(judged(id))'
CREATE VIEW spent AS SELECT calls_made(), answers_reused FROM approx.last_run;

-- Off unless asked for. Then it holds across connections, tables and renames.
:exact; :exact; TABLE spent;
SELECT approx.remember('judged(int)');
:exact; TABLE spent;
\c
:exact; TABLE spent;
ALTER FUNCTION judged RENAME TO renamed;
SELECT count(*) FROM generate_series(51, 150) n WHERE approx.filter(renamed(n), budget => 50, method => 'exact');
TABLE spent;
ALTER FUNCTION renamed RENAME TO judged;
SELECT line FROM explained('ANALYZE, TIMING OFF', :'exact') line WHERE line ~ 'Remembered|Reused';

-- The same request on the same rows is free. Another uses the answers, and never goes against one.
\set approximate 'SELECT md5(array_agg(id)::text) AS digest FROM item WHERE approx.filter(judged(id), 0.9, 0.9, proxy => score)'
SET approx.seed = 1;
:approximate \gset first_
SELECT calls_made() > 300;
\c
SET client_min_messages = warning;
:approximate \gset second_
SELECT calls_made(), :'first_digest' = :'second_digest';
SET approx.seed = 1;
SELECT count(*) >= 570, bool_and(label) FROM item WHERE approx.filter(judged(id), 1, 0.99, 0.9999, proxy => score);
SELECT calls_made() < 1700, answers_reused > 300 FROM approx.last_run;
RESET approx.seed;
:approximate \gset third_
SELECT calls_made();
SELECT count(*) FROM item WHERE approx.filter(judged(id)) \g /dev/null
SELECT calls_made() < 2000;
SELECT count(*), bool_and(label) FROM item WHERE approx.filter(judged(id), 0.9, 0.9, proxy => score);
SELECT calls_made();

-- A read-only transaction uses them too.
BEGIN READ ONLY;
SELECT count(*) FROM generate_series(1991, 2010) n WHERE approx.filter(judged(n), budget => 0);
COMMIT;

-- Replacing the function makes them invalid, and they are deleted.
CREATE OR REPLACE FUNCTION judged(id int) RETURNS boolean LANGUAGE sql RETURN NOT paid(id);
:exact; TABLE spent;
:exact; TABLE spent;
CREATE OR REPLACE FUNCTION judged(id int) RETURNS boolean LANGUAGE sql RETURN paid(id);
:exact; TABLE spent;
SELECT count(*) FROM approx._answers;

-- So does age.
SELECT approx.remember('judged(int)', '1 hour');
:exact; TABLE spent;
UPDATE approx._answers SET asked_at = asked_at - interval '61 minutes';
:exact; TABLE spent;
SELECT count(*) FROM approx._answers;

-- What a failed statement paid for is stored.
SELECT failure('SELECT 1 / (id - 110) FROM item WHERE id <= 200 AND approx.filter(judged(id))'), calls_made();
SELECT count(*) FROM item WHERE id <= 200 AND approx.filter(judged(id));
SELECT calls_made(), count(*) FROM approx._answers;

-- Arguments of any type. A constant and a parameter are one value; another constant is not.
CREATE TYPE colour AS ENUM ('red', 'blue');
CREATE FUNCTION described(id int, c colour, body text, prompt text) RETURNS boolean LANGUAGE plpgsql AS $$ BEGIN RETURN paid(id); END $$;
SELECT approx.remember('described(int, colour, text, text)');
CREATE TABLE note AS SELECT id, (enum_range(NULL::colour))[1 + id % 2] AS c, repeat(nullif(md5(id::text), md5('1')), 500) AS body FROM generate_series(1, 10) id;
SET plan_cache_mode = force_generic_plan;
PREPARE described (text) AS SELECT count(*) FROM note WHERE approx.filter(described(id, c, body, $1));
SELECT count(*) FROM note WHERE approx.filter(described(id, c, body, 'spam?'));
EXECUTE described ('spam?');
SELECT calls_made();
EXECUTE described ('ham?');
SELECT calls_made();
-- A predicate is remembered only if all its functions are.
\set mixed 'SELECT count(*) FROM note WHERE approx.filter(judged(id) OR paid(id + 1))'
:mixed; :mixed; SELECT calls_made();

-- Each role has its own answers, and can read none.
CREATE ROLE regress_first;
CREATE ROLE regress_second;
GRANT ALL ON item, calls, spent TO regress_first, regress_second;
SET ROLE regress_first;
:exact; TABLE spent;
:exact; TABLE spent;
SELECT failure('TABLE approx._answers'), failure('TABLE approx._memories');
-- A role that does not own the function forgets, and remembers, for itself alone.
SELECT approx.forget('judged(int)'), approx.remember('paid(int)');
:exact; TABLE spent;
\set own 'SELECT count(*) FROM item WHERE id <= 10 AND approx.filter(paid(id))'
:own; :own; TABLE spent;
SET ROLE regress_second;
:own; :own; TABLE spent;
RESET ROLE;
:exact; TABLE spent;

-- Whether an answer is free tells nothing of a column that a view hides.
CREATE TABLE secret AS SELECT 1 AS id, 7770 AS pin;
CREATE VIEW checked AS SELECT id FROM secret WHERE approx.filter(judged(pin));
GRANT SELECT ON checked TO regress_first;
SET ROLE regress_first;
TABLE checked; TABLE checked; TABLE spent;
SELECT count(*) FROM generate_series(7770, 7770) guess WHERE approx.filter(judged(guess));
TABLE spent;
RESET ROLE;

SELECT approx.forget('judged(int)'), approx.forget('paid(int)'), approx.forget('paid(int)');
:exact; :exact; TABLE spent;
DROP FUNCTION described;
SELECT count(*) FROM approx._answers UNION ALL SELECT count(*) FROM approx._memories;

REVOKE EXECUTE ON FUNCTION judged FROM PUBLIC;
SELECT failure(statement) FROM unnest(ARRAY[
    $$SELECT approx.remember(NULL)$$, $$SELECT approx.remember('paid(int)', '0')$$, $$SELECT approx.remember('paid(int)', '100000 years')$$,
    $$SET LOCAL ROLE regress_first; SELECT approx.remember('judged(int)')$$, $$SET LOCAL transaction_read_only = on; SELECT approx.remember('paid(int)')$$
]) statement;
DROP VIEW spent, checked;
DROP TABLE note, secret;
DROP FUNCTION judged;
DROP OWNED BY regress_first, regress_second;
DROP ROLE regress_first, regress_second;
