-- Schema zodb is public: docs/sql.md is its reference.
-- An accessor may be in an index, where an error would fail a commit, so none raises one.
CREATE SCHEMA zodb;

CREATE FUNCTION zodb.as_text(value jsonb) RETURNS text LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN CASE jsonb_typeof(value) WHEN 'string' THEN value #>> '{}' END;

-- Longer numbers would not fit in a B-tree.
CREATE FUNCTION zodb.as_number(value jsonb) RETURNS numeric LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN CASE
    WHEN jsonb_typeof(value) = 'number' THEN value::numeric
    WHEN length(coalesce(value->>'@bi', value->>'@dec', value->>'@f')) <= 1000
     AND coalesce(value->>'@bi', value->>'@dec', value->>'@f') ~ '^(-?[0-9]+(\.[0-9]+)?([eE][-+]?[0-9]{1,3})?|NaN|-?Infinity)$'
    THEN coalesce(value->>'@bi', value->>'@dec', value->>'@f')::numeric
END;

CREATE FUNCTION zodb.as_bytes(value jsonb) RETURNS bytea LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN CASE WHEN coalesce(value->>'@b', value->>'@ba') ~ '^[A-Za-z0-9+/]*={0,2}$' AND length(coalesce(value->>'@b', value->>'@ba')) % 4 = 0
            THEN decode(coalesce(value->>'@b', value->>'@ba'), 'base64') END;

CREATE FUNCTION zodb.as_zoid(value jsonb) RETURNS bigint LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN CASE WHEN value->>'@ref' ~ '^[0-9a-f]{16}$' AND NOT value ? '@db' THEN ('x' || (value->>'@ref'))::bit(64)::bigint END;

CREATE FUNCTION zodb.ref(zoid bigint) RETURNS jsonb LANGUAGE sql IMMUTABLE STRICT PARALLEL SAFE
RETURN ('{"@ref": "' || lpad(to_hex(zoid), 16, '0') || '"}')::jsonb;

-- No session setting bears on the result. The offset is subtracted by hand, since
-- Python allows larger ones than PostgreSQL.
CREATE FUNCTION zodb.as_time(value jsonb) RETURNS timestamptz LANGUAGE plpgsql IMMUTABLE STRICT AS $$
DECLARE
    written text := coalesce(value->>'@dt', (value->>'@date') || 'T00:00:00');
    shift   text := ltrim(substr(written, 20), '.0123456789');
    clock   timestamp;
BEGIN
    IF written IS NULL OR written NOT LIKE '____-__-__T__:__:__%' THEN
        RETURN NULL;
    END IF;
    BEGIN
        clock := left(written, length(written) - length(shift))::timestamp;
        RETURN CASE
            WHEN shift <> '' THEN (clock - shift::interval) AT TIME ZONE 'UTC'
            WHEN value ? '@tz' THEN clock AT TIME ZONE (value->'@tz'->>'name')
            ELSE clock AT TIME ZONE 'UTC'
        END;
    EXCEPTION WHEN data_exception THEN
        RETURN NULL; -- a zone that this server does not know
    END;
END
$$;

CREATE FUNCTION zodb.type_of(value jsonb) RETURNS text LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN CASE
    WHEN jsonb_typeof(value) = 'string' THEN 'text'
    WHEN jsonb_typeof(value) = 'array' THEN 'list'
    WHEN jsonb_typeof(value) IS DISTINCT FROM 'object' THEN jsonb_typeof(value)
    WHEN value ? '@ref' THEN 'reference'
    WHEN value ?| '{@dt,@date}' THEN 'time'
    WHEN value ?| '{@bi,@dec,@f}' THEN 'number'
    WHEN value ?| '{@b,@ba}' THEN 'bytes'
    WHEN value ?| '{@t,@set,@fset,@ks}' THEN 'list'
    WHEN value ?| '{@s,@reduce,@args,@appends,@items}' THEN 'instance'
    WHEN value ?| '{@cls,@time,@td,@uuid,@str,@pid,@ext,@cycle,@same}' THEN 'other'
    ELSE 'mapping'
END;

CREATE FUNCTION zodb.leaves(state jsonb)
RETURNS TABLE (path text[], type text, value jsonb, text_value text, number_value numeric, time_value timestamptz, zoid_value bigint)
LANGUAGE sql IMMUTABLE ROWS 30
BEGIN ATOMIC
    WITH RECURSIVE node (path, value, type) AS (
        SELECT '{}'::text[], state, zodb.type_of(state)
        UNION ALL
        SELECT node.path || part.step, part.value, zodb.type_of(part.value)
        FROM node, LATERAL (
            SELECT e.key, e.value FROM jsonb_each(CASE jsonb_typeof(node.value) WHEN 'object' THEN node.value END) AS e
            WHERE e.key <> '@cls'
            UNION ALL
            SELECT (e.n - 1)::text, e.value
            FROM jsonb_array_elements(CASE jsonb_typeof(node.value) WHEN 'array' THEN node.value END) WITH ORDINALITY AS e (value, n)
        ) AS part (step, value)
        WHERE node.type IN ('list', 'mapping', 'instance')
    )
    SELECT node.path, node.type, node.value, zodb.as_text(node.value),
           CASE node.type WHEN 'number' THEN zodb.as_number(node.value) END,
           CASE node.type WHEN 'time' THEN zodb.as_time(node.value) END,
           CASE node.type WHEN 'reference' THEN zodb.as_zoid(node.value) END
    FROM node WHERE node.type NOT IN ('list', 'mapping', 'instance') OR node.value IN ('[]', '{}');
END;

-- Of the text in a value, without class names and base64.
CREATE FUNCTION zodb.words(value jsonb, language regconfig DEFAULT 'simple') RETURNS tsvector LANGUAGE plpgsql IMMUTABLE STRICT AS $$
DECLARE
    whole text := coalesce(zodb.as_text(value), (SELECT string_agg(l.text_value, ' ') FROM zodb.leaves(value) AS l), '');
BEGIN
    RETURN to_tsvector(language, whole);
EXCEPTION WHEN program_limit_exceeded THEN
    RETURN to_tsvector(language, left(whole, 50000));
END
$$;

-- A tid's high half counts minutes since 1900, in months of 31 days.
CREATE FUNCTION zodb.tid_to_time(tid bigint) RETURNS timestamptz LANGUAGE sql IMMUTABLE STRICT PARALLEL SAFE
RETURN (timestamp '1900-01-01' + make_interval(months => ((tid >> 32) / 44640)::int, mins => ((tid >> 32) % 44640)::int,
                                               secs => (tid & 4294967295)::float8 * 60 / 4294967296)) AT TIME ZONE 'UTC';

CREATE FUNCTION zodb.time_to_tid(moment timestamptz) RETURNS bigint LANGUAGE sql IMMUTABLE STRICT PARALLEL SAFE
BEGIN ATOMIC
    SELECT CASE
        WHEN utc < '1900-01-01' THEN 0
        WHEN utc >= '5900-01-01' THEN 9223372036854775807
        ELSE ((((extract(year FROM utc) - 1900) * 12 + extract(month FROM utc) - 1) * 44640 + (extract(day FROM utc) - 1) * 1440
               + extract(hour FROM utc) * 60 + extract(minute FROM utc)) * 4294967296 + floor(extract(second FROM utc) * 4294967296 / 60))::bigint
    END
    FROM (SELECT moment AT TIME ZONE 'UTC' AS utc) AS m;
END;
