from concurrent.futures import ThreadPoolExecutor

from ZODB.utils import load_current, u64, z64

from harness.listener import Listener
from harness.records import commit, record
from harness.waiting import PATIENCE, wait_until


def test_every_other_client_hears_every_commit_in_order(daemon, start_daemon, clients):
    storages = [clients.storage(d) for d in [daemon, start_daemon()] * 2]
    listeners = [Listener(storage) for storage in storages]

    def write(storage):
        oids, tid, commits = sorted([storage.new_oid(), storage.new_oid()]), z64, []
        for n in range(20):
            tid = commit(storage, *[(oid, tid, record(n)) for oid in oids])
            commits.append((tid, oids))
        return commits

    with ThreadPoolExecutor() as pool:
        written = list(pool.map(write, storages))
    everything = sorted(sum(written, []))
    wait_until(lambda: all(len(listener.heard) >= 60 for listener in listeners), "all invalidations")
    for listener, own in zip(listeners, written, strict=True):
        expected = [entry for entry in everything if entry not in own]
        assert listener.heard == expected


def test_a_commit_notifies_its_tid(daemon, clients, database):
    with database.connect() as connection:
        connection.execute("LISTEN zodb_invalidations")
        tid = commit(clients.storage(daemon), (z64, z64, record(1)))
        [notice] = connection.notifies(timeout=PATIENCE, stop_after=1)
    assert notice.payload == str(u64(tid))


def test_a_client_that_was_away_drops_only_what_changed(daemon, clients, tmp_path):
    writer = clients.storage(daemon)
    changed, same = writer.new_oid(), writer.new_oid()
    first = commit(writer, (changed, z64, record(1)), (same, z64, record(1)))
    cache = {"client": "cache", "var": str(tmp_path)}
    reader = clients.storage(daemon, **cache)
    assert load_current(reader, changed) == load_current(reader, same) == (record(1), first)
    reader.close()

    second = commit(writer, (changed, first, record(2)))
    writer.close()
    daemon.restart()
    reader = clients.storage(daemon, **cache)
    assert load_current(reader, same) == (record(1), first)
    assert reader.server_status()["loads"] == 0, "the cache was emptied"
    assert load_current(reader, changed) == (record(2), second)


def test_invalidations_outlast_the_loss_of_database_connections(start_daemon, clients, database):
    reader = clients.storage(start_daemon())
    first = commit(reader, (z64, z64, record(1)))
    database.sql(
        "SELECT pg_terminate_backend(pid, 10000) FROM pg_stat_activity"
        " WHERE datname = current_database() AND pid <> pg_backend_pid()"
    )
    second = commit(clients.storage(start_daemon()), (z64, first, record(2)))
    wait_until(lambda: reader.lastTransaction() == second, "the invalidation")
    assert load_current(reader, z64) == (record(2), second)
