"""Nothing is acknowledged that the promotion of a synchronous standby can lose."""

import random
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import pytest
from ZEO.Exceptions import ClientDisconnected
from ZODB.blob import Blob
from ZODB.utils import load_current, z64

from harness.proxy import Proxy
from harness.records import begin, commit, record
from harness.waiting import PATIENCE, wait_until

pytestmark = pytest.mark.long

WAITING = "SELECT pid FROM pg_stat_activity WHERE wait_event = 'SyncRep'"


class Site:
    """A primary and its synchronous standby, behind an address that follows the primary."""

    def __init__(self, primary, standby, proxy):
        self.primary, self.standby, self.proxy = primary, standby, proxy
        self.dsn = f"host=127.0.0.1 port={proxy.address[1]} user=postgres sslmode=disable"

    def waiter(self, other_than=None):
        """The backend that waits for the standby."""
        return wait_until(lambda: next((pid for (pid,) in self.primary.database.sql(WAITING) if pid != other_than), 0))

    def cancel(self, pid):
        assert self.primary.database.value("SELECT pg_cancel_backend(%s)", pid)

    def fail_over(self):
        """The standby must be away. It comes back alone, with nothing of what the primary has done since."""
        self.primary.close()
        self.standby.start()
        assert self.standby.database.value("SELECT pg_promote()")
        self.proxy.target = "127.0.0.1", self.standby.port


@pytest.fixture
def site(stack, new_cluster):
    # Neither of the last two settings may weaken the promise.
    settings = "synchronous_standby_names=*", "synchronous_commit=local", "client_min_messages=error"
    primary = new_cluster("primary", *settings)
    standby = new_cluster("standby", standby_of=primary)
    primary.start()
    standby.start()
    wait_until(lambda: primary.database.sql("SELECT 1 FROM pg_stat_replication WHERE sync_state = 'sync'"))
    return Site(primary, standby, stack.enter_context(closing(Proxy(("127.0.0.1", primary.port)))))


@pytest.fixture
def threads():
    pool = ThreadPoolExecutor(16)
    yield pool
    pool.shutdown(wait=False)


def commit_without_standby(site, storage, threads):
    """Return the root's serial, and a commit of it that waits for the standby."""
    storage.new_oid()
    serial = commit(storage, (z64, z64, record({"n": 1})))
    site.standby.close()
    return serial, threads.submit(commit, storage, (z64, serial, record({"n": 2})))


def test_a_cancelled_wait_is_not_acknowledged(site, start_daemon, clients, threads):
    daemon = start_daemon(dsn=site.dsn)
    serial, committing = commit_without_standby(site, clients.storage(daemon), threads)
    site.cancel(site.waiter())
    wait_until(lambda: "a failover may still lose the commit" in daemon.log or committing.done())
    site.fail_over()
    with pytest.raises(ClientDisconnected):
        committing.result(PATIENCE)
    assert site.standby.database.value("SELECT tid FROM object_state").to_bytes(8, "big") == serial


@pytest.mark.client("shim")
def test_the_shim_hears_of_success_once_the_standby_has_the_commit(site, start_daemon, clients, threads):
    daemon = start_daemon(dsn=site.dsn)
    _, committing = commit_without_standby(site, clients.storage(daemon), threads)
    site.cancel(site.waiter())
    wait_until(lambda: "a failover may still lose the commit" in daemon.log)
    asking = site.waiter()
    site.cancel(asking)  # the question about the outcome waits too, and is asked again
    site.waiter(other_than=asking)
    assert not committing.done()
    site.standby.start()
    tid = committing.result(PATIENCE)
    site.standby.close()
    site.fail_over()
    assert site.standby.database.value("SELECT tid FROM object_state").to_bytes(8, "big") == tid


@pytest.mark.client("shim")
def test_a_commit_seen_after_a_restart_is_not_confirmed_by_the_promoted_standby(site, start_daemon, clients, threads):
    daemon = start_daemon(dsn=site.dsn)
    _, committing = commit_without_standby(site, clients.storage(daemon), threads)
    site.waiter()
    site.primary.close()
    site.primary.start()
    assert site.primary.database.value("SELECT count(*) FROM transaction_log") == 2
    site.waiter()
    site.fail_over()
    with pytest.raises(ClientDisconnected, match="was not committed"):
        committing.result(PATIENCE)


@pytest.mark.client("shim")
def test_a_daemon_stops_while_a_commit_waits_for_the_standby(site, start_daemon, clients, threads):
    daemon = start_daemon("--transaction-timeout", "1h", dsn=site.dsn)
    _, committing = commit_without_standby(site, clients.storage(daemon), threads)
    site.waiter()
    daemon.restart()
    assert not committing.done()
    site.standby.start()
    tid = committing.result(PATIENCE)
    assert site.primary.database.value("SELECT tid FROM object_state").to_bytes(8, "big") == tid


