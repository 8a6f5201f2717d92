"""What the shim does when daemons and links fail, and under threads and fork."""

import os
import signal
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import pytest
import transaction
from persistent.mapping import PersistentMapping
from transaction import TransactionManager
from transaction.interfaces import TransientError
from ZODB.Connection import TransactionMetaData
from ZODB.POSException import POSKeyError, StorageError
from ZODB.utils import z64

from harness.clients import CLIENT_KINDS
from harness.proxy import Proxy
from harness.records import begin, commit, finish, record
from harness.waiting import PATIENCE, wait_until
from pgjsonb_client import ClientDisconnected, CommitOutcomeUnknown, link


@pytest.fixture
def client_kind():
    return CLIENT_KINDS["shim"]


@pytest.fixture
def proxy(daemon):
    with closing(Proxy(daemon.address)) as proxy:
        yield proxy


@pytest.fixture
def finishing(proxy, clients):
    """finishing(delivered) is a storage, and a Future of its tpc_finish, which the proxy is holding up."""
    with ThreadPoolExecutor(1) as pool:

        def start(delivered, **options):
            storage, told = clients.storage(proxy.address, **options), []
            meta = begin(storage, [(z64, z64, record("mine"))])
            storage.tpc_vote(meta)
            # The marker is the end of the frame, or its middle.
            proxy.stall_at = link.message(1, "tpc_finish", 1)[-20:] if delivered else b"tpc_fin"
            future = pool.submit(storage.tpc_finish, meta, told.append)
            wait_until(lambda: proxy.links()[0].stalled, "tpc_finish to reach the proxy")
            proxy.stall_at = None
            return storage, future, told

        yield start


def await_commit(database):
    return wait_until(lambda: database.value("SELECT max(tid) FROM transaction_log"), "the commit").to_bytes(8, "big")


def test_a_commit_whose_reply_was_lost_returns_normally(finishing, proxy, database, daemon, start_daemon, clients):
    storage, future, told = finishing(delivered=True)
    tid = await_commit(database)
    other = start_daemon()
    later = commit(clients.storage(other), (z64, tid, record("later")))
    proxy.target = other.address
    daemon.kill()
    proxy.cut()

    assert future.result(PATIENCE) == tid
    assert told == [tid]
    assert storage.load(z64) == (record("later"), later)


def test_a_commit_that_never_arrived_is_retryable(finishing, proxy, database):
    storage, future, told = finishing(delivered=False)
    proxy.cut()

    with pytest.raises(TransientError, match="not committed"):
        future.result(PATIENCE)
    assert told == []
    with pytest.raises(POSKeyError):
        storage.load(z64)
    assert commit(storage, (z64, z64, record("again"))) == await_commit(database)


def test_anothers_commit_with_the_same_tid_is_not_taken_for_ours(proxy, daemon, clients, closed_address):
    storage, other = clients.storage(proxy.address), clients.storage(daemon)
    tid = b"\x03" + bytes(7)

    def vote(client, value):
        client.tpc_begin(meta := TransactionMetaData(), tid)
        client.store(z64, z64, record(value), "", meta)
        client.tpc_vote(meta)
        return meta

    meta = vote(storage, "mine")
    proxy.stall_at, proxy.target = b"tpc_fin", closed_address
    with ThreadPoolExecutor(1) as pool:
        future = pool.submit(storage.tpc_finish, meta)
        wait_until(lambda: proxy.links()[0].stalled, "tpc_finish to reach the proxy")
        proxy.cut()
        other.tpc_finish(vote(other, "theirs"))
        proxy.target = daemon.address
        with pytest.raises(ClientDisconnected, match="not committed"):
            future.result(PATIENCE)
    assert storage.load(z64) == (record("theirs"), tid)


@pytest.fixture
def closed_address(short_tmp_path):
    return str(short_tmp_path / "nobody")


@pytest.fixture
def daemon(start_daemon, request):
    return start_daemon(*getattr(request, "param", []))


@pytest.mark.parametrize("daemon", [["--transaction-timeout", "3s"]], indirect=True)
def test_an_outcome_that_nobody_can_tell_is_not_retryable(finishing, proxy, database, closed_address):
    _, future, _ = finishing(delivered=True, wait_timeout=2)
    tid = await_commit(database)
    proxy.target = closed_address
    proxy.cut()

    with pytest.raises(CommitOutcomeUnknown, match=tid.hex()) as raised:
        future.result(PATIENCE)
    assert not isinstance(raised.value, TransientError)


def test_it_fails_over_and_sees_what_it_missed(start_daemon, clients):
    first, second = start_daemon(), start_daemon()
    with closing(Proxy(first.address)) as proxy:
        reader, writer = clients.connection([proxy.address, second.address]), clients.connection(second)
        reader.root.value = "old"
        reader.transaction_manager.commit()
        proxy.stall()
        writer.db().storage.ping()
        with writer.transaction_manager:
            writer.root.value = "new"
        first.kill()
    with reader.transaction_manager:
        assert reader.root.value == "new"
        reader.root.value = "newer"


