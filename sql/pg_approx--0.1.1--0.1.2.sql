\echo Use "ALTER EXTENSION pg_approx UPDATE" to load this file. \quit

-- No object of a schema that others can write to may stand in for a built-in one.
SET LOCAL search_path = pg_catalog, pg_temp;

DROP EVENT TRIGGER pg_approx_before_rename, pg_approx_after_rename, pg_approx_after_drop, pg_approx_after_prefilter_drop,
    pg_approx_before_table, pg_approx_after_table, pg_approx_after_table_drop;
DROP FUNCTION approx._follow_functions, approx._follow_tables, approx._follow_prefilters;

---- Samples

CREATE INDEX ON approx._samples (root);

-- The library calls this with rows that it has read itself. The arguments are what the table was like when it was sampled.
CREATE FUNCTION approx._sample_change(relation oid, table_rows bigint, table_bytes bigint, changed_rows bigint, table_oid oid, filenode oid)
    RETURNS TABLE (growth float8, changed float8, is_rewritten boolean)
    LANGUAGE sql STABLE
BEGIN ATOMIC
    SELECT growth, greatest(abs(growth - 1), (approx._changed_rows(relation) - changed_rows) / greatest(table_rows, 1)::float8),
           table_oid = relation AND filenode <> pg_relation_filenode(relation)
    FROM pg_class,
    LATERAL (SELECT pg_relation_size(oid) AS bytes OFFSET 0) now,
    LATERAL (SELECT CASE
        WHEN bytes = table_bytes THEN 1
        WHEN relpages > 0 AND reltuples >= 0 AND table_rows > 0
            THEN reltuples::float8 / relpages * bytes / current_setting('block_size')::float8 / table_rows
        ELSE bytes / greatest(table_bytes, 1)::float8 END AS growth) size
    WHERE oid = relation;
END;
COMMENT ON FUNCTION approx._sample_change IS 'internal: how far a sampled table has changed';

CREATE OR REPLACE VIEW approx._sample_states AS
SELECT * FROM approx._samples, approx._sample_change(relation, table_rows, table_bytes, changed_rows, table_oid, filenode);

---- Dumps

-- pg_dump must be able to read each table that it dumps, and most roles cannot read the real ones. So it is
-- given an empty table for each, named _*_dump. That table's dump condition adds the rows of a view, named
-- _dumpable_*, of what the caller may see. On a restore, its trigger puts each row into the real table.

-- The same figures are in approx.cost_units.
GRANT SELECT ON approx._calibration, approx._cost_units TO PUBLIC;

CREATE VIEW approx._dumpable_functions WITH (security_barrier) AS
SELECT id, signature, ms, price, batch, batch_size, measured_ms FROM approx._functions
WHERE NOT starts_with(signature, 'pg_temp_')
  AND (has_table_privilege('approx._functions'::regclass, 'SELECT') OR has_function_privilege(approx._resolve(signature), 'EXECUTE'));

CREATE VIEW approx._dumpable_prefilters WITH (security_barrier) AS
SELECT * FROM approx._prefilters
WHERE predicate IN (SELECT id FROM approx._dumpable_functions) AND prefilter IN (SELECT id FROM approx._dumpable_functions);

-- With a memory's id, the key of an answer confirms a guess at its arguments, which even the role that paid may be
-- unable to read. Without the id an answer is of no use, so the two are open to the same roles.
CREATE VIEW approx._dumpable_memories WITH (security_barrier) AS
SELECT CASE WHEN is_open THEN id END AS id, function, role, max_age
FROM approx._memories, (
    SELECT has_table_privilege('approx._memories'::regclass, 'SELECT') AND has_table_privilege('approx._answers'::regclass, 'SELECT')
) caller (is_open)
WHERE function IN (SELECT id FROM approx._dumpable_functions)
  AND (role IS NULL OR role IN (SELECT oid FROM pg_roles WHERE is_open OR pg_has_role(oid, 'USAGE')));

CREATE VIEW approx._dumpable_answers WITH (security_barrier) AS
SELECT * FROM approx._answers
WHERE memory IN (SELECT id FROM approx._dumpable_memories WHERE id IS NOT NULL) AND role IN (SELECT oid FROM pg_roles);

CREATE VIEW approx._dumpable_forgotten WITH (security_barrier) AS
SELECT * FROM approx._forgotten
WHERE memory IN (SELECT id FROM approx._dumpable_memories WHERE id IS NOT NULL) AND role IN (SELECT oid FROM pg_roles);

