CREATE FUNCTION zodb.referrers(target bigint) RETURNS TABLE (zoid bigint, class_mod text, class_name text) LANGUAGE sql STABLE
BEGIN ATOMIC
    SELECT s.zoid, s.class_mod, s.class_name FROM object_state s WHERE s.refs @> ARRAY[target];
END;

-- The functions named zodb._… are private.
CREATE FUNCTION zodb._state(wanted bigint) RETURNS jsonb LANGUAGE sql STABLE STRICT
RETURN (SELECT state FROM object_state WHERE zoid = wanted);

CREATE FUNCTION zodb._array(value jsonb) RETURNS jsonb LANGUAGE sql IMMUTABLE
RETURN CASE jsonb_typeof(value) WHEN 'array' THEN value ELSE '[]' END;

-- It goes down through @children and not along @next, so that an inner node or a
-- bucket gives its own items only.
CREATE FUNCTION zodb.btree_items(tree bigint) RETURNS TABLE (key jsonb, value jsonb, zoid bigint) LANGUAGE sql STABLE
BEGIN ATOMIC
    WITH RECURSIVE node (place, state) AS (
        SELECT '{}'::bigint[], zodb._state(tree)
        UNION ALL
        SELECT node.place || c.n, zodb._state(zodb.as_zoid(c.child))
        FROM node, jsonb_array_elements(zodb._array(node.state->'@children')) WITH ORDINALITY AS c (child, n)
        WHERE c.n % 2 = 1 AND cardinality(node.place) < 16 -- a damaged tree may hold itself
    )
    SELECT CASE WHEN node.state ? '@ks' THEN e.item ELSE e.item->0 END, v.value, zodb.as_zoid(v.value)
    FROM node,
         jsonb_array_elements(zodb._array(coalesce(node.state->'@kv', node.state->'@ks'))) WITH ORDINALITY AS e (item, n),
         LATERAL (SELECT CASE WHEN node.state ? '@kv' THEN e.item->1 END AS value) AS v
    ORDER BY node.place, e.n;
END;

-- Where a container keeps its contents: Zope's BTreeFolder2 and Plone's folders,
-- zope.container, and the mappings and lists of `persistent`.
CREATE FUNCTION zodb._contents(state jsonb) RETURNS jsonb LANGUAGE sql IMMUTABLE
RETURN coalesce(nullif(state->'_tree', 'null'), state->'_SampleContainer__data', state->'_container', state->'data', state->'_data');

-- The items that are in the record itself.
CREATE FUNCTION zodb._own_items(state jsonb) RETURNS TABLE (key text, value jsonb) LANGUAGE sql IMMUTABLE
BEGIN ATOMIC
    SELECT o->>'id', state->(o->>'id') FROM jsonb_array_elements(zodb._array(state->'_objects'->'@t')) AS o WHERE state ? (o->>'id')
    UNION ALL
    SELECT e.key, e.value
    FROM jsonb_each(CASE WHEN zodb.type_of(zodb._contents(state)) = 'mapping' THEN zodb._contents(state) - '@d' END) AS e
    UNION ALL
    SELECT pair->0 #>> '{}', pair->1 FROM jsonb_array_elements(zodb._array(coalesce(zodb._contents(state)->'@d', state->'@kv'))) AS pair
    UNION ALL
    SELECT (e.n - 1)::text, e.value FROM jsonb_array_elements(zodb._array(zodb._contents(state))) WITH ORDINALITY AS e (value, n);
END;

-- A container, and the mappings or trees that it keeps its contents in.
CREATE FUNCTION zodb._layers(container bigint) RETURNS TABLE (zoid bigint, state jsonb, is_tree boolean) LANGUAGE sql STABLE ROWS 2
BEGIN ATOMIC
    WITH RECURSIVE layer (zoid) AS (
        SELECT container
        UNION
        SELECT zodb.as_zoid(zodb._contents(zodb._state(layer.zoid))) FROM layer
    )
    SELECT s.zoid, s.state, s.state ?| '{@kv,@ks,@children}' FROM layer, LATERAL (SELECT * FROM object_state o WHERE o.zoid = layer.zoid LIMIT 1) AS s;
