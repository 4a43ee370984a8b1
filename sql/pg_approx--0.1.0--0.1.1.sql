\echo Use "ALTER EXTENSION pg_approx UPDATE" to load this file. \quit

SET LOCAL search_path = pg_catalog, pg_temp;

-- An answer to several functions is filed under one memory, and names the others. Version 0.1.0 left this NULL.
ALTER TABLE approx._answers ADD other_memories uuid[];

-- A role that forgets a function which is remembered for every role cannot have its secret changed. So its
-- answers from before this time serve no more, wherever they are filed and whichever query is still storing them.
CREATE TABLE approx._forgotten (
    memory       uuid NOT NULL,
    role         regrole NOT NULL,
    forgotten_at timestamptz NOT NULL,
    PRIMARY KEY (memory, role)
);
COMMENT ON TABLE approx._forgotten IS 'internal: when a role last forgot a function that it does not own';
SELECT pg_extension_config_dump('approx._forgotten', 'WHERE role IN (SELECT oid FROM pg_catalog.pg_roles)');

CREATE FUNCTION approx._is_stale(changed float8) RETURNS boolean
    LANGUAGE c IMMUTABLE STRICT PARALLEL SAFE
    AS 'MODULE_PATHNAME', 'approx_is_stale';
COMMENT ON FUNCTION approx._is_stale IS 'internal: whether a sample is stale once this share of its table has changed';

CREATE OR REPLACE VIEW approx.samples WITH (security_barrier) AS
SELECT relation, sample_rows, table_rows, fraction, copies, sampled_at, changed,
       CASE WHEN is_outdated THEN 'outdated' WHEN approx._is_stale(changed) THEN 'stale' ELSE 'current' END AS status
FROM (
    SELECT root AS relation, sum(sizes[1])::bigint AS sample_rows, sum(table_rows)::bigint AS table_rows,
           min(fraction) AS fraction, max(cardinality(sizes)) AS copies, min(sampled_at) AS sampled_at,
           sum(changed * greatest(table_rows, 1)) / sum(greatest(table_rows, 1)) AS changed,
           bool_or(is_rewritten OR types <> ARRAY(
               SELECT atttypid::regtype FROM pg_attribute
               WHERE attrelid = relation AND attnum > 0 AND NOT attisdropped ORDER BY attnum))
           OR EXISTS (
               SELECT FROM pg_partition_tree(root) JOIN pg_class ON oid = relid
               WHERE relkind = 'r' AND relid NOT IN (SELECT relation FROM approx._samples)) AS is_outdated
    FROM approx._sample_states
    WHERE has_table_privilege(root, 'SELECT') AND NOT row_security_active(root)
    GROUP BY root
) whole;

-- Whatever the default privileges were.
DO $$
DECLARE
    holder text;
BEGIN
    FOR holder IN
        SELECT DISTINCT CASE grantee WHEN 0 THEN 'PUBLIC' ELSE grantee::regrole::text END
        FROM pg_class, aclexplode(relacl) WHERE oid = 'approx._forgotten'::regclass AND grantee <> relowner
    LOOP
        EXECUTE format('REVOKE ALL ON approx._forgotten FROM %s', holder);
    END LOOP;
END $$;
