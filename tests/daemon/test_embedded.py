import os
import shutil
import signal
import subprocess

import pytest
from ZODB.blob import Blob

from harness.daemons import binary
from harness.waiting import wait_until

TITLE = "SELECT state->'data'->>'title' FROM object_state WHERE zoid = 0"
ORDINARY_USER = 65534


def store(clients, daemon, title):
    db = clients.db(daemon)
    with db.transaction() as connection:
        connection.root.title, connection.root.file = title, Blob(title.encode())
    db.close()


def stored(clients, daemon):
    db = clients.db(daemon, read_only=True)
    with db.transaction() as connection, connection.root.file.open() as file:
        found = connection.root.title, file.read()
    db.close()
    return found


def postgres_runs(daemon):
    return (daemon.data_dir / "postgres" / "data" / "postmaster.pid").exists()


@pytest.mark.client("stock")
def test_the_embedded_database_outlasts_stops_and_kills(start_daemon, clients):
    daemon = start_daemon(dsn=None)
    store(clients, daemon, "stopped")
    assert daemon.embedded.value(TITLE) == "stopped"
    assert daemon.embedded.value("SHOW listen_addresses") == ""
    # A downloaded PostgreSQL has no psql, and Debian's may be an empty wrapper. `embedded` read the same line.
    if subprocess.getstatusoutput("psql --version")[0] == 0:
        answer = subprocess.check_output(daemon.psql_command + " -XAt", shell=True, input=TITLE, text=True)
        assert answer == "stopped\n"
    daemon.stop()
    assert not postgres_runs(daemon)

    assert stored(clients, daemon.start()) == ("stopped", b"stopped")
    store(clients, daemon, "killed")
    daemon.kill()
    assert stored(clients, daemon.start()) == ("killed", b"killed")
    daemon.stop()
    assert not postgres_runs(daemon)


@pytest.mark.client("stock")
def test_another_command_finds_it_by_the_data_directory(start_daemon, refused, clients, tmp_path):
    assert "holds no database" in refused("--read-only", dsn=None, data_dir=tmp_path / "data")
    first = start_daemon(dsn=None, data_dir=tmp_path / "data")
    store(clients, first, "shared")
    second = start_daemon("--read-only", dsn=None, data_dir=tmp_path / "data")
    first.stop()
    assert stored(clients, second) == ("shared", b"shared")
    second.stop()
    assert not postgres_runs(second)


@pytest.mark.client("stock")
def test_an_ordinary_user_runs_it(start_daemon, clients, short_tmp_path, monkeypatch):
    user = {}
    if os.geteuid() == 0:
        user = {"user": ORDINARY_USER, "group": ORDINARY_USER, "extra_groups": [], "env": {"HOME": str(short_tmp_path)}}
        os.chown(short_tmp_path, ORDINARY_USER, ORDINARY_USER)
        monkeypatch.setenv("PGJSONB_TEST_DAEMON", shutil.copy(binary(), short_tmp_path))
    daemon = start_daemon(dsn=None, data_dir=short_tmp_path / "data", cwd=short_tmp_path, **user)
    store(clients, daemon, "ordinary")
    daemon.restart()
    assert stored(clients, daemon) == ("ordinary", b"ordinary")


def test_a_failed_start_leaves_no_postgres_running(start_daemon, refused):
    daemon = start_daemon(dsn=None)
    daemon.stop()
    assert "history mode" in refused("--history-mode", "preserving", dsn=None, data_dir=daemon.data_dir)
    assert not postgres_runs(daemon)


def test_a_client_carries_on_when_postgres_is_killed(start_daemon, clients):
    daemon = start_daemon(dsn=None)
    store(clients, daemon, "before")
    pid_file = daemon.data_dir / "postgres" / "data" / "postmaster.pid"
    pid = pid_file.read_text().split()[0]
    os.kill(int(pid), signal.SIGKILL)

    def revived():
        words = pid_file.read_text().split() if pid_file.exists() else []
        return "ready" in words and words[0] != pid

    wait_until(revived, "PostgreSQL to come back")
    assert stored(clients, daemon) == ("before", b"before")
    store(clients, daemon, "after")
    assert daemon.embedded.value(TITLE) == "after"
