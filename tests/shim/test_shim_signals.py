"""Real signals and greenlet timeouts, in processes of their own, and interrupts that land beneath the shim."""

import os
import signal
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from pathlib import Path

import pytest
from BTrees.Length import Length
from transaction import TransactionManager
from ZODB.blob import Blob
from ZODB.POSException import ConflictError

from harness.clients import CLIENT_KINDS, SHIM_SOURCE
from harness.proxy import Proxy, Trap
from harness.waiting import PATIENCE, wait_until


@pytest.fixture
def client_kind():
    return CLIENT_KINDS["shim"]


def run(tmp_path, *args):
    python = os.environ.get("PGJSONB_TEST_SHIM_PYTHON", sys.executable)  # to try another version, which needs ZEO
    command = [python, Path(__file__).with_name("shim_interrupted.py")]
    env = {**os.environ, "PYTHONPATH": str(SHIM_SOURCE), "TMPDIR": str(tmp_path)}
    result = subprocess.run([*command, *args], env=env, capture_output=True, text=True, check=False)
    assert result.returncode == 0, result.stderr
    print(result.stdout, result.stderr)


@pytest.mark.parametrize(
    "program",
    [
        "storm",
        "storm_with_cache_file",
        "close_in_handler",
        "close_while_zodb_is_locked",
        "commit_in_handler",
        "gevent_timeouts",
    ],
)
def test_a_process_survives(daemon, tmp_path, program):
    run(tmp_path, program, daemon.endpoint)


@pytest.mark.parametrize("program", ["waiting", "gevent_timeouts", "inside_tls"])
def test_a_process_on_tls_survives(start_daemon, tmp_path, program):
    certificate, key = tmp_path / "daemon.pem", tmp_path / "daemon.key"
    request = ["openssl", "req", "-x509", "-newkey", "rsa:2048", "-nodes", "-subj", "/CN=daemon"]
    subprocess.run([*request, "-out", certificate, "-keyout", key], check=True, capture_output=True)
    run(tmp_path, program, start_daemon("--tls-cert", certificate, "--tls-key", key).endpoint, certificate)


def test_a_commit_that_lands_after_ctrl_c_in_tpc_finish_is_seen(daemon, clients):
    witness = clients.connection(daemon, server_sync=True)
    interrupted = threading.Event()

    def press_ctrl_c(_):
        signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
        interrupted.wait(PATIENCE)

    with closing(Proxy(daemon.address)) as proxy, ThreadPoolExecutor(1) as pool:
        connection = clients.connection(proxy.address)
        db, manager = connection.db(), connection.transaction_manager
        connection.root.value = "new"
        proxy.trap = Trap(b"tpc_finish", delivered=True, then=press_ctrl_c)
        previous = signal.signal(signal.SIGINT, signal.default_int_handler)
        try:
            with pytest.raises(KeyboardInterrupt):
                manager.commit()
            manager.abort()
            assert "value" not in connection.root()  # the reply is still held up
            reader = pool.submit(db.storage.ping)
        finally:
            interrupted.set()
            signal.signal(signal.SIGINT, previous)
        reader.result(PATIENCE)
        wait_until(lambda: db.lastTransaction() == witness.db().history(b"\0" * 8)[0]["tid"], "the reply")

        manager.begin()
        assert connection.root.value == "new"
        assert len(proxy.links()) == 1


class Unlucky(Length):
    error = None

    def _p_resolveConflict(self, *states):
        raise self.error


@pytest.mark.parametrize(
    ("error", "expected"),
    [(KeyboardInterrupt,) * 2, (SystemExit,) * 2, (TimeoutError,) * 2, (ZeroDivisionError, ConflictError)],
)
def test_an_interrupt_is_not_taken_for_a_failure_to_resolve(daemon, clients, monkeypatch, error, expected):
    monkeypatch.setattr(Unlucky, "error", error())
    first = clients.connection(daemon)
    first.root.count = Unlucky()
    first.transaction_manager.commit()
    second = first.db().open(TransactionManager())
    second.root.count.change(1)
    first.root.count.change(1)
    first.transaction_manager.commit()

    with pytest.raises(expected):
        second.transaction_manager.commit()
    second.transaction_manager.abort()


def test_a_deadline_is_not_taken_for_a_failure_to_move_a_blob(daemon, clients, monkeypatch):
    def rename(*_):
        raise TimeoutError("deadline")

    connection = clients.connection(daemon)
    connection.root.blob = Blob(b"data")
    monkeypatch.setattr(os, "rename", rename)
    with pytest.raises(TimeoutError, match="deadline"):
        connection.transaction_manager.commit()
    assert not os.listdir(connection.db().storage.temporaryDirectory())


def test_an_interrupted_open_for_writing_does_not_empty_the_blob(daemon, clients, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    connection = clients.connection(daemon)
    connection.root.blob = blob = Blob(b"data")
    connection.transaction_manager.commit()
    with monkeypatch.context() as patch:
        patch.setattr("ZODB.blob.BlobFile", interrupt)
        with pytest.raises(KeyboardInterrupt):
            blob.open("w")
    connection.transaction_manager.abort()

    with blob.open() as file:
        assert file.read() == b"data"
