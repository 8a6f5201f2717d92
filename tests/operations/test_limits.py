"""Past a limit comes a clear refusal; below it, others are not disturbed."""

import resource
import threading
from contextlib import ExitStack, closing

import pytest
from ZODB.blob import Blob
from ZODB.POSException import ConflictError
from ZODB.utils import maxtid, p64, z64

from harness.proxy import DatabaseProxy, Trap
from harness.records import begin, commit, finish, record
from harness.waiting import wait_until
from harness.wire import Wire, frame

SESSIONS = "SELECT count(*) FROM pg_stat_activity WHERE datname = %s AND application_name = 'pgjsonb-storaged'"


@pytest.mark.long
@pytest.mark.client("shim")
def test_a_thousand_clients_share_a_small_pool(start_daemon, clients, database):
    resource.setrlimit(resource.RLIMIT_NOFILE, (4096, resource.getrlimit(resource.RLIMIT_NOFILE)[1]))
    daemon = start_daemon(dsn=f"{database.dsn} pool_max_conns=3")
    first = commit(clients.storage(daemon), (z64, z64, record({})))
    with ExitStack() as stack:
        wires = [stack.enter_context(Wire(daemon)) for _ in range(1000)]
        for wire in wires:
            wire.register()
        for number, wire in enumerate(wires, 1):  # all at once: each votes before any has its reply
            wire.send(0, True, "tpc_begin", (1, b"", b"", {}, None, " "))
            wire.send(0, True, "storea", (p64(number), z64, record({"n": number}), 1))
            wire.send(2, False, "vote", (1,))
            wire.send(3, False, "tpc_finish", (1,))
        assert database.value(SESSIONS, database.name) <= 5
        for wire in wires:
            heard = []
            while len(heard) < len(wires):
                number, failed, method, body = wire.read()
                assert method != ".reply" or not failed, body
                heard += [body[0]] if method == "invalidateTransaction" else [body] if number == 3 else []
            assert heard == sorted(set(heard)) and heard[0] > first
            assert wire.call("loadBefore", p64(1000), maxtid)[1][0] == record({"n": 1000})
        assert database.value(SESSIONS, database.name) <= 5
    print(f"the daemon's peak RSS: {daemon.peak_memory / 1e6:.0f} MB")


@pytest.mark.long
@pytest.mark.timeout(1200)
@pytest.mark.client("shim")
def test_one_transaction_changes_a_million_objects(daemon, clients, database):
    count, storage = 1_000_000, clients.storage(daemon)
    old = commit(storage, (z64, z64, record({"n": 0})))
    database.sql(
        "INSERT INTO object_state (zoid, tid, state_size, creates_object, class_mod, class_name, state, layout, refs) "
        "SELECT n, tid, state_size, true, class_mod, class_name, state, layout, refs "
        "FROM generate_series(1, %s) AS n, object_state",
        count,
    )

    def change_all(last_serial):
        stores = ((p64(n), last_serial if n == count else old, record({"n": n})) for n in range(1, count + 1))
        return finish(storage, begin(storage, stores))

    newer = commit(storage, (p64(count), old, record({"n": -1})))
    with pytest.raises(ConflictError) as conflict:
        change_all(old)
    assert conflict.value.oid == p64(count) and len(str(conflict.value)) < 500
    change_all(newer)
    assert database.value("SELECT count(*) FROM object_state WHERE (state->'n')::bigint = zoid") == count + 1
    print(f"the daemon's peak RSS: {daemon.peak_memory / 1e6:.0f} MB")
    assert daemon.peak_memory < 500e6


