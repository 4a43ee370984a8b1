\echo Use "ALTER EXTENSION pg_approx UPDATE" to load this file. \quit

-- At most one row.
CREATE TABLE approx._calibration (
    is_only       boolean PRIMARY KEY DEFAULT true CHECK (is_only),
    calibrated_at timestamptz NOT NULL,
    pages_from    text NOT NULL,
    model_error   float8 NOT NULL,
    pace          float8 NOT NULL,
    processes     float8[] NOT NULL,
    speedups      float8[] NOT NULL
);
COMMENT ON TABLE approx._calibration IS 'internal: what approx.calibrate measured, apart from the units';

CREATE TABLE approx._cost_units (
    unit      text COLLATE "C" PRIMARY KEY,
    mean_ms   float8 NOT NULL,
    stddev_ms float8 NOT NULL,
    meaning   text NOT NULL
);
COMMENT ON TABLE approx._cost_units IS 'internal: the rows of approx.cost_units';

-- A row for each table that has rows of its own. The root is the table that was named.
CREATE TABLE approx._samples (
    relation     regclass PRIMARY KEY,
    root         regclass NOT NULL,
    fraction     float8 NOT NULL,
    sizes        integer[] NOT NULL,
    table_rows   bigint NOT NULL,
    sampled_at   timestamptz NOT NULL,
    -- What the table was like then.
    table_bytes  bigint NOT NULL,
    changed_rows bigint NOT NULL,
    types        regtype[] NOT NULL,
    table_oid    oid NOT NULL,
    filenode     oid NOT NULL
);
COMMENT ON TABLE approx._samples IS 'internal: the sampled tables';

-- A column is known by its name, since pg_dump does not keep its number. The data is an array of its
-- values, or of an enum's labels. A row's identifier is its place in the arrays of one copy.
CREATE TABLE approx._sample_columns (
    relation    regclass NOT NULL,
    name        name NOT NULL,
    copy        integer NOT NULL,
    last_number smallint NOT NULL,
    type        regtype NOT NULL,
    data        bytea NOT NULL,
    PRIMARY KEY (relation, name, copy)
);
ALTER TABLE approx._sample_columns ALTER data SET STORAGE EXTERNAL;
COMMENT ON TABLE approx._sample_columns IS 'internal: the sampled values';

CREATE FUNCTION approx._changed_rows(relation oid) RETURNS bigint
    LANGUAGE sql STABLE STRICT
RETURN pg_catalog.pg_stat_get_tuples_updated(relation) + pg_catalog.pg_stat_get_xact_tuples_updated(relation)
     + pg_catalog.pg_stat_get_tuples_deleted(relation) + pg_catalog.pg_stat_get_xact_tuples_deleted(relation);
COMMENT ON FUNCTION approx._changed_rows IS 'internal: the rows of a table that were ever updated or deleted';

CREATE VIEW approx._sample_states AS
SELECT sample.*, growth,
       greatest(abs(growth - 1), (approx._changed_rows(relation) - changed_rows) / greatest(table_rows, 1)::float8) AS changed,
       table_oid = relation::oid AND filenode <> pg_catalog.pg_relation_filenode(relation) AS is_rewritten
FROM approx._samples sample JOIN pg_catalog.pg_class ON pg_class.oid = relation,
LATERAL (SELECT pg_catalog.pg_relation_size(relation) AS bytes OFFSET 0) now,
LATERAL (SELECT CASE
    WHEN bytes = table_bytes THEN 1
    WHEN relpages > 0 AND reltuples >= 0 AND table_rows > 0
        THEN reltuples::float8 / relpages * bytes / pg_catalog.current_setting('block_size')::float8 / table_rows
    ELSE bytes / greatest(table_bytes, 1)::float8 END AS growth) size;
COMMENT ON VIEW approx._sample_states IS 'internal: how far each sampled table has changed';

-- With no policy, this keeps out pg_read_all_data and pg_write_all_data, which the sampled tables' policies bind.
ALTER TABLE approx._sample_columns ENABLE ROW LEVEL SECURITY;

-- Whatever the default privileges were.
DO $$
DECLARE
    holder text;
BEGIN
    FOR holder IN
        SELECT DISTINCT CASE grantee WHEN 0 THEN 'PUBLIC' ELSE grantee::regrole::text END
        FROM pg_catalog.pg_class, pg_catalog.aclexplode(relacl)
        WHERE oid = 'approx._samples'::regclass AND grantee <> relowner
    LOOP
        EXECUTE 'REVOKE ALL ON approx._calibration, approx._cost_units, approx._samples, approx._sample_columns, approx._sample_states FROM ' || holder;
    END LOOP;
END $$;