def test_it_leaves_a_frozen_daemon(start_daemon, clients, monkeypatch):
    first, second = start_daemon(), start_daemon()
    storage = clients.storage([first.address, second.address])
    tid = commit(storage, (z64, z64, record(1)))
    monkeypatch.setattr(link, "PING_AFTER", 1)
    monkeypatch.setattr(link, "GIVE_UP_AFTER", 2)
    first.process.send_signal(signal.SIGSTOP)
    assert storage.loadSerial(z64, tid) == record(1)


def test_without_a_daemon_it_raises_rather_than_read_stale_data(daemon, clients):
    connection = clients.connection(daemon, wait_timeout=2)
    with connection.transaction_manager:
        connection.root.value = 1
    daemon.stop()
    connection.transaction_manager.begin()
    with pytest.raises(ClientDisconnected, match="no daemon can be reached"):
        connection.root.value  # noqa: B018

    daemon.start()
    wait_until(connection.db().storage.is_connected, "the client to return")
    with connection.transaction_manager:
        assert connection.root.value == 1


def test_a_restart_before_the_vote_costs_nothing_and_after_it_a_retry(daemon, clients):
    storage = clients.storage(daemon)
    meta = begin(storage, [(z64, z64, record(1))])
    daemon.restart()
    tid = finish(storage, meta)

    meta = begin(storage, [(z64, tid, record(2))])
    storage.tpc_vote(meta)
    daemon.kill()
    daemon.start()
    with pytest.raises(ClientDisconnected):
        storage.tpc_finish(meta)
    assert storage.load(z64) == (record(1), tid)


def test_it_passes_over_another_database(daemon, start_daemon, new_database, clients):
    stranger = start_daemon(dsn=new_database().dsn)
    storage = clients.storage([daemon.address, stranger.address], wait_timeout=2)
    daemon.stop()
    with pytest.raises(ClientDisconnected, match="another database"):
        storage.ping()


def test_threads_keep_two_counters_equal_while_links_are_cut(proxy, clients):
    db = clients.db(proxy.address, cache_size=1000)
    with db.transaction() as connection:
        connection.root.a, connection.root.b = PersistentMapping(n=0), PersistentMapping(n=0)

    def count(_):
        done = 0
        while done < 25:
            try:
                with closing(db.open(manager := TransactionManager())) as connection, manager:
                    a, b = connection.root.a, connection.root.b
                    assert a["n"] == b["n"]
                    a["n"] = b["n"] = a["n"] + 1
                done += 1
            except TransientError:
                pass

    stop = threading.Event()
    with ThreadPoolExecutor(5) as pool:
        cutter = pool.submit(lambda: [proxy.cut() for _ in iter(lambda: stop.wait(0.2), True)])
        try:
            list(pool.map(count, range(4)))
        finally:
            stop.set()
        cutter.result()
    with db.transaction() as connection:
        assert connection.root.a["n"] == 100, "a commit was lost, or applied twice"


def test_a_long_description_waits_for_another_threads_transaction(daemon, clients):
    storage, entered = clients.storage(daemon), threading.Event()
    first = begin(storage, [(z64, z64, record(1))])
    storage.tpc_vote(first)

    def await_turn(turn, original=storage._committer._await_turn):
        entered.set()
        original(turn)

    storage._committer._await_turn, meta = await_turn, TransactionMetaData(description="x" * 60_000)
    with ThreadPoolExecutor(1) as pool:
        second = pool.submit(lambda: finish(storage, begin(storage, [(storage.new_oid(), z64, record(2))], meta)))
        assert entered.wait(PATIENCE)
        assert storage.tpc_finish(first) < second.result()


@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
def test_a_forked_child_is_told_to_open_its_own_and_does_no_harm(daemon, clients):
    storage = clients.storage(daemon)
    tid = commit(storage, (z64, z64, record(1)))
    if (child := os.fork()) == 0:
        try:
            with pytest.raises(StorageError, match="before a fork"):
                storage.load(z64)
            storage.close()
            os._exit(0)
        finally:
            os._exit(1)
    assert os.waitpid(child, 0)[1] == 0
    commit(storage, (z64, tid, record(2)))
    assert daemon.log.count("client joined") == 1


@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
@pytest.mark.parametrize("server_sync", [False, True])
def test_a_forked_child_commits_beside_the_parents_open_connection(daemon, clients, server_sync):
    with closing(clients.db(daemon, server_sync=server_sync).open()) as parents:  # on the default manager
        if (child := os.fork()) == 0:
            try:
                own = clients.db(daemon).open()
                transaction.begin()
                own.root.value = "from the child"
                transaction.commit()
                os._exit(0)
            finally:
                os._exit(1)
        assert os.waitpid(child, 0)[1] == 0
        parents.db().storage.ping()
        transaction.begin()
        assert parents.root.value == "from the child"


def test_a_db_opened_without_waiting_reads_the_present(daemon, clients):
    with clients.db(daemon).transaction() as connection:
        connection.root.value = 1
    with clients.db(daemon, wait=False).transaction() as connection:
        assert connection.root.value == 1


def test_a_daemon_that_is_not_running_is_named(daemon, clients):
    daemon.stop()
    with pytest.raises(ClientDisconnected, match=f"no daemon can be reached: {daemon.endpoint}: .*refused"):
        clients.storage(daemon.address, wait_timeout=2)