@pytest.mark.client("shim")
def test_a_client_that_stops_reading_holds_nobody_up(start_daemon, clients, database):
    daemon = start_daemon(dsn=f"{database.dsn} pool_max_conns=2")
    storage, large = clients.storage(daemon), record({"text": "x" * (1 << 20)})
    tid = commit(storage, (z64, z64, large))
    with ExitStack() as stack:
        for _ in range(4):
            deaf = stack.enter_context(Wire(daemon))
            deaf.register()
            for number in range(64):  # far more than a socket's buffers hold
                deaf.send(number, False, "loadBefore", (z64, maxtid))
        for number in range(50):
            tid = commit(storage, (z64, tid, record({"n": number})))
            assert clients.storage(daemon).load(z64) == (record({"n": number}), tid)
        assert "closed a connection" not in daemon.log  # they went on while the deaf ones were still there


@pytest.mark.client("shim")
def test_one_client_too_many_is_told_so(start_daemon, clients):
    daemon = start_daemon("--max-clients", "2")
    first, _ = clients.storage(daemon), clients.storage(daemon)
    with Wire(daemon) as third:
        third.socket.sendall(frame(third.greeting))
        failed, error = third.call("register", "1", False)
        assert failed and "--max-clients" in str(error)
    first.close()
    assert clients.storage(daemon).is_connected()


def small_files():
    resource.setrlimit(resource.RLIMIT_FSIZE, (6 << 20, 6 << 20))


@pytest.mark.parametrize(
    ("flags", "options", "cause"),
    [(["--max-transaction-size", "6MiB"], {}, "--max-transaction-size"), ([], {"preexec_fn": small_files}, "spool")],
    ids=["too large", "full disk"],
)
@pytest.mark.parametrize("what", ["records", "blob"])
@pytest.mark.filterwarnings("ignore:The .class")
def test_a_transaction_with_no_room_fails_alone(start_daemon, clients, database, flags, options, cause, what):
    daemon = start_daemon(*flags, **options)
    connection, other = clients.connection(daemon), clients.storage(daemon)
    beside = begin(other, [(other.new_oid(), z64, record({"beside": True}))])
    connection.root.large = Blob(bytes(16 << 20)) if what == "blob" else "x" * (16 << 20)
    with pytest.raises(Exception, match=cause):
        connection.transaction_manager.commit()
    connection.transaction_manager.abort()
    finish(other, beside)
    connection.root.small = 1
    connection.transaction_manager.commit()
    assert dict(clients.connection(daemon).root()) == {"small": 1}
    assert list((daemon.data_dir / "spool").iterdir()) == []


@pytest.mark.long
@pytest.mark.client("shim")
def test_a_link_to_postgresql_that_stalls_for_good_is_replaced(start_daemon, clients, database):
    with closing(DatabaseProxy(database)) as proxy:
        daemon = start_daemon(dsn=proxy.dsn)
        storage = clients.storage(daemon)
        tid = commit(storage, (z64, z64, record({"n": 1})))
        proxy.stall()
        commit(storage, (z64, tid, record({"n": 2})))
        wait_until(lambda: database.value("SELECT state->'n' FROM object_state") == 2)
        proxy.cut()
        daemon.stop()


@pytest.mark.long
@pytest.mark.client("shim")
@pytest.mark.filterwarnings("ignore:The .class")
def test_an_upload_whose_link_stalls_is_repeated_on_another(start_daemon, clients, database):
    with closing(DatabaseProxy(database)) as proxy:
        daemon, released = start_daemon(dsn=proxy.dsn), threading.Event()
        connection = clients.connection(daemon)
        proxy.trap = Trap(b"from stdin binary", False, lambda link: released.wait())
        connection.root.file = Blob(bytes(8 << 20))
        try:
            connection.transaction_manager.commit()
            assert proxy.trap.claim.locked() and not proxy.trap.done.is_set(), "the first upload is still stalled"
        finally:
            released.set()
        stored = "SELECT sum(length(c.data)) FROM pgjsonb_blob_chunk c JOIN blob_state ON key = chunk_key"
        assert database.value(stored) == 8 << 20
        assert database.sql("SELECT blob_size FROM blob_state") == [(8 << 20,)]
        daemon.stop()