SELECT pg_catalog.pg_extension_config_dump('approx._calibration', '');
SELECT pg_catalog.pg_extension_config_dump('approx._cost_units', '');
SELECT pg_catalog.pg_extension_config_dump('approx._samples', 'WHERE relation IN (SELECT oid FROM pg_catalog.pg_class)');
SELECT pg_catalog.pg_extension_config_dump('approx._sample_columns', 'WHERE relation IN (SELECT oid FROM pg_catalog.pg_class)');

CREATE VIEW approx.cost_units AS
SELECT unit, mean_ms, stddev_ms, meaning,
       CASE WHEN unit IN ('seq_page_cost', 'random_page_cost') THEN pages_from END AS measured_from,
       model_error, calibrated_at
FROM approx._cost_units, approx._calibration;
GRANT SELECT ON approx.cost_units TO PUBLIC;
COMMENT ON VIEW approx.cost_units IS 'the time that each unit of work takes on this machine';

CREATE VIEW approx.samples WITH (security_barrier) AS
SELECT root AS relation, sum(sizes[1])::bigint AS sample_rows, sum(table_rows)::bigint AS table_rows,
       min(fraction) AS fraction, max(pg_catalog.cardinality(sizes)) AS copies, min(sampled_at) AS sampled_at,
       sum(changed * greatest(table_rows, 1)) / sum(greatest(table_rows, 1)) AS changed,
       CASE
           WHEN bool_or(is_rewritten OR types <> ARRAY(
                   SELECT atttypid::regtype FROM pg_catalog.pg_attribute
                   WHERE attrelid = relation AND attnum > 0 AND NOT attisdropped ORDER BY attnum))
               OR EXISTS (
                   SELECT FROM pg_catalog.pg_partition_tree(root) JOIN pg_catalog.pg_class ON oid = relid
                   WHERE relkind = 'r' AND relid NOT IN (SELECT relation FROM approx._samples))
               THEN 'outdated'
           WHEN sum(changed * greatest(table_rows, 1)) > 0.2 * sum(greatest(table_rows, 1)) THEN 'stale'
           ELSE 'current'
       END AS status
FROM approx._sample_states
WHERE pg_catalog.has_table_privilege(root, 'SELECT') AND NOT pg_catalog.row_security_active(root)
GROUP BY root;
GRANT SELECT ON approx.samples TO PUBLIC;
COMMENT ON VIEW approx.samples IS 'the samples of the tables that the caller can read whole';

CREATE FUNCTION approx._follow_tables() RETURNS event_trigger
    LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp
AS $$
BEGIN
    IF tg_event = 'ddl_command_start' THEN
        UPDATE approx._sample_columns SET last_number = attnum
        FROM pg_attribute WHERE (attrelid, attname) = (relation, name) AND last_number <> attnum;
    ELSIF tg_event = 'ddl_command_end' THEN
        UPDATE approx._sample_columns SET name = attname
        FROM pg_attribute WHERE (attrelid, attnum) = (relation, last_number) AND NOT attisdropped
            AND NOT EXISTS (SELECT FROM pg_attribute WHERE (attrelid, attname) = (relation, name))
            AND NOT EXISTS (SELECT FROM approx._sample_columns other WHERE (other.relation, other.name) = (attrelid, attname));
    ELSIF EXISTS (SELECT FROM pg_event_trigger_dropped_objects() WHERE classid = 'pg_class'::regclass) THEN
        DELETE FROM approx._samples WHERE NOT EXISTS (SELECT FROM pg_class WHERE oid = relation);
        UPDATE approx._samples SET root = relation WHERE NOT EXISTS (SELECT FROM pg_class WHERE oid = root);
        DELETE FROM approx._sample_columns
        WHERE NOT EXISTS (SELECT FROM pg_attribute WHERE (attrelid, attname) = (relation, name))
           OR (relation::oid, last_number) IN (
                SELECT objid, objsubid FROM pg_event_trigger_dropped_objects() WHERE classid = 'pg_class'::regclass);
    END IF;
END $$;
COMMENT ON FUNCTION approx._follow_tables IS 'internal: keeps samples in step with renames and drops';

CREATE EVENT TRIGGER pg_approx_before_table ON ddl_command_start
    WHEN tag IN ('ALTER TABLE', 'ALTER MATERIALIZED VIEW', 'ALTER TYPE') EXECUTE FUNCTION approx._follow_tables();
CREATE EVENT TRIGGER pg_approx_after_table ON ddl_command_end
    WHEN tag IN ('ALTER TABLE', 'ALTER MATERIALIZED VIEW', 'ALTER TYPE') EXECUTE FUNCTION approx._follow_tables();
CREATE EVENT TRIGGER pg_approx_after_table_drop ON sql_drop EXECUTE FUNCTION approx._follow_tables();

