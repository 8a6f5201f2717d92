-- Every revision of every blob.
CREATE TABLE blob_state (
    zoid      bigint NOT NULL,
    tid       bigint NOT NULL,
    blob_size bigint NOT NULL,
    checksum  bytea  NOT NULL,
    data      bytea,
    s3_key    text,
    PRIMARY KEY (zoid, tid)
);

-- Most files are compressed already.
ALTER TABLE blob_state ALTER data SET STORAGE EXTERNAL;
