-- The tables that are, or were, partitions of object_history. Each holds the
-- revisions with from_tid <= superseded_by < until_tid, and is named for that range.
CREATE VIEW pgjsonb_partition AS
SELECT c.relname::text                     AS name,
       c.oid::regclass                     AS relation, -- as text, quoted and qualified as needed
       ('x' || bounds[1])::bit(64)::bigint AS from_tid,
       ('x' || bounds[2])::bit(64)::bigint AS until_tid,
       i.inhrelid IS NOT NULL              AS attached,
       coalesce(i.inhdetachpending, false) AS detaching
FROM pg_class c
CROSS JOIN regexp_match(c.relname::text, '^object_history_([0-9a-f]{16})_([0-9a-f]{16})$') AS bounds
LEFT JOIN pg_inherits i ON i.inhrelid = c.oid
WHERE c.relname LIKE 'object\_history\_%' AND c.relkind = 'r' AND bounds IS NOT NULL
  AND c.relnamespace = (SELECT relnamespace FROM pg_class WHERE oid = 'object_history'::regclass);

-- Returns the range of the partition for a tid, which it makes if there is none.
-- A new one reaches down to its neighbour, so that ranges leave no gap, and up to
-- the next multiple of 64 minutes (free) or of about 23 days (preserving).
CREATE FUNCTION pgjsonb_cover(wanted bigint, OUT low bigint, OUT high bigint)
LANGUAGE plpgsql AS $$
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
