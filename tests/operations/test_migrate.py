"""`migrate`, and the databases that releases made."""

from pathlib import Path

import pytest
from ZODB.utils import z64

from harness.daemons import run_command

pytestmark = pytest.mark.client("shim")

MODE = "SELECT history_mode FROM pgjsonb_database"
SCHEMA = """
SELECT concat_ws(' ', table_schema, table_name, column_name, data_type, is_nullable, column_default)
FROM information_schema.columns WHERE table_schema IN ('public', 'zodb') AND table_name !~ '^object_history_'
UNION SELECT indexdef FROM pg_indexes WHERE schemaname = 'public' AND tablename !~ '^object_history_'
UNION SELECT pg_get_triggerdef(oid) FROM pg_trigger
WHERE NOT tgisinternal AND tgrelid::regclass::text !~ '^object_history_'
UNION SELECT proname || ': ' || prosrc FROM pg_proc WHERE pronamespace::regnamespace::text IN ('public', 'zodb')"""


def test_the_history_mode_is_switched_by_migrate_alone(start_daemon, clients, database):
    daemon = start_daemon()
    clients.db(daemon).close()
    switch = "migrate", "--dsn", database.dsn, "--history-mode", "preserving"
    assert "Would change" in run_command(*switch, "--dry-run", check=True).stdout
    assert "stays free" in run_command(*switch[:3], env={"PGJSONB_HISTORY_MODE": "preserving"}, check=True).stdout
    assert database.value(MODE) == "free"

    run_command(*switch, check=True)
    daemon.restart()
    db = clients.db(daemon)
    with db.transaction() as connection:
        connection.root.mistake = True
    with db.transaction() as connection:
        db.undo(db.undoLog(0, 1)[0]["id"], connection.transaction_manager.get())
    assert "mistake" not in clients.connection(daemon).root()

    assert "prune for good" in run_command(*switch[:4], "free", check=True).stdout
    assert database.value(MODE) == "free"


def test_migrate_creates_nothing(database):
    result = run_command("migrate", "--dsn", database.dsn)
    assert result.returncode == 1 and "no storage yet" in result.stderr


@pytest.mark.parametrize(
    "dump", sorted(Path(__file__).parent.glob("released/schema-*.sql")), ids=lambda path: path.stem
)
def test_what_a_release_stored_opens_whole(start_daemon, clients, database, new_database, dump):
    database.sql(dump.read_text("utf-8"))
    run_command("migrate", "--dsn", database.dsn, check=True)
    assert run_command("check", "--dsn", database.dsn).returncode == 0

    daemon = start_daemon()
    db = clients.db(daemon)
    with db.transaction() as connection:
        root = connection.root
        assert list(root.page.items()) == [("title", "Grüße"), ("sizes", (1e100, -0.0, 2**70)), ("id", b"\0\xff")]
        assert list(root.tree) == list(range(200))
        with root.file.open() as file:
            assert file.read() == b"a blob"
        root.page["title"] = "Still writable"
    assert [entry["description"] for entry in db.history(z64, 5)] == ["Fill the site", "initial database creation"]

    fresh = new_database()
    start_daemon(dsn=fresh.dsn)
    assert set(database.sql(SCHEMA)) == set(fresh.sql(SCHEMA))
