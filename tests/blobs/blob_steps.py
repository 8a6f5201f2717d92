"""What the blob tests do to a site."""

import random

from ZODB.blob import Blob
from ZODB.Connection import TransactionMetaData
from ZODB.utils import z64

from harness.records import record

MIB = 1 << 20
IN_PARTS = 33 * MIB


def content(size, seed=0):
    return random.Random(f"{size} {seed}").randbytes(size)


def write(db, **contents):
    with db.transaction() as connection:
        for name, data in contents.items():
            with connection.root().setdefault(name, Blob()).open("w") as file:
                file.write(data)


def read(db, name):
    with db.transaction() as connection, connection.root()[name].open() as file:
        return file.read()


def assert_holds(db, **contents):
    """Give it a new client, whose own cache is empty."""
    assert [name for name, data in contents.items() if read(db, name) != data] == []


def vote_blob(storage, data, tmp_path):
    """Take a new blob as far as the vote, and return the transaction; or abort and raise."""
    (tmp_path / "voted").write_bytes(data)
    meta = TransactionMetaData()
    storage.tpc_begin(meta)
    storage.storeBlob(storage.new_oid(), z64, record({}), str(tmp_path / "voted"), "", meta)
    try:
        storage.tpc_vote(meta)
    except BaseException:
        storage.tpc_abort(meta)
        raise
    return meta


def sizes_in_s3(database):
    return [size for (size,) in database.sql("SELECT blob_size FROM blob_state WHERE s3_key IS NOT NULL ORDER BY 1")]


def used_keys(database):
    return {key for (key,) in database.sql("SELECT s3_key FROM blob_state WHERE s3_key IS NOT NULL")}