-- A row for each copy of each column. Tables and types are named by text, since the restored database may lack them.
-- A sample can hold rows that have since been deleted, so the right to read the table is not enough.
CREATE VIEW approx._dumpable_samples WITH (security_barrier) AS
SELECT sample.relation::text, (SELECT oid::regclass::text FROM pg_class WHERE oid = root) AS root,
       fraction, sizes, table_rows, sampled_at, table_bytes, changed_rows,
       ARRAY(SELECT pg_type.oid::regtype::text FROM unnest(types) WITH ORDINALITY own (type, place)
             LEFT JOIN pg_type ON pg_type.oid = own.type ORDER BY place) AS types,
       table_oid, filenode, name, copy, last_number, type::text, data
FROM approx._samples sample JOIN pg_class ON pg_class.oid = sample.relation
LEFT JOIN (approx._sample_columns own JOIN pg_attribute ON (attrelid, attname, atttypid) = (own.relation, name, type))
    ON own.relation = sample.relation
WHERE (pg_has_role(relowner, 'USAGE') OR has_table_privilege('approx._sample_columns'::regclass, 'SELECT'))
  AND has_schema_privilege(relnamespace, 'USAGE') AND has_table_privilege(sample.relation, 'SELECT')
  AND NOT row_security_active(sample.relation) AND NOT row_security_active(root);

-- pg_dump forbids its connection to read views, in case a table has been replaced by one, on the servers that have
-- this setting. These views belong to the extension, so nobody else can have replaced them.
CREATE FUNCTION approx._dump(view anyelement) RETURNS SETOF anyelement
    LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp
AS $$
DECLARE
    restricted text := nullif(current_setting('restrict_nonsystem_relation_kind', true), '');
BEGIN
    PERFORM set_config('restrict_nonsystem_relation_kind', 'foreign-table', true) WHERE restricted IS NOT NULL;
    RETURN QUERY EXECUTE format('TABLE %s', pg_typeof(view));
    PERFORM set_config('restrict_nonsystem_relation_kind', restricted, true) WHERE restricted IS NOT NULL;
END $$;
COMMENT ON FUNCTION approx._dump IS 'internal: the rows of a view, for pg_dump';

-- pg_dump does not say which tables it leaves out, but it shows. It locks each table whose definition it dumps, and
-- scans each whose rows it dumps, in the order of their schemas' names. So a sample waits, if it can, for the dump
-- table in this schema, by when its own table has been scanned or passed over.
CREATE SCHEMA zz_approx;
GRANT USAGE ON SCHEMA zz_approx TO PUBLIC;
COMMENT ON SCHEMA zz_approx IS 'internal: has pg_dump come to samples after the tables that they are of';

CREATE TABLE approx._samples_dump (LIKE approx._dumpable_samples);
CREATE TABLE zz_approx._samples_dump (LIKE approx._dumpable_samples);

CREATE FUNCTION approx._dumped_tables(late boolean) RETURNS SETOF oid
    LANGUAGE sql VOLATILE
BEGIN ATOMIC
    WITH locks AS (
        SELECT relation, pid = pg_backend_pid() AS is_own FROM pg_locks
        WHERE locktype = 'relation' AND database = (SELECT oid FROM pg_database WHERE datname = current_database())
    ), connection AS (
        -- A worker of pg_dump --jobs has not read the list of extensions. It scans only some tables, and its leader has the locks.
        SELECT is_leader, is_leader AND current_setting('track_counts')::boolean AS sees_scans
        FROM (SELECT EXISTS (SELECT FROM locks WHERE is_own AND relation = 'pg_extension'::regclass)) own (is_leader)
    ), tables AS (
        SELECT pg_class.oid, is_late,
               CASE WHEN is_late THEN pg_stat_get_xact_numscans(pg_class.oid) > 0
                    ELSE pg_class.oid IN (SELECT relation FROM locks, connection WHERE is_own OR NOT is_leader) END AS is_dumped
        FROM pg_class JOIN pg_namespace ON pg_namespace.oid = relnamespace, connection,
        LATERAL (SELECT sees_scans AND nspname < 'zz_approx') own (is_late)
        WHERE relkind = 'r' AND relpersistence <> 't' AND nspname NOT IN ('pg_catalog', 'information_schema')
    )
    SELECT oid FROM (
        SELECT oid, is_late FROM tables WHERE is_dumped
        UNION ALL
        -- A materialized view is neither locked nor scanned, and may hold the rows of any table.
        SELECT oid, sees_scans FROM pg_class, connection
        WHERE relkind = 'm' AND NOT EXISTS (
            SELECT FROM tables WHERE NOT is_dumped
                AND tables.oid NOT IN (SELECT objid FROM pg_depend WHERE (classid, deptype) = ('pg_class'::regclass, 'e')))
    ) dumped
    -- Leaving out the first of the two dump tables leaves out every sample.
    WHERE is_late = late AND EXISTS (SELECT FROM locks WHERE is_own AND relation = 'approx._samples_dump'::regclass);
