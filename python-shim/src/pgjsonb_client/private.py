"""A daemon of one storage's own, on a Unix socket. It lives as long as this process holds its standard input."""

import fcntl
import logging
import os
import re
import shutil
import socket
import subprocess
import tempfile
import threading
import time
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import IO
from weakref import WeakSet

from ZODB.POSException import StorageError

from .folders import restore_temporary_folder
from .program import NAME, binary, cannot_run

logger = logging.getLogger(__name__)

OPTIONS = frozenset(
    """data_dir history_mode retention pack_every pack_days read_only transaction_timeout log_level
    blob_threshold blob_cache_dir blob_cache_size s3_bucket s3_prefix s3_endpoint_url s3_region
    s3_access_key s3_secret_key s3_delete_after s3_timeout""".split()
)
# In the environment, these are meant for a daemon that others connect to.
NOT_INHERITED = re.compile("PGJSONB_(STORAGE|TLS_.*|HTTP.*|CONFIG|LOG_FORMAT)$")
LEVELS = {"DEBUG": logging.DEBUG, "INFO": logging.INFO, "WARN": logging.WARNING}
FOLDER_PREFIX = "pgjsonb-private-"
START_TIMEOUT, STOP_TIMEOUT, RETRY_AFTER = 120.0, 30.0, 1.0

_daemons: "WeakSet[PrivateDaemon]" = WeakSet()


class PrivateDaemon:
    """The options are the flags of `serve`, with underscores."""

    def __init__(self, dsn: str, options: Mapping[str, object]) -> None:
        if unknown := sorted(options.keys() - OPTIONS):
            raise TypeError(f"{', '.join(unknown)}: not a setting of the client or of its private daemon")
        if not dsn.strip():  # the daemon would keep the database itself in the temporary folder
            raise ValueError("the dsn is empty: name a database, or give postgresql:// to follow the PG* variables")
        self._folder, self._claim = _claim_folder()
        self._owner = os.stat(self._folder).st_uid
        self.address = os.path.join(self._folder, "socket")
        # Everything goes by environment, which other users cannot read.
        self._env = {name: value for name, value in os.environ.items() if not NOT_INHERITED.match(name)}
        for name, value in {"data_dir": self._folder, **options, "dsn": dsn}.items():
            if value not in (None, ""):
                text = os.path.abspath(str(value)) if name.endswith("_dir") else str(value)
                self._env[f"PGJSONB_{name.upper()}"] = text
        self._env.setdefault("PGJSONB_DATA_DIR", self._folder)
        self._process: subprocess.Popen[bytes] | None = None
        self._starting, self._spawning = threading.Lock(), threading.Lock()
        self._closed = False
        self._complaint, self._retry_at = "", 0.0
        _daemons.add(self)

    def ensure_running(self) -> None:
        if self._closed:
            raise StorageError("the private daemon is closed, or belongs to the process that forked this one")
        with self._starting:
            if self._process is not None and self._process.poll() is None:
                if os.path.exists(self.address):
                    return
                self._stop()  # its socket has vanished, so nobody can connect to it
            if time.monotonic() >= self._retry_at:
                if self._start():
                    return
                self._retry_at = time.monotonic() + RETRY_AFTER
            raise StorageError(f"the private daemon cannot start: {self._complaint}")

    def _start(self) -> bool:
        command = [binary(), "serve", "--listen", self.address, "--allow-clear", "--stop-with-stdin"]
        with self._spawning:
            if self._closed:
                self._complaint = "the storage is closed"
                return False
            self._release()
            restore_temporary_folder(self._folder, self._owner)
            try:  # in a session of its own, where the terminal's Ctrl-C does not reach
                self._process = process = subprocess.Popen(
                    command, 0, None, subprocess.PIPE, subprocess.DEVNULL, subprocess.PIPE,
                    env=self._env, start_new_session=True,
                )  # fmt: skip
            except OSError as error:
                self._complaint = cannot_run(error)
                return False
        self._complaint = ""
        relay = threading.Thread(target=self._relay, args=[process], name="pgjsonb daemon log", daemon=True)
        relay.start()
        deadline = time.monotonic() + START_TIMEOUT
        while process.poll() is None and time.monotonic() < deadline:
            with suppress(OSError), socket.socket(socket.AF_UNIX) as probe:
                probe.settimeout(max(deadline - time.monotonic(), 0.01))
                probe.connect(self.address)
                if probe.recv(64):  # it listens early, but greets only once the database is open
                    return True
            time.sleep(0.005)
        status = process.poll()
        self._stop()
        relay.join(STOP_TIMEOUT)
        silence = f"no answer in {START_TIMEOUT:g} s" if status is None else f"it ended with status {status}"
        self._complaint = self._complaint or silence
        return False

    def _relay(self, process: "subprocess.Popen[bytes]") -> None:
        assert process.stderr is not None
        with process.stderr as log:
            for raw in log:
                line = raw.decode(errors="replace").rstrip()
                if line.startswith(f"{NAME}: "):
                    self._complaint = line.removeprefix(f"{NAME}: ")
                elif entry := re.match(r"time=\S+ level=(\S+) (.*)", line):
                    logger.log(LEVELS.get(entry[1], logging.ERROR), "%s", entry[2])
                else:
                    logger.error("%s", line)

    def _release(self) -> None:
        if self._process is not None and self._process.stdin is not None:
            self._process.stdin.close()

    def _stop(self) -> None:
        self._release()
        if (process := self._process) is not None:
            with suppress(ProcessLookupError):
                process.terminate()  # in case a fork that Python never saw holds the pipe
            try:
                process.wait(STOP_TIMEOUT)
            except subprocess.TimeoutExpired:
                process.kill()
                process.wait()

    def close(self) -> None:
        if self._closed:
            return
        with self._spawning:
            self._closed = True
        self._stop()
        shutil.rmtree(self._folder, ignore_errors=True)
        self._claim.close()

    def _disown(self) -> None:
        """In a forked child, which must neither stop the daemon nor keep it alive."""
        self._closed = True
        self._release()
        self._claim.close()


def _claim_folder() -> tuple[str, IO[bytes]]:
    """Make a folder, locked while the file is open, and remove those that dead processes left."""
    base = tempfile.gettempdir()
    if len(os.fsencode(base)) > 64:  # a socket's path has about 100 bytes
        base = "/tmp"
    for stale in Path(base).glob(f"{FOLDER_PREFIX}*"):
        with suppress(OSError):
            if stale.lstat().st_uid == os.getuid():
                with open(stale / "claimed", "r+b") as lock:
                    fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
                    shutil.rmtree(stale)
    folder = tempfile.mkdtemp(prefix=FOLDER_PREFIX, dir=base)
    claim = open(f"{folder}/new", "wb", 0)
    fcntl.flock(claim, fcntl.LOCK_EX)
    os.rename(claim.name, f"{folder}/claimed")  # only now, or another process could take it for stale
    return folder, claim


def _after_fork() -> None:
    for daemon in _daemons:
        daemon._disown()


os.register_at_fork(after_in_child=_after_fork)
