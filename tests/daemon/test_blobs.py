import random

import pytest
from ZODB.blob import Blob
from ZODB.POSException import ConflictError, POSKeyError
from ZODB.utils import u64

from harness.waiting import wait_until


def read(blob):
    with blob.open() as file:
        return file.read()


def write(blob, data):
    with blob.open("w") as file:
        file.write(data)


def test_blobs_come_back_whole_and_lie_in_bytea(daemon, clients, database):
    contents = [random.Random(size).randbytes(size) for size in (0, 1, 65536, 3_000_001)]
    writer = clients.connection(daemon)
    blobs = writer.root.blobs = [Blob(data) for data in contents]
    writer.transaction_manager.commit()

    assert [read(blob) for blob in clients.connection(daemon).root.blobs] == contents
    for blob, data in zip(blobs, contents, strict=True):
        rows = database.sql("SELECT tid, blob_size, data, s3_key FROM blob_state WHERE zoid = %s", u64(blob._p_oid))
        assert rows == [(u64(writer.db().lastTransaction()), len(data), data, None)]


def test_a_blob_is_read_at_the_snapshot(daemon, clients):
    writer = clients.connection(daemon)
    writer.root.blob = Blob(b"old")
    writer.transaction_manager.commit()
    reader = clients.connection(daemon)
    write(writer.root.blob, b"new")
    writer.transaction_manager.commit()
    wait_until(lambda: reader.db().lastTransaction() == writer.db().lastTransaction())

    assert read(reader.root.blob) == b"old"
    reader.transaction_manager.begin()
    assert read(reader.root.blob) == b"new"


def test_the_loser_of_a_conflict_leaves_no_blob(daemon, clients, database):
    winner = clients.connection(daemon)
    winner.root.blob = Blob(b"first")
    winner.transaction_manager.commit()
    loser = clients.connection(daemon)
    write(loser.root.blob, b"loser")
    write(winner.root.blob, b"winner")
    winner.transaction_manager.commit()
    with pytest.raises(ConflictError):
        loser.transaction_manager.commit()
    assert database.sql("SELECT data FROM blob_state ORDER BY tid") == [(b"first",), (b"winner",)]


def test_an_object_that_is_no_blob_has_no_file(daemon, clients):
    connection = clients.connection(daemon)
    root = connection.root()
    root._p_activate()
    with pytest.raises(POSKeyError):
        connection.db().storage.loadBlob(root._p_oid, root._p_serial)
