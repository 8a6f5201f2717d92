"""Nobody keeps the commit lock for longer than --transaction-timeout."""

import signal

import pytest
from ZEO.Exceptions import ClientDisconnected
from ZODB.POSException import ConflictError
from ZODB.utils import load_current, z64

from harness.records import begin, commit, record
from harness.waiting import PATIENCE, wait_until

TIMEOUT = 2
FLAGS = "--transaction-timeout", f"{TIMEOUT}s"
# With room for a busy machine, and far below any other timeout that could free the lock.
SOON = TIMEOUT + 8

LOCKS = """
SELECT count(*) FROM pg_locks
WHERE locktype = 'advisory' AND (classid, objid) = (0, 0) AND granted = %s
  AND database = (SELECT oid FROM pg_database WHERE datname = current_database())"""


def assert_never_written(database, *storages):
    assert database.value("SELECT count(*) FROM transaction_log") == 2
    for storage in storages:
        storage.ping()
        assert load_current(storage, z64)[0] == record("resumed")


@pytest.mark.parametrize("fault", ["silent", "frozen", "dead"])
def test_a_client_stops_after_its_vote(new_proxy, start_pair, clients, database, background, fault):
    here, there = start_pair() if fault == "dead" else start_pair(*FLAGS)  # a death needs no timeout
    proxy = new_proxy(here.address)
    stuck = clients.storage(proxy.address)
    first = commit(stuck, (z64, z64, record("first")))
    writer, readers = clients.storage(there), [clients.storage(here), clients.storage(there)]
    meta = begin(stuck, [(z64, first, record("stuck"))])
    stuck.tpc_vote(meta)
    if fault != "silent":
        proxy.stall()

    write = background(commit, writer, (z64, first, record("resumed")))
    wait_until(lambda: database.value(LOCKS, False), "the writer to wait")
    assert [load_current(reader, z64) for reader in readers] == [(record("first"), first)] * 2
    assert not write.done(), "the reads waited for the lock"
    if fault == "dead":
        proxy.cut()
    write.result(SOON)

    proxy.resume()
    with pytest.raises(ClientDisconnected):
        stuck.tpc_finish(meta)
    assert_never_written(database, *readers)


def test_a_daemon_freezes_after_a_vote(start_pair, clients, database, background):
    frozen, other = start_pair(*FLAGS)
    stuck = clients.storage(frozen)
    first = commit(stuck, (z64, z64, record("first")))
    writer, reader = clients.storage(other), clients.storage(other)
    meta = begin(stuck, [(z64, first, record("stuck"))])
    stuck.tpc_vote(meta)
    frozen.process.send_signal(signal.SIGSTOP)

    write = background(commit, writer, (z64, first, record("resumed")))
    wait_until(lambda: database.value(LOCKS, False), "the writer to wait")
    late = background(stuck.tpc_finish, meta)
    assert load_current(reader, z64) == (record("first"), first)
    assert not write.done(), "the read waited for the lock"
    second = write.result(SOON)

    frozen.process.send_signal(signal.SIGCONT)
    assert isinstance(late.exception(PATIENCE), ClientDisconnected)
    thawed = clients.storage(frozen)
    assert_never_written(database, reader, thawed)
    assert commit(thawed, (z64, second, record("thawed"))) > second


@pytest.mark.long
def test_a_daemon_freezes_while_it_waits_for_the_lock(start_pair, clients, database, background):
    frozen, other = start_pair(*FLAGS)
    stuck, writer = clients.storage(frozen), clients.storage(other)
    meta = begin(writer, [(z64, z64, record("first"))])
    writer.tpc_vote(meta)
    late = background(commit, stuck, (stuck.new_oid(), z64, record("late")))
    wait_until(lambda: database.value(LOCKS, False), "the vote to wait")
    frozen.process.send_signal(signal.SIGSTOP)
    first = writer.tpc_finish(meta)
    wait_until(lambda: database.value(LOCKS, True), "the frozen daemon to get the lock")

    second = background(commit, writer, (z64, first, record("resumed"))).result(SOON)
    frozen.process.send_signal(signal.SIGCONT)
    assert late.result(PATIENCE) > second
    assert load_current(stuck, z64) == (record("resumed"), second)


@pytest.mark.long
def test_a_daemon_stalls_in_the_middle_of_a_statement(database_proxy, start_daemon, clients, database, background):
    stuck = clients.storage(start_daemon(*FLAGS, dsn=database_proxy.dsn))
    writer = clients.storage(start_daemon(*FLAGS))
    first = commit(writer, (z64, z64, record("first")))
    database_proxy.stall_at = b"half sent"
    late = background(commit, stuck, (z64, first, record("half sent")))
    wait_until(lambda: any(link.stalled for link in database_proxy.links()), "the vote's write")
    assert database.value(LOCKS, True)

    background(commit, writer, (z64, first, record("resumed"))).result(SOON)
    database_proxy.stall_at = None
    database_proxy.resume()
    assert isinstance(late.exception(PATIENCE), ConflictError)
    assert_never_written(database, stuck, writer)
