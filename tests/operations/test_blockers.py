"""Whatever holds commits up is named in the log, on the status page and by `status`."""

import json
from concurrent.futures import ThreadPoolExecutor

import pytest
from ZODB.utils import z64

from harness.daemons import run_command
from harness.records import begin, commit, record
from harness.waiting import PATIENCE, wait_until

pytestmark = pytest.mark.client("shim")


def blocked_by(get, daemon):
    return json.loads(get(daemon, "/api/daemon")[1])["Storages"][0]["BlockedBy"]


@pytest.mark.parametrize(
    "statement", ["UPDATE object_state SET mine = 1", "SELECT pg_advisory_xact_lock(0)", "LOCK TABLE pgjsonb_oid"]
)
def test_an_open_transaction_is_named(start_daemon, clients, database, get, statement):
    daemon = start_daemon("--http", "127.0.0.1:0")
    storage = clients.storage(daemon)
    database.sql("ALTER TABLE object_state ADD mine integer")
    serial = commit(storage, (z64, z64, record({})))
    with ThreadPoolExecutor() as threads, database.connect(autocommit=False) as analyst:
        analyst.execute(statement)
        named = f"PostgreSQL backend {analyst.info.backend_pid} "
        writing = threads.submit(lambda: commit(storage, (z64, serial, record({"oid": storage.new_oid()}))))
        wait_until(lambda: named in daemon.log, "the log to name the session")
        assert named in blocked_by(get, daemon) and statement in blocked_by(get, daemon)
        assert 'pgjsonb_commits_blocked{storage="1"} 1' in get(daemon, "/metrics")[1]
        assert named in run_command("status", "--dsn", database.dsn).stdout
        analyst.rollback()
        writing.result(PATIENCE)
    wait_until(lambda: not blocked_by(get, daemon) and "commits wait no longer" in daemon.log)


def test_a_waiting_alter_table_is_named_with_the_reader_that_it_waits_for(start_daemon, clients, database, get):
    daemon = start_daemon("--http", "127.0.0.1:0")
    storage = clients.storage(daemon)
    with ThreadPoolExecutor() as threads, database.connect(autocommit=False) as reader:
        reader.execute("SELECT FROM object_state")
        altering = threads.submit(database.sql, "ALTER TABLE object_state ADD mine integer")
        waiting = "SELECT 1 FROM pg_locks WHERE NOT granted AND relation = 'object_state'::regclass"
        wait_until(lambda: database.sql(waiting))
        writing = threads.submit(commit, storage, (z64, z64, record({})))
        cause = wait_until(lambda: blocked_by(get, daemon))
        assert cause.startswith(f"PostgreSQL backend {reader.info.backend_pid} ") and "ALTER TABLE" in cause
        for source in ("--dsn", database.dsn), ("--http", daemon.http):
            assert cause in run_command("status", *source).stdout
        reader.rollback()
        altering.result(PATIENCE)
        writing.result(PATIENCE)


def test_status_names_a_session_that_has_locked_what_it_reads(start_daemon, clients, database, get):
    daemon = start_daemon("--http", "127.0.0.1:0")
    storage = clients.storage(daemon)
    with ThreadPoolExecutor() as threads, database.connect(autocommit=False) as holder:
        holder.execute("LOCK TABLE transaction_log")
        writing = threads.submit(commit, storage, (z64, z64, record({})))
        cause = wait_until(lambda: blocked_by(get, daemon))
        for source in ("--dsn", database.dsn), ("--http", daemon.http):
            assert cause in run_command("status", *source).stderr
        holder.rollback()
        writing.result(PATIENCE)


def test_a_client_that_has_voted_and_does_not_finish_is_named(start_daemon, clients):
    daemon = start_daemon()
    slow, other = clients.storage(daemon), clients.storage(daemon)
    meta = begin(slow, [(slow.new_oid(), z64, record({}))])
    slow.tpc_vote(meta)
    with ThreadPoolExecutor() as threads:
        writing = threads.submit(commit, other, (z64, z64, record({})))
        wait_until(lambda: "waiting for a client that has voted" in daemon.log)
        slow.tpc_finish(meta)
        writing.result(PATIENCE)
