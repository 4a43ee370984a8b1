\pset tuples_only on
\pset format unaligned
SET approx.seed = 1;
SELECT calls_made() >= 0;
CREATE FUNCTION stars(id int) RETURNS int LANGUAGE plpgsql AS $$ BEGIN PERFORM paid(id); RETURN id % 5; END $$;
CREATE FUNCTION halved(id int) RETURNS int LANGUAGE plpgsql IMMUTABLE AS $$ BEGIN RETURN id / 2; END $$;
CREATE FUNCTION judged(id int) RETURNS boolean LANGUAGE plpgsql IMMUTABLE AS $$ BEGIN RETURN paid(id); END $$;
CREATE FUNCTION alike(a int, b int) RETURNS boolean LANGUAGE plpgsql AS $$ BEGIN RETURN stars(a) = b; END $$;
CREATE OPERATOR === (FUNCTION = alike, LEFTARG = int, RIGHTARG = int);
-- Whether 100 rows give what the plain query gives, then the calls that are reported, and the real ones.
CREATE FUNCTION counted(predicate text) RETURNS text LANGUAGE plpgsql AS $$
DECLARE
    plain int[];
    filtered int[];
BEGIN
    EXECUTE format('SELECT array_agg(id ORDER BY id) FROM item WHERE id <= 100 AND (%s)', predicate) INTO plain;
    PERFORM calls_made();
    EXECUTE format('SELECT array_agg(id ORDER BY id) FROM item WHERE id <= 100 AND approx.filter(%s)', predicate) INTO filtered;
    RETURN concat_ws(' | ', predicate, plain = filtered, (SELECT calls FROM approx.last_run), calls_made());
END $$;

-- The same call is paid for once, and each other call counts.
SELECT counted(predicate) FROM unnest(ARRAY[
    'stars(id) BETWEEN 1 AND 3', 'stars(id) NOT BETWEEN SYMMETRIC 3 AND 1', 'stars(id) = 1 OR stars(id) = 2', 'stars(id) IN (kind, id)',
    'CASE WHEN stars(id) > 3 THEN true ELSE stars(id) = 0 END', 'paid(id) OR paid(id + 1000)', 'paid(id) AND stars(id) = 1',
    'stars(id) > stars(-id)', 'id <= 40 AND paid(id)', 'paid(halved(id))', 'id === ANY (ARRAY[1, 2])', 'id > 0 AND paid(kind)',
    'EXISTS (SELECT FROM kind WHERE kind < 2 AND alike(id, kind.kind))', '(SELECT bool_or(alike(id, kind.kind)) FROM kind WHERE kind < 2)',
    '(SELECT is_paid FROM paid(id) is_paid)', 'id > (SELECT sum(stars(kind)) FROM kind WHERE kind < 20)',
    '(SELECT stars(id)) BETWEEN 1 AND 3', '(SELECT judged(id)) AND id > 0', 'judged(id) AND paid(kind)'
]) predicate;
-- Compiled code and the tracking of functions make no difference.
SET jit_above_cost = 0;
SET track_functions = 'all';
SELECT counted('stars(id) BETWEEN 1 AND 3');
RESET jit_above_cost;
RESET track_functions;

-- A budget bounds the real calls, and a result that it cuts short keeps its target.
SELECT format($$SELECT bool_and(id %% 10 < 3 OR id %% 10 = 9) FROM item WHERE approx.filter(%s, budget => 101, proxy => score)$$, predicate),
       'SELECT calls = calls_made(), calls <= 101 FROM approx.last_run'
FROM unnest(ARRAY['paid(id) OR paid(id + 1)', 'id % 10 < 3 AND id === ANY (ARRAY[7, 8, 0, 1, 2])']) predicate \gexec
SELECT left(failure('SELECT FROM item WHERE id <= 60 AND approx.filter(stars(id) > stars(-id), budget => 100, method => ''exact'')'), 5), calls_made() LIMIT 1;
SELECT left(failure('SELECT FROM item WHERE id <= 60 AND approx.filter(paid(id) OR paid(-id), budget => 100, method => ''exact'')'), 5), calls_made() LIMIT 1;
SELECT failure('SELECT FROM item WHERE approx.filter(EXISTS (SELECT FROM kind WHERE alike(id, kind.kind + 9)), budget => 120)');
SELECT calls_made();

