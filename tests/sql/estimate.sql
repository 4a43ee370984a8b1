-- Notices of progress depend on the clock.
SET client_min_messages = warning;
-- Sorted by key, with dead rows, empty pages, NULLs and repeats.
CREATE TABLE emp AS
SELECT id, nullif(id % 7, 6) AS dept, nullif(id * 7919 % 1000, 5)::numeric / 4 AS salary, CASE WHEN id % 20 > 0 THEN id / 3 END AS team
FROM generate_series(1, 30000) id;
CREATE TABLE sale AS SELECT id * 2 AS emp, id % 5 AS amount, nullif(id % 7, 6) AS dept FROM generate_series(1, 12000) id;
CREATE TABLE dept AS SELECT dept, 'd' || dept / 2 AS title FROM generate_series(0, 4) dept;
DELETE FROM emp WHERE id % 11 = 0 OR id BETWEEN 5000 AND 6000;
CREATE INDEX ON emp (team);
CREATE INDEX ON sale (emp);
ANALYZE emp, sale, dept;
SET approx.seed = 1;

-- Sets each estimate beside the exact answer, which is also checked against the query itself.
CREATE FUNCTION compared(query text, method text DEFAULT 'indexed', max_error float8 DEFAULT 0.08)
    RETURNS TABLE (aggregate text, group_key jsonb, answer numeric, estimator text, covers boolean, is_narrow boolean)
    LANGUAGE plpgsql AS $$
BEGIN
    RETURN QUERY EXECUTE format($q$
        SELECT aggregate, truth.group_key, round(truth.estimate::numeric, 2), guess.estimator,
               truth.estimate BETWEEN guess.lower AND guess.upper AND EXISTS (
                   SELECT FROM (%s) own, jsonb_each_text(to_jsonb(own)) WHERE CASE WHEN value ~ '^[-\d.]+$' THEN value::float8 END = truth.estimate),
               guess.upper - guess.estimate <= $3 * abs(guess.estimate)
        FROM approx.estimate($1, 0) truth JOIN approx.estimate($1, $3, 0.99, method => $2) guess USING (aggregate)
        WHERE truth.group_key IS NOT DISTINCT FROM guess.group_key
    $q$, query) USING query, method, max_error;
END $$;
CREATE FUNCTION by_both(query text) RETURNS TABLE (aggregate text, answer numeric, estimators text[], is_right boolean) LANGUAGE sql AS $$
    SELECT aggregate, answer, array_agg(estimator ORDER BY method DESC), bool_and(covers AND is_narrow)
    FROM unnest('{indexed,combined}'::text[]) method, compared(query, method) GROUP BY 1, 2 ORDER BY 1, 2
$$;

-- Each kind of subquery.
SELECT * FROM by_both('SELECT count(*), count(salary) AS paid, sum(salary), avg(salary), sum(id) FILTER (WHERE dept < 3) AS low FROM emp WHERE id > 100');
SELECT * FROM by_both('SELECT count(*), sum(salary), avg(salary) FROM emp e WHERE NOT EXISTS (SELECT FROM sale s WHERE s.emp = e.id AND amount > 0)');
SELECT * FROM by_both('SELECT sum(salary) FROM emp e WHERE dept <> 2 AND EXISTS (SELECT FROM sale s WHERE s.emp = e.id AND amount < e.dept)');
SELECT * FROM by_both('SELECT count(*) FROM emp WHERE id IN (SELECT DISTINCT emp FROM sale)');
SELECT * FROM by_both('SELECT count(*) FROM emp WHERE id IN (SELECT emp FROM sale GROUP BY emp HAVING sum(amount) > 1) OR dept = 1');
SELECT * FROM by_both('SELECT count(*) FROM emp e WHERE NOT EXISTS (SELECT FROM sale s WHERE s.emp < 200 AND s.emp - e.id % 400 BETWEEN 0 AND 1)');
SELECT * FROM by_both('SELECT count(*) FROM emp e WHERE EXISTS (SELECT FROM sale s WHERE s.emp + 0 = e.team)');

