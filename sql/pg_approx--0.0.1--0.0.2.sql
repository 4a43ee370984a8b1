\echo Use "ALTER EXTENSION pg_approx UPDATE" to load this file. \quit

CREATE OR REPLACE VIEW approx.last_run AS
SELECT * FROM pg_catalog.json_to_recordset(approx._last_run()) AS run (
    filter_number    integer,
    status           text,
    method           text,
    guarantee        text,
    assumption       text,
    min_precision    float8,
    min_recall       float8,
    confidence       float8,
    budget           bigint,
    rows_considered  bigint,
    rows_unscored    bigint,
    calls            bigint,
    calls_saved      bigint,
    rows_returned    bigint,
    rows_confirmed   bigint,
    proven_precision float8,
    proven_recall    float8,
    accept_threshold float8,
    reject_threshold float8,
    runs             bigint,
    seed             bigint,
    hint             text,
    features         text[],
    model            text,
    groups           jsonb,
    answers_reused   bigint,
    batches          bigint
);

CREATE FUNCTION approx.rewrite(query text) RETURNS text
    LANGUAGE c STABLE STRICT PARALLEL SAFE
    AS 'MODULE_PATHNAME', 'approx_rewrite';
COMMENT ON FUNCTION approx.rewrite IS 'turns each APPROX WITH clause of a query into a call of approx.filter';

-- No role is granted anything on these tables. The library checks the caller's rights, and then
-- reads and writes them as their owner.

-- A function is known by its signature, since neither pg_dump nor pg_upgrade keeps its OID.
CREATE TABLE approx._functions (
    id         uuid PRIMARY KEY DEFAULT pg_catalog.gen_random_uuid(),
    signature  text COLLATE "C" NOT NULL UNIQUE,
    last_oid   oid,
    ms         float8,
    price      numeric,
    batch      uuid,
    batch_size integer
);
COMMENT ON TABLE approx._functions IS 'internal: registered functions, with their costs and batch twins';

-- A NULL role stands for every role. The id is also the secret that the answers' keys are made with.
CREATE TABLE approx._memories (
    id       uuid PRIMARY KEY DEFAULT pg_catalog.gen_random_uuid(),
    function uuid NOT NULL,
    role     regrole,
    max_age  interval,
    UNIQUE NULLS NOT DISTINCT (function, role)
);
COMMENT ON TABLE approx._memories IS 'internal: the functions whose answers are remembered';

-- Keys are not unique, so that no query waits for another that has paid for the same answer.
CREATE TABLE approx._answers (
    memory      uuid NOT NULL,
    definition  bigint NOT NULL,
    asked_at    timestamptz NOT NULL,
    fingerprint bigint NOT NULL,
    seed        bigint NOT NULL,
    role        regrole NOT NULL,
    matched     boolean NOT NULL,
    key         bytea NOT NULL
);
CREATE INDEX ON approx._answers (key);
CREATE INDEX ON approx._answers (memory, definition, asked_at);
-- Without this, a publication of all tables would forbid deleting from it.
ALTER TABLE approx._answers REPLICA IDENTITY FULL;
COMMENT ON TABLE approx._answers IS 'internal: remembered answers, by a digest of their arguments';

-- Whatever the default privileges were.
DO $$
DECLARE
    holder text;
BEGIN
    FOR holder IN
        SELECT DISTINCT CASE grantee WHEN 0 THEN 'PUBLIC' ELSE grantee::regrole::text END
        FROM pg_catalog.pg_class, pg_catalog.aclexplode(relacl)
        WHERE relnamespace = 'approx'::regnamespace AND relkind = 'r' AND grantee <> relowner
    LOOP
        EXECUTE 'REVOKE ALL ON approx._functions, approx._memories, approx._answers FROM ' || holder;
    END LOOP;
END $$;

SELECT pg_catalog.pg_extension_config_dump('approx._functions', '');
SELECT pg_catalog.pg_extension_config_dump('approx._memories',
    'WHERE role IS NULL OR role IN (SELECT oid FROM pg_catalog.pg_roles)');
SELECT pg_catalog.pg_extension_config_dump('approx._answers',
    'WHERE role IN (SELECT oid FROM pg_catalog.pg_roles)');

