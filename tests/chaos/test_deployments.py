"""What lies beyond one PostgreSQL: a standby, a pooler, a dump."""

import subprocess
from contextlib import closing
from dataclasses import replace

import pytest
from chaos_bank import Bank, Transfer, found, read_whole
from chaos_checker import violations
from chaos_worker import History
from ZODB.POSException import ReadOnlyError

from harness.daemons import run_command
from harness.postgres import Database
from harness.servers import PgBouncer, program
from harness.waiting import PATIENCE, wait_until

pytestmark = pytest.mark.long


@pytest.fixture
def pair(new_cluster):
    primary = new_cluster("primary", "synchronous_standby_names=*")
    standby = new_cluster("standby", standby_of=primary)
    primary.start()
    standby.start()
    wait_until(lambda: primary.database.sql("SELECT 1 FROM pg_stat_replication WHERE sync_state = 'sync'"))
    return primary, standby


def open_bank(stack, *daemons):
    found(daemons[0].address)
    bank = stack.enter_context(closing(Bank()))
    for daemon in daemons:
        bank.hire("stock", daemon.address)
        bank.hire("shim", daemon.address, cache_size=2000)
    bank.wait_for_work(each=10)
    return bank


def assert_sound(bank, daemon):
    bank.wait_for_work(each=10)
    bank.close()
    assert violations(bank.histories, *read_whole(daemon.address))[:10] == []


def test_a_synchronous_standby_is_promoted_under_load(stack, pair, start_daemon):
    primary, standby = pair
    dsn = f"host=127.0.0.1,127.0.0.1 port={standby.port},{primary.port} user=postgres"
    daemons = [start_daemon(dsn=dsn) for _ in range(2)]
    bank = open_bank(stack, *daemons)
    primary.close()
    assert standby.database.value("SELECT pg_promote()")
    assert_sound(bank, daemons[0])
    for daemon in daemons:
        assert daemon.running and daemon.log.count("msg=listening") == 1
        assert "no longer continues" not in daemon.log


@pytest.mark.client("shim")
def test_a_read_only_daemon_follows_a_hot_standby(stack, pair, start_daemon, clients):
    primary, standby = pair
    writer = start_daemon(dsn=primary.database.dsn)
    bank = open_bank(stack, writer)
    wait_until(lambda: standby.database.sql("SELECT 1 FROM pg_class WHERE relname = 'object_state'"))
    wait_until(lambda: standby.database.value("SELECT count(*) > 10 FROM object_state"))
    reader = start_daemon("--read-only", dsn=standby.database.dsn)
    for kind in "stock", "shim":
        bank.hire(kind, reader.address, read_only=True)
    assert_sound(bank, writer)
    assert "polling for commits" in reader.log

    watcher = clients.storage(reader, read_only_fallback=True)
    with clients.db(writer).transaction() as connection:
        connection.root.news = "pushed"
    last = clients.storage(writer).lastTransaction()
    wait_until(lambda: watcher.lastTransaction() == last, "the commit to be announced")
    with pytest.raises(ReadOnlyError):
        watcher.new_oid()

    refused = run_command("serve", "--dsn", standby.database.dsn, "--listen", "127.0.0.1:0", cwd=reader.directory)
    assert refused.returncode == 1 and "--read-only" in refused.stderr


def test_pgbouncer_in_session_mode_works(stack, cluster, start_daemon, short_tmp_path):
    bouncer = stack.enter_context(closing(PgBouncer(short_tmp_path / "bouncer", cluster, "session")))
    bouncer.start()
    daemons = [start_daemon(dsn=bouncer.database.dsn) for _ in range(2)]
    bank = open_bank(stack, *daemons)
    packed = run_command("pack", "--dsn", bouncer.database.dsn)
    assert packed.returncode == 0, packed.stderr
    assert_sound(bank, daemons[0])
    assert "cannot LISTEN" not in daemons[0].log


@pytest.mark.parametrize("mode", ["transaction", "statement"])
def test_pgbouncer_in_other_modes_is_refused(stack, cluster, tmp_path, short_tmp_path, mode):
    bouncer = stack.enter_context(closing(PgBouncer(short_tmp_path / "bouncer", cluster, mode)))
    bouncer.start()
    refused = run_command("serve", "--dsn", bouncer.database.dsn, "--listen", "127.0.0.1:0", cwd=tmp_path)
    assert refused.returncode == 1 and "pool_mode = session" in refused.stderr
    assert cluster.database.value("SELECT to_regclass('object_state')") is None


def test_a_dump_of_a_live_database_is_one_moment_of_it(stack, cluster, start_daemon, tmp_path):
    daemon = start_daemon(dsn=cluster.database.dsn)
    bank = open_bank(stack, daemon)
    before = [list(history.events) for history in bank.histories]
    promised = {e.name for events in before for e in events if isinstance(e, Transfer) and e.outcome == "acknowledged"}
    subprocess.run([program("pg_dump"), "-Fc", "-f", tmp_path / "dump", daemon.dsn], check=True, timeout=PATIENCE)
    assert_sound(bank, daemon)

    cluster.database.sql("CREATE DATABASE restored")
    restored = Database(cluster.database.dsn, "restored")
    subprocess.run([program("pg_restore"), "--exit-on-error", "-d", restored.dsn, tmp_path / "dump"], check=True)
    copy = start_daemon(dsn=restored.dsn)
    transfers = [
        replace(e, outcome="unknown") if e.outcome == "acknowledged" and e.name not in promised else e
        for history in bank.histories
        for e in history.events
        if isinstance(e, Transfer)
    ]
    assert violations([History(transfers)], *read_whole(copy.address)) == []
    assert run_command("check", "--dsn", restored.dsn).returncode == 0
    assert_sound(open_bank(stack, copy), copy)


def test_settings_that_risk_commits_are_warned_of(stack, cluster, start_daemon):
    log = start_daemon(dsn=cluster.database.dsn).log
    assert "fsync off" in log and "synchronous_commit off" in log
    assert "level=WARN" not in start_daemon(dsn=None).log