-- NULLs on either side of NOT IN, and an empty subquery.
SELECT * FROM by_both('SELECT count(*) FROM emp WHERE dept NOT IN (SELECT emp FROM sale)');
SELECT * FROM by_both('SELECT count(*) FROM emp WHERE dept NOT IN (SELECT emp FROM sale WHERE amount > 9)');
SELECT * FROM by_both('SELECT count(*) FROM emp WHERE id NOT IN (SELECT dept FROM sale)');
SELECT * FROM by_both('SELECT count(*) FROM emp WHERE (id, dept) NOT IN (SELECT emp, dept FROM sale WHERE emp < 400 OR emp > 23900)');

-- Set operations take NULLs for equal, and count equal rows once.
SELECT * FROM by_both('SELECT count(*), sum(team) FROM (SELECT team FROM emp EXCEPT SELECT emp FROM sale) s');
SELECT * FROM by_both('SELECT count(*) FROM (SELECT team::bigint FROM emp INTERSECT SELECT nullif(emp, 2) FROM sale) s');
SELECT * FROM by_both('SELECT count(*) FROM (SELECT team, dept FROM emp EXCEPT SELECT emp, dept FROM sale) s WHERE dept > 1');
SELECT * FROM by_both('SELECT count(*) FROM (SELECT team FROM emp EXCEPT ALL SELECT emp FROM sale) s');
SELECT * FROM by_both('SELECT count(*) FROM (SELECT team FROM emp INTERSECT ALL SELECT nullif(emp * sign(amount)::int, 0) FROM sale) s');
SELECT * FROM by_both('SELECT count(*) FROM (SELECT team FROM emp JOIN dept d ON d.dept >= emp.dept EXCEPT SELECT emp FROM sale) s');

-- Joins on either side, views and partitions.
SELECT * FROM compared($$
    SELECT title, count(*), avg(salary) FROM dept RIGHT JOIN emp e USING (dept)
    WHERE NOT EXISTS (SELECT FROM dept d JOIN sale s USING (dept) WHERE s.emp = e.id AND d.title <> 'd1') GROUP BY title
$$, 'combined', 0.15);
CREATE VIEW idle AS SELECT * FROM emp WHERE id NOT IN (SELECT emp FROM sale) ORDER BY team;
SELECT * FROM by_both('SELECT sum(salary) FROM dept, idle WHERE idle.dept <= dept.dept');
CREATE TABLE parted (LIKE emp) PARTITION BY RANGE (id);
CREATE TABLE early PARTITION OF parted FOR VALUES FROM (0) TO (9000);
CREATE TABLE late PARTITION OF parted DEFAULT;
INSERT INTO parted TABLE emp;
CREATE INDEX ON parted (id);
ANALYZE parted;
SELECT * FROM by_both('SELECT count(*) FROM parted e WHERE NOT EXISTS (SELECT FROM parted p WHERE p.id = e.id + 2 AND p.dept > 2)');
SELECT * FROM by_both('SELECT sum(id) FROM parted WHERE id >= 9000');

-- Groups come in the order of their keys, with a warning.
SELECT aggregate, group_key, exact, status, note
FROM approx.estimate('SELECT count(*), count(id), id % 2 AS "É" FROM emp GROUP BY dept > 2, 3 ORDER BY 1', 0.5, method => 'Indexed') LIMIT 6;

-- With nothing seen, the interval is open. Run to the end, it is the exact answer.
SELECT aggregate, estimate, lower, upper > 0 AS is_open, exact, note
FROM approx.estimate('SELECT count(*), sum(id), avg(id) FROM emp WHERE id % 11 = 0', method => 'indexed', progressive => true) WHERE step = 1 OR exact;
SELECT count(*) > 1 AS has_steps, bool_and(exact = (lower = upper)) AS only_exact_is_a_point, max(estimate) FILTER (WHERE exact), array_agg(DISTINCT status)
FROM approx.estimate('SELECT count(*) FROM idle', 0, method => 'indexed', progressive => true);

-- Why an answer is exact.
SELECT estimate, note FROM approx.estimate('SELECT count(*) FROM emp WHERE team = 4');
SELECT estimate, note FROM approx.estimate('SELECT count(*) FROM dept');
SELECT estimate, note FROM approx.estimate($$SELECT sum(CASE WHEN dept = 1 THEN 'Infinity' ELSE salary END) FROM emp$$, method => 'indexed');
SET work_mem = 64;
SELECT count(*), sum(estimate), note FROM approx.estimate('SELECT count(*) FROM emp GROUP BY team', method => 'indexed') GROUP BY note;
RESET work_mem;

