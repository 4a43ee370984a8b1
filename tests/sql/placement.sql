\pset tuples_only on
\pset format unaligned
SELECT calls_made() >= 0;

-- Where a filter cannot be honoured, planning fails.
CREATE VIEW chosen AS SELECT * FROM item WHERE approx.filter(paid(id));
SELECT statement || E'\n    ' || (SELECT failure('EXPLAIN ' || replace(statement, '@', 'approx.filter(paid(id))')) LIMIT 1)
FROM unnest(ARRAY[
    'SELECT FROM item WHERE id = 1 OR @',
    'SELECT FROM item WHERE NOT @',
    'SELECT FROM item WHERE @ IS NOT TRUE',
    'SELECT FROM item WHERE CASE WHEN id > 5 THEN @ END',
    'SELECT @ FROM item',
    'SELECT @ FROM item WHERE @',
    'SELECT count(*) FILTER (WHERE @) FROM item',
    'SELECT id FROM item GROUP BY id HAVING @',
    'SELECT id FROM item ORDER BY @',
    'SELECT FROM item, unnest(ARRAY[@])',
    'SELECT FROM item WHERE @ AND @',
    'SELECT FROM item JOIN kind k ON @ WHERE @',
    'SELECT FROM item WHERE approx.filter(@)',
    'SELECT FROM kind k LEFT JOIN item ON @',
    'SELECT FROM (SELECT id FROM item JOIN kind k ON @) s, kind',
    'UPDATE item SET score = 0 WHERE @',
    'DELETE FROM item WHERE @',
    'DELETE FROM chosen',
    'MERGE INTO item USING kind k ON @ WHEN MATCHED THEN DELETE',
    'INSERT INTO kind SELECT id FROM item RETURNING approx.filter(true)',
    'SELECT FROM item WHERE @ FOR UPDATE',
    'SELECT FROM chosen FOR SHARE',
    'SELECT FROM (SELECT id FROM item WHERE @ LIMIT 5) s FOR UPDATE'
]) statement;
SELECT approx.filter(paid(1));
SELECT FROM item WHERE approx.filter(paid(id)) AND approx.filter(paid(kind));
DELETE FROM item WHERE approx.filter(paid(id));
SELECT FROM kind k LEFT JOIN item ON approx.filter(paid(id));
CREATE TABLE checked (id int CHECK (approx.filter(paid(id))));
SELECT failure('INSERT INTO checked VALUES (1)') LIMIT 1;
SELECT calls_made();

-- The forms that the hints show do work.
BEGIN;
WITH gone AS (DELETE FROM item WHERE id IN (SELECT id FROM item WHERE approx.filter(paid(id))) RETURNING label)
SELECT count(*), bool_and(label) FROM gone;
ROLLBACK;
SELECT count(*) FROM (SELECT FROM item WHERE id IN (SELECT id FROM chosen) FOR UPDATE) locked;
SELECT count(*) FROM item WHERE approx.filter(NOT paid(id) OR id = 1);
SELECT count(*), count(id) FROM kind LEFT JOIN chosen USING (kind);
DROP VIEW chosen;
DROP TABLE checked;
