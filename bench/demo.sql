-- One query, run exactly and then approximately. `make demo` runs this on a throwaway cluster.
\set ON_ERROR_STOP on
\o /dev/null
CREATE EXTENSION pg_approx;

-- A fifth of the mail is spam. The score is a cheap guess that is often right.
SELECT setseed(0.5);
SET approx.seed = 1;
CREATE TABLE mail AS
SELECT id, is_spam, 1 / (1 + exp(2 - 4 * is_spam::int - 3.4 * (random() + random() + random() - 1.5))) AS spam_score
FROM (SELECT id, random() < 0.2 AS is_spam FROM generate_series(1, 10000) id) truth;
ALTER TABLE mail ADD PRIMARY KEY (id);
ANALYZE mail;

-- The stand-in for a language model: right, but slow.
CREATE SEQUENCE calls;
CREATE FUNCTION llm_is_spam(mail_id int) RETURNS boolean LANGUAGE plpgsql AS $$
BEGIN
    PERFORM nextval('calls'), pg_sleep(0.001);
    RETURN (SELECT is_spam FROM mail WHERE id = mail_id);
END $$;

CREATE FUNCTION measure(condition text, OUT calls bigint, OUT seconds numeric, OUT "rows" int, OUT "precision" numeric, OUT recall numeric)
LANGUAGE plpgsql AS $$
DECLARE
    started timestamptz := clock_timestamp();
    before bigint := nextval('calls');
    returned int[];
BEGIN
    EXECUTE 'SELECT array_agg(id) FROM mail WHERE ' || condition INTO returned;
    seconds := round(extract(epoch FROM clock_timestamp() - started), 1);
    calls := nextval('calls') - before - 1;
    "rows" := cardinality(returned);
    SELECT round(count(*) FILTER (WHERE id = ANY (returned))::numeric / "rows", 3),
           round(count(*) FILTER (WHERE id = ANY (returned))::numeric / count(*), 3)
    INTO "precision", recall FROM mail WHERE is_spam;
END $$;
\o

\set exact 'llm_is_spam(id)'
\set approximate 'approx.filter(llm_is_spam(id), min_precision => 0.9, min_recall => 0.9, proxy => spam_score)'
\echo
\echo 'exact:        SELECT id FROM mail WHERE' :exact
\echo 'approximate:  SELECT id FROM mail WHERE' :approximate
\echo
\echo 'Running both on 10,000 rows, at 1 ms or more per call...'
\echo
\pset footer off
SELECT 'exact' AS query, * FROM measure(:'exact') UNION ALL SELECT 'approximate', * FROM measure(:'approximate');
\echo 'What approx.last_run proved, without knowing the true answer:'
\echo
SELECT guarantee, confidence, calls_saved, trunc(proven_precision::numeric, 3) AS proven_precision, trunc(proven_recall::numeric, 3) AS proven_recall
FROM approx.last_run;
