"""A database that lacks a part or a right is refused, and the printed statements mend it."""

import json
from contextlib import ExitStack
from types import SimpleNamespace

import pytest
from whole_steps import VERSION_1, new_role, refusal, run_as_administrator, statements
from ZODB.FileStorage import FileStorage

from harness.daemons import run_command
from harness.waiting import wait_until

pytestmark = pytest.mark.client("shim")
PARTITION = "SELECT min(name) FROM pgjsonb_partition"
NEXT_PARTITION = "SELECT pgjsonb_cover(max(until_tid)) FROM pgjsonb_partition"


@pytest.fixture
def roles(postgres, database):
    """Name it before the daemons' fixtures, so that the roles outlive the daemons."""
    with ExitStack() as stack:
        yield lambda: stack.enter_context(new_role(postgres, database))


@pytest.fixture
def site(roles, database, start_daemon, clients, tmp_path):
    """A database with a commit and a partition, which an ordinary role owns."""
    role, dsn = roles()
    database.sql(f"ALTER DATABASE {database.name} OWNER TO {role}")
    daemon = start_daemon("--http", "127.0.0.1:0", dsn=dsn)
    clients.db(daemon).close()

    def command(*args, dsn=dsn):
        return run_command(*args, "--dsn", dsn, cwd=tmp_path)

    return SimpleNamespace(role=role, dsn=dsn, daemon=daemon, command=command, partition=database.value(PARTITION))


DAMAGE = {
    "ALTER TABLE object_state DROP CONSTRAINT object_state_pkey": "primary key object_state_pkey",
    "ALTER TABLE object_history DROP CONSTRAINT object_history_pkey;"
    "ALTER TABLE ONLY object_history ADD PRIMARY KEY (zoid, superseded_by)": "invalid",
    "DROP INDEX object_state_deleted_idx": "object_state_deleted_idx",
    "ALTER TABLE blob_state DISABLE TRIGGER release": "disabled",
    "ALTER TABLE object_state ENABLE REPLICA TRIGGER pgjsonb_guard": "disabled",
    "DROP TRIGGER pgjsonb_guard_inserts ON {partition}": "pgjsonb_guard_inserts on public.object_history_",
    "DROP FUNCTION pgjsonb_refuse CASCADE": "function public.pgjsonb_refuse()",
    "DROP SCHEMA zodb CASCADE": "schema zodb",
    "DROP VIEW pgjsonb_partition": "view public.pgjsonb_partition",
    "DROP TABLE pgjsonb_oid, pgjsonb_pack, pgjsonb_lease": "table public.pgjsonb_oid",
    "ALTER TABLE blob_state SET UNLOGGED; ALTER TABLE pgjsonb_blob_chunk SET UNLOGGED;"
    "ALTER TABLE pgjsonb_blob_content SET UNLOGGED; ALTER TABLE {partition} SET UNLOGGED": "is unlogged",
    "CREATE TABLE archive () INHERITS (object_state);"
    "CREATE TABLE base (tid bigint); ALTER TABLE transaction_log INHERIT base": "inherits from public.base",
    "ALTER TABLE object_history DETACH PARTITION {partition}": "is detached",
    "DELETE FROM pgjsonb_oid": "lost its row",
    "ALTER TABLE {partition} OWNER TO CURRENT_USER": "does not own",
    "REASSIGN OWNED BY {role} TO CURRENT_USER": "does not own table public.object_history",
    "REVOKE INSERT ON transaction_log FROM {role}": "lacks INSERT",
    "REVOKE SELECT ON pgjsonb_migration FROM {role}": "lacks SELECT",
    "REVOKE TEMPORARY ON DATABASE {database} FROM PUBLIC, {role}": "lacks TEMPORARY",
    "ALTER SCHEMA public OWNER TO CURRENT_USER; REVOKE ALL ON SCHEMA public FROM PUBLIC": "lacks USAGE",
    "REVOKE EXECUTE ON FUNCTION pg_advisory_xact_lock(int, int) FROM PUBLIC": "lacks EXECUTE",
}


@pytest.mark.parametrize("damage", DAMAGE)
def test_the_printed_statements_mend_the_database(site, database, clients, tmp_path, damage):
    site.daemon.stop()
    database.sql(damage.format(role=site.role, partition=site.partition, database=database.name))
    complaint = refusal(tmp_path, site.dsn)
    assert DAMAGE[damage] in complaint
    checked = site.command("check")
    assert checked.returncode == 1 and "No damage" not in checked.stdout and "not whole" in checked.stderr

    run_as_administrator(database, statements(complaint))
    assert "No damage" in site.command("check").stdout
    site.daemon.start()
    with clients.db(site.daemon).transaction() as connection:
        connection.root.mended = type(connection.root())()
    database.sql(f"SET ROLE {site.role}; {NEXT_PARTITION}")


@pytest.mark.parametrize(
    "damage",
    [
        "DROP TABLE blob_state CASCADE",
        "DROP TABLE pgjsonb_migration",
        "ALTER TABLE object_state DROP COLUMN layout CASCADE",
        "DELETE FROM pgjsonb_database",
        "TRUNCATE transaction_log",
        "TRUNCATE object_state",
    ],
)
def test_lost_data_is_not_papered_over(site, database, tmp_path, damage):
    site.daemon.stop()
    database.sql(damage)
    assert "restore a backup" in refusal(tmp_path, site.dsn)
    checked = site.command("check")
    assert checked.returncode == 1 and {line[:2] for line in checked.stdout.splitlines()} == {"--"}