@pytest.mark.client("shim")
def test_oids_are_not_issued_after_a_cancelled_wait(site, start_daemon, clients, threads):
    daemon = start_daemon(dsn=site.dsn)
    first, second = clients.storage(daemon), clients.storage(daemon)
    second.new_oid()
    site.standby.close()
    asking = threads.submit(first.new_oid)
    cancelled = site.waiter()
    site.cancel(cancelled)
    site.waiter(other_than=cancelled)
    site.fail_over()
    oid = int.from_bytes(asking.result(PATIENCE), "big")
    assert site.standby.database.value("SELECT last_oid FROM pgjsonb_oid") >= oid


@pytest.mark.client("shim")
def test_a_blob_whose_chunks_a_failover_lost_is_uploaded_again(site, start_daemon, clients, threads):
    daemon = start_daemon(dsn=site.dsn)
    db, data = clients.db(daemon), random.Random(1).randbytes(5 << 20)

    def write():
        with db.transaction() as connection:
            connection.root.file = Blob(data)

    site.proxy.stall_at = b'copy "pgjsonb_blob_chunk"'
    with site.primary.database.connect() as holder:
        holder.execute("SELECT pg_advisory_lock(0)")
        writing = threads.submit(write)
        wait_until(lambda: any(link.stalled for link in site.proxy.links()), "the upload")
        site.standby.close()  # it has the key
        site.proxy.stall_at = None
        site.proxy.resume()
        wait_until(lambda: site.primary.database.value("SELECT count(*) FROM pgjsonb_blob_chunk") == 5)
        site.fail_over()
    writing.result(PATIENCE)
    with clients.db(daemon).transaction() as connection, connection.root.file.open() as file:
        assert file.read() == data


@pytest.mark.client("stock")
def test_a_reload_after_the_vote_does_not_spare_the_commit_its_wait(stack, new_cluster, start_daemon, clients, threads):
    primary = new_cluster("primary")
    primary.start()
    sql = primary.database.sql
    storage = clients.storage(start_daemon(dsn=primary.database.dsn))
    meta = begin(storage, [(z64, z64, record({}))])
    storage.tpc_vote(meta)

    sql("ALTER SYSTEM SET synchronous_standby_names = 'away'")
    sql("ALTER SYSTEM SET synchronous_commit = 'local'")
    sql("SELECT pg_reload_conf()")
    with primary.database.connect() as probe:  # PostgreSQL takes a moment to begin waiting for standbys

        def write():
            probe.execute("SET synchronous_commit = on")
            while not noticed:
                probe.execute("SELECT pg_logical_emit_message(true, 'probe', '')")

        noticed = []
        probe.add_notice_handler(noticed.append)
        writing = threads.submit(write)
        [(pid,)] = wait_until(lambda: sql(WAITING))
        sql("SELECT pg_cancel_backend(%s)", pid)
        writing.result(PATIENCE)

    finishing = threads.submit(storage.tpc_finish, meta)
    wait_until(lambda: sql(WAITING) or finishing.done())
    assert not finishing.done()

    sql("ALTER SYSTEM RESET synchronous_standby_names")  # the manual's way to go on without a standby
    sql("SELECT pg_reload_conf()")
    finishing.result(PATIENCE)


def test_reads_go_on_while_the_standby_is_away(site, start_daemon, clients, threads):
    daemon = start_daemon("--cache-size", "0", dsn=site.dsn)
    writer, askers = clients.storage(daemon), [clients.storage(daemon) for _ in range(10)]
    other = writer.new_oid()
    commit(clients.storage(daemon), (other, z64, record({"n": 0})))
    _, committing = commit_without_standby(site, writer, threads)
    site.waiter()
    asking = [threads.submit(storage.new_oid) for storage in askers]
    wait_until(lambda: "the synchronous standby, which does not answer" in daemon.log, "the log to name the standby")

    newcomer = clients.storage(daemon)
    for storage in writer, askers[0], newcomer:  # the waiting clients' other threads too
        assert threads.submit(load_current, storage, other).result(PATIENCE)[0] == record({"n": 0})
    assert threads.submit(lambda: len(list(newcomer.iterator()))).result(PATIENCE) == 2
    assert not committing.done() and not any(each.done() for each in asking)

    site.standby.start()
    committing.result(PATIENCE)
    assert len({each.result(PATIENCE) for each in asking}) == 10
    wait_until(lambda: "commits wait no longer" in daemon.log)
