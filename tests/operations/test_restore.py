"""The recipes of docs/deployment.md as they are written, and PostgreSQL's other ways to copy a database."""

import os
import re
import subprocess
from contextlib import ExitStack, closing
from pathlib import Path

import pytest
from psycopg.conninfo import make_conninfo
from whole_steps import refusal, run_as_administrator, statements
from ZODB.blob import Blob

from harness.daemons import binary, environment, run_command
from harness.postgres import ROOT, Database
from harness.servers import Cluster, program
from harness.waiting import PATIENCE, wait_until

pytestmark = [pytest.mark.long, pytest.mark.client("shim")]

SECTION = (ROOT / "docs" / "deployment.md").read_text("utf-8").split("\n## Backup and restore\n")[1].split("\n## ")[0]


def recipe(word):
    """The first block of commands that holds a word."""
    return next(block for block in re.findall(r"```sh\n(.*?)```", SECTION, re.DOTALL) if word in block)


@pytest.fixture
def stack(short_tmp_path):
    with ExitStack() as stack:
        yield stack


@pytest.fixture
def cluster(stack, short_tmp_path):
    cluster = stack.enter_context(closing(Cluster(short_tmp_path / "primary", "fsync=off", "wal_level=logical")))
    cluster.start()
    cluster.database.sql("CREATE ROLE zope LOGIN")
    cluster.database.sql("CREATE DATABASE zodb OWNER zope")
    return cluster


def dsn(cluster, name, user="zope"):
    return make_conninfo(cluster.database.dsn, dbname=name, user=user)


@pytest.fixture
def shell(cluster, tmp_path):
    folders = [tmp_path / "bin", Path(program("pg_restore")).parent, os.environ["PATH"]]
    env = environment({"PGHOST": "127.0.0.1", "PGPORT": str(cluster.port), "PATH": ":".join(map(str, folders))})
    (tmp_path / "bin").mkdir()
    (tmp_path / "bin" / "pgjsonb-storaged").symlink_to(binary())

    def shell(commands, status=0, options="-ec"):
        result = subprocess.run(
            ["sh", options, commands], cwd=tmp_path, env=env, capture_output=True, text=True, timeout=PATIENCE
        )
        assert result.returncode == status, result.stdout + result.stderr
        return result.stdout

    return shell


@pytest.fixture
def site(cluster, shell, start_daemon, clients):
    """The daemon of a small site, whose dump is in site.dump."""
    daemon = start_daemon(dsn=dsn(cluster, "zodb"))
    with closing(clients.db(daemon)) as db, db.transaction() as connection:
        connection.root.file = Blob(b"kept")
    shell(recipe("pg_dump"))
    return daemon


@pytest.fixture
def assert_works(cluster, start_daemon, clients):
    def assert_works(name, user="zope"):
        with clients.db(start_daemon(dsn=dsn(cluster, name, user))).transaction() as connection:
            with connection.root.file.open() as file:
                assert file.read() == b"kept"
            connection.root.written = True
        next_partition = "SELECT pgjsonb_cover(max(until_tid)) FROM pgjsonb_partition"
        Database(dsn(cluster, name, user), name).sql(next_partition)

    return assert_works


def test_the_recipe_restores_a_working_site(site, shell, assert_works):
    assert "No damage" in shell(recipe("createdb"))
    assert_works("restored")


def test_the_recipe_restores_for_another_role(site, cluster, shell, assert_works):
    cluster.database.sql("CREATE ROLE other LOGIN")
    flags = re.search("`(--no-owner .*?)`", SECTION)[1].replace("NAME", "other")
    assert "No damage" in shell(
        recipe("createdb").replace("zope", "other").replace("pg_restore", f"pg_restore {flags}")
    )
    assert_works("restored", "other")


def test_a_restore_without_owners_is_mended(site, cluster, shell, assert_works, tmp_path):
    shell("createdb -U postgres restored; pg_restore -U postgres --no-owner -d restored site.dump")
    assert "needs --read-only" in shell(recipe("mend.sql"), options="-c")
    script = statements(refusal(tmp_path, dsn(cluster, "restored")))
    run_as_administrator(Database(cluster.database.dsn, "restored"), script)
    assert_works("restored")