def test_commands_that_write_refuse_and_export_goes_on(site, database, tmp_path):
    FileStorage(str(tmp_path / "Data.fs")).close()
    database.sql("ALTER TABLE blob_state DISABLE TRIGGER release")
    mend = "ALTER TABLE public.blob_state ENABLE TRIGGER release;"
    for args in ["pack"], ["import", "Data.fs"], ["migrate"], ["object", "set", "0", "data.a", "1"]:
        result = site.command(*args)
        assert result.returncode == 1 and mend in result.stderr, args
    assert mend in refusal(tmp_path, site.dsn, "--read-only")
    [finding] = json.loads(site.command("check", "--json").stdout)["findings"]
    assert (finding["kind"], finding["mend"]) == ("schema", mend)
    assert site.command("export", "saved.fs").returncode == 0


def test_what_users_may_change_is_no_flaw(site, database):
    database.sql("""
        DROP INDEX object_state_class_idx, object_state_state_idx, object_state_refs_idx;
        ALTER INDEX object_state_pkey RENAME TO rebuilt;
        ALTER INDEX object_state_deleted_idx SET (fillfactor = 70);
        ALTER TABLE object_state ADD note text UNIQUE CHECK (note <> '');
        CREATE TABLE mine (zoid bigint);
        CREATE VIEW zodb.mine AS SELECT 1;
        CREATE TRIGGER mine BEFORE UPDATE ON object_state FOR EACH ROW
            EXECUTE FUNCTION suppress_redundant_updates_trigger();
        ALTER TABLE object_state DISABLE TRIGGER mine, ENABLE ALWAYS TRIGGER pgjsonb_guard""")
    database.sql(NEXT_PARTITION)  # made by an administrator, as by their `import`
    assert "No damage" in site.command("check").stdout
    site.daemon.restart()


def test_a_reader_needs_only_to_read(site, roles, database, start_daemon, clients, tmp_path):
    reader, dsn = roles()
    database.sql("REVOKE EXECUTE ON FUNCTION pg_advisory_xact_lock(int, int) FROM PUBLIC")
    database.sql(f"GRANT EXECUTE ON FUNCTION pg_advisory_xact_lock(int, int) TO {site.role}")
    script = statements(refusal(tmp_path, dsn, "--read-only"))
    assert {line.split(" ON ")[0] for line in script.splitlines() if line[:2] != "--"} == {"GRANT SELECT"}
    run_as_administrator(database, script)
    with clients.db(site.daemon).transaction() as connection:
        connection.root.title = "Read me"
    replica = start_daemon("--read-only", dsn=dsn)
    assert clients.connection(replica, read_only=True).root.title == "Read me"
    assert "No damage" in site.command("check", dsn=dsn).stdout

    # A reader and an administrator both look after the daemon's role.
    database.sql(f"REVOKE CREATE ON SCHEMA public FROM PUBLIC; ALTER DATABASE {database.name} OWNER TO CURRENT_USER")
    for other in dsn, database.dsn:
        assert f"GRANT CREATE ON SCHEMA public TO {site.role};" in site.command("check", dsn=other).stdout


def test_version_1_is_mended_as_version_1(roles, database, start_daemon, tmp_path):
    role, dsn = roles()
    database.sql(VERSION_1)
    database.sql(f"GRANT ALL ON ALL TABLES IN SCHEMA public TO {role}; DROP FUNCTION pgjsonb_guard")
    run_as_administrator(database, run_command("check", "--dsn", dsn, cwd=tmp_path).stdout)
    start_daemon(dsn=dsn).stop()
    database.sql(f"SET ROLE {role}; {NEXT_PARTITION}")

    run_command("migrate", "--dsn", database.dsn, check=True)  # by an administrator
    assert "No damage" in run_command("check", "--dsn", dsn, cwd=tmp_path).stdout


def test_a_daemon_that_loses_the_right_to_make_partitions_is_not_ready(site, database, clients, get):
    assert get(site.daemon, "/readyz")[0] == 200
    database.sql(f"REVOKE CREATE ON SCHEMA public FROM PUBLIC; ALTER DATABASE {database.name} OWNER TO CURRENT_USER")
    assert get(site.daemon, "/readyz")[0] == 503
    mend = f"GRANT CREATE ON SCHEMA public TO {site.role};"
    assert mend in site.daemon.log
    assert clients.connection(site.daemon).root() == {}
    database.sql(mend)
    wait_until(lambda: get(site.daemon, "/readyz")[0] == 200)


def test_any_refusal_of_the_next_partition_shows_before_it_is_due(site, database, get):
    site.daemon.stop()
    for _ in range(3):
        database.sql(NEXT_PARTITION)
    database.sql("""
        CREATE FUNCTION frozen() RETURNS event_trigger LANGUAGE plpgsql AS $$ BEGIN RAISE 'change freeze'; END $$;
        CREATE EVENT TRIGGER frozen ON ddl_command_start EXECUTE FUNCTION frozen()""")
    partitions = database.sql("SELECT name FROM pgjsonb_partition ORDER BY 1")
    site.daemon.start()
    wait_until(lambda: "change freeze" in site.daemon.log)
    assert get(site.daemon, "/readyz")[0] == 503
    database.sql("DROP EVENT TRIGGER frozen")
    wait_until(lambda: get(site.daemon, "/readyz")[0] == 200)
    assert database.sql("SELECT name FROM pgjsonb_partition ORDER BY 1") == partitions
