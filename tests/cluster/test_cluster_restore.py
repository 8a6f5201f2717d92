"""The database goes back to a backup, and then moves on."""

import signal
import time

import pytest
from BTrees.Length import Length
from persistent.TimeStamp import TimeStamp
from transaction import TransactionManager
from ZODB.Connection import TransactionMetaData
from ZODB.POSException import ConflictError, POSKeyError, ReadConflictError
from ZODB.utils import load_current, p64, z64

from harness.records import commit, finish, record
from harness.waiting import wait_until

KEPT, CHANGED, CREATED, LATER = map(p64, range(1, 5))


@pytest.fixture
def back_up(postgres, database, new_database):
    """back_up() copies `database`, and returns the function that puts the copy in its place."""

    def back_up():
        name = database.name
        postgres.execute(f"ALTER DATABASE {name} ALLOW_CONNECTIONS false")
        postgres.execute(f"SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE datname = '{name}'")
        copy = new_database(f"TEMPLATE {name}")
        postgres.execute(f"ALTER DATABASE {name} ALLOW_CONNECTIONS true")

        def restore():
            postgres.execute(f"DROP DATABASE {name} WITH (FORCE)")
            postgres.execute(f"ALTER DATABASE {copy.name} RENAME TO {name}")

        return restore

    return back_up


def start_history(storage, hours_ahead=0):
    meta = TransactionMetaData()
    storage.tpc_begin(meta, TimeStamp(*time.gmtime(time.time() + 3600 * hours_ahead)[:6]).raw())
    for oid in KEPT, CHANGED:
        storage.store(oid, z64, record("backed up"), "", meta)
    return finish(storage, meta)


def cache_the_lost_commit(reader, lost):
    reader.ping()
    assert load_current(reader, CHANGED) == load_current(reader, CREATED) == (record("lost"), lost)


def assert_restored(reader, backed_up, later):
    assert load_current(reader, KEPT) == load_current(reader, CHANGED) == (record("backed up"), backed_up)
    assert load_current(reader, LATER) == (record("later"), later)
    with pytest.raises(POSKeyError):
        load_current(reader, CREATED)


# While the last tid is ahead of the clock, the clock does not tell the two timelines' tids apart.
@pytest.mark.parametrize("hours_ahead", [0, 1])
def test_a_persistent_cache_drops_the_lost_timeline(start_pair, clients, back_up, tmp_path, hours_ahead):
    here, there = start_pair()
    writer = clients.storage(here)
    backed_up = start_history(writer, hours_ahead)
    restore = back_up()
    lost = commit(writer, (CHANGED, backed_up, record("lost")), (CREATED, z64, record("lost")))
    cache = {"client": "cache", "var": str(tmp_path)}
    reader = clients.storage(there, **cache)
    cache_the_lost_commit(reader, lost)
    for storage in reader, writer:
        storage.close()

    restore()
    writer, later = clients.storage(here), z64
    while later < lost:  # the stock client refuses a server that is behind its cache
        later = commit(writer, (LATER, later, record("later")))

    assert_restored(clients.storage(there, **cache), backed_up, later)


@pytest.mark.parametrize("daemons", ["frozen", pytest.param("running", marks=pytest.mark.long)])
def test_connected_clients_drop_the_lost_timeline(start_pair, start_daemon, clients, back_up, daemons):
    pair, spare = start_pair(), start_daemon()
    readers = [clients.storage(daemon) for daemon in pair]
    backed_up = start_history(readers[0])
    restore = back_up()
    lost = commit(readers[0], (CHANGED, backed_up, record("lost")), (CREATED, z64, record("lost")))
    for reader in readers:
        cache_the_lost_commit(reader, lost)

    if daemons == "frozen":  # they never see the log end before their cursor
        for daemon in pair:
            daemon.process.send_signal(signal.SIGSTOP)
    restore()
    if daemons == "running":
        wait_until(lambda: all("was restored" in daemon.log for daemon in pair), "the daemons to notice")
    later = commit(clients.storage(spare), (LATER, z64, record("later")))
    for daemon in pair:
        daemon.process.send_signal(signal.SIGCONT)

    wait_until(lambda: all(r.is_connected() and r.lastTransaction() == later for r in readers), "the clients to return")
    for reader in readers:
        assert_restored(reader, backed_up, later)
    with pytest.raises(ConflictError):
        commit(readers[0], (CHANGED, lost, record("built on what was lost")))
    assert_restored(readers[0], backed_up, later)


def test_an_oid_from_the_lost_timeline_overwrites_nothing(start_pair, clients, back_up):
    here, there = start_pair()
    restore = back_up()
    holder = clients.storage(here)
    oid = holder.new_oid()
    restore()

    assert clients.storage(here).new_oid() > oid, "a daemon forgot what it had issued"
    tid = commit(clients.storage(there), (oid, z64, record("first")))
    with pytest.raises(ConflictError):
        commit(holder, (oid, z64, record("second")))
    assert load_current(holder, oid) == (record("first"), tid)


def test_a_transaction_that_is_open_across_a_restore_does_not_see_a_mixture(daemon, clients, back_up):
    db = clients.db(daemon)
    with db.transaction() as connection:
        connection.root.first, connection.root.second = Length(0), Length(0)
    restore = back_up()
    with clients.db(daemon).transaction() as connection:
        connection.root.first.set(1)
        connection.root.second.set(1)
    db.storage.ping()
    reader = db.open(manager := TransactionManager())
    assert reader.root.first() == 1

    restore()
    with clients.db(daemon).transaction() as connection:
        connection.root.later = True
    wait_until(lambda: db.storage.lastTransaction() == connection.db().lastTransaction(), "the client to return")
    with pytest.raises(ReadConflictError):
        reader.root.second()
    manager.begin()
    assert (reader.root.first(), reader.root.second()) == (0, 0)