END;
COMMENT ON FUNCTION approx._dumped_tables IS 'internal: the tables whose samples go into one of the two dump tables';

CREATE TABLE approx._functions_dump (LIKE approx._dumpable_functions);
CREATE TABLE approx._prefilters_dump (LIKE approx._dumpable_prefilters);
CREATE TABLE approx._memories_dump (LIKE approx._dumpable_memories);
CREATE TABLE approx._answers_dump (LIKE approx._dumpable_answers);
CREATE TABLE approx._forgotten_dump (LIKE approx._dumpable_forgotten);

-- It runs with the caller's rights. What the database has already stays.
CREATE FUNCTION approx._restore() RETURNS trigger
    LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp
AS $$
DECLARE
    sampled regclass;
BEGIN
    CASE tg_table_name
    WHEN '_answers_dump' THEN
        INSERT INTO approx._answers SELECT NEW.*;
    WHEN '_forgotten_dump' THEN
        INSERT INTO approx._forgotten SELECT NEW.* ON CONFLICT DO NOTHING;
    WHEN '_prefilters_dump' THEN
        INSERT INTO approx._prefilters SELECT NEW.* ON CONFLICT DO NOTHING;
    WHEN '_functions_dump' THEN
        INSERT INTO approx._functions (id, signature, last_oid, ms, price, batch, batch_size, measured_ms)
        VALUES (NEW.id, NEW.signature, approx._resolve(NEW.signature), NEW.ms, NEW.price, NEW.batch, NEW.batch_size, NEW.measured_ms)
        ON CONFLICT DO NOTHING;
    WHEN '_memories_dump' THEN
        IF NEW.id IS NULL THEN
            INSERT INTO approx._memories (function, role, max_age) VALUES (NEW.function, NEW.role, NEW.max_age) ON CONFLICT DO NOTHING;
        ELSE
            INSERT INTO approx._memories SELECT NEW.* ON CONFLICT DO NOTHING;
        END IF;
    WHEN '_samples_dump' THEN
        sampled := to_regclass(NEW.relation);
        INSERT INTO approx._samples
        SELECT sampled, coalesce(to_regclass(NEW.root), sampled), NEW.fraction, NEW.sizes, NEW.table_rows, NEW.sampled_at,
               NEW.table_bytes, NEW.changed_rows, ARRAY(SELECT coalesce(to_regtype(own), 0) FROM unnest(NEW.types) own), NEW.table_oid, NEW.filenode
        WHERE sampled IS NOT NULL ON CONFLICT DO NOTHING;
        INSERT INTO approx._sample_columns
        SELECT relation, NEW.name, NEW.copy, NEW.last_number, to_regtype(NEW.type), NEW.data FROM approx._samples
        WHERE (relation, sampled_at) = (sampled, NEW.sampled_at) AND to_regtype(NEW.type) IS NOT NULL ON CONFLICT DO NOTHING;
    END CASE;
    RETURN NULL;
END $$;
COMMENT ON FUNCTION approx._restore IS 'internal: puts a restored row into its real table';

GRANT EXECUTE ON FUNCTION approx._dump, approx._dumped_tables, approx._resolve TO PUBLIC;

DO $$
DECLARE
    kind text;
    dump regclass;
    condition text;
    holder text;