def test_a_restore_into_the_administrators_database_is_mended(site, cluster, shell, assert_works, tmp_path):
    shell("createdb -U postgres restored")
    Database(cluster.database.dsn, "restored").sql(
        "REVOKE CREATE ON SCHEMA public FROM PUBLIC"
    )  # as from PostgreSQL 15
    shell("pg_restore -U postgres --exit-on-error -d restored site.dump")
    assert "GRANT CREATE ON SCHEMA public TO zope;" in refusal(tmp_path, dsn(cluster, "restored"))
    assert "No damage" in shell(recipe("mend.sql"), options="-c")
    assert_works("restored")


def test_a_clean_restore_that_stopped_halfway_is_mended(site, cluster, shell, assert_works, tmp_path):
    shell(recipe("createdb"))
    shell("pg_restore -U postgres --clean --exit-on-error -d restored site.dump", status=1)
    assert "object_state_pkey on public.object_state is missing" in refusal(tmp_path, dsn(cluster, "restored"))
    assert "No damage" in shell(recipe("mend.sql"), options="-c")
    assert_works("restored")


def test_a_restore_that_stopped_after_its_rows_is_mended(site, cluster, shell, assert_works, tmp_path):
    shell("createdb -U postgres -O zope restored; pg_restore -U postgres --section=pre-data -d restored site.dump")
    assert "restore a backup" in refusal(tmp_path, dsn(cluster, "restored"))
    shell("pg_restore -U postgres --section=data -d restored site.dump")
    run_as_administrator(
        Database(cluster.database.dsn, "restored"), statements(refusal(tmp_path, dsn(cluster, "restored")))
    )
    assert_works("restored")


def test_a_restore_that_went_on_without_the_objects_is_refused(site, cluster, shell, tmp_path):
    # pg_restore empties the search path, so the first function does not find the second.
    Database(dsn(cluster, "zodb"), "zodb").sql("""
        CREATE FUNCTION helper() RETURNS int IMMUTABLE LANGUAGE sql AS 'SELECT 1';
        CREATE FUNCTION fill(jsonb) RETURNS int IMMUTABLE LANGUAGE plpgsql AS 'BEGIN RETURN helper(); END';
        ALTER TABLE object_state ADD mine int GENERATED ALWAYS AS (fill(state)) STORED""")
    shell(recipe("pg_dump"))
    shell("createdb -U postgres -O zope restored; pg_restore -U postgres -d restored site.dump", status=1)
    assert "object_state is empty" in refusal(tmp_path, dsn(cluster, "restored"))


def test_a_standby_is_examined_and_mended_through_its_primary(site, stack, cluster, short_tmp_path, tmp_path):
    site.stop()
    primary = Database(cluster.database.dsn, "zodb")
    primary.sql("DROP INDEX object_state_deleted_idx")
    cluster.close()
    standby = stack.enter_context(closing(Cluster(short_tmp_path / "standby", standby_of=cluster)))
    cluster.start()
    standby.start()
    run_as_administrator(primary, statements(refusal(tmp_path, dsn(standby, "zodb"), "--read-only")))
    wait_until(lambda: run_command("check", "--dsn", dsn(standby, "zodb"), cwd=tmp_path).returncode == 0)


def test_rows_alone_are_restored_as_the_changelog_says(site, shell, assert_works):
    shell("createdb -U postgres -O zope restored; pg_restore -U postgres --schema-only -d restored site.dump")
    setting = re.search("`(PGOPTIONS=.*?)`", (ROOT / "CHANGELOG.md").read_text("utf-8"))[1]
    load = "pg_restore -U postgres --data-only --single-transaction -d restored site.dump"
    shell(load, status=1)
    shell(f"{setting} {load}")
    assert_works("restored")


def test_logical_replication_passes_the_guards(site, cluster, shell, clients):
    shell("createdb -U postgres -O zope copy; pg_restore -U postgres --schema-only -d copy site.dump")
    source, copy = Database(cluster.database.dsn, "zodb"), Database(cluster.database.dsn, "copy")
    source.sql("CREATE PUBLICATION site FOR ALL TABLES WITH (publish_via_partition_root)")
    source.sql("SELECT pg_create_logical_replication_slot('site', 'pgoutput')")
    copy.sql(f"CREATE SUBSCRIPTION site CONNECTION '{source.dsn}' PUBLICATION site WITH (create_slot = false)")
    revisions = "SELECT zoid, tid FROM zodb.revisions ORDER BY 1, 2"
    wait_until(lambda: copy.sql(revisions) == source.sql(revisions))
    with clients.db(site).transaction() as connection:
        connection.root.replicated = True
    wait_until(lambda: copy.sql(revisions) == source.sql(revisions))
