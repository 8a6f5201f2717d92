import socket
from concurrent.futures import ThreadPoolExecutor

import pytest
from persistent.mapping import PersistentMapping
from ZODB.POSException import POSKeyError
from ZODB.utils import load_current, p64, u64, z64

from harness.records import commit, record
from harness.waiting import PATIENCE, wait_until


def after(tid):
    return p64(u64(tid) + 1)


def test_the_daemon_announces_its_encoding(daemon, protocol):
    with socket.create_connection(daemon.address, PATIENCE) as wire, wire.makefile("rb") as stream:
        assert stream.read(6) == b"\0\0\0\2" + protocol.encode()


def test_a_new_database_is_empty(daemon, clients):
    storage = clients.storage(daemon)
    assert storage.lastTransaction() == z64
    with pytest.raises(POSKeyError):
        load_current(storage, z64)
    with pytest.raises(POSKeyError):
        storage.loadSerial(z64, p64(1))


def test_each_revision_is_found_by_its_time(daemon, clients):
    writer = clients.storage(daemon)
    oid = writer.new_oid()
    first = commit(writer, (oid, z64, record(1)))
    second = commit(writer, (oid, first, record(2)))
    third = commit(writer, (oid, second, record(3)))

    reader = clients.storage(daemon)
    assert reader.lastTransaction() == third
    assert reader.loadBefore(oid, first) is None
    assert reader.loadBefore(oid, second) == (record(1), first, second)
    assert reader.loadBefore(oid, after(second)) == (record(2), second, third)
    assert reader.loadBefore(oid, after(third)) == (record(3), third, None)
    assert reader.loadSerial(oid, first) == record(1)
    with pytest.raises(POSKeyError):
        reader.loadSerial(oid, after(third))


def test_a_transaction_reads_at_its_snapshot(daemon, clients):
    writer = clients.connection(daemon)
    writer.root.item = PersistentMapping(value="old")
    writer.transaction_manager.commit()

    reader = clients.connection(daemon)
    item = reader.root.item  # a ghost: its state is loaded only after the change
    writer.root.item["value"] = "new"
    writer.transaction_manager.commit()
    wait_until(lambda: reader.db().lastTransaction() == writer.db().lastTransaction())

    assert item._p_changed is None
    assert item["value"] == "old"
    reader.transaction_manager.begin()
    assert item["value"] == "new"


def test_an_oid_is_never_given_twice(start_daemon, clients):
    first, second = start_daemon(), start_daemon("--msgpack")

    def allocate(storage):
        return [storage.new_oid() for _ in range(350)]

    with ThreadPoolExecutor() as pool:
        oids = sum(pool.map(allocate, [clients.storage(d) for d in (first, first, second)]), [])
    first.kill()
    oids += allocate(clients.storage(first.start()))
    assert len(set(oids)) == len(oids)
    assert z64 not in oids
