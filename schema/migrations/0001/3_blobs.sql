-- Blob bytes that are not in their row: an S3 object, or chunks. A key is recorded
-- before its upload and forgotten after its deletion, so none can leak.
CREATE TABLE pgjsonb_blob_content (
    key   text PRIMARY KEY,
    in_s3 boolean NOT NULL,
    -- uploading: its daemon renews `since` for as long as it may still commit.
    -- used:      a commit took it.
    -- released:  a row that used it went at `since`.
    -- doomed:    it is being deleted, and no commit can take it any more.
    state text NOT NULL CHECK (state IN ('uploading', 'used', 'released', 'doomed')),
    since timestamptz NOT NULL DEFAULT now()
);
CREATE INDEX ON pgjsonb_blob_content (key) WHERE state <> 'used';

CREATE TABLE pgjsonb_blob_chunk (
    key  text    REFERENCES pgjsonb_blob_content ON DELETE CASCADE,
    n    integer,
    data bytea NOT NULL,
    PRIMARY KEY (key, n)
);

-- Every revision of every blob. Revisions may share a key.
CREATE TABLE blob_state (
    zoid      bigint NOT NULL,
    tid       bigint NOT NULL,
    blob_size bigint NOT NULL,
    checksum  bytea  NOT NULL, -- SHA-256
    data      bytea,
    s3_key    text REFERENCES pgjsonb_blob_content,
    chunk_key text REFERENCES pgjsonb_blob_content,
    PRIMARY KEY (zoid, tid),
    CHECK (num_nonnulls(data, s3_key, chunk_key) = 1)
);
CREATE INDEX ON blob_state (s3_key) WHERE s3_key IS NOT NULL;
CREATE INDEX ON blob_state (chunk_key) WHERE chunk_key IS NOT NULL;

-- Most files are compressed already.
ALTER TABLE blob_state ALTER data SET STORAGE EXTERNAL;
ALTER TABLE pgjsonb_blob_chunk ALTER data SET STORAGE EXTERNAL;

-- Cleanup looks whether other rows still use the key. Looking here, two transactions
-- that each removed one of the last two rows would both find the other's.
CREATE FUNCTION pgjsonb_release_blob() RETURNS trigger LANGUAGE plpgsql AS $$
BEGIN
    UPDATE pgjsonb_blob_content SET state = 'released', since = now() WHERE key = coalesce(OLD.s3_key, OLD.chunk_key);
    RETURN NULL;
END
$$;
CREATE TRIGGER release AFTER DELETE OR UPDATE OF s3_key, chunk_key ON blob_state
FOR EACH ROW WHEN (OLD.s3_key IS NOT NULL OR OLD.chunk_key IS NOT NULL) EXECUTE FUNCTION pgjsonb_release_blob();

-- The tokens that this database has last written, or is about to write, to its S3 prefix.
CREATE TABLE pgjsonb_blob_owner (
    prefix     text PRIMARY KEY,
    token      text NOT NULL,
    next_token text NOT NULL
);
