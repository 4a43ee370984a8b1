\pset tuples_only on
\pset format unaligned
\set VERBOSITY terse
SELECT calls_made() >= 0;
CREATE TABLE watch (tenant text, id int);
INSERT INTO watch VALUES ('a', 7), ('a', 42), ('b', 9);
CREATE FUNCTION is_watched(x int) RETURNS boolean LANGUAGE plpgsql AS $$
BEGIN
    PERFORM paid(x);
    RETURN EXISTS (SELECT FROM watch WHERE id = x AND tenant = current_setting('app.tenant'));
END $$;
SET app.tenant = 'a';
\set failing 'SELECT 1 / (id - id) FROM item WHERE id <= 50 AND approx.filter(is_watched(id));'
\set again 'SELECT array_agg(id), calls_made() FROM item WHERE id <= 50 AND approx.filter(is_watched(id));'

-- A plain retry is free and says so, also after a change of a timeout or of the extension's settings.
:failing SET statement_timeout = '1h'; SET approx.max_calls = 70; :again
RESET statement_timeout; RESET approx.max_calls;
BEGIN; INSERT INTO watch VALUES ('c', 1); SAVEPOINT s; :failing ROLLBACK TO s; :again ROLLBACK;
-- So it is where the statement fails after its executor has ended.
CREATE TABLE sink (id int UNIQUE DEFERRABLE INITIALLY DEFERRED);
INSERT INTO sink SELECT 1 FROM item WHERE id <= 50 AND approx.filter(is_watched(id));
:again

-- A setting, a write and a rollback each make it pay again.
:failing SET app.tenant = 'b'; :again
BEGIN; SET LOCAL app.tenant = 'a'; :failing ROLLBACK; :again
:failing INSERT INTO watch VALUES ('b', 10); :again
BEGIN; INSERT INTO watch VALUES ('b', 11); :failing ROLLBACK; :again
BEGIN; SAVEPOINT s; UPDATE watch SET id = id + 20; :failing ROLLBACK TO s; :again COMMIT;
BEGIN; INSERT INTO watch VALUES ('b', 11);
DECLARE left_open CURSOR FOR SELECT id FROM item WHERE id <= 50 AND approx.filter(is_watched(id));
FETCH left_open; ROLLBACK; :again
WITH added AS (INSERT INTO watch VALUES ('b', 12) RETURNING id)
SELECT 1 / (id - id) FROM item WHERE id <= 50 AND approx.filter(is_watched(id)) AND EXISTS (TABLE added);
:again
-- Within one statement too.
SELECT set_config('app.tenant', tenant, true),
       (SELECT array_agg(id) FROM item WHERE id <= 50 * length(tenant) AND approx.filter(is_watched(id)))
FROM unnest(ARRAY['a', 'b']) tenant;
SELECT calls_made();

-- IMMUTABLE is the owner's word that none of that matters.
ALTER FUNCTION is_watched IMMUTABLE;
:failing SET work_mem = '5MB'; INSERT INTO watch VALUES ('c', 1); :again

-- A remembered answer is found by all that its function is given.
CREATE FUNCTION has_prize(body bytea) RETURNS boolean LANGUAGE plpgsql AS $$ BEGIN RETURN body = 'prize'; END $$;
CREATE FUNCTION has_a(x anyelement) RETURNS boolean LANGUAGE plpgsql AS $$ BEGIN RETURN to_jsonb(x)::text LIKE '%"a": 1%'; END $$;
CREATE FUNCTION is_tenants(x int) RETURNS boolean LANGUAGE sql STABLE RETURN x = ascii(current_setting('app.tenant'));
SELECT approx.remember(name::regproc::oid) FROM unnest('{has_prize, has_a, is_tenants}'::text[]) name;
CREATE TABLE pair AS SELECT 1 AS a, 0 AS b, lo_from_bytea(0, 'prize') AS document;
\set query 'SELECT count(*) FROM pair WHERE approx.filter(has_prize(lo_get(document)));'
:query SELECT lo_put(document, 0, 'hello') FROM pair; :query
SELECT count(*) FROM (SELECT 1 AS a, 0 AS b OFFSET 0) s WHERE approx.filter(has_a(s));
SELECT count(*) FROM (SELECT 1 AS b, 0 AS a OFFSET 0) s WHERE approx.filter(has_a(s));
SELECT count(*) FROM (SELECT ARRAY[s] FROM (SELECT a, b FROM pair) s) nested WHERE approx.filter(has_a(nested));
SELECT count(*) FROM (SELECT ARRAY[s] FROM (SELECT a AS b, b AS a FROM pair) s) nested WHERE approx.filter(has_a(nested));
\set query 'SELECT count(*) FROM pair WHERE approx.filter(has_a(pair)); SELECT calls FROM approx.last_run;'
:query :query ALTER TABLE pair RENAME a TO c; :query
\set query 'SELECT id FROM item WHERE id <= 100 AND approx.filter(is_tenants(id)); SELECT calls FROM approx.last_run;'
:query SET app.tenant = 'a'; :query SET app.tenant = 'b'; :query

-- No time zone and no rename changes a definition.
CREATE FUNCTION is_late(x int) RETURNS boolean LANGUAGE sql
RETURN (SELECT to_timestamp(x) > '1970-01-01 00:00:05+00' AND paid(x) FROM kind LIMIT 1);
SELECT approx.remember('is_late(int)'), calls_made() >= 0;
\set query 'SELECT count(*) FROM item WHERE id <= 20 AND approx.filter(is_late(id)); SELECT calls FROM approx.last_run;'
:query SET TimeZone = 'Asia/Tokyo'; :query RESET TimeZone; :query
ALTER FUNCTION is_late RENAME TO is_later;
SELECT count(*) FROM item WHERE id <= 20 AND approx.filter(is_later(id), budget => 0, method => 'exact');

-- Forgetting any of a predicate's functions takes its answers, and one role's query takes none of another's.
CREATE ROLE regress_user;
GRANT ALL ON item, kind, calls TO regress_user;
SELECT approx.remember('paid(int)');
\set query 'SELECT FROM item WHERE id <= 10 AND approx.filter(paid(id) OR is_later(id)) \\g /dev/null \\\\ SELECT calls FROM approx.last_run;'
:query
SET ROLE regress_user;
:query :query SELECT approx.forget('paid(int)'); :query SELECT approx.forget('is_later(int)'); :query :query
SELECT approx.remember('paid(int)', '1 microsecond');
:query
RESET ROLE;
:query
SELECT approx.forget('paid(int)');
SELECT count(*) FROM approx._answers WHERE other_memories <> '{}';

SELECT lo_unlink(document) FROM pair;
DROP FUNCTION is_watched, has_prize, has_a, is_tenants, is_later;
DROP TABLE watch, sink, pair;
DROP OWNED BY regress_user;
DROP ROLE regress_user;
