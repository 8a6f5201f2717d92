"""The shim's caches of records and blobs, and wrappers around it."""

from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import pytest
import ZODB
from BTrees.Length import Length
from transaction import TransactionManager
from zc.zlibstorage import ZlibStorage
from ZODB.blob import Blob
from ZODB.utils import maxtid, p64, z64

from harness.clients import CLIENT_KINDS
from harness.records import commit, record


@pytest.fixture
def client_kind():
    return CLIENT_KINDS["shim"]


def loads(storage):
    return storage.server_status()["loads"]


@pytest.mark.parametrize("read_ahead", [True, False])
def test_a_record_that_came_ahead_of_its_use_is_invalidated_like_any_other(daemon, clients, read_ahead):
    writer = clients.connection(daemon)
    writer.root.first, writer.root.second = Length(1), Length(2)
    writer.transaction_manager.commit()
    storage = clients.storage(daemon, read_ahead=read_ahead)
    first, second = writer.root.first._p_oid, writer.root.second._p_oid
    _, old = storage.load(z64)

    before = loads(storage)
    storage.load(first)
    assert loads(storage) - before == (0 if read_ahead else 1)

    new = commit(clients.storage(daemon), (second, old, record("changed")))
    storage.ping()
    assert storage.load(second) == (record("changed"), new)
    assert storage.loadBefore(second, new)[1:] == (old, new)


def test_prefetch_fills_the_cache_at_its_snapshot(daemon, clients):
    writer, oids = clients.storage(daemon), [p64(n) for n in range(600)]
    first = commit(writer, *((oid, z64, record(oid)) for oid in oids))
    second = commit(writer, (z64, first, record("changed")))
    reader = clients.storage(daemon)

    reader.prefetch([*oids, p64(9999)], second)
    before = loads(reader)
    assert [reader.loadBefore(oid, second) for oid in oids[1:]] == [(record(oid), first, None) for oid in oids[1:]]
    assert loads(reader) == before
    assert reader.loadBefore(z64, second) == (record(z64), first, second)
    assert reader.loadBefore(z64, maxtid) == (record("changed"), second, None)


def test_the_record_cache_is_bounded(daemon, clients):
    storage, oids = clients.storage(daemon, cache_size=35_000), [p64(n) for n in range(10)]
    commit(storage, *((oid, z64, record("x" * 10_000)) for oid in oids))
    for oid in oids:
        storage.load(oid)
    before = loads(storage)
    for oid in reversed(oids):
        storage.load(oid)
    assert loads(storage) - before == 7


def test_clients_share_a_bounded_blob_cache(daemon, clients, tmp_path):
    with clients.db(daemon).transaction() as connection:
        connection.root.blobs = [Blob(bytes([n]) * 100_000) for n in range(20)]
    shared = tmp_path / "shared"
    dbs = [clients.db(daemon, blob_dir=shared, blob_cache_size=500_000) for _ in range(3)]

    def read(db):
        with db.transaction() as connection:
            for n, blob in [*enumerate(connection.root.blobs)] * 3:
                with blob.open() as file:
                    assert file.read() == bytes([n]) * 100_000

    with ThreadPoolExecutor(6) as pool:
        list(pool.map(read, dbs * 2))
    assert 0 < sum(path.stat().st_size for path in shared.rglob("*.blob")) <= 500_000
    assert list((shared / "tmp").iterdir()) == []


class Notes(Length):
    """A subclass, so that the client has to resolve its conflicts."""

    padding = "x" * 1000

    def __getstate__(self):
        return {"value": self.value, "padding": self.padding}

    def __setstate__(self, state):
        self.value = state["value"]

    def _p_resolveConflict(self, old, committed, mine):
        return {**mine, "value": committed["value"] + mine["value"] - old["value"]}


def test_it_works_under_zlibstorage(start_daemon, clients, database):
    daemon = start_daemon("--history-mode", "preserving")
    with closing(ZODB.DB(ZlibStorage(clients.storage(daemon)))) as db:
        one, other = (db.open(TransactionManager()) for _ in range(2))
        with one.transaction_manager:
            one.root.notes, one.root.file = Notes(), Blob(b"kept")
        other.transaction_manager.begin()
        for amount, connection in (1, one), (10, other):
            connection.root.notes.change(amount)
        for connection in one, other:
            connection.transaction_manager.commit()
        with one.transaction_manager as transaction:
            assert one.root.notes() == 11
            db.undo(db.undoLog(1, 2)[0]["id"], transaction)
        with other.transaction_manager, other.root.file.open() as file:
            assert (other.root.notes(), file.read()) == (10, b"kept")
    assert database.sql(
        "SELECT left(encode(raw, 'escape'), 2), state->'value' FROM object_state WHERE class_name = 'Notes'"
    ) == [(".z", 10)]