-- The select list and the proxy get the predicate's own call free.
SELECT sum(given) FROM (SELECT stars(id) AS given FROM item WHERE id <= 100 AND approx.filter(stars(id) >= 3) OFFSET 0) chosen;
SELECT calls, calls_made() FROM approx.last_run;
SELECT count(*) FROM item WHERE id <= 100 AND approx.filter(stars(id) >= 3, 1, 0.9, proxy => stars(id));
SELECT calls, calls_made() FROM approx.last_run;
ALTER FUNCTION stars STABLE;
SET enable_seqscan = off;
SELECT left(failure('SELECT FROM item WHERE approx.filter(stars(id) >= 3, 0.9, budget => 30, proxy => stars(id))'), 5), calls_made() LIMIT 1;
RESET enable_seqscan;
ALTER FUNCTION stars VOLATILE;
SELECT failure('SELECT stars(id) FROM item WHERE approx.filter(stars(id) >= 3, 0.9, budget => 100, proxy => score)');
SELECT calls_made();

-- Each row draws its own value, whoever wrote the function, and a row that waits for a batch draws once.
CREATE FUNCTION coin() RETURNS boolean LANGUAGE plpgsql AS $$ BEGIN RETURN random() < 0.5; END $$;
SELECT setseed(0);
SELECT count(*) BETWEEN 900 AND 1100 FROM item WHERE approx.filter(kind >= 0 AND coin());
SELECT calls FROM approx.last_run;
CREATE FUNCTION all_stars(ids int[]) RETURNS int[] LANGUAGE sql RETURN ARRAY(SELECT stars(id) FROM unnest(ids) id);
SELECT approx.set_batch('stars(int)', 'all_stars(int[])', 16);
SELECT count(*) BETWEEN 900 AND 1100 FROM item WHERE approx.filter(CASE WHEN random() < 0.5 THEN stars(id) >= 0 END);
SELECT calls = rows_returned, calls = calls_made(), batches * 8 < calls FROM approx.last_run;
SELECT counted(predicate)
FROM unnest(ARRAY['stars(id) BETWEEN 1 AND 3', 'paid(id) OR stars(id) = 4', 'stars(stars(id)) = 2', 'id > 0 AND stars(kind) = 1']) predicate;

-- A cap covers all that the client's statement runs, and no other statement.
CREATE FUNCTION of_kind(wanted int) RETURNS bigint LANGUAGE sql AS 'SELECT count(*) FROM item WHERE kind = wanted AND approx.filter(paid(id))';
SET approx.max_calls = 100;
\set VERBOSITY sqlstate
SELECT sum(of_kind(n)) FROM generate_series(0, 19) n;
SELECT calls_made();
DO $$ BEGIN FOR n IN 0..19 LOOP PERFORM of_kind(n); COMMIT; END LOOP; END $$;
SELECT calls_made();
DO $$ BEGIN FOR n IN 0..19 LOOP PERFORM failure(format('SELECT of_kind(%s)', n)); END LOOP; END $$;
SELECT calls_made();
SELECT of_kind(0) + of_kind(1) \; SELECT of_kind(2) + of_kind(3) \; SELECT calls_made();
BEGIN;
DECLARE each_kind CURSOR FOR SELECT of_kind(n) FROM generate_series(0, 19) n;
FETCH each_kind;
FETCH each_kind;
FETCH each_kind;
ROLLBACK;
SELECT calls_made();

DROP OPERATOR === (int, int);
DROP FUNCTION counted, of_kind, coin, all_stars, alike, judged, halved, stars;
