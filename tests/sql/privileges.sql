\pset tuples_only on
\pset format unaligned
SET approx.seed = 1;
CREATE ROLE regress_reader;
CREATE TABLE guarded AS TABLE item;
ALTER TABLE guarded ENABLE ROW LEVEL SECURITY;
CREATE POLICY first_half ON guarded USING (id <= 1000);
CREATE VIEW barrier WITH (security_barrier) AS SELECT * FROM item WHERE id <= 1000;
CREATE VIEW chosen AS SELECT id FROM item WHERE approx.filter(id % 10 < 3, 0.9, 0.9, proxy => score);
CREATE FUNCTION counted() RETURNS boolean SECURITY DEFINER LANGUAGE sql AS 'SELECT count(*) > 0 FROM chosen';
CREATE FUNCTION peek(id int) RETURNS int COST 0.001 LANGUAGE plpgsql AS $$
BEGIN
    ASSERT id <= 1000, 'saw a hidden row';
    RETURN id;
END $$;
CREATE FUNCTION slowly_counted() RETURNS bigint SECURITY DEFINER LANGUAGE sql
    AS 'SELECT count(*) FROM item WHERE id <= 5 AND approx.filter(pg_sleep(id / 1000.0) IS NOT NULL)';
CREATE TABLE partly AS TABLE item;
GRANT SELECT (id) ON partly TO regress_reader;
GRANT SELECT ON guarded, barrier, chosen TO regress_reader;
SET ROLE regress_reader;

-- Neither the predicate nor the proxy sees a hidden row, and the report does not count one.
SELECT max(id) <= 1000 FROM guarded WHERE approx.filter(peek(id) % 10 < 3, 0.9, 0.9, proxy => peek(id) * 0 + score);
SELECT rows_considered FROM approx.last_run;
SELECT max(id) <= 1000 FROM barrier WHERE approx.filter(peek(id) % 10 < 3, 0.9, 0.9, proxy => peek(id) * 0 + score);
SELECT rows_considered, reject_threshold IS NOT NULL FROM approx.last_run;
SELECT failure('SELECT FROM item WHERE approx.filter(true)');

-- A view's own proxy stays hidden, and so does a run made with another role's rights.
SELECT count(*) > 0 FROM chosen;
SELECT status, accept_threshold, reject_threshold FROM approx.last_run;
SELECT counted();
SELECT count(*) FROM approx.last_run;
SET approx.max_rows = 2000000000;
-- Nor does such a run count its rows in a notice.
SET approx.progress_interval = 1;
SELECT slowly_counted();
RESET approx.progress_interval;

-- A column that the caller cannot read is no proxy and no feature, in the call or in the clause.
SELECT failure('SELECT id FROM partly WHERE ' || condition) FROM unnest(ARRAY[
    'approx.filter(id > 0, 0.9, proxy => score)', 'id > 0 /*+ APPROX WITH RECALL 0.9 USING score */', 'id > 0 /*+ APPROX WITH FEATURES (partly) */'
]) condition;

SELECT counted();
RESET ROLE;
SELECT reject_threshold IS NOT NULL FROM approx.last_run;
DROP VIEW barrier, chosen;
DROP TABLE guarded, partly;
DROP ROLE regress_reader;