END;

CREATE FUNCTION zodb.items(container bigint) RETURNS TABLE (key text, value jsonb, zoid bigint) LANGUAGE sql STABLE ROWS 10
BEGIN ATOMIC
    SELECT i.key, i.value, zodb.as_zoid(i.value)
    FROM zodb._layers(container) AS l, LATERAL (
        SELECT b.key #>> '{}', b.value FROM zodb.btree_items(l.zoid) AS b WHERE l.is_tree
        UNION ALL
        SELECT o.key, o.value FROM zodb._own_items(l.state) AS o WHERE NOT l.is_tree
    ) AS i (key, value);
END;

-- A tree with text keys is searched as Python would, so a large folder costs a few rows.
CREATE FUNCTION zodb._child(container bigint, name text) RETURNS bigint LANGUAGE plpgsql STABLE STRICT SET jit = off AS $$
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

-- Paths start at Zope's application, or at the root if there is none.
CREATE FUNCTION zodb._top() RETURNS bigint LANGUAGE sql STABLE
RETURN coalesce((SELECT s.zoid FROM object_state s
                 WHERE s.zoid = (SELECT zodb.as_zoid(zodb._contents(zodb._state(0))->'Application')) AND s.class_name = 'Application'), 0);

CREATE FUNCTION zodb._step(key text) RETURNS text LANGUAGE sql IMMUTABLE
RETURN '/' || regexp_replace(regexp_replace(key, '~(?=[01])', '~0', 'g'), '/', '~1', 'g');

CREATE FUNCTION zodb.traverse(path text) RETURNS bigint LANGUAGE plpgsql STABLE STRICT SET jit = off AS $$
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

-- The containers whose items include an object, with its key in each.
CREATE FUNCTION zodb._containers(item bigint) RETURNS TABLE (zoid bigint, key text) LANGUAGE sql STABLE ROWS 3
BEGIN ATOMIC
    WITH RECURSIVE holder (zoid, key) AS (
        SELECT s.zoid, o.key FROM object_state s, zodb._own_items(s.state) AS o WHERE s.refs @> ARRAY[item] AND o.value @> zodb.ref(item)
        UNION
        SELECT s.zoid, holder.key
        FROM holder, LATERAL (SELECT o.zoid, o.state FROM object_state o WHERE o.refs @> ARRAY[holder.zoid] OFFSET 0) AS s
        WHERE zodb.as_zoid(zodb._contents(s.state)) = holder.zoid OR s.state->'@children' @> ('[]'::jsonb || zodb.ref(holder.zoid))
    )
    SELECT holder.zoid, holder.key FROM holder;
END;

-- Breadth first towards the top, so that the path is a shortest one and no object is met twice.
CREATE FUNCTION zodb.path(target bigint) RETURNS text LANGUAGE plpgsql STABLE STRICT SET jit = off SET enable_seqscan = off AS $$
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

CREATE FUNCTION zodb.walk(start text DEFAULT '/', max_depth integer DEFAULT 50) RETURNS TABLE (path text, zoid bigint, depth integer)
LANGUAGE sql STABLE SET jit = off
BEGIN ATOMIC
    WITH RECURSIVE found (path, zoid, above) AS (
        SELECT rtrim(start, '/'), zodb.traverse(start), '{}'::bigint[]
        UNION ALL
        SELECT found.path || zodb._step(i.key), i.zoid, found.above || found.zoid
        FROM found, zodb.items(found.zoid) AS i
        WHERE i.zoid <> ALL (found.above || found.zoid) AND i.key <> '' AND cardinality(found.above) < max_depth
    )
    SELECT coalesce(nullif(found.path, ''), '/'), found.zoid, cardinality(found.above) FROM found WHERE found.zoid IS NOT NULL;
END;
