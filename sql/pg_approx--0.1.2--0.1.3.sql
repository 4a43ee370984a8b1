\echo Use "ALTER EXTENSION pg_approx UPDATE" to load this file. \quit

-- No object of a schema that others can write to may stand in for a built-in one.
SET LOCAL search_path = pg_catalog, pg_temp;

---- Models

CREATE FUNCTION approx._model_validator(text[], oid) RETURNS void
    LANGUAGE c STRICT
    AS 'MODULE_PATHNAME', 'approx_model_validator';
COMMENT ON FUNCTION approx._model_validator IS 'internal: checks the options of a model';

-- No role is granted it: whoever has it can make the server send requests to any address.
CREATE FOREIGN DATA WRAPPER approx_model VALIDATOR approx._model_validator;
COMMENT ON FOREIGN DATA WRAPPER approx_model IS 'models behind OpenAI-compatible endpoints';

-- VOLATILE, or the planner would pay for a call with constant arguments, even under EXPLAIN.
CREATE FUNCTION approx.ask(model text, question text, input text) RETURNS boolean
    LANGUAGE c VOLATILE STRICT PARALLEL RESTRICTED COST 10000
    AS 'MODULE_PATHNAME', 'approx_ask';
COMMENT ON FUNCTION approx.ask IS 'a model''s yes or no to a question about a text';

CREATE FUNCTION approx.choose(model text, question text, input text, choices text[]) RETURNS text
    LANGUAGE c VOLATILE STRICT PARALLEL RESTRICTED COST 10000
    AS 'MODULE_PATHNAME', 'approx_choose';
COMMENT ON FUNCTION approx.choose IS 'the choice that a model makes for a text';

CREATE FUNCTION approx.score(model text, question text, input text) RETURNS float8
    LANGUAGE c VOLATILE STRICT PARALLEL RESTRICTED COST 10000
    AS 'MODULE_PATHNAME', 'approx_score';
COMMENT ON FUNCTION approx.score IS 'a model''s probability of yes to a question about a text';

CREATE FUNCTION approx.embed(model text, input text) RETURNS real[]
    LANGUAGE c VOLATILE STRICT PARALLEL RESTRICTED COST 10000
    AS 'MODULE_PATHNAME', 'approx_embed';
COMMENT ON FUNCTION approx.embed IS 'a model''s embedding of a text';

CREATE FUNCTION approx.forget_model(model text) RETURNS void
    LANGUAGE c VOLATILE
    AS 'MODULE_PATHNAME', 'approx_forget_model';
COMMENT ON FUNCTION approx.forget_model IS 'deletes the remembered answers of a model';

---- What is remembered

-- A model's memory is one role's, and is known by its server's name. Its `function` is no function's id.
ALTER TABLE approx._memories ADD model text COLLATE "C";
ALTER TABLE approx._memories_dump ADD model text COLLATE "C";
-- A part of what a single call gave, in a row whose `matched` means nothing.
ALTER TABLE approx._answers ADD result bytea;
ALTER TABLE approx._answers_dump ADD result bytea;

CREATE OR REPLACE VIEW approx._dumpable_memories WITH (security_barrier) AS
SELECT CASE WHEN is_open THEN id END AS id, function, role, max_age, model
FROM approx._memories, (
    SELECT has_table_privilege('approx._memories'::regclass, 'SELECT') AND has_table_privilege('approx._answers'::regclass, 'SELECT')
) caller (is_open)
WHERE (function IN (SELECT id FROM approx._dumpable_functions) OR model IS NOT NULL AND is_open)
  AND (role IS NULL OR role IN (SELECT oid FROM pg_roles WHERE is_open OR pg_has_role(oid, 'USAGE')));

CREATE OR REPLACE VIEW approx._dumpable_answers WITH (security_barrier) AS
SELECT * FROM approx._answers
WHERE memory IN (SELECT id FROM approx._dumpable_memories WHERE id IS NOT NULL) AND role IN (SELECT oid FROM pg_roles);

---- The report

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
    batches          bigint,
    prefilters       text[],
    proxy_calls      bigint,
    proxy_answers_reused bigint,
    requests         bigint,
    input_tokens     bigint,
    output_tokens    bigint,
    unanswered       bigint,
    price            float8
);
