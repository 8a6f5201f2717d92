"""The PostgreSQL of a test run, and its databases."""

import os
import subprocess
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import psycopg
from psycopg.conninfo import make_conninfo

ROOT = Path(__file__).resolve().parents[2]


@contextmanager
def running_postgres() -> Iterator[str]:
    """Yield a superuser's DSN: PGJSONB_TEST_DSN, or a server that ends with this process."""
    if dsn := os.environ.get("PGJSONB_TEST_DSN"):
        yield dsn
        return
    program = ROOT / ".build" / "testpg"
    if not program.exists():
        raise RuntimeError(f"{program} is missing: run `make test-env`")
    with subprocess.Popen([program], cwd=ROOT, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as keeper:
        assert keeper.stdout is not None
        dsn = keeper.stdout.readline().strip()
        if not dsn:
            raise RuntimeError("PostgreSQL did not start; the cause is on standard error")
        yield dsn


class Database:
    """A database, and SQL access to it."""

    def __init__(self, dsn: str, name: str) -> None:
        self.name = name
        self.dsn = make_conninfo(dsn, dbname=name)

    def connect(self, autocommit: bool = True, guarded: bool = False) -> psycopg.Connection[Any]:
        """A connection of the caller's own, to hold a lock or to LISTEN. Unless guarded, it may change our tables."""
        options = "" if guarded else "-c pgjsonb.writer=on"
        return psycopg.connect(self.dsn, autocommit=autocommit, client_encoding="UTF8", options=options)

    def sql(self, query: str, *params: object) -> list[Any]:
        """Run and commit a query, whose placeholders are %s. Return its rows, if any."""
        with self.connect() as connection:
            cursor = connection.execute(query.encode(), params or None)
            return cursor.fetchall() if cursor.description else []

    def value(self, query: str, *params: object) -> Any:
        """The only column of the only row."""
        [(value,)] = self.sql(query, *params)
        return value


class Postgres:
    """A server, reached as a superuser."""

    def __init__(self, dsn: str) -> None:
        self.dsn = dsn

    def execute(self, statement: str) -> None:
        with psycopg.connect(self.dsn, autocommit=True) as connection:
            connection.execute(statement.encode())

    @contextmanager
    def database(self, options: str = "TEMPLATE template0 ENCODING 'UTF8'") -> Iterator[Database]:
        """A new database, dropped afterwards. The options are CREATE DATABASE's."""
        name = f"test_{uuid.uuid4().hex}"
        self.execute(f"CREATE DATABASE {name} {options}")
        try:
            yield Database(self.dsn, name)
        finally:
            self.execute(f"DROP DATABASE IF EXISTS {name} WITH (FORCE)")
