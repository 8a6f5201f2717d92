"""A client learns of every commit made through the other daemon."""

import pytest
from ZODB.utils import load_current, p64, z64

from harness.listener import Listener
from harness.records import commit, record
from harness.waiting import wait_until

LISTEN = b"LISTEN zodb_invalidations"
LISTENERS = "SELECT pid FROM pg_stat_activity WHERE datname = current_database() AND query LIKE 'LISTEN %'"


@pytest.mark.parametrize("objects", [500, pytest.param(50_000, marks=pytest.mark.long)])
@pytest.mark.parametrize("fault", ["killed", "stalled"])
def test_no_commit_is_missed_without_listen(database_proxy, start_daemon, clients, database, fault, objects):
    deaf = start_daemon(dsn=database_proxy.dsn)
    [(pid,)] = wait_until(lambda: database.sql(LISTENERS), "LISTEN")
    [link] = database_proxy.links(LISTEN)
    writer, reader = clients.storage(start_daemon()), clients.storage(deaf)
    oids = [p64(n) for n in range(objects)]
    cached = [*oids[:: objects // 20], oids[-1]]
    first = commit(writer, *[(oid, z64, record("old")) for oid in cached])
    reader.ping()
    assert all(load_current(reader, oid) == (record("old"), first) for oid in cached)
    listener = Listener(reader)

    database_proxy.stall_at = LISTEN  # a new LISTEN connection fares no better
    if fault == "killed":
        assert database.value("SELECT pg_terminate_backend(%s, 10000)", pid)
    else:
        link.stall()
    new = record("new")
    large = commit(writer, *[(oid, first if oid in cached else z64, new) for oid in oids])
    small = commit(writer, (z64, large, record("last")))

    # The reader asks for nothing, since a request would make its daemon catch up.
    wait_until(lambda: len(listener.heard) >= 2, "both invalidations")
    assert listener.heard == [(large, oids), (small, [z64])]
    assert load_current(reader, z64) == (record("last"), small)
    assert all(load_current(reader, oid) == (new, large) for oid in cached[1:])


@pytest.mark.parametrize("fault", ["cut", pytest.param("stall", marks=pytest.mark.long)])
def test_a_lost_listen_connection_is_replaced(database_proxy, start_daemon, database, fault):
    daemon = start_daemon(dsn=database_proxy.dsn)
    [old] = wait_until(lambda: database.sql(LISTENERS), "LISTEN")
    [link] = database_proxy.links(LISTEN)
    getattr(link, fault)()
    wait_until(lambda: set(database.sql(LISTENERS)) - {old}, "a new LISTEN")
    assert "cannot LISTEN" in daemon.log


def test_server_sync_sees_the_other_daemons_commit_at_once(database_proxy, start_daemon, clients):
    database_proxy.stall_at = LISTEN
    writer = clients.db(start_daemon())
    reader = clients.connection(start_daemon(dsn=database_proxy.dsn), server_sync=True)
    for n in range(20):
        with writer.transaction() as connection:
            connection.root.n = n
        reader.transaction_manager.begin()
        assert reader.root.n == n


@pytest.mark.parametrize("commits", [1, 100, pytest.param(10_000, marks=pytest.mark.long)])
def test_a_persistent_cache_comes_back_to_a_quiet_database(start_pair, clients, tmp_path, commits):
    here, there = start_pair()
    writer = clients.storage(here)
    same, *changing = oids = [writer.new_oid() for _ in range(min(commits, 100) + 1)]
    tid = commit(writer, *[(oid, z64, record("old")) for oid in oids])
    expected = dict.fromkeys(oids, (record("old"), tid))
    cache = {"client": "cache", "var": str(tmp_path)}
    reader = clients.storage(here, **cache)
    assert {oid: load_current(reader, oid) for oid in oids} == expected
    reader.close()

    for n in range(commits):
        oid = changing[n * len(changing) // commits]  # each in its own stretch of the log
        tid = commit(writer, (oid, expected[oid][1], record(n)))
        expected[oid] = record(n), tid
    writer.close()

    reader = clients.storage(there, **cache)
    assert reader.lastTransaction() == tid
    assert load_current(reader, same) == expected[same]
    assert reader.server_status()["loads"] == 0, "the cache was emptied"
    assert {oid: load_current(reader, oid) for oid in oids} == expected
