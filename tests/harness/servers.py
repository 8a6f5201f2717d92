"""Servers that one test owns, and may kill: PostgreSQL on loopback, its standby, and PgBouncer."""

import glob
import os
import pwd
import shutil
import signal
import socket
import subprocess
from pathlib import Path
from typing import Any

import psycopg

from .postgres import Database
from .waiting import PATIENCE, wait_until


def program(name: str) -> str:
    """Debian keeps servers off an ordinary user's PATH."""
    folders = [os.environ.get("PGJSONB_POSTGRES_BIN", ""), *sorted(glob.glob("/usr/lib/postgresql/*/bin"))[-1:]]
    found = shutil.which(name, path=os.pathsep.join(filter(None, [*folders, os.environ["PATH"], "/usr/sbin"])))
    if found is None:
        raise RuntimeError(f"{name} is missing: .ci/packages installs it")
    return found


def free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as free:
        port: int = free.getsockname()[1]
        return port


class _Server:
    """Its directory must lie where an unprivileged user can reach it, since neither program runs as root."""

    _command: list[str | Path]
    _stop_at_once: signal.Signals

    def __init__(self, directory: Path) -> None:
        self.directory, self.port = directory, free_port()
        self.database = Database(f"host=127.0.0.1 port={self.port} user=postgres", "postgres")
        self._account: dict[str, Any] = {}
        self._process: subprocess.Popen[bytes] | None = None
        directory.mkdir(0o700)
        if os.geteuid() == 0:
            nobody = pwd.getpwnam("nobody")
            self._account = {"user": nobody.pw_uid, "group": nobody.pw_gid}
            directory.parent.chmod(0o711)
            os.chown(directory, nobody.pw_uid, nobody.pw_gid)

    @property
    def running(self) -> bool:
        return self._process is not None and self._process.poll() is None

    def _run(self, *command: str | Path) -> None:
        subprocess.run(command, cwd=self.directory, check=True, stdout=subprocess.DEVNULL, **self._account)

    def start(self) -> None:
        log_path = self.directory.with_suffix(".log")
        with log_path.open("ab") as log:
            process = subprocess.Popen(self._command, cwd=self.directory, stdout=log, stderr=log, **self._account)
        self._process = process

        def answers() -> bool:
            assert process.poll() is None, log_path.read_text(encoding="utf-8")[-5000:]
            try:
                psycopg.connect(self.database.dsn).close()
            except psycopg.OperationalError:
                return False
            return True

        wait_until(answers, f"{self._command[0]} to answer")

    def close(self) -> None:
        if self._process is not None and self._process.poll() is None:
            self._process.send_signal(self._stop_at_once)
            self._process.wait(PATIENCE)


class Cluster(_Server):
    """A new PostgreSQL, or a hot standby of another. Settings are NAME=VALUE."""

    _stop_at_once = signal.SIGQUIT  # as `pg_ctl stop -m immediate`: what was not in the WAL is lost

    def __init__(self, directory: Path, *settings: str, standby_of: "Cluster | None" = None) -> None:
        super().__init__(directory)
        if standby_of is None:
            self._run(program("initdb"), "-D", ".", "-U", "postgres", "-A", "trust", "-E", "UTF8", "--locale=C", "-N")
        else:
            self._copy(standby_of)
            self._run("touch", "standby.signal")
            settings = (f"primary_conninfo={standby_of.database.dsn}", *settings)  # a later one overrides it
        settings += (f"port={self.port}", "listen_addresses=127.0.0.1", "unix_socket_directories=")
        self._command = [program("postgres"), "-D", ".", *(f"-c{setting}" for setting in settings)]

    def _copy(self, source: "Cluster") -> None:
        if source.running:
            quickly = "--checkpoint=fast", "--wal-method=fetch", "--no-sync", "--no-manifest"
            self._run(program("pg_basebackup"), "-D", ".", "-d", source.database.dsn, *quickly)
        else:
            self._run("cp", "-Rp", f"{source.directory}/.", ".")


class PgBouncer(_Server):
    _stop_at_once = signal.SIGKILL  # it sets no handler for SIGQUIT, which a shell's background job ignores

    def __init__(self, directory: Path, cluster: Cluster, mode: str) -> None:
        super().__init__(directory)
        (directory / "pgbouncer.ini").write_text(
            f"[databases]\npostgres = {cluster.database.dsn}\n[pgbouncer]\npool_mode = {mode}\nauth_type = any\n"
            f"listen_addr = 127.0.0.1\nlisten_port = {self.port}\nunix_socket_dir =\n"
            "ignore_startup_parameters = options\n",
            encoding="utf-8",
        )
        self._command = [program("pgbouncer"), "pgbouncer.ini"]
