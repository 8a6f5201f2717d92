"""Tids rise, and oids are unique, across daemons."""

import time

import pytest
from persistent.TimeStamp import TimeStamp
from ZODB.Connection import TransactionMetaData
from ZODB.POSException import StorageTransactionError
from ZODB.utils import load_current, p64, u64, z64

from harness.records import commit, finish, record


def commit_at(storage, tid, oid):
    meta = TransactionMetaData()
    storage.tpc_begin(meta, tid)
    storage.store(oid, z64, record("dated"), "", meta)
    return finish(storage, meta)


@pytest.mark.parametrize("mode", ["free", "preserving"])
def test_tids_rise_after_the_clock_steps_back(start_pair, clients, background, mode):
    daemons = start_pair("--history-mode", mode)
    # A last tid a year ahead is what a clock leaves behind when it is put right.
    ahead = TimeStamp(*time.gmtime(time.time() + 365 * 86400)[:6]).raw()
    assert commit_at(clients.storage(daemons[0]), ahead, z64) == ahead

    def write(storage):
        oid, tids = storage.new_oid(), [z64]
        for n in range(20):
            tids.append(commit(storage, (oid, tids[-1], record(n))))
        assert tids == sorted(set(tids))
        return tids[1:]

    runs = [background(write, clients.storage(daemon)) for daemon in daemons * 2]
    tids = sorted(tid for run in runs for tid in run.result())
    assert len(set(tids)) == 80 and tids[0] > ahead
    assert TimeStamp(tids[-1]).timeTime() - TimeStamp(ahead).timeTime() < 1, "tids outrun the clock"

    daemons[1].kill()
    storage = clients.storage(daemons[1].start())
    with pytest.raises(StorageTransactionError, match="not above the last commit"):
        commit_at(storage, tids[-1], storage.new_oid())
    last = commit(storage, (z64, ahead, record("restarted")))
    assert last > tids[-1]
    assert load_current(clients.storage(daemons[0]), z64) == (record("restarted"), last)


def test_no_oid_is_issued_twice(start_pair, clients, background):
    daemons, issued = start_pair(), []

    def take():
        storages = [clients.storage(daemon) for daemon in daemons * 2]
        runs = [background(lambda s: [s.new_oid() for _ in range(1050)], storage) for storage in storages]
        oids = [oid for run in runs for oid in run.result()]
        for storage in storages:
            storage.close()
        return oids

    issued += take()
    for daemon in daemons:  # none of those oids was stored
        daemon.kill()
        daemon.start()
    issued += take()
    brought = p64(u64(max(issued)) + 1000)  # as an import does, through one daemon
    commit(clients.storage(daemons[0]), (brought, z64, record("imported")))
    issued += [brought, *take()]

    assert len(set(issued)) == len(issued) and z64 not in issued
