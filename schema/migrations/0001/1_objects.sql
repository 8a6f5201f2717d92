-- An oid is a BIGINT with the same bits. A tid is a BIGINT that is never negative.

-- Facts of the database as a whole.
CREATE TABLE pgjsonb_database (
    only_row        boolean PRIMARY KEY DEFAULT true CHECK (only_row),
    database_id     uuid    NOT NULL DEFAULT gen_random_uuid(),
    history_mode    text    NOT NULL CHECK (history_mode IN ('free', 'preserving')),
    -- Revisions superseded at or before this tid may be gone. It is never above the
    -- last tid, and is raised under the commit lock before anything is removed.
    pack_tid        bigint  NOT NULL DEFAULT 0,
    -- Rises when the database is emptied, so that daemons drop what they know.
    epoch           bigint  NOT NULL DEFAULT 0,
    -- An import has not finished its bulk load, so any object may still be missing.
    loading         boolean NOT NULL DEFAULT false
);

-- The highest oid issued or stored. A row rather than a SEQUENCE, because it must be
-- on disk before a client hears of it, and setval cannot be told never to go back.
CREATE TABLE pgjsonb_oid (
    only_row boolean PRIMARY KEY DEFAULT true CHECK (only_row),
    last_oid bigint  NOT NULL
);
INSERT INTO pgjsonb_oid (last_oid) VALUES (0);

CREATE TABLE transaction_log (
    tid             bigint PRIMARY KEY CHECK (tid > 0),
    username        text     NOT NULL,
    description     text     NOT NULL,
    extension       bytea    NOT NULL, -- a pickled dict, or empty
    status          smallint NOT NULL, -- ZODB's status character
    -- The bytes as given, where text cannot hold them.
    username_raw    bytea,
    description_raw bytea,
    -- The commit before this one. A break in the chain shows that commits are missing.
    prev_tid        bigint   NOT NULL,
    -- What the commit wrote, in the order stored, and the size of those records.
    oids            bigint[] NOT NULL,
    total_size      bigint   NOT NULL,
    -- Random: by it a client that lost its connection knows its own commit.
    token           bigint   NOT NULL DEFAULT 0
);

-- The current revision of each object. A deleted object, or one whose creation was
-- undone, keeps a row with no class and no state until pack.
CREATE TABLE object_state (
    zoid       bigint PRIMARY KEY,
    tid        bigint  NOT NULL,
    data_txn   bigint,           -- the earlier revision that an undo brought back
    state_size integer NOT NULL,
    deleted    boolean NOT NULL DEFAULT false,
    class_mod  text    NOT NULL,
    class_name text    NOT NULL,
    state      jsonb,
    refs       bigint[],         -- NULL if they cannot be read
    layout     bytea,
    raw        bytea,
    -- It replaced no revision, so its undo deletes the object.
    creates_object boolean NOT NULL
) WITH (fillfactor = 90);

CREATE INDEX object_state_class_idx ON object_state (class_mod, class_name);
CREATE INDEX object_state_state_idx ON object_state USING gin (state jsonb_path_ops);
CREATE INDEX object_state_refs_idx ON object_state USING gin (refs);

CREATE TABLE object_history (
    superseded_by bigint NOT NULL,
    LIKE object_state INCLUDING DEFAULTS,
    PRIMARY KEY (zoid, superseded_by)
) PARTITION BY RANGE (superseded_by);

DO $$
BEGIN
    ALTER TABLE object_state ALTER state SET COMPRESSION lz4, ALTER raw SET COMPRESSION lz4,
        ALTER refs SET COMPRESSION lz4, ALTER layout SET COMPRESSION lz4;
    ALTER TABLE object_history ALTER state SET COMPRESSION lz4, ALTER raw SET COMPRESSION lz4,
        ALTER refs SET COMPRESSION lz4, ALTER layout SET COMPRESSION lz4;
    ALTER TABLE transaction_log ALTER oids SET COMPRESSION lz4;
EXCEPTION WHEN feature_not_supported THEN
    NULL; -- a server built without lz4 keeps its default
END
$$;

-- An open iterator's claim: until it expires, pack_tid may not pass tid.
CREATE TABLE pgjsonb_lease (
    id         uuid PRIMARY KEY DEFAULT gen_random_uuid(),
    tid        bigint      NOT NULL,
    expires_at timestamptz NOT NULL
);