BEGIN
    FOR kind, dump, condition IN
        SELECT own, format('approx._%s_dump', own), '' FROM unnest('{functions, prefilters, memories, answers, forgotten}'::text[]) own
        UNION ALL VALUES ('samples', 'approx._samples_dump', ' WHERE relation::regclass IN (SELECT approx._dumped_tables(late => false))'),
                         ('samples', 'zz_approx._samples_dump', ' WHERE relation::regclass IN (SELECT approx._dumped_tables(late => true))')
    LOOP
        PERFORM pg_extension_config_dump(dump, format('UNION ALL SELECT * FROM approx._dump(NULL::approx._dumpable_%s)%s', kind, condition));
        EXECUTE format('CREATE TRIGGER restore BEFORE INSERT ON %s FOR EACH ROW EXECUTE FUNCTION approx._restore()', dump);
        -- Every role can read the table, so a row that got past the trigger must not stay there.
        EXECUTE format('ALTER TABLE %s ENABLE ALWAYS TRIGGER restore, ADD CONSTRAINT is_empty CHECK (false)', dump);
        EXECUTE format('COMMENT ON TABLE %s IS %L', dump, format('internal: stands for approx._%s in a dump', kind));
        EXECUTE format('COMMENT ON VIEW approx._dumpable_%s IS %L', kind, format('internal: what the caller may dump of approx._%s', kind));
        -- Whatever the default privileges were.
        FOR holder IN
            SELECT DISTINCT CASE grantee WHEN 0 THEN 'PUBLIC' ELSE grantee::regrole::text END FROM pg_class, aclexplode(relacl)
            WHERE oid IN (dump, format('approx._dumpable_%s', kind)::regclass) AND grantee <> relowner
        LOOP
            EXECUTE format('REVOKE ALL ON %s, approx._dumpable_%s FROM %s', dump, kind, holder);
        END LOOP;
        EXECUTE format('GRANT SELECT ON %s, approx._dumpable_%s TO PUBLIC', dump, kind);
    END LOOP;
    -- There is no other way to have pg_dump stop reading a table. Earlier dumps still copy into these.
    FOREACH kind IN ARRAY '{functions, prefilters, memories, answers, forgotten, samples, sample_columns}'::text[] LOOP
        EXECUTE format('ALTER EXTENSION pg_approx DROP TABLE approx._%s', kind);
        EXECUTE format('ALTER EXTENSION pg_approx ADD TABLE approx._%s', kind);
    END LOOP;
END $$;

-- A dump that leaves out the data of approx._* still copies no rows into this table, and any role can restore that.
-- A row would need the rights on the real tables.
GRANT INSERT ON zz_approx._samples_dump TO PUBLIC;

---- Renames and drops

CREATE FUNCTION approx._follow_ddl() RETURNS event_trigger
    LANGUAGE c
    AS 'MODULE_PATHNAME', 'approx_follow_ddl';
COMMENT ON FUNCTION approx._follow_ddl IS 'internal: keeps registrations and samples in step with renames and drops';

-- A relation has a row type, and ALTER INDEX can rename any relation.
CREATE EVENT TRIGGER pg_approx_before_rename ON ddl_command_start
    WHEN tag IN ('ALTER FUNCTION', 'ALTER ROUTINE', 'ALTER SCHEMA', 'ALTER EXTENSION', 'ALTER TYPE', 'ALTER DOMAIN',
                 'ALTER TABLE', 'ALTER VIEW', 'ALTER MATERIALIZED VIEW', 'ALTER FOREIGN TABLE', 'ALTER INDEX')
    EXECUTE FUNCTION approx._follow_ddl();
CREATE EVENT TRIGGER pg_approx_after_rename ON ddl_command_end
    WHEN tag IN ('ALTER FUNCTION', 'ALTER ROUTINE', 'ALTER SCHEMA', 'ALTER EXTENSION', 'ALTER TYPE', 'ALTER DOMAIN',
                 'ALTER TABLE', 'ALTER VIEW', 'ALTER MATERIALIZED VIEW', 'ALTER FOREIGN TABLE', 'ALTER INDEX')
    EXECUTE FUNCTION approx._follow_ddl();
CREATE EVENT TRIGGER pg_approx_after_drop ON sql_drop EXECUTE FUNCTION approx._follow_ddl();

-- Migration tools set session_replication_role to turn off foreign keys.
ALTER EVENT TRIGGER pg_approx_before_rename ENABLE ALWAYS;
ALTER EVENT TRIGGER pg_approx_after_rename ENABLE ALWAYS;
ALTER EVENT TRIGGER pg_approx_after_drop ENABLE ALWAYS;

COMMENT ON EVENT TRIGGER pg_approx_before_rename IS 'notes which functions are registered';
COMMENT ON EVENT TRIGGER pg_approx_after_rename IS 'has registrations and samples follow a rename';
COMMENT ON EVENT TRIGGER pg_approx_after_drop IS 'removes what is stored of a dropped function, table or column';
