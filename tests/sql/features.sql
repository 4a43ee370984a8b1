\pset tuples_only on
\pset format unaligned
SET approx.seed = 1;

-- Each column tells the matches from the rest in its own way. Some values are missing or odd.
CREATE TYPE mood AS ENUM ('calm', 'cross');
CREATE DOMAIN amount AS numeric;
-- pgvector's type is known by its name and its cast, so a server without it can have a stand-in.
DO $$ BEGIN
    IF EXISTS (SELECT FROM pg_available_extensions WHERE name = 'vector') THEN
        CREATE EXTENSION vector;
    ELSE
        CREATE TYPE vector AS (elements real[]);
        CREATE FUNCTION elements(vector) RETURNS real[] IMMUTABLE LANGUAGE sql AS 'SELECT $1.elements';
        CREATE FUNCTION to_vector(float8[]) RETURNS vector IMMUTABLE LANGUAGE sql AS 'SELECT ROW($1)::vector';
        CREATE CAST (vector AS real[]) WITH FUNCTION elements;
        CREATE CAST (float8[] AS vector) WITH FUNCTION to_vector;
    END IF;
END $$;
SELECT setseed(0.1);
CREATE TABLE typed AS
SELECT id,
       (m * 10 + id % 7)::int2 AS small,
       m * 1e17::int8 + id AS big,
       CASE id % 499 WHEN 0 THEN 'NaN' WHEN 1 THEN '-Infinity' ELSE m + random() END::float4 AS fraction,
       (CASE id % 499 WHEN 0 THEN 'NaN' WHEN 1 THEN 1e400 ELSE m + random()::numeric END)::amount AS price,
       (m * 100 + id % 50)::money AS cash,
       CASE WHEN NOT label THEN id END AS missing,
       nullif(label, id % 97 = 0) AS flag,
       (enum_range(NULL::mood))[m + 1] AS mood,
       md5((id % 100)::text)::uuid AS owner,
       id % 30 * 7919 % 1009 AS code,
       CASE WHEN id = 1 THEN 'infinity' ELSE date '2020-01-04' + id * 7 + CASE m WHEN 1 THEN id % 2 ELSE 2 + id % 5 END END AS weekend,
       timestamp '2020-01-01' + id * interval '1 day' + (m * 12 + id % 11) * interval '1 hour' AS afternoon,
       time '00:00' + (m * 12 + id % 11) * interval '1 hour' AS clock,
       timetz '00:00+00' + (m * 12 + id % 11) * interval '1 hour' AS zoned,
       m * interval '1 month' + id * interval '1 minute' AS wait,
       format('%s Is %s, ref %s', md5(id::text), (ARRAY['kept', 'LOST'])[m + 1], id % 9) AS english,
       chr(19968 + id) || (ARRAY['今天天气很好', '免费领取奖品'])[m + 1] || chr(24000 + id * 7 % 500) AS chinese,
       (ARRAY['kept ', 'lost '])[m + 1] || repeat(md5(id::text), 200) AS long,
       ARRAY[random(), m + random(), NULL] AS point,
       ARRAY(SELECT random() + m * (i % 2) FROM generate_series(1, 40 - id % 3) i) AS floats,
       ARRAY(SELECT random() - m * (i % 2) FROM generate_series(1, 40) i)::vector AS embedding,
       md5(id::text) AS key, 1 AS constant, point(id, id) AS shape
FROM item, CAST(label AS int) m;
SELECT calls_made() >= 0;

-- Are the targets met, for under half of the 1,800 calls that it takes with nothing to learn from?
SELECT features, meets(0.9, format('SELECT id FROM typed WHERE approx.filter(paid(id), 0.9, 0.9, 0.999, features => %s)', features)),
       calls_made() < 900
FROM unnest(ARRAY[
    'small', 'big', 'fraction', 'price', 'cash', 'missing', 'flag', 'mood', 'owner', 'code', 'weekend', 'afternoon', 'clock', 'zoned', 'wait',
    'english', 'chinese', 'long', 'point', 'floats', 'embedding',
    'ROW(key, constant, id, english, ''unknown'', NULL)', 'ROW(ROW(key), lower(english))', 'typed'
]) features;
SELECT features FROM approx.last_run;
-- Nothing to learn from does no harm.
SELECT meets(0.9, 'SELECT id FROM typed WHERE approx.filter(paid(id), 0.9, 0.9, 0.999, features => ROW(key, constant))'), calls_made() < 1950;