-- A cursor reads only as far as it is asked to, and keeps its tables as they are.
BEGIN;
DECLARE steps CURSOR FOR SELECT step FROM approx.estimate('SELECT count(*) FROM idle', 0, method => 'indexed', progressive => true);
SELECT pg_stat_get_xact_tuples_returned('emp'::regclass) AS before \gset
FETCH steps;
SELECT pg_stat_get_xact_tuples_returned('emp'::regclass) - :before BETWEEN 1 AND 10000 AS has_read_little;
SELECT left(failure, 5) FROM failure('TRUNCATE sale');
FETCH steps;
CLOSE steps;
TRUNCATE sale;
ROLLBACK;

-- The caller's rights and policies hold, and nothing is written.
CREATE ROLE regress_estimator;
GRANT SELECT (id, dept) ON emp TO regress_estimator;
ALTER TABLE emp ENABLE ROW LEVEL SECURITY;
CREATE POLICY own ON emp USING (dept < 2);
CREATE VIEW unsold WITH (security_barrier) AS SELECT id FROM emp EXCEPT SELECT emp FROM sale;
GRANT SELECT ON unsold TO regress_estimator;
CREATE INDEX ON emp (id);
CREATE FUNCTION peek(id int) RETURNS int LANGUAGE plpgsql STABLE COST 0.001 AS 'BEGIN ASSERT id % 2 = 1 OR id > 24000; RETURN 1; END';
SET ROLE regress_estimator;
SELECT * FROM compared('SELECT count(*) FROM emp GROUP BY dept', max_error => 0.2);
SELECT * FROM by_both('SELECT sum(peek(id)) FROM unsold WHERE peek(id) = 1');
SELECT failure($$SELECT * FROM approx.estimate('SELECT sum(salary) FROM emp', method => 'indexed')$$);
SELECT failure($$SELECT * FROM approx.estimate('SELECT count(*) FROM emp WHERE id IN (SELECT emp FROM sale)', method => 'combined')$$);
RESET ROLE;
CREATE FUNCTION sly(id int) RETURNS boolean LANGUAGE plpgsql STABLE AS 'BEGIN RETURN paid(id); END';
SELECT failure($$SELECT * FROM approx.estimate('SELECT count(*) FROM emp WHERE sly(id)')$$);

-- Refusals.
SELECT failure(format('SELECT * FROM approx.estimate(%L)', query)) FROM unnest(ARRAY[
    'SELECT count(*) FROM emp; SELECT 1', 'DELETE FROM emp', 'SELECT id FROM emp', 'SELECT max(id) FROM emp', 'SELECT count(DISTINCT id) FROM emp',
    'SELECT sum(id) / 2 AS half FROM emp', 'SELECT count(*) FROM emp HAVING count(*) > 1', 'SELECT count(*) FROM emp GROUP BY ROLLUP (dept)',
    'SELECT count(*) FROM emp WHERE paid(id)', 'SELECT count(*) FROM (SELECT FROM emp FOR UPDATE) s', 'SELECT count(*) FROM emp TABLESAMPLE SYSTEM (1)',
    'SELECT count(*) FROM (SELECT DISTINCT team FROM emp) s', 'SELECT count(i) FROM idle i', 'SELECT id FROM emp EXCEPT SELECT emp FROM sale',
    'SELECT count(*) FROM (SELECT id FROM emp EXCEPT SELECT emp FROM sale EXCEPT SELECT 1) s', 'SELECT count(*) FROM nowhere',
    'SELECT count(*)' || repeat(', count(*)', 100) || ' FROM emp'
]) query;
SELECT failure(format('SELECT * FROM approx.estimate(''SELECT count(*) FROM emp'', %s)', arguments)) FROM unnest(ARRAY[
    'max_error => 5', 'max_error => ''NaN''', 'confidence => 1', 'confidence => NULL', 'time_limit => ''-1 s''', 'method => ''fast'''
]) arguments;
SELECT failure('SELECT count(*) FROM emp TABLESAMPLE approx._sample(0)');
SELECT failure('SELECT approx._rank(0, tableoid, ctid) FROM emp');
SELECT calls_made();

DROP VIEW idle, unsold;
DROP TABLE emp, sale, dept, parted;
DROP FUNCTION compared, by_both, peek, sly;
DROP ROLE regress_estimator;
