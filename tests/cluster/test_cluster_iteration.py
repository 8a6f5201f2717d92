"""Iterators hold no SQL transaction, and still miss nothing."""

import random
import threading

import pytest
from ZODB.POSException import ConflictError
from ZODB.utils import load_current, p64, u64, z64

from harness.records import begin, commit, record
from harness.waiting import wait_until

# The daemons' own polling is in a transaction for an instant; a leak is there at every look.
HOLDERS = """
SELECT pid, state, query FROM pg_stat_activity
WHERE datname = current_database() AND pid <> pg_backend_pid() AND backend_type = 'client backend'
  AND (state LIKE 'idle in transaction%' OR xact_start IS NOT NULL OR backend_xmin IS NOT NULL)"""


def fill(storage, transactions, objects):
    """Return the current revision of each oid. Both numbers may pass a page of the daemon's."""
    current = {}
    for size in [objects] + [1] * (transactions - 1):
        oids = [p64(len(current) + n) for n in range(size)]
        tid = commit(storage, *[(oid, z64, record(u64(oid))) for oid in oids])
        current |= {oid: (record(u64(oid)), tid) for oid in oids}
    return current


@pytest.mark.parametrize("mode", ["free", "preserving"])
def test_idle_clients_leave_no_transaction_open(start_pair, clients, database, mode):
    daemons = start_pair("--history-mode", mode)
    current = fill(clients.storage(daemons[0]), 3, 300)
    halves = []
    for daemon in daemons:
        reader, loser, unvoted = (clients.storage(daemon) for _ in range(3))
        assert load_current(reader, z64) == current[z64]
        reader.history(z64)
        reader.record_iternext()
        with pytest.raises(ConflictError):
            commit(loser, (z64, p64(1), record("stale")))
        begin(unvoted, [(unvoted.new_oid(), z64, record("never voted"))])
        unvoted.ping()
        transactions = reader.iterator()
        records = iter(next(transactions))
        halves.append((next(records), records, transactions))

    wait_until(lambda: not database.sql(HOLDERS), "every session to leave its transaction", 10)
    with database.connect() as connection:  # which waits for every older snapshot
        connection.execute("SET statement_timeout = '20s'")
        connection.execute("CREATE INDEX CONCURRENTLY ON object_state (state_size)")

    for first, records, transactions in halves:
        rest = [first, *records, *(r for transaction in transactions for r in transaction)]
        assert {r.oid: (r.data, r.tid) for r in rest} == current


@pytest.mark.long
def test_a_slow_iteration_beside_writers_and_pruning_misses_nothing(start_pair, clients, database, background):
    here, there = start_pair("--retention", "1s")
    before = fill(clients.storage(here), 200, 300)
    done = threading.Event()

    def rewrite(storage, oids):
        return commit(storage, *[(oid, load_current(storage, oid)[1], record("rewritten")) for oid in oids])

    def churn(storage, oids):
        pick = random.Random(len(oids))
        while not done.wait(0.02):
            rewrite(storage, pick.sample(oids, 5))

    def pruned_through():
        return p64(database.value("SELECT pack_tid FROM pgjsonb_database"))

    def outlast_retention():
        """Wait until a pruner without regard for the iterator would have taken every old revision."""
        age = "SELECT clock_timestamp() > %s + interval '3 s'"
        since = database.value("SELECT clock_timestamp()")
        wait_until(lambda: database.value(age, since), "three times the retention")

    oids = sorted(before)
    writers = [(clients.storage(here), oids[::2]), (clients.storage(there), oids[1::2])]
    iterator, seen = clients.storage(here).iterator(), []
    last_rewrite = max(rewrite(*writer) for writer in writers)
    runs = [background(churn, *writer) for writer in writers]
    try:
        for transaction in iterator:
            for r in transaction:
                seen.append((r.oid, (r.data, r.tid)))
                if len(seen) in (1, 310):  # inside a transaction, and between two
                    outlast_retention()
                    assert z64 < pruned_through() < last_rewrite, "pruning should run, as far as the iterator allows"
    finally:
        done.set()
    for run in runs:
        run.result()
    assert sorted(seen) == sorted(before.items())

    old = "SELECT count(*) FROM object_history WHERE superseded_by <= %s"
    wait_until(lambda: not database.value(old, u64(last_rewrite)), "pruning to go on after the iteration")
