"""What the tests of a database's wholeness share."""

import re
import uuid
from contextlib import contextmanager
from pathlib import Path

from psycopg.conninfo import make_conninfo

from harness.daemons import run_command

VERSION_1 = (Path(__file__).parent / "released" / "schema-1.sql").read_text("utf-8")


@contextmanager
def new_role(postgres, database):
    """Yield the name of an ordinary role, and its DSN."""
    name = f"role_{uuid.uuid4().hex}"
    postgres.execute(f"CREATE ROLE {name} LOGIN PASSWORD 'secret'")
    try:
        yield name, make_conninfo(database.dsn, user=name, password="secret")
    finally:
        database.sql(f"REASSIGN OWNED BY {name} TO CURRENT_USER; DROP OWNED BY {name}")
        postgres.execute(f"DROP ROLE {name}")


def refusal(directory, dsn, *flags):
    """What a `serve` that must not start prints."""
    result = run_command("serve", "--dsn", dsn, "--listen", "127.0.0.1:0", *flags, cwd=directory)
    assert result.returncode == 1 and "not whole" in result.stderr, result.stderr
    return result.stderr


def statements(complaint):
    """The SQL in a complaint: a script above its last line, or the end of that line."""
    script, _, line = complaint.rpartition("pgjsonb-storaged: ")
    return script[script.index("-- ") :] if "printed statements" in line else re.search("run: (.*)", line)[1]


def run_as_administrator(database, script):
    with database.connect(guarded=True) as connection:
        connection.execute(script.encode())
