"""The daemon that a storage with a dsn runs for itself."""

import logging
import os
import signal
import subprocess
import sys
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path
from subprocess import PIPE

import pytest
import ZODB
from ZODB.POSException import StorageError

import pgjsonb_client
from harness.daemons import binary, environment
from harness.waiting import PATIENCE, wait_until
from pgjsonb_client import ClientStorage
from pgjsonb_client.private import PrivateDaemon

OWNER = """
import os, signal, sys
from pgjsonb_client.private import PrivateDaemon
daemon = PrivateDaemon(sys.argv[1], {})
daemon.ensure_running()
signal.signal(signal.SIGINT, lambda *_: print("interrupted", flush=True))
print(daemon._process.pid, daemon.address, flush=True)
for line in sys.stdin:
    if line == "fork and stay\\n" and not os.fork():
        print("forked", flush=True)
        sys.stdin.read()
        os._exit(0)
    if line == "fork and close\\n":
        if not os.fork():
            daemon.close()
            sys.exit()
        print(os.wait()[1], flush=True)
"""


@pytest.fixture(autouse=True)
def surroundings(monkeypatch, short_tmp_path):
    monkeypatch.setenv("PGJSONB_DAEMON_BIN", str(binary()))
    monkeypatch.setenv("PYTHONPATH", str(Path(pgjsonb_client.__file__).parents[1]))
    monkeypatch.setenv("TMPDIR", str(short_tmp_path))
    monkeypatch.setattr("tempfile.tempdir", str(short_tmp_path))


def ps(pid, column):
    return subprocess.run(["ps", "-ww", "-o", f"{column}=", "-p", str(pid)], capture_output=True, text=True).stdout


def alive(pid):
    return ps(pid, "stat").strip()[:1] not in ("", "Z")


def commit_through(address):
    with closing(ZODB.DB(ClientStorage(address, wait_timeout=5))) as db, db.transaction() as connection:
        connection.root.title = "Hi"


@pytest.fixture
def owner(database):
    """A process with a private daemon, in a process group of its own, as a shell would start it."""
    command = [sys.executable, "-c", OWNER, database.dsn]
    with subprocess.Popen(command, stdin=PIPE, stdout=PIPE, text=True, bufsize=1, start_new_session=True) as process:
        process.daemon_pid, process.address = process.stdout.readline().split()
        yield process
    wait_until(lambda: not alive(process.daemon_pid), "the daemon to end with its owner")


@pytest.fixture
def private(database):
    with ExitStack() as stack:
        yield lambda dsn=database.dsn, **options: stack.enter_context(closing(PrivateDaemon(dsn, options)))


def test_closing_the_storage_leaves_nothing(database, short_tmp_path):
    storage = ClientStorage(dsn=database.dsn)
    [socket] = short_tmp_path.glob("*/socket")
    assert socket.parent.stat().st_mode & 0o077 == 0
    storage.close()
    assert list(short_tmp_path.iterdir()) == []
    others = "SELECT count(*) FROM pg_stat_activity WHERE datname = current_database() AND pid <> pg_backend_pid()"
    wait_until(lambda: database.value(others) == 0, "the daemon's connections to end")


def test_it_ends_with_a_killed_owner_whose_fork_lives_on(owner):
    print("fork and stay", file=owner.stdin)
    assert owner.stdout.readline() == "forked\n"
    owner.kill()
    wait_until(lambda: not alive(owner.daemon_pid), "the daemon to end")
    assert not os.path.exists(owner.address)


def test_only_the_folder_of_a_dead_owner_is_removed(owner, private):
    private()
    assert os.path.exists(owner.address)
    owner.kill()
    wait_until(lambda: not alive(owner.daemon_pid), "the daemon to end")
    private()
    assert not Path(owner.address).parent.exists()


def test_ctrl_c_does_not_reach_it(owner):
    os.killpg(owner.pid, signal.SIGINT)
    assert owner.stdout.readline() == "interrupted\n"
    commit_through(owner.address)


def test_a_forked_child_leaves_it_alone(owner):
    print("fork and close", file=owner.stdin)
    assert owner.stdout.readline() == "0\n"
    commit_through(owner.address)