CREATE FUNCTION approx.calibrate(seconds float8 DEFAULT 60, from_disk boolean DEFAULT false) RETURNS void
    LANGUAGE c VOLATILE CALLED ON NULL INPUT
    AS 'MODULE_PATHNAME', 'approx_calibrate';
COMMENT ON FUNCTION approx.calibrate IS 'measures what each unit of work costs on this machine';

CREATE FUNCTION approx._check_calibrated() RETURNS boolean
    LANGUAGE c STABLE
    AS 'MODULE_PATHNAME', 'approx_check_calibrated';
COMMENT ON FUNCTION approx._check_calibrated IS 'internal: fails if there is no calibration';

CREATE FUNCTION approx.suggest_settings()
    RETURNS TABLE (name text, current_value float8, suggested_value float8, measured_from text, command text)
    LANGUAGE sql STABLE
BEGIN ATOMIC
    SELECT setting, pg_catalog.current_setting(setting)::float8, value, page.measured_from,
           pg_catalog.format('ALTER SYSTEM SET %s = %s;', setting, value)
    FROM (VALUES (1, 'seq_page_cost', 'seq_page_cost'), (2, 'random_page_cost', 'random_page_cost'),
                 (3, 'cpu_tuple_cost', 'cpu_tuple_cost'), (4, 'cpu_index_tuple_cost', 'cpu_index_tuple_cost'),
                 (5, 'cpu_operator_cost', 'cpu_operator_cost'), (6, 'parallel_setup_cost', 'gather_start'),
                 (7, 'parallel_tuple_cost', 'gather_row')) settings (place, setting, unit)
    JOIN approx.cost_units own USING (unit),
    (SELECT mean_ms, measured_from FROM approx.cost_units WHERE unit = 'seq_page_cost') page,
    CAST(pg_catalog.to_char(own.mean_ms / page.mean_ms, '9.99EEEE') AS float8) value
    WHERE approx._check_calibrated()
    ORDER BY place;
END;
COMMENT ON FUNCTION approx.suggest_settings IS 'the planner''s cost settings in force, beside the measured ones';

CREATE FUNCTION approx.sample_table(relation regclass, fraction float8 DEFAULT NULL) RETURNS bigint
    LANGUAGE c VOLATILE CALLED ON NULL INPUT
    AS 'MODULE_PATHNAME', 'approx_sample_table';
COMMENT ON FUNCTION approx.sample_table IS 'stores uniform samples of a table, and gives the rows in each';

CREATE FUNCTION approx.drop_sample(relation regclass) RETURNS void
    LANGUAGE c VOLATILE CALLED ON NULL INPUT
    AS 'MODULE_PATHNAME', 'approx_drop_sample';
COMMENT ON FUNCTION approx.drop_sample IS 'deletes a table''s samples';

CREATE FUNCTION approx._predict(query text, needs_time boolean) RETURNS json
    LANGUAGE c VOLATILE CALLED ON NULL INPUT
    AS 'MODULE_PATHNAME', 'approx_predict';
COMMENT ON FUNCTION approx._predict IS 'internal: the rows of approx.predict and approx.selectivities';

CREATE FUNCTION approx.predict(query text)
    RETURNS TABLE (mean_ms float8, stddev_ms float8, p05_ms float8, p50_ms float8, p95_ms float8, p25_ms float8, p75_ms float8,
                   planner_cost float8, causes jsonb, nodes jsonb, units jsonb, notes text[], prediction_ms float8)
    LANGUAGE sql VOLATILE
BEGIN ATOMIC
    SELECT * FROM pg_catalog.json_to_record(approx._predict(query, true)) AS prediction (
        mean_ms float8, stddev_ms float8, p05_ms float8, p50_ms float8, p95_ms float8, p25_ms float8, p75_ms float8,
        planner_cost float8, causes jsonb, nodes jsonb, units jsonb, notes text[], prediction_ms float8);
END;
COMMENT ON FUNCTION approx.predict IS 'the distribution of a query''s execution time, without running it';

CREATE FUNCTION approx.selectivities(query text)
    RETURNS TABLE (node integer, parent integer, operator text, relation regclass, planner_rows float8,
                   sampled_rows float8, standard_error float8, loops float8, basis text)
    LANGUAGE sql VOLATILE
BEGIN ATOMIC
    SELECT * FROM pg_catalog.json_to_recordset(approx._predict(query, false)) AS estimate (
        node integer, parent integer, operator text, relation regclass, planner_rows float8,
        sampled_rows float8, standard_error float8, loops float8, basis text);
END;
COMMENT ON FUNCTION approx.selectivities IS 'each plan node''s rows, by the planner and by the samples';
