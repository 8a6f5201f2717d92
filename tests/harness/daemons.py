"""The daemon as a process: started, stopped, killed and restarted."""

import json
import os
import re
import shlex
import signal
import subprocess
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from psycopg.conninfo import make_conninfo

from .postgres import ROOT, Database
from .waiting import PATIENCE, wait_until

# What ClientStorage takes: a host and port, or the path of a Unix socket.
Address = tuple[str, int] | str
Argument = str | os.PathLike[str]

QUOTED = r'"(?:[^"\\]|\\.)*"'
LISTENING = re.compile(rf"msg=listening .*?\baddress=({QUOTED}|\S+).*\n")
PSQL = re.compile(r"(?:env (?:-u \S+ )+)?psql -h .* zodb")


def binary() -> Path:
    path = Path(os.environ.get("PGJSONB_TEST_DAEMON") or ROOT / "bin" / "pgjsonb-storaged").absolute()
    if not path.exists():
        raise RuntimeError(f"{path} is missing: run `make build`")
    return path


def environment(extra: Mapping[str, str] | None = None) -> dict[str, str]:
    """Ours, less the PGJSONB_* variables that would set flags behind a test's back."""
    env = {name: value for name, value in os.environ.items() if not re.match("PGJSONB_(?!POSTGRES_)", name)}
    return {**env, "AWS_EC2_METADATA_DISABLED": "true", "GORACE": "atexit_sleep_ms=0", **(extra or {})}


def run_command(
    *args: Argument, env: Mapping[str, str] | None = None, timeout: float = PATIENCE, **popen: Any
) -> subprocess.CompletedProcess[str]:
    """Run a subcommand to its end. The caller checks the exit status."""
    return subprocess.run(
        [binary(), *args], env=environment(env), capture_output=True, text=True, timeout=timeout, **popen
    )


class Daemon:
    """One `serve`. It keeps its address and its data directory across restarts.

    A dsn, listen or data_dir of None leaves that flag out. Further keywords go
    to subprocess.Popen.
    """

    def __init__(
        self,
        directory: Path,
        dsn: str | None,
        flags: Sequence[Argument] = (),
        *,
        listen: Argument | None = "127.0.0.1:0",
        data_dir: Argument | None = "data",
        env: Mapping[str, str] | None = None,
        **popen: Any,
    ) -> None:
        directory.mkdir(parents=True, exist_ok=True)
        self.directory = directory
        self.dsn = dsn
        self.flags = list(flags)
        self.listen = None if listen is None else os.fspath(listen)
        self.data_dir = None if data_dir is None else directory / data_dir
        self.env = dict(env or {})
        self.log_path = directory / "daemon.log"
        self.log_path.touch()
        self._popen = popen
        self._process: subprocess.Popen[bytes] | None = None
        self._log_offset = 0
        # As the daemon announced it: HOST:PORT or a path.
        self.endpoint = ""

    @property
    def process(self) -> subprocess.Popen[bytes]:
        assert self._process is not None, "the daemon was never started"
        return self._process

    @property
    def running(self) -> bool:
        return self._process is not None and self._process.poll() is None

    @property
    def address(self) -> Address:
        if "/" in self.endpoint:
            return self.endpoint
        host, _, port = self.endpoint.rpartition(":")
        return host.strip("[]"), int(port)

    @property
    def log(self) -> str:
        """Both output streams of all its runs."""
        return self.log_path.read_text(encoding="utf-8", errors="replace")

    @property
    def http(self) -> str:
        """HOST:PORT of its --http."""
        addresses: list[str] = re.findall(r'msg="serving HTTP" address=(\S+)', self.log)
        return addresses[-1]

    @property
    def peak_memory(self) -> int:
        """In bytes. Linux only."""
        status = Path(f"/proc/{self.process.pid}/status").read_text(encoding="ascii")
        return 1024 * int(status.split("VmHWM:")[1].split()[0])

    @property
    def psql_command(self) -> str:
        """The shell command that it printed for its embedded database."""
        commands: list[str] = PSQL.findall(self.log)
        assert commands, f"the daemon printed no psql command:\n{self.log}"
        return commands[-1]

    @property
    def embedded(self) -> Database:
        """The database that psql_command opens."""
        *_, _h, host, _p, port, _u, user, name = shlex.split(self.psql_command)
        return Database(make_conninfo(host=host, port=port, user=user), name)

    def spawn(self) -> None:
        """Start the process without waiting for it."""
        assert not self.running, "the daemon is already running"
        command: list[Argument] = [binary(), "serve"]
        for flag, value in ("--dsn", self.dsn), ("--listen", self.listen), ("--data-dir", self.data_dir):
            if value is not None:
                command += [flag, value]
        self._log_offset = len(self.log)
        with self.log_path.open("ab") as log:
            self._process = subprocess.Popen(
                command + self.flags,
                env=environment(self.env),
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                **{"cwd": self.directory, **self._popen},
            )

    def wait_ready(self, timeout: float = PATIENCE) -> None:
        def announced() -> re.Match[str] | None:
            if not self.running:
                raise RuntimeError(f"the daemon exited with status {self.process.returncode}:\n{self.log}")
            return LISTENING.search(self.log, self._log_offset)

        address = wait_until(announced, "the daemon to listen", timeout)[1]
        self.endpoint = json.loads(address) if address.startswith('"') else address
        if self.listen is not None:
            self.listen = self.endpoint

    def start(self, timeout: float = PATIENCE) -> "Daemon":
        self.spawn()
        self.wait_ready(timeout)
        return self

    def stop(self) -> None:
        """SIGTERM, to which the only right answer is a prompt exit with status 0."""
        self.process.terminate()
        self.process.send_signal(signal.SIGCONT)  # in case a test froze it
        try:
            status = self.process.wait(PATIENCE)
        except subprocess.TimeoutExpired:
            self.process.send_signal(signal.SIGQUIT)  # Go prints its goroutines, and exits
            self.process.wait(PATIENCE)
            raise AssertionError(f"the daemon did not stop on SIGTERM:\n{self.log}") from None
        assert status == 0, f"the daemon exited with status {status}:\n{self.log}"

    def kill(self) -> None:
        self.process.kill()
        self.process.wait()

    def restart(self) -> None:
        if self.running:
            self.stop()
        self.start()

    def close(self) -> None:
        """Leave no process behind, and fail if the daemon ever crashed."""
        if self.running:
            self.stop()
        self._stop_orphaned_postgres()
        crash = re.search(r"^(panic: |fatal error: |WARNING: DATA RACE)", self.log, re.MULTILINE)
        assert not crash, f"the daemon crashed:\n{self.log}"

    def _stop_orphaned_postgres(self) -> None:
        """An embedded PostgreSQL outlives a killed daemon: one more run adopts and stops it."""
        killed = self._process is not None and self._process.returncode == -signal.SIGKILL
        if killed and self.data_dir and (self.data_dir / "postgres" / "data" / "postmaster.pid").exists():
            self.listen = "127.0.0.1:0"
            self.start().stop()