CREATE FUNCTION approx._resolve(signature text) RETURNS oid
    LANGUAGE plpgsql STABLE STRICT SET search_path = pg_catalog, pg_temp
AS $$
BEGIN
    RETURN to_regprocedure(signature);
EXCEPTION WHEN undefined_object OR invalid_schema_name OR insufficient_privilege THEN
    RETURN NULL;
END $$;
COMMENT ON FUNCTION approx._resolve IS 'internal: the function with a signature, if there is one';

CREATE FUNCTION approx._follow_functions() RETURNS event_trigger
    LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp SET quote_all_identifiers = off
AS $$
BEGIN
    IF tg_event = 'ddl_command_start' THEN
        UPDATE approx._functions SET last_oid = approx._resolve(signature)
        WHERE last_oid IS DISTINCT FROM approx._resolve(signature);
    ELSIF tg_event = 'ddl_command_end' THEN
        UPDATE approx._functions SET signature = pg_proc.oid::regprocedure::text
        FROM pg_proc WHERE pg_proc.oid = last_oid AND approx._resolve(signature) IS NULL
            AND pg_proc.oid::regprocedure::text NOT IN (SELECT signature FROM approx._functions);
    ELSIF EXISTS (SELECT FROM pg_event_trigger_dropped_objects() WHERE object_type = 'function') THEN
        WITH functions AS (DELETE FROM approx._functions WHERE approx._resolve(signature) IS NULL RETURNING id),
             memories AS (DELETE FROM approx._memories WHERE function IN (TABLE functions) RETURNING id)
        DELETE FROM approx._answers WHERE memory = ANY (ARRAY(TABLE memories));
    END IF;
END $$;
COMMENT ON FUNCTION approx._follow_functions IS 'internal: keeps registrations in step with renames and drops';

CREATE EVENT TRIGGER pg_approx_before_rename ON ddl_command_start
    WHEN tag IN ('ALTER FUNCTION', 'ALTER ROUTINE', 'ALTER SCHEMA', 'ALTER TYPE', 'ALTER DOMAIN', 'ALTER TABLE', 'ALTER VIEW')
    EXECUTE FUNCTION approx._follow_functions();
CREATE EVENT TRIGGER pg_approx_after_rename ON ddl_command_end
    WHEN tag IN ('ALTER FUNCTION', 'ALTER ROUTINE', 'ALTER SCHEMA', 'ALTER TYPE', 'ALTER DOMAIN', 'ALTER TABLE', 'ALTER VIEW')
    EXECUTE FUNCTION approx._follow_functions();
CREATE EVENT TRIGGER pg_approx_after_drop ON sql_drop
    EXECUTE FUNCTION approx._follow_functions();

CREATE FUNCTION approx.set_cost(predicate regprocedure, ms float8, price numeric DEFAULT NULL) RETURNS void
    LANGUAGE c VOLATILE CALLED ON NULL INPUT
    AS 'MODULE_PATHNAME', 'approx_set_cost';
COMMENT ON FUNCTION approx.set_cost IS 'records the time and money that one call of a function takes';

CREATE FUNCTION approx.set_batch(predicate regprocedure, batch regprocedure, size integer DEFAULT 64) RETURNS void
    LANGUAGE c VOLATILE CALLED ON NULL INPUT
    AS 'MODULE_PATHNAME', 'approx_set_batch';
COMMENT ON FUNCTION approx.set_batch IS 'names a twin of a function that takes and returns arrays';

CREATE FUNCTION approx.remember(predicate regprocedure, max_age interval DEFAULT NULL) RETURNS void
    LANGUAGE c VOLATILE CALLED ON NULL INPUT
    AS 'MODULE_PATHNAME', 'approx_remember';
COMMENT ON FUNCTION approx.remember IS 'keeps a function''s answers across statements and connections';

CREATE FUNCTION approx.forget(predicate regprocedure) RETURNS void
    LANGUAGE c VOLATILE CALLED ON NULL INPUT
    AS 'MODULE_PATHNAME', 'approx_forget';
COMMENT ON FUNCTION approx.forget IS 'deletes a function''s remembered answers, and stops keeping them';
