SET statement_timeout = 0;
SET lock_timeout = 0;
SET idle_in_transaction_session_timeout = 0;
SET client_encoding = 'UTF8';
SET standard_conforming_strings = on;
SELECT pg_catalog.set_config('search_path', '', false);
SET check_function_bodies = false;
SET xmloption = content;
SET client_min_messages = warning;
SET row_security = off;

CREATE SCHEMA zodb;


CREATE FUNCTION public.pgjsonb_cover(wanted bigint, OUT low bigint, OUT high bigint) RETURNS record
    LANGUAGE plpgsql
    AS $$
DECLARE
    width    bigint;
    new_name text;
BEGIN
    FOR attempt IN 1..2 LOOP
        SELECT from_tid, until_tid INTO low, high
        FROM pgjsonb_partition WHERE attached AND from_tid <= wanted AND wanted < until_tid;
        IF FOUND THEN
            RETURN;
        END IF;
        -- ATTACH's own lock, taken before the second look. It stops no reader and no writer.
        LOCK TABLE ONLY object_history IN SHARE UPDATE EXCLUSIVE MODE;
    END LOOP;

    SELECT 1::bigint << CASE history_mode WHEN 'free' THEN 38 ELSE 47 END INTO width FROM pgjsonb_database;
    SELECT coalesce(max(until_tid) FILTER (WHERE until_tid <= wanted), 0),
           least(min(from_tid) FILTER (WHERE from_tid > wanted), least(wanted | (width - 1), 9223372036854775806) + 1)
    INTO low, high FROM pgjsonb_partition WHERE attached;

    -- Beside its parent, whatever comes first on the search path.
    SELECT format('%s.object_history_%s_%s', relnamespace::regnamespace, lpad(to_hex(low), 16, '0'), lpad(to_hex(high), 16, '0'))
    INTO new_name FROM pg_class WHERE oid = 'object_history'::regclass;
    IF EXISTS (SELECT FROM pgjsonb_partition WHERE from_tid = low AND until_tid = high AND NOT attached) THEN
        EXECUTE format('DROP TABLE %s', new_name); -- detached by a pack that was then killed
    END IF;
    EXECUTE format('CREATE TABLE %s (LIKE object_history INCLUDING ALL)', new_name);
    PERFORM pgjsonb_guard(new_name::regclass, 'object_history');
    EXECUTE format('ALTER TABLE object_history ATTACH PARTITION %s FOR VALUES FROM (%s) TO (%s)', new_name, low, high);
END
$$;


CREATE FUNCTION public.pgjsonb_guard(guarded regclass, model regclass) RETURNS void
    LANGUAGE plpgsql
    AS $$
DECLARE
    model_owner regrole := (SELECT relowner FROM pg_class WHERE oid = model);
BEGIN
    EXECUTE format(
        'CREATE TRIGGER pgjsonb_guard BEFORE UPDATE OF %s OR DELETE OR TRUNCATE ON %s FOR EACH STATEMENT '
        'WHEN (current_setting(''pgjsonb.writer'', true) IS DISTINCT FROM ''on'') EXECUTE FUNCTION pgjsonb_refuse()',
        (SELECT string_agg(quote_ident(attname), ', ') FROM pg_attribute
         WHERE attrelid = model AND attnum > 0 AND NOT attisdropped
           -- A partition takes the parent's list, which leaves out what users have added since.
           AND (guarded = model OR attnum = ANY (SELECT unnest(tgattr) FROM pg_trigger WHERE tgrelid = model AND tgname = 'pgjsonb_guard'))),
        guarded);
    PERFORM pgjsonb_guard_inserts(guarded);

    -- The daemon must be able to drop a partition that an administrator's command has made.
    BEGIN
        EXECUTE format('ALTER TABLE %s OWNER TO %s', guarded, model_owner);
    EXCEPTION WHEN insufficient_privilege THEN
        NULL; -- it stays with the role that made it
    END;
END
$$;


CREATE FUNCTION public.pgjsonb_guard_inserts(guarded regclass) RETURNS void
    LANGUAGE plpgsql
    AS $$
BEGIN
    EXECUTE format(
        'CREATE TRIGGER pgjsonb_guard_inserts BEFORE INSERT ON %s FOR EACH STATEMENT '
        'WHEN (current_setting(''pgjsonb.writer'', true) IS DISTINCT FROM ''on'') EXECUTE FUNCTION pgjsonb_refuse()',
        guarded);
END
$$;


CREATE FUNCTION public.pgjsonb_has_revisions(written_by bigint, written bigint[]) RETURNS boolean
    LANGUAGE plpgsql STABLE
    AS $$
#variable_conflict use_variable
DECLARE
    wanted bigint;
BEGIN
    FOREACH wanted IN ARRAY written LOOP
        IF written_by = (SELECT tid FROM object_state WHERE zoid = wanted) THEN
            RETURN true;
        END IF;
    END LOOP;
    FOREACH wanted IN ARRAY written LOOP
        IF written_by = (SELECT tid FROM object_history WHERE zoid = wanted AND superseded_by > written_by
                         ORDER BY superseded_by LIMIT 1) THEN
            RETURN true;
        END IF;
    END LOOP;
    RETURN false;
END
$$;


CREATE FUNCTION public.pgjsonb_refuse() RETURNS trigger
    LANGUAGE plpgsql
    AS $$
BEGIN
    RAISE EXCEPTION '% on % would corrupt the caches of ZODB clients: use `pgjsonb-storaged object set`, `object delete` or `pack`',
        TG_OP, TG_TABLE_NAME
        USING ERRCODE = 'object_not_in_prerequisite_state', HINT = 'Columns that you have added stay writable.';
END
$$;


CREATE FUNCTION public.pgjsonb_release_blob() RETURNS trigger
    LANGUAGE plpgsql
    AS $$
BEGIN
    UPDATE pgjsonb_blob_content SET state = 'released', since = now() WHERE key = coalesce(OLD.s3_key, OLD.chunk_key);
    RETURN NULL;
END
$$;


CREATE FUNCTION zodb._array(value jsonb) RETURNS jsonb
    LANGUAGE sql IMMUTABLE
    RETURN CASE jsonb_typeof(value) WHEN 'array'::text THEN value ELSE '[]'::jsonb END;


CREATE FUNCTION zodb._child(container bigint, name text) RETURNS bigint
    LANGUAGE plpgsql STABLE STRICT
    SET jit TO 'off'
    AS $$
DECLARE
    layer record;
    node  bigint;
    child bigint;
