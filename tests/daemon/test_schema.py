import re

import pytest
from ZODB.utils import load_current, z64

from harness.records import commit, record

RELSTORAGE = """
CREATE TABLE object_state (zoid bigint PRIMARY KEY, tid bigint NOT NULL, state_size bigint NOT NULL, state bytea);
CREATE TABLE blob_chunk (zoid bigint, chunk_num bigint, tid bigint, chunk oid);
INSERT INTO object_state VALUES (0, 1, 1, 'x')"""

ZODB_PGJSONB = """
CREATE TABLE transaction_log (tid bigint PRIMARY KEY, username text, description text, extension bytea);
CREATE TABLE object_state (zoid bigint PRIMARY KEY, tid bigint REFERENCES transaction_log, class_mod text,
    class_name text, state jsonb, state_size integer, refs bigint[]);
INSERT INTO transaction_log VALUES (1);
INSERT INTO object_state VALUES (0, 1, 'm', 'C', '{}', 1, '{}')"""

RELATIONS = """
SELECT c.oid::regclass::text, c.xmin::text, relkind FROM pg_class c JOIN pg_namespace n ON n.oid = relnamespace
WHERE nspname !~ '^(pg_|information_schema)' ORDER BY 1"""


def contents(database):
    """Every relation and row, with the transaction that last wrote it."""
    return [
        (name, xmin, sorted(database.sql(f"SELECT xmin::text, t::text FROM {name} t")) if kind == "r" else None)
        for name, xmin, kind in database.sql(RELATIONS)
    ]


@pytest.fixture
def refused_untouched(refused):
    def run(database, *flags):
        before = contents(database)
        complaint = refused(*flags, dsn=database.dsn)
        assert contents(database) == before
        return complaint

    return run


@pytest.mark.client("stock")
def test_daemons_that_start_together_create_one_schema(new_daemon, clients, database):
    daemons = [new_daemon() for _ in range(4)]
    for daemon in daemons:
        daemon.spawn()
    for daemon in daemons:
        daemon.wait_ready()
    versions = [version for (version,) in database.sql("SELECT version FROM pgjsonb_migration ORDER BY 1")]
    assert versions == list(range(1, versions[-1] + 1))
    tid = commit(clients.storage(daemons[0]), (z64, z64, record(1)))
    assert load_current(clients.storage(daemons[-1]), z64) == (record(1), tid)


def test_an_index_that_a_user_dropped_stays_away(start_daemon, database):
    gin = "SELECT indexname FROM pg_indexes WHERE tablename = 'object_state' AND indexdef ~ 'jsonb_path_ops'"
    daemon = start_daemon()
    database.sql(f"DROP INDEX {database.value(gin)}")
    daemon.restart()
    assert database.sql(gin) == []


def test_a_newer_schema_is_refused(start_daemon, database, refused_untouched):
    start_daemon().stop()
    database.sql("INSERT INTO pgjsonb_migration (version) VALUES (9999)")
    assert re.search("9999.*upgrade", refused_untouched(database))


@pytest.mark.parametrize(
    ("product", "tables"), [("RelStorage", RELSTORAGE), ("zodb-pgjsonb", ZODB_PGJSONB)], ids=["relstorage", "pgjsonb"]
)
def test_another_products_tables_are_refused(database, refused_untouched, product, tables):
    database.sql(tables)
    complaint = refused_untouched(database)
    assert "object_state" in complaint and product in complaint
    assert re.search("(empty|new|another|own) database", complaint)


@pytest.mark.parametrize("encoding", ["LATIN1", "SQL_ASCII"])
def test_another_encoding_is_refused(new_database, refused_untouched, encoding):
    complaint = refused_untouched(new_database(f"TEMPLATE template0 ENCODING '{encoding}' LOCALE 'C'"))
    assert encoding in complaint and re.search("UTF-?8", complaint)


@pytest.mark.parametrize(
    ("created_with", "mode", "contrary"),
    [([], "free", "preserving"), (["--history-mode", "preserving"], "preserving", "free")],
)
def test_the_history_mode_is_the_databases(start_daemon, database, refused_untouched, created_with, mode, contrary):
    start_daemon(*created_with).stop()
    start_daemon().stop()  # no flag means the database's mode, and does not change it
    complaint = refused_untouched(database, "--history-mode", contrary)
    assert mode in complaint and contrary in complaint
    start_daemon("--history-mode", mode)
