\echo Use "CREATE EXTENSION pg_approx" to load this file. \quit

CREATE SCHEMA approx;
GRANT USAGE ON SCHEMA approx TO PUBLIC;
COMMENT ON SCHEMA approx IS 'approximate selection with guaranteed precision and recall';

CREATE FUNCTION approx._filter_support(internal) RETURNS internal
    LANGUAGE c STRICT
    AS 'MODULE_PATHNAME', 'approx_filter_support';
COMMENT ON FUNCTION approx._filter_support IS 'internal: plans approx.filter';

-- VOLATILE and not STRICT, or the planner would fold the call away or move it to another level.
CREATE FUNCTION approx.filter(
    predicate     boolean,
    min_precision float8     DEFAULT NULL,
    min_recall    float8     DEFAULT NULL,
    confidence    float8     DEFAULT 0.95,
    budget        bigint     DEFAULT NULL,
    proxy         float8     DEFAULT NULL,
    features      anyelement DEFAULT NULL::int,
    method        text       DEFAULT 'auto'
) RETURNS boolean
    LANGUAGE c VOLATILE CALLED ON NULL INPUT PARALLEL UNSAFE
    SUPPORT approx._filter_support
    AS 'MODULE_PATHNAME', 'approx_filter';
COMMENT ON FUNCTION approx.filter IS
    'in WHERE: keeps the rows that match a predicate, to a given precision and recall, for fewer calls';

CREATE FUNCTION approx._last_run() RETURNS json
    LANGUAGE c VOLATILE PARALLEL RESTRICTED
    AS 'MODULE_PATHNAME', 'approx_last_run';
COMMENT ON FUNCTION approx._last_run IS 'internal: the rows of approx.last_run';

CREATE VIEW approx.last_run AS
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
    groups           jsonb
);
GRANT SELECT ON approx.last_run TO PUBLIC;
COMMENT ON VIEW approx.last_run IS 'a row per approx.filter of the last statement that had one';

CREATE FUNCTION approx._plan_groups(text, float8, float8, float8, bigint, text, float8, float8) RETURNS json
    LANGUAGE c STABLE CALLED ON NULL INPUT PARALLEL SAFE
    AS 'MODULE_PATHNAME', 'approx_plan_groups';
COMMENT ON FUNCTION approx._plan_groups IS 'internal: the rows of approx.plan_groups';

CREATE FUNCTION approx.plan_groups(
    groups        jsonb,
    min_precision float8 DEFAULT NULL,
    min_recall    float8 DEFAULT NULL,
    confidence    float8 DEFAULT 0.95,
    budget        bigint DEFAULT NULL,
    planner       text   DEFAULT 'auto',
    retrieve_cost float8 DEFAULT 1,
    evaluate_cost float8 DEFAULT 3
) RETURNS TABLE (
    name            text,
    size            float8,
    selectivity     float8,
    decision        text,
    retrieve        float8,
    evaluate        float8,
    expected_calls  float8,
    expected_cost   float8,
    predicate_order integer[],
    planned_by      text
)
    LANGUAGE sql STABLE PARALLEL SAFE
BEGIN ATOMIC
    SELECT * FROM pg_catalog.json_to_recordset(approx._plan_groups(
        groups::text, min_precision, min_recall, confidence, budget, planner, retrieve_cost, evaluate_cost
    )) AS plan (
        name text, size float8, selectivity float8, decision text, retrieve float8, evaluate float8,
        expected_calls float8, expected_cost float8, predicate_order integer[], planned_by text
    );
END;
COMMENT ON FUNCTION approx.plan_groups IS
    'the cheapest shares of each group to retrieve and to evaluate, from statistics that are already known';
