-- Transactions that have lost revisions to pruning, and may have none left.
CREATE TABLE pgjsonb_thinned (tid bigint PRIMARY KEY);

-- Whether any revision that a transaction wrote is left. It stops at the first.
CREATE FUNCTION pgjsonb_has_revisions(written_by bigint, written bigint[]) RETURNS boolean
LANGUAGE plpgsql STABLE AS $$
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

CREATE TABLE pgjsonb_pack (
    only_row        boolean PRIMARY KEY DEFAULT true CHECK (only_row),
    -- Off where other databases refer to this one's objects.
    collect_garbage boolean NOT NULL DEFAULT true,
    -- The latest time that garbage collection was asked for, so that the next pack
    -- ends what a killed one began. It is never above pack_tid.
    gc_tid          bigint  NOT NULL DEFAULT 0,
    -- Set under the commit lock: it condemns every pending oid in one step.
    sweeping        boolean NOT NULL DEFAULT false,
    finished_at     timestamptz NOT NULL DEFAULT now()
);
INSERT INTO pgjsonb_pack DEFAULT VALUES;

-- Two sets of oids, 64 to a row: bit (oid & 63) of word (oid >> 6). No commit may write
-- or refer to a removed oid, ever, nor to a pending one while pgjsonb_pack.sweeping.
CREATE TABLE pgjsonb_garbage (
    word    bigint PRIMARY KEY,
    pending bigint NOT NULL,
    removed bigint NOT NULL DEFAULT 0
);

CREATE INDEX object_state_deleted_idx ON object_state (zoid) WHERE deleted;
