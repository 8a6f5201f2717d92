"""The `refused` fixture fails a test whose password, hunter2, shows in the daemon's output."""

import re
from contextlib import closing

import pytest
from psycopg.conninfo import conninfo_to_dict
from ZODB.utils import z64

from harness.daemons import Daemon, run_command
from harness.records import commit, record


@pytest.fixture(scope="module")
def guarded(tmp_path_factory):
    """The socket directory of a PostgreSQL where role `zope` needs its password for database `site`."""
    with closing(Daemon(tmp_path_factory.mktemp("guarded"), dsn=None)) as owner:
        admin = owner.start().embedded
        admin.sql("CREATE ROLE zope LOGIN PASSWORD 'hunter2'")
        admin.sql("CREATE DATABASE site OWNER zope")
        rules = owner.data_dir / "postgres" / "data" / "pg_hba.conf"
        rules.write_text("local all zope scram-sha-256\n" + rules.read_text())
        owner.restart()
        yield conninfo_to_dict(admin.dsn)["host"]


@pytest.mark.client("stock")
def test_each_way_to_give_a_password_works_and_logs_none(guarded, start_daemon, refused, clients, tmp_path):
    keywords = f"host={guarded} port=5432 user=zope dbname=site"
    pgpass = tmp_path / ".pgpass"
    pgpass.write_text("*:*:site:zope:hunter2\n")
    pgpass.chmod(0o600)
    libpq = {"PGHOST": guarded, "PGPORT": "5432", "PGUSER": "zope", "PGPASSWORD": "hunter2"}
    for dsn, env in [
        (keywords + " password=hunter2", {}),
        (f"postgresql://zope:hunter2@/site?host={guarded}&port=5432", {}),
        (None, {"PGJSONB_DSN": keywords + " password=hunter2"}),
        ("dbname=site", libpq),
        (keywords, {"PGPASSFILE": str(pgpass)}),
        (keywords, {"HOME": str(tmp_path)}),
    ]:
        daemon = start_daemon(dsn=dsn, env=env)
        storage = clients.storage(daemon)
        commit(storage, (storage.new_oid(), z64, record(1)))
        storage.close()
        daemon.stop()
        assert "hunter2" not in daemon.log
        assert not (daemon.data_dir / "postgres").exists()

    assert "password authentication failed" in refused(dsn=keywords + " password=not-hunter2")


@pytest.mark.parametrize(
    "dsn",
    [
        "host=127.0.0.1 port={port} password=hunter2",
        "host=127.0.0.1 port={port} password = hunter2 sslmode=bad",
        "host=127.0.0.1 port={port} password='a hunter2",
        r"host=127.0.0.1 port={port} password='it\'s hunter2' sslmode=bad",
        "host=127.0.0.1 port={port} password=two hunter2",
        "postgres://zope:hunter2@127.0.0.1:{port}/site",
        "postgres://zope:hunter2@127.0.0.1:bad/site",
        "postgres://zope:%zzhunter2@127.0.0.1:{port}/site",
        "postgres://127.0.0.1:{port}/site?password=hunter2&sslmode=bad",
        "mysql://zope:hunter2@127.0.0.1:{port}/site",
    ],
)
def test_a_failing_dsn_keeps_its_password(refused, closed_port, dsn):
    env = {"PGHOST": "127.0.0.1", "PGPORT": str(closed_port)}  # for what a broken DSN leaves unsaid
    assert re.search("(?i)dsn|connect", refused(dsn=dsn.format(port=closed_port), env=env))


def test_a_misplaced_dsn_keeps_its_password(refused, closed_port):
    dsn = f"postgres://zope:hunter2@127.0.0.1:{closed_port}/site"
    assert "flags only" in refused(dsn)
    assert "--dns" in refused(f"--dns={dsn}")
    assert "in -dsn=" in refused(f"-dsn={dsn}")
    assert "--history-mode" in refused("--history-mode", 'host=127.0.0.1 password="hunter2"')
    complaint = run_command(dsn).stderr
    assert "unknown command" in complaint and "hunter2" not in complaint


def test_help_does_not_show_the_password_of_a_variable():
    result = run_command("serve", "--help", env={"PGJSONB_DSN": "password=hunter2"})
    assert "--dsn" in result.stdout
    assert "hunter2" not in result.stdout + result.stderr