-- A proxy and features together use both: each tells half of the story.
CREATE TABLE halves AS SELECT id, CASE WHEN id % 20 < 10 THEN label::int END + random() AS score, label AND id % 20 >= 10 AS flag FROM item;
SELECT arguments, meets(0.9, format('SELECT id FROM halves WHERE approx.filter(paid(id), 0.9, 0.9, 0.999, %s)', arguments)), calls_made() < 700
FROM unnest(ARRAY['proxy => score', 'features => flag', 'proxy => score, features => flag']) arguments;

-- An unusable type is an error when it is named.
SELECT failure(format('SELECT FROM typed WHERE approx.filter(paid(id), 0.9, 0.9, features => %s)', features))
FROM unnest(ARRAY['shape', 'ROW(small, to_jsonb(small + big))', 'ARRAY[english]']) features;
SET approx.max_feature_memory = '1MB';
SELECT failure('SELECT FROM typed WHERE approx.filter(paid(id), 0.9, 0.9, features => long)');
RESET approx.max_feature_memory;
SELECT calls_made();
SELECT count(*) > 0 FROM typed WHERE approx.filter(paid(id), 0.9, 0.9, features => small, method => 'supg');

-- With neither proxy nor features, the usable columns of the predicate's tables are used.
CREATE FUNCTION features(query text) RETURNS text LANGUAGE plpgsql AS $$
DECLARE
    plan jsonb;
BEGIN
    EXECUTE 'EXPLAIN (FORMAT JSON) ' || query INTO plan;
    RETURN coalesce(jsonb_path_query_first(plan, '$.**.Features')::text, 'none');
END $$;
CREATE TABLE loan AS SELECT id, shape, 0 AS gone, mood AS "Mood é", small FROM typed;
ALTER TABLE loan DROP COLUMN gone;
SELECT calls_made() > 0;
SELECT meets(0.9, 'SELECT id FROM loan WHERE approx.filter(paid(id), 0.9, 0.9, 0.999)'), calls_made() < 900;
SELECT features, model IS NOT NULL FROM approx.last_run;
SELECT features(query) FROM unnest(ARRAY[
    'SELECT FROM loan, kind WHERE approx.filter(paid(id), 0.9)',
    'SELECT FROM loan, kind WHERE approx.filter(paid(id + kind), 0.9)',
    'SELECT small FROM (SELECT *, paid(id) FROM loan OFFSET 0) s WHERE approx.filter(paid(id), 0.9)',
    'SELECT FROM loan WHERE approx.filter(paid(id), 0.9, proxy => small)',
    'SELECT FROM loan WHERE approx.filter(paid(id))'
]) query;

-- Only those that the caller may read, also through a view and in a cached plan.
CREATE ROLE regress_analyst;
CREATE ROLE regress_team ROLE regress_analyst;
CREATE VIEW loan_ids AS SELECT id FROM loan;
GRANT SELECT ON loan_ids TO regress_analyst;
SET ROLE regress_analyst;
SELECT features('SELECT FROM loan_ids WHERE approx.filter(id % 10 < 3, 0.9)');
RESET ROLE;
GRANT SELECT (id) ON loan TO regress_analyst;
GRANT SELECT (small) ON loan TO regress_team;
PREPARE cached AS SELECT FROM loan WHERE approx.filter(id % 10 < 3, 0.9);
SELECT features('EXECUTE cached');
SET ROLE regress_analyst;
SELECT features('EXECUTE cached');
RESET ROLE;
REVOKE regress_team FROM regress_analyst;
SET ROLE regress_analyst;
SELECT features('EXECUTE cached');
RESET ROLE;
ALTER TABLE loan ENABLE ROW LEVEL SECURITY;
SET ROLE regress_analyst;
SELECT features('SELECT FROM loan_ids WHERE approx.filter(id % 10 < 3, 0.9)');
RESET ROLE;
DROP TABLE typed, halves, loan CASCADE;
DROP ROLE regress_analyst, regress_team;
