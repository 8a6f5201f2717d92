"""What the shim keeps, drops and looks for when it connects again."""

import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import pytest
from ZODB.POSException import POSKeyError, ReadOnlyError
from ZODB.utils import p64, z64

from harness.clients import CLIENT_KINDS
from harness.proxy import Proxy, Trap
from harness.records import begin, commit, record
from harness.waiting import wait_until
from pgjsonb_client import keeper


@pytest.fixture
def client_kind():
    return CLIENT_KINDS["shim"]


@pytest.fixture
def with_cache_file(clients, tmp_path):
    return lambda server, **options: closing(clients.storage(server, client="zope", var=str(tmp_path), **options))


@pytest.mark.parametrize("copy_is", ["older", "changed", "empty"])
def test_a_cache_file_follows_the_database_that_is_open(
    daemon, start_daemon, database, new_database, clients, with_cache_file, copy_is
):
    with closing(clients.storage(daemon)) as writer:
        first = commit(writer, (z64, z64, record("before the copy")))
    daemon.stop()
    copy = new_database() if copy_is == "empty" else new_database(f"TEMPLATE {database.name}")
    daemon.start()
    other = start_daemon(dsn=copy.dsn)

    with with_cache_file(daemon) as storage:
        second = commit(storage, (z64, first, record("after the copy")))
    with with_cache_file(other) as storage:
        if copy_is == "empty":
            with pytest.raises(POSKeyError):
                storage.load(z64)
        else:
            assert storage.load(z64) == (record("before the copy"), first)
        if copy_is != "older":
            commit(storage, (z64, z64 if copy_is == "empty" else first, record("in the copy")))
    with with_cache_file(daemon) as storage:
        assert storage.load(z64) == (record("after the copy"), second)


@pytest.mark.parametrize(("delay", "kept"), [(2, True), (5, False)])
def test_a_slow_verification_is_waited_for_or_costs_the_cache(
    daemon, clients, with_cache_file, monkeypatch, delay, kept
):
    with with_cache_file(daemon) as storage:
        first = commit(storage, (z64, z64, record("old")), (p64(1), z64, record("unchanged")))
    second = commit(clients.storage(daemon), (z64, first, record("new")))
    monkeypatch.setattr(keeper, "FIRST_PATIENCE", 1)
    monkeypatch.setattr(keeper, "LONGEST_VERIFICATION", 4)

    with closing(Proxy(daemon.address)) as proxy:
        proxy.trap = Trap(b"getInvalidations", delivered=True, then=lambda link: time.sleep(delay))
        with with_cache_file(proxy.address, read_ahead=False) as storage:
            assert storage.load(z64) == (record("new"), second)
            loads = storage.server_status()["loads"]
            assert storage.load(p64(1)) == (record("unchanged"), first)
            assert storage.server_status()["loads"] - loads == (0 if kept else 1)


def test_it_returns_from_the_read_only_fallback(daemon, start_daemon, clients):
    reader = start_daemon("--read-only")
    storage = clients.storage([reader.address, daemon.address], read_only_fallback=True)
    tid = commit(storage, (z64, z64, record(1)))

    daemon.stop()
    wait_until(storage.isReadOnly, "the fallback")
    assert storage.loadSerial(z64, tid) == record(1)
    with pytest.raises(ReadOnlyError):
        commit(storage, (z64, tid, record(2)))

    daemon.start()
    wait_until(lambda: not storage.isReadOnly(), "the return")
    assert commit(storage, (z64, tid, record(2))) > tid


def test_reads_go_on_while_a_commit_is_in_doubt(daemon, clients, database):
    with closing(Proxy(daemon.address)) as proxy, ThreadPoolExecutor(1) as pool, database.connect() as locker:
        storage = clients.storage(proxy.address)
        first = commit(storage, (z64, z64, record(1)))
        meta = begin(storage, [(z64, first, record(2))])
        storage.tpc_vote(meta)
        proxy.stall_at = b"tpc_fin"
        finishing = pool.submit(storage.tpc_finish, meta)
        wait_until(lambda: proxy.links()[0].stalled, "tpc_finish to reach the proxy")
        proxy.stall_at, proxy.refusing = None, True
        proxy.cut()
        locker.execute("SELECT pg_advisory_lock(0)")  # the answer needs the commit lock
        proxy.refusing = False

        assert storage.loadSerial(z64, first) == record(1)
        assert not finishing.done()
        locker.execute("SELECT pg_advisory_unlock(0)")
        assert "not committed" in str(finishing.exception())