BEGIN
    FOR layer IN SELECT * FROM zodb._layers(container) LOOP
        IF layer.is_tree THEN
            node := layer.zoid;
            FOR depth IN 1..16 LOOP
                SELECT zodb.as_zoid(children->coalesce((
                           SELECT max(n)::int FROM jsonb_array_elements(children) WITH ORDINALITY AS c (key, n)
                           WHERE n % 2 = 0 AND zodb.as_text(key) <= name COLLATE "C"), 0))
                INTO child FROM (SELECT zodb._state(node)->'@children' AS children) AS s WHERE jsonb_typeof(children->1) = 'string';
                EXIT WHEN child IS NULL;
                node := child;
            END LOOP;
            child := (SELECT b.zoid FROM zodb.btree_items(node) AS b WHERE b.key #>> '{}' = name LIMIT 1);
        ELSE
            child := (SELECT zodb.as_zoid(o.value) FROM zodb._own_items(layer.state) AS o WHERE o.key = name LIMIT 1);
        END IF;
        IF child IS NOT NULL THEN
            RETURN child;
        END IF;
    END LOOP;
    RETURN zodb.as_zoid(zodb._state(container)->name);
END
$$;


CREATE FUNCTION zodb._contents(state jsonb) RETURNS jsonb
    LANGUAGE sql IMMUTABLE
    RETURN COALESCE(NULLIF((state -> '_tree'::text), 'null'::jsonb), (state -> '_SampleContainer__data'::text), (state -> '_container'::text), (state -> 'data'::text), (state -> '_data'::text));


CREATE FUNCTION zodb.type_of(value jsonb) RETURNS text
    LANGUAGE sql IMMUTABLE PARALLEL SAFE
    RETURN CASE WHEN (jsonb_typeof(value) = 'string'::text) THEN 'text'::text WHEN (jsonb_typeof(value) = 'array'::text) THEN 'list'::text WHEN (jsonb_typeof(value) IS DISTINCT FROM 'object'::text) THEN jsonb_typeof(value) WHEN (value ? '@ref'::text) THEN 'reference'::text WHEN (value ?| '{@dt,@date}'::text[]) THEN 'time'::text WHEN (value ?| '{@bi,@dec,@f}'::text[]) THEN 'number'::text WHEN (value ?| '{@b,@ba}'::text[]) THEN 'bytes'::text WHEN (value ?| '{@t,@set,@fset,@ks}'::text[]) THEN 'list'::text WHEN (value ?| '{@s,@reduce,@args,@appends,@items}'::text[]) THEN 'instance'::text WHEN (value ?| '{@cls,@time,@td,@uuid,@str,@pid,@ext,@cycle,@same}'::text[]) THEN 'other'::text ELSE 'mapping'::text END;


CREATE FUNCTION zodb._own_items(state jsonb) RETURNS TABLE(key text, value jsonb)
    LANGUAGE sql IMMUTABLE
    BEGIN ATOMIC
 SELECT (o.value ->> 'id'::text),
     (_own_items.state -> (o.value ->> 'id'::text))
    FROM jsonb_array_elements(zodb._array(((_own_items.state -> '_objects'::text) -> '@t'::text))) o(value)
   WHERE (_own_items.state ? (o.value ->> 'id'::text))
 UNION ALL
  SELECT e.key,
     e.value
    FROM jsonb_each(
         CASE
             WHEN (zodb.type_of(zodb._contents(_own_items.state)) = 'mapping'::text) THEN (zodb._contents(_own_items.state) - '@d'::text)
             ELSE NULL::jsonb
         END) e(key, value)
 UNION ALL
  SELECT ((pair.value -> 0) #>> '{}'::text[]),
     (pair.value -> 1)
    FROM jsonb_array_elements(zodb._array(COALESCE((zodb._contents(_own_items.state) -> '@d'::text), (_own_items.state -> '@kv'::text)))) pair(value)
 UNION ALL
  SELECT ((e.n - 1))::text AS text,
     e.value
    FROM jsonb_array_elements(zodb._array(zodb._contents(_own_items.state))) WITH ORDINALITY e(value, n);
END;


CREATE FUNCTION zodb.as_zoid(value jsonb) RETURNS bigint
    LANGUAGE sql IMMUTABLE PARALLEL SAFE
    RETURN CASE WHEN (((value ->> '@ref'::text) ~ '^[0-9a-f]{16}$'::text) AND (NOT (value ? '@db'::text))) THEN ((('x'::text || (value ->> '@ref'::text)))::bit(64))::bigint ELSE NULL::bigint END;


CREATE FUNCTION zodb.ref(zoid bigint) RETURNS jsonb
    LANGUAGE sql IMMUTABLE STRICT PARALLEL SAFE
    RETURN ((('{"@ref": "'::text || lpad(to_hex(zoid), 16, '0'::text)) || '"}'::text))::jsonb;


SET default_tablespace = '';

SET default_table_access_method = heap;

CREATE TABLE public.object_state (
    zoid bigint NOT NULL,
    tid bigint NOT NULL,
    data_txn bigint,
    state_size integer NOT NULL,
    deleted boolean DEFAULT false NOT NULL,
    class_mod text NOT NULL,
    class_name text NOT NULL,
    state jsonb,
    refs bigint[],
    layout bytea,
    raw bytea,
    creates_object boolean NOT NULL
)
WITH (fillfactor='90');


CREATE FUNCTION zodb._containers(item bigint) RETURNS TABLE(zoid bigint, key text)
    LANGUAGE sql STABLE ROWS 3
    BEGIN ATOMIC
 WITH RECURSIVE holder(zoid, key) AS (
          SELECT s.zoid,
             o.key
            FROM public.object_state s,
             LATERAL zodb._own_items(s.state) o(key, value)
           WHERE ((s.refs @> ARRAY[_containers.item]) AND (o.value @> zodb.ref(_containers.item)))
         UNION
          SELECT s.zoid,
             holder_1.key
            FROM holder holder_1,
             LATERAL ( SELECT o.zoid,
                     o.state
                    FROM public.object_state o
                   WHERE (o.refs @> ARRAY[holder_1.zoid])
                  OFFSET 0) s
           WHERE ((zodb.as_zoid(zodb._contents(s.state)) = holder_1.zoid) OR ((s.state -> '@children'::text) @> ('[]'::jsonb || zodb.ref(holder_1.zoid))))
         )
  SELECT holder.zoid,
     holder.key
    FROM holder;
END;


CREATE FUNCTION zodb._state(wanted bigint) RETURNS jsonb
    LANGUAGE sql STABLE STRICT
    RETURN (SELECT object_state.state FROM public.object_state WHERE (object_state.zoid = _state.wanted));


CREATE FUNCTION zodb._layers(container bigint) RETURNS TABLE(zoid bigint, state jsonb, is_tree boolean)
    LANGUAGE sql STABLE ROWS 2
    BEGIN ATOMIC
 WITH RECURSIVE layer(zoid) AS (
          SELECT _layers.container AS container
         UNION
          SELECT zodb.as_zoid(zodb._contents(zodb._state(layer_1.zoid))) AS as_zoid
            FROM layer layer_1
         )
  SELECT s.zoid,
     s.state,
     (s.state ?| '{@kv,@ks,@children}'::text[])
    FROM layer,
     LATERAL ( SELECT o.zoid,
             o.tid,
             o.data_txn,
             o.state_size,
             o.deleted,
             o.class_mod,
             o.class_name,
             o.state,
             o.refs,
             o.layout,
             o.raw,
             o.creates_object
            FROM public.object_state o
           WHERE (o.zoid = layer.zoid)
          LIMIT 1) s;
END;


CREATE FUNCTION zodb._step(key text) RETURNS text
    LANGUAGE sql IMMUTABLE
    RETURN ('/'::text || regexp_replace(regexp_replace(key, '~(?=[01])'::text, '~0'::text, 'g'::text), '/'::text, '~1'::text, 'g'::text));


CREATE FUNCTION zodb._top() RETURNS bigint
    LANGUAGE sql STABLE
    RETURN COALESCE((SELECT s.zoid FROM public.object_state s WHERE ((s.zoid = (SELECT zodb.as_zoid((zodb._contents(zodb._state((0)::bigint)) -> 'Application'::text)) AS as_zoid)) AND (s.class_name = 'Application'::text))), (0)::bigint);


CREATE FUNCTION zodb.as_bytes(value jsonb) RETURNS bytea
    LANGUAGE sql IMMUTABLE PARALLEL SAFE
    RETURN CASE WHEN ((COALESCE((value ->> '@b'::text), (value ->> '@ba'::text)) ~ '^[A-Za-z0-9+/]*={0,2}$'::text) AND ((length(COALESCE((value ->> '@b'::text), (value ->> '@ba'::text))) % 4) = 0)) THEN decode(COALESCE((value ->> '@b'::text), (value ->> '@ba'::text)), 'base64'::text) ELSE NULL::bytea END;


CREATE FUNCTION zodb.as_number(value jsonb) RETURNS numeric
    LANGUAGE sql IMMUTABLE PARALLEL SAFE
    RETURN CASE WHEN (jsonb_typeof(value) = 'number'::text) THEN (value)::numeric WHEN ((length(COALESCE((value ->> '@bi'::text), (value ->> '@dec'::text), (value ->> '@f'::text))) <= 1000) AND (COALESCE((value ->> '@bi'::text), (value ->> '@dec'::text), (value ->> '@f'::text)) ~ '^(-?[0-9]+(\.[0-9]+)?([eE][-+]?[0-9]{1,3})?|NaN|-?Infinity)$'::text)) THEN (COALESCE((value ->> '@bi'::text), (value ->> '@dec'::text), (value ->> '@f'::text)))::numeric ELSE NULL::numeric END;


CREATE FUNCTION zodb.as_text(value jsonb) RETURNS text
    LANGUAGE sql IMMUTABLE PARALLEL SAFE
    RETURN CASE jsonb_typeof(value) WHEN 'string'::text THEN (value #>> '{}'::text[]) ELSE NULL::text END;


CREATE FUNCTION zodb.as_time(value jsonb) RETURNS timestamp with time zone
    LANGUAGE plpgsql IMMUTABLE STRICT
    AS $$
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


CREATE FUNCTION zodb.btree_items(tree bigint) RETURNS TABLE(key jsonb, value jsonb, zoid bigint)
    LANGUAGE sql STABLE
    BEGIN ATOMIC
 WITH RECURSIVE node(place, state) AS (
          SELECT '{}'::bigint[] AS int8,
             zodb._state(btree_items.tree) AS _state
         UNION ALL
          SELECT (node_1.place || c.n),
             zodb._state(zodb.as_zoid(c.child)) AS _state
            FROM node node_1,
             LATERAL jsonb_array_elements(zodb._array((node_1.state -> '@children'::text))) WITH ORDINALITY c(child, n)
           WHERE (((c.n % (2)::bigint) = 1) AND (cardinality(node_1.place) < 16))
         )
  SELECT
         CASE
             WHEN (node.state ? '@ks'::text) THEN e.item
             ELSE (e.item -> 0)
         END AS "case",
     v.value,
     zodb.as_zoid(v.value) AS as_zoid
    FROM node,
     LATERAL jsonb_array_elements(zodb._array(COALESCE((node.state -> '@kv'::text), (node.state -> '@ks'::text)))) WITH ORDINALITY e(item, n),
     LATERAL ( SELECT
                 CASE
                     WHEN (node.state ? '@kv'::text) THEN (e.item -> 1)
                     ELSE NULL::jsonb
                 END AS value) v
   ORDER BY node.place, e.n;
END;


CREATE FUNCTION zodb.items(container bigint) RETURNS TABLE(key text, value jsonb, zoid bigint)
    LANGUAGE sql STABLE ROWS 10
    BEGIN ATOMIC
 SELECT i.key,
     i.value,
     zodb.as_zoid(i.value) AS as_zoid
    FROM zodb._layers(items.container) l(zoid, state, is_tree),
     LATERAL ( SELECT (b.key #>> '{}'::text[]) AS "?column?",
             b.value
            FROM zodb.btree_items(l.zoid) b(key, value, zoid)
           WHERE l.is_tree
         UNION ALL
          SELECT o.key,
             o.value
            FROM zodb._own_items(l.state) o(key, value)
           WHERE (NOT l.is_tree)) i(key, value);
END;


CREATE FUNCTION zodb.leaves(state jsonb) RETURNS TABLE(path text[], type text, value jsonb, text_value text, number_value numeric, time_value timestamp with time zone, zoid_value bigint)
    LANGUAGE sql IMMUTABLE ROWS 30
    BEGIN ATOMIC
 WITH RECURSIVE node(path, value, type) AS (
          SELECT '{}'::text[] AS text,
             leaves.state AS state,
             zodb.type_of(leaves.state) AS type_of
         UNION ALL
          SELECT (node_1.path || part.step),
             part.value,
             zodb.type_of(part.value) AS type_of
            FROM node node_1,
             LATERAL ( SELECT e.key,
                     e.value
                    FROM jsonb_each(
                         CASE jsonb_typeof(node_1.value)
                             WHEN 'object'::text THEN node_1.value
                             ELSE NULL::jsonb
                         END) e(key, value)
                   WHERE (e.key <> '@cls'::text)
                 UNION ALL
                  SELECT ((e.n - 1))::text AS text,
                     e.value
                    FROM jsonb_array_elements(
                         CASE jsonb_typeof(node_1.value)
                             WHEN 'array'::text THEN node_1.value
                             ELSE NULL::jsonb
                         END) WITH ORDINALITY e(value, n)) part(step, value)
           WHERE (node_1.type = ANY (ARRAY['list'::text, 'mapping'::text, 'instance'::text]))
         )
  SELECT node.path,
     node.type,
     node.value,
     zodb.as_text(node.value) AS as_text,
         CASE node.type
             WHEN 'number'::text THEN zodb.as_number(node.value)
             ELSE NULL::numeric
         END AS "case",
         CASE node.type
             WHEN 'time'::text THEN zodb.as_time(node.value)
             ELSE NULL::timestamp with time zone
         END AS "case",
         CASE node.type
             WHEN 'reference'::text THEN zodb.as_zoid(node.value)
             ELSE NULL::bigint
         END AS "case"
    FROM node
   WHERE ((node.type <> ALL (ARRAY['list'::text, 'mapping'::text, 'instance'::text])) OR (node.value = ANY (ARRAY['[]'::jsonb, '{}'::jsonb])));
END;


CREATE FUNCTION zodb.path(target bigint) RETURNS text
    LANGUAGE plpgsql STABLE STRICT
    SET jit TO 'off'
    SET enable_seqscan TO 'off'
    AS $$
DECLARE
    top   bigint   := zodb._top();
    level bigint[] := ARRAY[target];
    tails text[]   := ARRAY[''];
    seen  bigint[] := '{}';
BEGIN
    WHILE level IS NOT NULL LOOP
        IF top = ANY (level) THEN
            RETURN coalesce(nullif(tails[array_position(level, top)], ''), '/');
        END IF;
        seen := seen || level;
        SELECT array_agg(zoid), array_agg(tail) INTO level, tails FROM (
            SELECT c.zoid, min(zodb._step(c.key) || l.tail COLLATE "C") AS tail
            FROM unnest(level, tails) AS l (zoid, tail), zodb._containers(l.zoid) AS c
            WHERE c.zoid <> ALL (seen) AND c.key <> '' GROUP BY c.zoid
        ) AS above;
    END LOOP;
    RETURN NULL;
END
$$;


CREATE FUNCTION zodb.referrers(target bigint) RETURNS TABLE(zoid bigint, class_mod text, class_name text)
    LANGUAGE sql STABLE
    BEGIN ATOMIC
 SELECT s.zoid,
     s.class_mod,
     s.class_name
    FROM public.object_state s
   WHERE (s.refs @> ARRAY[referrers.target]);
END;


CREATE FUNCTION zodb.tid_to_time(tid bigint) RETURNS timestamp with time zone
    LANGUAGE sql IMMUTABLE STRICT PARALLEL SAFE
    RETURN (('1900-01-01 00:00:00'::timestamp without time zone + make_interval(months => (((tid >> 32) / 44640))::integer, mins => (((tid >> 32) % (44640)::bigint))::integer, secs => ((((tid & '4294967295'::bigint))::double precision * (60)::double precision) / ('4294967296'::bigint)::double precision))) AT TIME ZONE 'UTC'::text);


CREATE FUNCTION zodb.time_to_tid(moment timestamp with time zone) RETURNS bigint
    LANGUAGE sql IMMUTABLE STRICT PARALLEL SAFE
    BEGIN ATOMIC
 SELECT
         CASE
             WHEN (m.utc < '1900-01-01 00:00:00'::timestamp without time zone) THEN (0)::bigint
             WHEN (m.utc >= '5900-01-01 00:00:00'::timestamp without time zone) THEN '9223372036854775807'::bigint
             ELSE (((((((((((EXTRACT(year FROM m.utc) - (1900)::numeric) * (12)::numeric) + EXTRACT(month FROM m.utc)) - (1)::numeric) * (44640)::numeric) + ((EXTRACT(day FROM m.utc) - (1)::numeric) * (1440)::numeric)) + (EXTRACT(hour FROM m.utc) * (60)::numeric)) + EXTRACT(minute FROM m.utc)) * ('4294967296'::bigint)::numeric) + floor(((EXTRACT(second FROM m.utc) * ('4294967296'::bigint)::numeric) / (60)::numeric))))::bigint
         END AS "case"
    FROM ( SELECT (time_to_tid.moment AT TIME ZONE 'UTC'::text) AS utc) m;
END;


CREATE FUNCTION zodb.traverse(path text) RETURNS bigint
    LANGUAGE plpgsql STABLE STRICT
    SET jit TO 'off'
    AS $$
DECLARE
    here bigint := zodb._top();
    step text;
BEGIN
    FOREACH step IN ARRAY array_remove(string_to_array(path, '/'), '') LOOP
        here := zodb._child(here, replace(replace(step, '~1', '/'), '~0', '~'));
    END LOOP;
    RETURN here;
END
$$;


CREATE FUNCTION zodb.walk(start text DEFAULT '/'::text, max_depth integer DEFAULT 50) RETURNS TABLE(path text, zoid bigint, depth integer)
    LANGUAGE sql STABLE
    SET jit TO 'off'
    BEGIN ATOMIC
 WITH RECURSIVE found(path, zoid, above) AS (
          SELECT rtrim(walk.start, '/'::text) AS rtrim,
             zodb.traverse(walk.start) AS traverse,
             '{}'::bigint[] AS int8
         UNION ALL
          SELECT (found_1.path || zodb._step(i.key)),
             i.zoid,
             (found_1.above || found_1.zoid)
            FROM found found_1,
             LATERAL zodb.items(found_1.zoid) i(key, value, zoid)
           WHERE ((i.zoid <> ALL ((found_1.above || found_1.zoid))) AND (i.key <> ''::text) AND (cardinality(found_1.above) < walk.max_depth))
         )
  SELECT COALESCE(NULLIF(found.path, ''::text), '/'::text) AS "coalesce",
     found.zoid,
     cardinality(found.above) AS cardinality
    FROM found
   WHERE (found.zoid IS NOT NULL);
END;


CREATE FUNCTION zodb.words(value jsonb, language regconfig DEFAULT 'simple'::regconfig) RETURNS tsvector
    LANGUAGE plpgsql IMMUTABLE STRICT
    AS $$
DECLARE
    whole text := coalesce(zodb.as_text(value), (SELECT string_agg(l.text_value, ' ') FROM zodb.leaves(value) AS l), '');
BEGIN
    RETURN to_tsvector(language, whole);
EXCEPTION WHEN program_limit_exceeded THEN
    RETURN to_tsvector(language, left(whole, 50000));
END
$$;


CREATE TABLE public.blob_state (
    zoid bigint NOT NULL,
    tid bigint NOT NULL,
    blob_size bigint NOT NULL,
    checksum bytea NOT NULL,
    data bytea,
    s3_key text,
    chunk_key text,
    CONSTRAINT blob_state_check CHECK ((num_nonnulls(data, s3_key, chunk_key) = 1))
);
ALTER TABLE ONLY public.blob_state ALTER COLUMN data SET STORAGE EXTERNAL;


CREATE TABLE public.object_history (
    superseded_by bigint NOT NULL,
    zoid bigint NOT NULL,
    tid bigint NOT NULL,
    data_txn bigint,
    state_size integer NOT NULL,
    deleted boolean DEFAULT false NOT NULL,
    class_mod text NOT NULL,
    class_name text NOT NULL,
    state jsonb,
    refs bigint[],
    layout bytea,
    raw bytea,
    creates_object boolean NOT NULL
)
PARTITION BY RANGE (superseded_by);


CREATE TABLE public.object_history_0000000000000000_040e000000000000 (
    superseded_by bigint NOT NULL,
    zoid bigint NOT NULL,
    tid bigint NOT NULL,
    data_txn bigint,
    state_size integer NOT NULL,
    deleted boolean DEFAULT false NOT NULL,
    class_mod text NOT NULL,
    class_name text NOT NULL,
    state jsonb,
    refs bigint[],
    layout bytea,
    raw bytea,
    creates_object boolean NOT NULL
);


CREATE TABLE public.pgjsonb_blob_chunk (
    key text NOT NULL,
    n integer NOT NULL,
    data bytea NOT NULL
);
ALTER TABLE ONLY public.pgjsonb_blob_chunk ALTER COLUMN data SET STORAGE EXTERNAL;


CREATE TABLE public.pgjsonb_blob_content (
    key text NOT NULL,
    in_s3 boolean NOT NULL,
    state text NOT NULL,
    since timestamp with time zone DEFAULT now() NOT NULL,
    CONSTRAINT pgjsonb_blob_content_state_check CHECK ((state = ANY (ARRAY['uploading'::text, 'used'::text, 'released'::text, 'doomed'::text])))
);


CREATE TABLE public.pgjsonb_blob_owner (
    prefix text NOT NULL,
    token text NOT NULL,
    next_token text NOT NULL
);


CREATE TABLE public.pgjsonb_database (
    only_row boolean DEFAULT true NOT NULL,
    database_id uuid DEFAULT gen_random_uuid() NOT NULL,
    history_mode text NOT NULL,
    pack_tid bigint DEFAULT 0 NOT NULL,
    epoch bigint DEFAULT 0 NOT NULL,
    loading boolean DEFAULT false NOT NULL,
    CONSTRAINT pgjsonb_database_history_mode_check CHECK ((history_mode = ANY (ARRAY['free'::text, 'preserving'::text]))),
    CONSTRAINT pgjsonb_database_only_row_check CHECK (only_row)
);


CREATE TABLE public.pgjsonb_garbage (
    word bigint NOT NULL,
    pending bigint NOT NULL,
    removed bigint DEFAULT 0 NOT NULL
);


CREATE TABLE public.pgjsonb_import (
    only_row boolean DEFAULT true NOT NULL,
    source_end bigint NOT NULL,
    digest bytea NOT NULL,
    indexes text[] NOT NULL,
    CONSTRAINT pgjsonb_import_only_row_check CHECK (only_row)
);


CREATE TABLE public.pgjsonb_lease (
    id uuid DEFAULT gen_random_uuid() NOT NULL,
    tid bigint NOT NULL,
    expires_at timestamp with time zone NOT NULL
);


CREATE TABLE public.pgjsonb_migration (
    version integer NOT NULL,
    applied_at timestamp with time zone DEFAULT now() NOT NULL
);


CREATE TABLE public.pgjsonb_oid (
    only_row boolean DEFAULT true NOT NULL,
    last_oid bigint NOT NULL,
    CONSTRAINT pgjsonb_oid_only_row_check CHECK (only_row)
);


CREATE TABLE public.pgjsonb_pack (
    only_row boolean DEFAULT true NOT NULL,
    collect_garbage boolean DEFAULT true NOT NULL,
    gc_tid bigint DEFAULT 0 NOT NULL,
    sweeping boolean DEFAULT false NOT NULL,
    finished_at timestamp with time zone DEFAULT now() NOT NULL,
    CONSTRAINT pgjsonb_pack_only_row_check CHECK (only_row)
);


CREATE VIEW public.pgjsonb_partition AS
 SELECT (c.relname)::text AS name,
    (c.oid)::regclass AS relation,
    ((('x'::text || bounds.bounds[1]))::bit(64))::bigint AS from_tid,
    ((('x'::text || bounds.bounds[2]))::bit(64))::bigint AS until_tid,
    (i.inhrelid IS NOT NULL) AS attached,
    COALESCE(i.inhdetachpending, false) AS detaching
   FROM ((pg_class c
     CROSS JOIN LATERAL regexp_match((c.relname)::text, '^object_history_([0-9a-f]{16})_([0-9a-f]{16})$'::text) bounds(bounds))
     LEFT JOIN pg_inherits i ON ((i.inhrelid = c.oid)))
  WHERE ((c.relname ~~ 'object\_history\_%'::text) AND (c.relkind = 'r'::"char") AND (bounds.bounds IS NOT NULL) AND (c.relnamespace = ( SELECT pg_class.relnamespace
           FROM pg_class
          WHERE (pg_class.oid = ('public.object_history'::regclass)::oid))));


CREATE TABLE public.pgjsonb_thinned (
    tid bigint NOT NULL
);


CREATE TABLE public.transaction_log (
    tid bigint NOT NULL,
    username text NOT NULL,
    description text NOT NULL,
    extension bytea NOT NULL,
    status smallint NOT NULL,
    username_raw bytea,
    description_raw bytea,
    prev_tid bigint NOT NULL,
    oids bigint[] NOT NULL,
    total_size bigint NOT NULL,
    token bigint DEFAULT 0 NOT NULL,
    CONSTRAINT transaction_log_tid_check CHECK ((tid > 0))
);


CREATE VIEW zodb.blob_history AS
 SELECT b.zoid,
    b.tid,
    zodb.tid_to_time(b.tid) AS committed_at,
    b.blob_size,
    encode(b.checksum, 'hex'::text) AS sha256,
    b.s3_key,
    (EXISTS ( SELECT
           FROM public.object_state s
          WHERE ((s.zoid = b.zoid) AND (s.tid = b.tid)))) AS is_current
   FROM public.blob_state b;


CREATE VIEW zodb.class_attributes AS
 SELECT s.class_mod,
    s.class_name,
    a.key AS attribute,
    zodb.type_of(a.value) AS type,
    count(*) AS objects
   FROM public.object_state s,
    LATERAL jsonb_each(
        CASE
            WHEN ((zodb.type_of(s.state) = 'mapping'::text) AND (NOT (s.state ?| '{@kv,@children,@d}'::text[]))) THEN s.state
            ELSE NULL::jsonb
        END) a(key, value)
  GROUP BY s.class_mod, s.class_name, a.key, (zodb.type_of(a.value));


CREATE VIEW zodb.class_sizes AS
 SELECT object_state.class_mod,
    object_state.class_name,
    count(*) AS objects,
    sum(object_state.state_size) AS bytes
   FROM public.object_state
  WHERE (NOT object_state.deleted)
  GROUP BY object_state.class_mod, object_state.class_name
  ORDER BY (sum(object_state.state_size)) DESC;


CREATE VIEW zodb.revisions AS
 SELECT r.zoid,
    r.tid,
    zodb.tid_to_time(r.tid) AS committed_at,
    r.superseded_by,
    l.username,
    l.description,
    r.deleted,
    r.class_mod,
    r.class_name,
    r.state,
    r.state_size,
    r.refs
   FROM (( SELECT object_state.zoid,
            object_state.tid,
            NULL::bigint AS superseded_by,
            object_state.deleted,
            object_state.class_mod,
            object_state.class_name,
            object_state.state,
            object_state.state_size,
            object_state.refs
           FROM public.object_state
        UNION ALL
         SELECT object_history.zoid,
            object_history.tid,
            object_history.superseded_by,
            object_history.deleted,
            object_history.class_mod,
            object_history.class_name,
            object_history.state,
            object_history.state_size,
            object_history.refs
           FROM public.object_history) r
     LEFT JOIN public.transaction_log l ON ((l.tid = r.tid)));


CREATE VIEW zodb.transactions AS
 SELECT transaction_log.tid,
    zodb.tid_to_time(transaction_log.tid) AS committed_at,
    transaction_log.username,
    transaction_log.description,
    cardinality(transaction_log.oids) AS objects,
    transaction_log.total_size AS bytes,
    transaction_log.oids AS zoids
   FROM public.transaction_log
  ORDER BY transaction_log.tid DESC;


ALTER TABLE ONLY public.object_history ATTACH PARTITION public.object_history_0000000000000000_040e000000000000 FOR VALUES FROM ('0') TO ('292171025825660928');


INSERT INTO public.blob_state VALUES (3, 292147118017171963, 6, '\x5570a3cf02207f1d352d2cfea385be4bc0b2b9414f606baa6f55db60b232f221', '\x6120626c6f62', NULL, NULL);


INSERT INTO public.object_history_0000000000000000_040e000000000000 VALUES (292147118017171963, 0, 292147118016317866, NULL, 64, false, 'persistent.mapping', 'PersistentMapping', '{"data": {}}', '{}', '\x01f93e21d6', NULL, true);


INSERT INTO public.object_state VALUES (0, 292147118017171963, NULL, 195, false, 'persistent.mapping', 'PersistentMapping', '{"data": {"file": {"@of": "ZODB.blob.Blob", "@ref": "0000000000000003"}, "page": {"@of": "persistent.mapping.PersistentMapping", "@ref": "0000000000000001"}, "tree": {"@of": "BTrees.IIBTree.IITreeSet", "@ref": "0000000000000002"}}}', '{1,2,3}', '\x010fe030d2021701010101', NULL, false);
INSERT INTO public.object_state VALUES (3, 292147118017171963, NULL, 25, false, 'ZODB.blob', 'Blob', 'null', '{}', '\x018cdbca07', NULL, true);
INSERT INTO public.object_state VALUES (2, 292147118017171963, NULL, 129, false, 'BTrees.IIBTree', 'IITreeSet', '{"@first": {"@of": "BTrees.IIBTree.IISet", "@ref": "0000000000000004"}, "@children": [{"@of": "BTrees.IIBTree.IISet", "@ref": "0000000000000004"}, 60, {"@of": "BTrees.IIBTree.IISet", "@ref": "0000000000000005"}, 120, {"@of": "BTrees.IIBTree.IISet", "@ref": "0000000000000006"}]}', '{4,5,6}', '\x011e70f25a', NULL, true);
INSERT INTO public.object_state VALUES (6, 292147118017171963, NULL, 197, false, 'BTrees.IIBTree', 'IISet', '{"@ks": [120, 121, 122, 123, 124, 125, 126, 127, 128, 129, 130, 131, 132, 133, 134, 135, 136, 137, 138, 139, 140, 141, 142, 143, 144, 145, 146, 147, 148, 149, 150, 151, 152, 153, 154, 155, 156, 157, 158, 159, 160, 161, 162, 163, 164, 165, 166, 167, 168, 169, 170, 171, 172, 173, 174, 175, 176, 177, 178, 179, 180, 181, 182, 183, 184, 185, 186, 187, 188, 189, 190, 191, 192, 193, 194, 195, 196, 197, 198, 199]}', '{}', '\x01145221d3', NULL, true);
INSERT INTO public.object_state VALUES (5, 292147118017171963, NULL, 175, false, 'BTrees.IIBTree', 'IISet', '{"@ks": [60, 61, 62, 63, 64, 65, 66, 67, 68, 69, 70, 71, 72, 73, 74, 75, 76, 77, 78, 79, 80, 81, 82, 83, 84, 85, 86, 87, 88, 89, 90, 91, 92, 93, 94, 95, 96, 97, 98, 99, 100, 101, 102, 103, 104, 105, 106, 107, 108, 109, 110, 111, 112, 113, 114, 115, 116, 117, 118, 119], "@next": {"@of": "BTrees.IIBTree.IISet", "@ref": "0000000000000006"}}', '{6}', '\x01d11a3683', NULL, true);
INSERT INTO public.object_state VALUES (4, 292147118017171963, NULL, 175, false, 'BTrees.IIBTree', 'IISet', '{"@ks": [0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15, 16, 17, 18, 19, 20, 21, 22, 23, 24, 25, 26, 27, 28, 29, 30, 31, 32, 33, 34, 35, 36, 37, 38, 39, 40, 41, 42, 43, 44, 45, 46, 47, 48, 49, 50, 51, 52, 53, 54, 55, 56, 57, 58, 59], "@next": {"@of": "BTrees.IIBTree.IISet", "@ref": "0000000000000005"}}', '{5}', '\x013c9fe4c0', NULL, true);
INSERT INTO public.object_state VALUES (1, 292147118017171963, NULL, 151, false, 'persistent.mapping', 'PersistentMapping', '{"data": {"id": {"@b": "AP8="}, "sizes": {"@t": [10000000000000000000000000000000000000000000000000000000000000000000000000000000000000000000000000000.0, 0.0, {"@bi": "1180591620717411303424"}]}, "title": "Grüße"}}', '{}', '\x014293c38c0417011c01020202', NULL, true);


INSERT INTO public.pgjsonb_database VALUES (true, '7f134dd9-bb56-45b4-bf6b-f275d271eb10', 'preserving', 0, 0, false);


INSERT INTO public.pgjsonb_migration VALUES (1, '2026-12-24 16:01:31.552108+00');
INSERT INTO public.pgjsonb_migration VALUES (2, '2026-12-24 16:01:31.552108+00');


INSERT INTO public.pgjsonb_oid VALUES (true, 100);


INSERT INTO public.pgjsonb_pack VALUES (true, true, 0, false, '2026-12-24 16:01:31.552108+00');


INSERT INTO public.transaction_log VALUES (292147118016317866, '', 'initial database creation', '\x', 32, NULL, NULL, 0, '{0}', 64, 8855045077713024708);
INSERT INTO public.transaction_log VALUES (292147118017171963, '', 'Fill the site', '\x', 32, NULL, NULL, 292147118016317866, '{0,3,2,6,5,4,1}', 1047, 5957315596558009425);


ALTER TABLE ONLY public.blob_state
    ADD CONSTRAINT blob_state_pkey PRIMARY KEY (zoid, tid);


ALTER TABLE ONLY public.object_history
    ADD CONSTRAINT object_history_pkey PRIMARY KEY (zoid, superseded_by);


ALTER TABLE ONLY public.object_history_0000000000000000_040e000000000000
    ADD CONSTRAINT object_history_0000000000000000_040e000000000000_pkey PRIMARY KEY (zoid, superseded_by);


ALTER TABLE ONLY public.object_state
    ADD CONSTRAINT object_state_pkey PRIMARY KEY (zoid);


ALTER TABLE ONLY public.pgjsonb_blob_chunk
    ADD CONSTRAINT pgjsonb_blob_chunk_pkey PRIMARY KEY (key, n);


ALTER TABLE ONLY public.pgjsonb_blob_content
    ADD CONSTRAINT pgjsonb_blob_content_pkey PRIMARY KEY (key);


ALTER TABLE ONLY public.pgjsonb_blob_owner
    ADD CONSTRAINT pgjsonb_blob_owner_pkey PRIMARY KEY (prefix);


ALTER TABLE ONLY public.pgjsonb_database
    ADD CONSTRAINT pgjsonb_database_pkey PRIMARY KEY (only_row);


ALTER TABLE ONLY public.pgjsonb_garbage
    ADD CONSTRAINT pgjsonb_garbage_pkey PRIMARY KEY (word);


ALTER TABLE ONLY public.pgjsonb_import
    ADD CONSTRAINT pgjsonb_import_pkey PRIMARY KEY (only_row);


ALTER TABLE ONLY public.pgjsonb_lease
    ADD CONSTRAINT pgjsonb_lease_pkey PRIMARY KEY (id);


ALTER TABLE ONLY public.pgjsonb_migration
    ADD CONSTRAINT pgjsonb_migration_pkey PRIMARY KEY (version);


ALTER TABLE ONLY public.pgjsonb_oid
    ADD CONSTRAINT pgjsonb_oid_pkey PRIMARY KEY (only_row);


ALTER TABLE ONLY public.pgjsonb_pack
    ADD CONSTRAINT pgjsonb_pack_pkey PRIMARY KEY (only_row);


ALTER TABLE ONLY public.pgjsonb_thinned
    ADD CONSTRAINT pgjsonb_thinned_pkey PRIMARY KEY (tid);


ALTER TABLE ONLY public.transaction_log
    ADD CONSTRAINT transaction_log_pkey PRIMARY KEY (tid);


CREATE INDEX blob_state_chunk_key_idx ON public.blob_state USING btree (chunk_key) WHERE (chunk_key IS NOT NULL);


CREATE INDEX blob_state_s3_key_idx ON public.blob_state USING btree (s3_key) WHERE (s3_key IS NOT NULL);


CREATE INDEX object_state_class_idx ON public.object_state USING btree (class_mod, class_name);


CREATE INDEX object_state_deleted_idx ON public.object_state USING btree (zoid) WHERE deleted;


CREATE INDEX object_state_refs_idx ON public.object_state USING gin (refs);


CREATE INDEX object_state_state_idx ON public.object_state USING gin (state jsonb_path_ops);


CREATE INDEX pgjsonb_blob_content_key_idx ON public.pgjsonb_blob_content USING btree (key) WHERE (state <> 'used'::text);


ALTER INDEX public.object_history_pkey ATTACH PARTITION public.object_history_0000000000000000_040e000000000000_pkey;


CREATE TRIGGER pgjsonb_guard BEFORE DELETE OR UPDATE OF zoid, tid, blob_size, checksum, data, s3_key, chunk_key OR TRUNCATE ON public.blob_state FOR EACH STATEMENT WHEN ((current_setting('pgjsonb.writer'::text, true) IS DISTINCT FROM 'on'::text)) EXECUTE FUNCTION public.pgjsonb_refuse();


CREATE TRIGGER pgjsonb_guard BEFORE DELETE OR UPDATE OF superseded_by, zoid, tid, data_txn, state_size, deleted, class_mod, class_name, state, refs, layout, raw, creates_object OR TRUNCATE ON public.object_history FOR EACH STATEMENT WHEN ((current_setting('pgjsonb.writer'::text, true) IS DISTINCT FROM 'on'::text)) EXECUTE FUNCTION public.pgjsonb_refuse();


CREATE TRIGGER pgjsonb_guard BEFORE DELETE OR UPDATE OF superseded_by, zoid, tid, data_txn, state_size, deleted, class_mod, class_name, state, refs, layout, raw, creates_object OR TRUNCATE ON public.object_history_0000000000000000_040e000000000000 FOR EACH STATEMENT WHEN ((current_setting('pgjsonb.writer'::text, true) IS DISTINCT FROM 'on'::text)) EXECUTE FUNCTION public.pgjsonb_refuse();


CREATE TRIGGER pgjsonb_guard BEFORE DELETE OR UPDATE OF zoid, tid, data_txn, state_size, deleted, class_mod, class_name, state, refs, layout, raw, creates_object OR TRUNCATE ON public.object_state FOR EACH STATEMENT WHEN ((current_setting('pgjsonb.writer'::text, true) IS DISTINCT FROM 'on'::text)) EXECUTE FUNCTION public.pgjsonb_refuse();


CREATE TRIGGER pgjsonb_guard BEFORE DELETE OR UPDATE OF key, n, data OR TRUNCATE ON public.pgjsonb_blob_chunk FOR EACH STATEMENT WHEN ((current_setting('pgjsonb.writer'::text, true) IS DISTINCT FROM 'on'::text)) EXECUTE FUNCTION public.pgjsonb_refuse();


CREATE TRIGGER pgjsonb_guard BEFORE DELETE OR UPDATE OF key, in_s3, state, since OR TRUNCATE ON public.pgjsonb_blob_content FOR EACH STATEMENT WHEN ((current_setting('pgjsonb.writer'::text, true) IS DISTINCT FROM 'on'::text)) EXECUTE FUNCTION public.pgjsonb_refuse();


CREATE TRIGGER pgjsonb_guard BEFORE DELETE OR UPDATE OF prefix, token, next_token OR TRUNCATE ON public.pgjsonb_blob_owner FOR EACH STATEMENT WHEN ((current_setting('pgjsonb.writer'::text, true) IS DISTINCT FROM 'on'::text)) EXECUTE FUNCTION public.pgjsonb_refuse();


CREATE TRIGGER pgjsonb_guard BEFORE DELETE OR UPDATE OF only_row, database_id, history_mode, pack_tid, epoch, loading OR TRUNCATE ON public.pgjsonb_database FOR EACH STATEMENT WHEN ((current_setting('pgjsonb.writer'::text, true) IS DISTINCT FROM 'on'::text)) EXECUTE FUNCTION public.pgjsonb_refuse();


CREATE TRIGGER pgjsonb_guard BEFORE DELETE OR UPDATE OF word, pending, removed OR TRUNCATE ON public.pgjsonb_garbage FOR EACH STATEMENT WHEN ((current_setting('pgjsonb.writer'::text, true) IS DISTINCT FROM 'on'::text)) EXECUTE FUNCTION public.pgjsonb_refuse();


CREATE TRIGGER pgjsonb_guard BEFORE DELETE OR UPDATE OF only_row, source_end, digest, indexes OR TRUNCATE ON public.pgjsonb_import FOR EACH STATEMENT WHEN ((current_setting('pgjsonb.writer'::text, true) IS DISTINCT FROM 'on'::text)) EXECUTE FUNCTION public.pgjsonb_refuse();


CREATE TRIGGER pgjsonb_guard BEFORE DELETE OR UPDATE OF id, tid, expires_at OR TRUNCATE ON public.pgjsonb_lease FOR EACH STATEMENT WHEN ((current_setting('pgjsonb.writer'::text, true) IS DISTINCT FROM 'on'::text)) EXECUTE FUNCTION public.pgjsonb_refuse();


CREATE TRIGGER pgjsonb_guard BEFORE DELETE OR UPDATE OF version, applied_at OR TRUNCATE ON public.pgjsonb_migration FOR EACH STATEMENT WHEN ((current_setting('pgjsonb.writer'::text, true) IS DISTINCT FROM 'on'::text)) EXECUTE FUNCTION public.pgjsonb_refuse();


CREATE TRIGGER pgjsonb_guard BEFORE DELETE OR UPDATE OF only_row, last_oid OR TRUNCATE ON public.pgjsonb_oid FOR EACH STATEMENT WHEN ((current_setting('pgjsonb.writer'::text, true) IS DISTINCT FROM 'on'::text)) EXECUTE FUNCTION public.pgjsonb_refuse();


CREATE TRIGGER pgjsonb_guard BEFORE DELETE OR UPDATE OF only_row, collect_garbage, gc_tid, sweeping, finished_at OR TRUNCATE ON public.pgjsonb_pack FOR EACH STATEMENT WHEN ((current_setting('pgjsonb.writer'::text, true) IS DISTINCT FROM 'on'::text)) EXECUTE FUNCTION public.pgjsonb_refuse();


CREATE TRIGGER pgjsonb_guard BEFORE DELETE OR UPDATE OF tid OR TRUNCATE ON public.pgjsonb_thinned FOR EACH STATEMENT WHEN ((current_setting('pgjsonb.writer'::text, true) IS DISTINCT FROM 'on'::text)) EXECUTE FUNCTION public.pgjsonb_refuse();


CREATE TRIGGER pgjsonb_guard BEFORE DELETE OR UPDATE OF tid, username, description, extension, status, username_raw, description_raw, prev_tid, oids, total_size, token OR TRUNCATE ON public.transaction_log FOR EACH STATEMENT WHEN ((current_setting('pgjsonb.writer'::text, true) IS DISTINCT FROM 'on'::text)) EXECUTE FUNCTION public.pgjsonb_refuse();


CREATE TRIGGER pgjsonb_guard_inserts BEFORE INSERT ON public.blob_state FOR EACH STATEMENT WHEN ((current_setting('pgjsonb.writer'::text, true) IS DISTINCT FROM 'on'::text)) EXECUTE FUNCTION public.pgjsonb_refuse();


CREATE TRIGGER pgjsonb_guard_inserts BEFORE INSERT ON public.object_history FOR EACH STATEMENT WHEN ((current_setting('pgjsonb.writer'::text, true) IS DISTINCT FROM 'on'::text)) EXECUTE FUNCTION public.pgjsonb_refuse();


CREATE TRIGGER pgjsonb_guard_inserts BEFORE INSERT ON public.object_history_0000000000000000_040e000000000000 FOR EACH STATEMENT WHEN ((current_setting('pgjsonb.writer'::text, true) IS DISTINCT FROM 'on'::text)) EXECUTE FUNCTION public.pgjsonb_refuse();


CREATE TRIGGER pgjsonb_guard_inserts BEFORE INSERT ON public.object_state FOR EACH STATEMENT WHEN ((current_setting('pgjsonb.writer'::text, true) IS DISTINCT FROM 'on'::text)) EXECUTE FUNCTION public.pgjsonb_refuse();


CREATE TRIGGER pgjsonb_guard_inserts BEFORE INSERT ON public.pgjsonb_blob_chunk FOR EACH STATEMENT WHEN ((current_setting('pgjsonb.writer'::text, true) IS DISTINCT FROM 'on'::text)) EXECUTE FUNCTION public.pgjsonb_refuse();


CREATE TRIGGER pgjsonb_guard_inserts BEFORE INSERT ON public.pgjsonb_blob_content FOR EACH STATEMENT WHEN ((current_setting('pgjsonb.writer'::text, true) IS DISTINCT FROM 'on'::text)) EXECUTE FUNCTION public.pgjsonb_refuse();


CREATE TRIGGER pgjsonb_guard_inserts BEFORE INSERT ON public.pgjsonb_blob_owner FOR EACH STATEMENT WHEN ((current_setting('pgjsonb.writer'::text, true) IS DISTINCT FROM 'on'::text)) EXECUTE FUNCTION public.pgjsonb_refuse();


CREATE TRIGGER pgjsonb_guard_inserts BEFORE INSERT ON public.pgjsonb_database FOR EACH STATEMENT WHEN ((current_setting('pgjsonb.writer'::text, true) IS DISTINCT FROM 'on'::text)) EXECUTE FUNCTION public.pgjsonb_refuse();


CREATE TRIGGER pgjsonb_guard_inserts BEFORE INSERT ON public.pgjsonb_garbage FOR EACH STATEMENT WHEN ((current_setting('pgjsonb.writer'::text, true) IS DISTINCT FROM 'on'::text)) EXECUTE FUNCTION public.pgjsonb_refuse();


CREATE TRIGGER pgjsonb_guard_inserts BEFORE INSERT ON public.pgjsonb_import FOR EACH STATEMENT WHEN ((current_setting('pgjsonb.writer'::text, true) IS DISTINCT FROM 'on'::text)) EXECUTE FUNCTION public.pgjsonb_refuse();


CREATE TRIGGER pgjsonb_guard_inserts BEFORE INSERT ON public.pgjsonb_lease FOR EACH STATEMENT WHEN ((current_setting('pgjsonb.writer'::text, true) IS DISTINCT FROM 'on'::text)) EXECUTE FUNCTION public.pgjsonb_refuse();


CREATE TRIGGER pgjsonb_guard_inserts BEFORE INSERT ON public.pgjsonb_migration FOR EACH STATEMENT WHEN ((current_setting('pgjsonb.writer'::text, true) IS DISTINCT FROM 'on'::text)) EXECUTE FUNCTION public.pgjsonb_refuse();


CREATE TRIGGER pgjsonb_guard_inserts BEFORE INSERT ON public.pgjsonb_oid FOR EACH STATEMENT WHEN ((current_setting('pgjsonb.writer'::text, true) IS DISTINCT FROM 'on'::text)) EXECUTE FUNCTION public.pgjsonb_refuse();


CREATE TRIGGER pgjsonb_guard_inserts BEFORE INSERT ON public.pgjsonb_pack FOR EACH STATEMENT WHEN ((current_setting('pgjsonb.writer'::text, true) IS DISTINCT FROM 'on'::text)) EXECUTE FUNCTION public.pgjsonb_refuse();


CREATE TRIGGER pgjsonb_guard_inserts BEFORE INSERT ON public.pgjsonb_thinned FOR EACH STATEMENT WHEN ((current_setting('pgjsonb.writer'::text, true) IS DISTINCT FROM 'on'::text)) EXECUTE FUNCTION public.pgjsonb_refuse();


CREATE TRIGGER pgjsonb_guard_inserts BEFORE INSERT ON public.transaction_log FOR EACH STATEMENT WHEN ((current_setting('pgjsonb.writer'::text, true) IS DISTINCT FROM 'on'::text)) EXECUTE FUNCTION public.pgjsonb_refuse();


CREATE TRIGGER release AFTER DELETE OR UPDATE OF s3_key, chunk_key ON public.blob_state FOR EACH ROW WHEN (((old.s3_key IS NOT NULL) OR (old.chunk_key IS NOT NULL))) EXECUTE FUNCTION public.pgjsonb_release_blob();


ALTER TABLE ONLY public.blob_state
    ADD CONSTRAINT blob_state_chunk_key_fkey FOREIGN KEY (chunk_key) REFERENCES public.pgjsonb_blob_content(key);


ALTER TABLE ONLY public.blob_state
    ADD CONSTRAINT blob_state_s3_key_fkey FOREIGN KEY (s3_key) REFERENCES public.pgjsonb_blob_content(key);


ALTER TABLE ONLY public.pgjsonb_blob_chunk
    ADD CONSTRAINT pgjsonb_blob_chunk_key_fkey FOREIGN KEY (key) REFERENCES public.pgjsonb_blob_content(key) ON DELETE CASCADE;
