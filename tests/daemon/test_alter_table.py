"""An ALTER TABLE that waits for a voted commit, while that client's reads wait behind it."""

from concurrent.futures import ThreadPoolExecutor

import pytest
from ZODB.utils import maxtid, p64, u64, z64

from harness.records import record
from harness.waiting import PATIENCE, wait_until
from harness.wire import Wire

pytestmark = pytest.mark.client("stock")

WAITERS = "SELECT count(*) FROM pg_stat_activity WHERE datname = current_database() AND wait_event_type = 'Lock'"
OID = p64(1)


def begin(wire, serial):
    wire.send(0, True, "tpc_begin", (7, b"", b"", {}, None, " "))
    wire.send(0, True, "storea", (OID, serial, record(serial), 7))


def replies(wire, count):
    """The results of the next replies, by their calls' numbers."""
    found = {}
    while len(found) < count:
        number, flag, name, result = wire.read()
        if name == ".reply":
            assert flag == 0, result
            found[number] = result
    return found


@pytest.mark.parametrize("answered", [True, False], ids=["after the vote's reply", "before it"])
def test_the_voters_own_reads_do_not_hold_up_its_finish(start_daemon, database, answered):
    daemon = start_daemon("--cache-size", "0")

    def wait_for_waiters(n):
        wait_until(lambda: database.value(WAITERS) >= n, f"{n} sessions to wait")

    with ThreadPoolExecutor() as pool, Wire(daemon) as wire, database.connect(autocommit=False) as holder:
        wire.register()
        begin(wire, z64)
        wire.call("vote", 7)
        wire.send(1, False, "tpc_finish", (7,))
        first = replies(wire, 1)[1]

        holder.execute("SELECT FROM object_state FOR UPDATE")
        begin(wire, first)
        wire.send(2, False, "vote", (7,))
        wait_for_waiters(1)
        altered = pool.submit(database.sql, "ALTER TABLE object_state ADD mine text")
        wait_for_waiters(2)
        if answered:
            holder.rollback()
            assert list(replies(wire, 1)) == [2]
        wire.send(3, False, "loadBefore", (OID, maxtid))
        wire.send(4, False, "ping", ())
        wait_for_waiters(2 if answered else 3)
        if not answered:
            holder.rollback()
            assert list(replies(wire, 1)) == [2]
        wire.send(5, False, "tpc_finish", (7,))
        results = replies(wire, 3)
        altered.result(PATIENCE)

    second = results[5]
    assert database.value("SELECT tid FROM object_state") == u64(second)
    load_came_first = list(results).index(3) < list(results).index(5)
    assert results[3] == ((record(z64), first, None) if load_came_first else (record(first), second, None))
