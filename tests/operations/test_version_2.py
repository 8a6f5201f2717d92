"""Schema version 2, and the way there beside running daemons."""

import subprocess

import psycopg
import pytest
from whole_steps import VERSION_1

from harness.daemons import binary, environment, run_command
from harness.waiting import PATIENCE, wait_until

pytestmark = pytest.mark.client("shim")
VERSION = "SELECT max(version) FROM pgjsonb_migration"
TABLES = "SELECT tablename FROM pg_tables WHERE schemaname = 'public'"


def write(db):
    with db.transaction() as connection:
        connection.root.count = getattr(connection.root, "count", 0) + 1


@pytest.mark.parametrize("migrated", [False, True])
def test_rows_cannot_be_added_by_hand(database, start_daemon, clients, migrated):
    if migrated:
        database.sql(VERSION_1)
        run_command("migrate", "--dsn", database.dsn, check=True)
    write(clients.db(start_daemon()))
    database.sql("SELECT pgjsonb_cover(max(until_tid)) FROM pgjsonb_partition")
    with database.connect(guarded=True) as sql:
        for (table,) in database.sql(TABLES):
            attempts = [f"INSERT INTO {table} SELECT * FROM {table}"]
            if sql.info.server_version >= 150000:
                attempts.append(
                    f"MERGE INTO {table} USING (SELECT) s ON false WHEN NOT MATCHED THEN INSERT DEFAULT VALUES"
                )
            for attempt in attempts:
                with pytest.raises(psycopg.errors.ObjectNotInPrerequisiteState, match="INSERT on .*object set"):
                    sql.execute(attempt)
            with (
                pytest.raises(psycopg.errors.ObjectNotInPrerequisiteState),
                sql.cursor().copy(f"COPY {table} FROM STDIN"),
            ):
                pass


def test_version_1_is_served_as_it_is(database, start_daemon, clients, tmp_path):
    database.sql(VERSION_1)
    write(clients.db(start_daemon()))
    for command in (
        "check",
        "status",
        "pack",
        "index list",
        "object set 0 data.a 1",
        "export out.fs",
        "migrate --dry-run",
    ):
        result = run_command(*command.split(), "--dsn", database.dsn, cwd=tmp_path)
        assert result.returncode == 0, result.stderr
    assert database.value(VERSION) == 1


def test_migrate_waits_for_no_reader(database, start_daemon, clients):
    database.sql(VERSION_1)
    db = clients.db(start_daemon())
    with database.connect(autocommit=False) as reader:
        for (table,) in database.sql(TABLES):
            reader.execute(f"SELECT FROM {table}")
        assert "from version 1 to 2" in run_command("migrate", "--dsn", database.dsn, check=True).stdout
        write(db)


def test_commits_pass_while_migrate_waits_for_an_open_update(database, start_daemon, clients):
    database.sql(VERSION_1)
    database.sql("ALTER TABLE public.object_state ADD note text")
    db = clients.db(start_daemon())
    waiting = "SELECT 1 FROM pg_locks JOIN pg_database d ON d.oid = database WHERE datname = %s AND NOT granted"
    with database.connect(autocommit=False, guarded=True) as user:
        user.execute("UPDATE object_state SET note = 'mine' WHERE zoid = 1")
        with subprocess.Popen([binary(), "migrate", "--dsn", database.dsn], env=environment()) as migrate:
            try:
                wait_until(lambda: database.sql(waiting, database.name))
                write(db)
                assert database.value(VERSION) == 1
            finally:
                user.commit()
            assert migrate.wait(PATIENCE) == 0
    assert database.value(VERSION) == 2
    write(db)