@contextmanager
def serving_until_stdin_closes(database, folder, env=None):
    flags = "--dsn", database.dsn, "--listen", folder / "socket", "--data-dir", folder
    command = [binary(), "serve", "--stop-with-stdin", *flags]
    with subprocess.Popen(command, stdin=PIPE, stderr=PIPE, env=environment(env)) as process:
        assert any(b"msg=listening" in line for line in process.stderr)
        yield process


def test_the_daemon_stops_in_order_with_nobody_to_read_its_log(database, short_tmp_path):
    with serving_until_stdin_closes(database, short_tmp_path) as process:
        process.stderr.close()
        process.stdin.close()
        assert process.wait(PATIENCE) == 0


def test_a_sigterm_as_the_daemon_ends_leaves_its_status_alone(database, short_tmp_path):
    env = {"GORACE": "atexit_sleep_ms=1000"}  # a build with -race then lingers after its last step
    others = "SELECT count(*) FROM pg_stat_activity WHERE datname = current_database() AND application_name ~ 'pgjsonb'"
    with serving_until_stdin_closes(database, short_tmp_path, env) as process:
        assert database.value(others)
        process.stdin.close()
        wait_until(lambda: not database.value(others), "the daemon to close its database")
        process.terminate()
        assert process.wait(PATIENCE) == 0


def test_a_storage_restarts_its_daemon(database, monkeypatch):
    started, popen = [], subprocess.Popen
    monkeypatch.setattr(subprocess, "Popen", lambda *a, **k: started.append(popen(*a, **k)) or started[-1])
    with closing(ZODB.DB(ClientStorage(dsn=database.dsn))) as db:
        started[0].kill()
        started[0].wait()
        with db.transaction() as connection:
            connection.root.title = "Hi"
    assert [process.returncode for process in started] == [-signal.SIGKILL, 0]
    assert database.value("SELECT state->'data'->>'title' FROM object_state WHERE zoid = 0") == "Hi"


def test_secrets_stay_off_the_command_line_and_out_of_the_log(s3, private, database, caplog):
    caplog.set_level(logging.INFO)
    flags = s3.flags()
    options = {flag[2:].replace("-", "_"): value for flag, value in zip(flags[::2], flags[1::2], strict=True)}
    daemon = private(**options)
    daemon.ensure_running()
    wait_until(lambda: "msg=listening" in caplog.text, "the daemon's log")
    command = ps(daemon._process.pid, "args")
    assert "--allow-clear" in command
    for secret in options["s3_access_key"], options["s3_secret_key"], database.dsn:
        assert secret not in command + caplog.text


def test_a_failure_to_start_is_the_daemons_own_line(database, short_tmp_path):
    with pytest.raises(StorageError, match=r"\Athe private daemon cannot start: .*missing.* does not exist.*\Z"):
        ClientStorage(dsn=f"{database.dsn} dbname=missing")
    assert list(short_tmp_path.iterdir()) == []


def test_a_missing_binary_is_named(private, monkeypatch, tmp_path):
    monkeypatch.setenv("PGJSONB_DAEMON_BIN", str(tmp_path / "absent"))
    with pytest.raises(StorageError, match="cannot run .*absent"):
        private().ensure_running()


def test_an_unknown_option_is_named(database):
    with pytest.raises(TypeError, match="s3_buckett"):
        ClientStorage(dsn=database.dsn, s3_buckett="mine")


def test_a_public_daemons_environment_does_not_apply(private, monkeypatch, tmp_path):
    for name in "TLS_CERT", "STORAGE", "LISTEN", "DSN":
        monkeypatch.setenv(f"PGJSONB_{name}", str(tmp_path / "absent"))
    daemon = private()
    daemon.ensure_running()
    commit_through(daemon.address)


def test_a_long_temporary_path_still_has_room_for_the_socket(private, monkeypatch, tmp_path):
    (deep := tmp_path / ("x" * 120)).mkdir()
    monkeypatch.setattr("tempfile.tempdir", str(deep))
    daemon = private()
    daemon.ensure_running()
    commit_through(daemon.address)


def test_a_read_only_client_gets_a_daemon_that_creates_nothing(database):
    with pytest.raises(StorageError, match="holds no storage yet"):
        ClientStorage(dsn=database.dsn, read_only=True)
    ClientStorage(dsn=database.dsn).close()
    with closing(ClientStorage(dsn=database.dsn, read_only=True)) as storage:
        assert storage.isReadOnly()
