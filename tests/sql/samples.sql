\pset tuples_only on
\pset format unaligned
SET approx.seed = 1;
-- ANALYZE then reads every row, so that the plans do not vary.
SET default_statistics_target = 300;
CREATE SCHEMA shop;
SET search_path = shop, public;
CREATE TYPE mood AS ENUM ('sad', 'glad');
-- The planner takes a and b to be independent.
CREATE TABLE sale WITH (autovacuum_enabled = off) AS
SELECT id, id % 100 AS a, id % 100 AS b, 'n' || id % 7 AS "Näme x", (CASE WHEN id % 4 = 0 THEN 'glad' ELSE 'sad' END)::mood AS mood
FROM generate_series(1, 40000) id;
CREATE TABLE buyer AS SELECT a, a % 10 AS region FROM generate_series(0, 99) a;
ANALYZE sale, buyer;
-- The top node's estimate beside the truth.
CREATE FUNCTION judged(query text, OUT basis text, OUT is_within_error boolean, OUT is_close boolean, OUT is_certain boolean) LANGUAGE plpgsql AS $$
DECLARE
    truth bigint;
BEGIN
    EXECUTE format('SELECT count(*) FROM (%s) q', query) INTO truth;
    SELECT s.basis, abs(sampled_rows - truth) <= 3 * standard_error + 1e-6, abs(sampled_rows - truth) <= 0.25 * truth, standard_error = 0
    INTO basis, is_within_error, is_close, is_certain FROM approx.selectivities(query) s WHERE parent IS NULL;
END $$;
CREATE VIEW listed AS SELECT relation, sample_rows, table_rows, copies, status FROM approx.samples ORDER BY relation::text;
\set scan 'SELECT FROM sale WHERE a < 10 AND b < 10'

SELECT judged(:'scan');
SELECT approx.sample_table('sale', 0.1), approx.sample_table('buyer');
TABLE listed;
SELECT judged(query) FROM unnest(ARRAY[
    :'scan',
    'SELECT FROM buyer WHERE region = 3',
    'SELECT FROM sale WHERE mood = ''glad'' AND "Näme x" LIKE ''%3''',
    'SELECT FROM sale JOIN buyer USING (a) WHERE b < 20 AND region < 5',
    'SELECT FROM sale x JOIN sale y USING (id) WHERE x.a < 50 AND y.b < 50',
    'SELECT FROM sale x JOIN sale y USING (id) JOIN buyer ON buyer.a = y.a WHERE x.b < 50 AND buyer.a < 50',
    'SELECT FROM sale WHERE id + 0 = 17']) query;

-- Renames are followed, and a column that takes another's name does not get its values.
ALTER TABLE sale RENAME a TO spare; ALTER TABLE sale RENAME id TO a; ALTER TABLE sale RENAME TO deal;
SELECT judged('SELECT FROM deal WHERE a < 20000 AND spare < 50');
ALTER TABLE deal RENAME TO sale; ALTER TABLE sale RENAME a TO id; ALTER TABLE sale RENAME spare TO a;
BEGIN;
ALTER TABLE sale DROP b, ADD b int DEFAULT 5;
SELECT judged('SELECT FROM sale WHERE b < 10');
TABLE listed;
ROLLBACK;
BEGIN;
ALTER TABLE sale ALTER b TYPE text;
SELECT judged('SELECT FROM sale WHERE b < ''2''');
ROLLBACK;
BEGIN;
TRUNCATE sale;
TABLE listed;
ROLLBACK;
INSERT INTO sale TABLE sale;
SELECT judged(:'scan');
TABLE listed;
SELECT approx.sample_table('sale');
TABLE listed;

-- Partitions are drawn from as one table.
CREATE TABLE split (LIKE sale) PARTITION BY RANGE (id);
CREATE TABLE early PARTITION OF split FOR VALUES FROM (0) TO (10000);
CREATE TABLE late PARTITION OF split FOR VALUES FROM (10000) TO (50000);
CREATE TABLE vacant PARTITION OF split FOR VALUES FROM (50000) TO (60000);
INSERT INTO split TABLE sale;
ANALYZE split;
SELECT approx.sample_table('split', 0.05);
SELECT judged('SELECT FROM split WHERE a < 10 AND b < 10'), judged('SELECT FROM split JOIN buyer USING (a) WHERE b < 20 AND region < 5');
CREATE TABLE newest PARTITION OF split DEFAULT;
TABLE listed;
DROP TABLE split;

-- A role learns nothing of rows or columns that it cannot read.
CREATE ROLE clerk;
GRANT USAGE ON SCHEMA shop TO clerk;
GRANT SELECT (id, a) ON sale TO clerk;
CREATE VIEW shown AS SELECT id FROM sale WHERE b < 10;
GRANT SELECT ON shown, listed TO clerk;
SET ROLE clerk;
SELECT count(*) FROM listed;
SELECT basis FROM approx.selectivities('TABLE shown');
SELECT failure('SELECT approx.selectivities(''SELECT FROM sale WHERE b = 1'')');
SELECT failure('SELECT approx.sample_table(''sale'')'), failure('SELECT approx.drop_sample(''sale'')');
SELECT failure('TABLE approx._sample_columns');
RESET ROLE;
GRANT pg_read_all_data TO clerk;
ALTER TABLE sale ENABLE ROW LEVEL SECURITY;
CREATE POLICY own ON sale USING (a = 1);
SET ROLE clerk;
SELECT relation FROM listed;
SELECT basis FROM approx.selectivities('SELECT FROM sale WHERE id = 2');
SELECT count(*) FROM approx._sample_columns;
RESET ROLE;

CREATE TEMP TABLE passing (id int);
SELECT failure('SELECT approx.sample_table(' || arguments || ')')
FROM unnest(ARRAY['NULL', '''shown''', '''passing''', '''pg_authid''', '1', '''sale'', 0', '''sale'', ''NaN''']) arguments;
SELECT approx.drop_sample('buyer');
SET client_min_messages = warning;
DROP SCHEMA shop CASCADE;
SELECT (SELECT count(*) FROM approx._samples), (SELECT count(*) FROM approx._sample_columns);
