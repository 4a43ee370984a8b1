-- Creates llm_is_spam(text) and its batch function. Run it from this directory, as a superuser:
--   psql -v url=ENDPOINT -v model=MODEL -f install.sql
-- The endpoint is fixed here, not passed by callers, since it receives the server's API key.
\set ON_ERROR_STOP on
\set module `cat classify.py`

BEGIN;
CREATE EXTENSION IF NOT EXISTS plpython3u;
CREATE EXTENSION IF NOT EXISTS pg_approx;

-- A JSON string is also a Python string.
SELECT format(E'%s\nreturn classify(Question(%s, %s, %s), bodies, SD)',
    :'module', to_json(:'url'::text), to_json(:'model'::text), to_json('Is this message spam?'::text)) AS source \gset
CREATE OR REPLACE FUNCTION llm_is_spam_batch(bodies text[]) RETURNS boolean[]
    LANGUAGE plpython3u STRICT COST 10000 AS :'source';

CREATE OR REPLACE FUNCTION llm_is_spam(body text) RETURNS boolean
    LANGUAGE sql STRICT COST 10000 RETURN (llm_is_spam_batch(ARRAY[body]))[1];

-- Each call costs money, so grant these only to the roles that may spend it.
REVOKE ALL ON FUNCTION llm_is_spam(text), llm_is_spam_batch(text[]) FROM PUBLIC;
SELECT approx.set_batch('llm_is_spam(text)', 'llm_is_spam_batch(text[])', size => 64);
COMMIT;
