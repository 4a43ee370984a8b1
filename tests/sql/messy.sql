\pset tuples_only on
\pset format unaligned
SET approx.seed = 1;
SELECT calls_made() >= 0;

-- For each proxy and method: are both targets met, and is the cost below the given calls?
SELECT proxy, method, meets(0.9, format(
           'SELECT id FROM item WHERE approx.filter(paid(id), 0.9, 0.9, 0.999, proxy => %s, method => %L)', proxy, method)),
       calls_made() <= CASE method WHEN 'auto' THEN most ELSE 2000 END
FROM (VALUES
    ('score', 1100),
    ('-score', 1100),
    ('score * 1e308 - 1e308', 1100),
    ('score * 1e-310', 1100),
    ('(score * 1000)::int', 1100),
    ('round(score * 4)', 1300),
    ('CASE WHEN label THEN ''Infinity'' ELSE ''-Infinity'' END::float8', 600),
    ('CASE WHEN NOT label THEN score END', 700),
    ('CASE WHEN id % 7 = 0 THEN ''NaN'' ELSE score END', 1400),
    ('id * 31 % 101', 1950),
    ('0.5', 1950),
    ('nullif(score, score)', 1950)
) proxies (proxy, most), unnest(ARRAY['auto', 'supg', 'groups']) method;

-- Rows with no score are counted.
SELECT count(*) > 0 FROM item
WHERE approx.filter(paid(id), 0.9, 0.9, proxy => CASE id % 4 WHEN 0 THEN NULL WHEN 1 THEN 'NaN' ELSE score END);
SELECT rows_unscored FROM approx.last_run;

-- A table in label order, spilled to disk.
SET work_mem = '64kB';
SELECT meets(0.9, $$
    SELECT id FROM (SELECT id, repeat(id::text, 200) AS padding FROM item ORDER BY label OFFSET 0) sorted
    WHERE approx.filter(paid(id) AND padding = repeat(id::text, 200), 0.9, 0.9, 0.999, proxy => 0)
$$);
RESET work_mem;

-- No matches, NULL for every row, all matches.
SELECT count(*) FROM item WHERE approx.filter(paid(id) AND id < 0, 0.9, 0.9, proxy => score);
SELECT proven_precision, proven_recall FROM approx.last_run;
SELECT count(*) FROM item WHERE approx.filter(nullif(id, id) > 0, 0.9, 0.9, proxy => score);
SELECT count(*) >= 1800 FROM item WHERE approx.filter(paid(id * 10), 0.9, 0.9, proxy => score);
SELECT calls < 200 FROM approx.last_run;

-- Up to three rows leave no room for error.
SELECT n, method, ARRAY(SELECT id FROM item WHERE id <= n AND approx.filter(paid(id), 0.9, 0.9, proxy => score, method => method) ORDER BY id)
FROM generate_series(0, 3) n, unnest(ARRAY['auto', 'supg', 'groups', 'exact']) method ORDER BY 1, 2;
SELECT 'no table' WHERE approx.filter(paid(1), 0.9, 0.9);
SELECT id FROM (VALUES (5, 0.9)) one (id, score) WHERE approx.filter(paid(id), 0.9, 0.9, proxy => score);
SELECT rows_considered, calls FROM approx.last_run;

-- Rare matches have a floor, and the user is told.
\set VERBOSITY sqlstate
SELECT count(*) FILTER (WHERE id <= 30) FROM generate_series(1, 10000) id WHERE approx.filter(id <= 30, 0.9, 0.9, proxy => -id);
SELECT hint FROM approx.last_run;
