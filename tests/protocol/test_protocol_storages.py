"""Named storages, and read-only ones."""

import pytest
import transaction
import ZODB
from protocol_logs import wait_for_client_error
from psycopg.conninfo import make_conninfo
from ZODB.blob import Blob
from ZODB.POSException import ConflictError, ReadOnlyError
from ZODB.utils import z64

from harness.daemons import run_command
from harness.records import commit, record
from harness.waiting import wait_until
from harness.wire import Wire

TITLE = "SELECT state->'data'->>'title' FROM object_state WHERE zoid = 0"


def test_a_transaction_over_two_storages_is_all_or_nothing(start_daemon, clients, database, new_database):
    catalog = new_database()
    daemon = start_daemon("--storage", f"catalog={catalog.dsn}")
    databases, manager = {}, transaction.TransactionManager()
    for name in "1", "catalog":
        ZODB.DB(clients.storage(daemon, storage=name), databases=databases, database_name=name)
    first = databases["1"].open(manager)
    second = first.get_connection("catalog")
    with manager:
        first.root.title, second.root.title = "main", "index"
    assert (database.value(TITLE), catalog.value(TITLE)) == ("main", "index")

    for name in databases:  # so that the loser votes first once, and last once
        manager.begin()
        first.root.title = second.root.title = "lost"
        with clients.db(daemon, storage=name, server_sync=True).transaction() as rival:
            rival.root.rival = name
        with pytest.raises(ConflictError):
            manager.commit()
        manager.abort()
        assert (database.value(TITLE), catalog.value(TITLE)) == ("main", "index")


def test_an_unknown_name_is_answered_with_the_known_ones(start_daemon, clients, database, caplog):
    daemon = start_daemon("--storage", f"main={database.dsn}", dsn=None)
    client = clients.storage(daemon, wait=False)
    wait_for_client_error(caplog, 'there is no storage named "1": set the client')
    assert '["main"]' in caplog.text
    assert not client.is_connected()


def test_two_names_on_one_database_are_refused(database, tmp_path):
    alias = make_conninfo(database.dsn, application_name="spelled-otherwise")
    flags = ["--listen", "127.0.0.1:0", "--data-dir", tmp_path, "--dsn", database.dsn]
    result = run_command("serve", *flags, "--storage", f"catalog={alias}")
    assert result.returncode == 1
    assert "storage catalog: storage 1 is on the same database" in result.stderr


def test_the_daemon_itself_holds_a_client_to_read_only(daemon, clients):
    tid = commit(clients.storage(daemon), (z64, z64, record(1)))
    with Wire(daemon) as wire:
        wire.register(read_only=True)
        wire.send(0, True, "tpc_begin", (7, b"", b"", {}, None, " "))
        wire.send(0, True, "storea", (z64, tid, record(2), 7))
        for call in ("vote", 7), ("new_oids",), ("new_oid",):
            flag, (kind, _) = wire.call(*call)
            assert (flag, kind) == (2, "ZODB.POSException.ReadOnlyError")
        wire.send(1, False, "tpc_finish", (7,))
        assert wire.closed()
    assert clients.storage(daemon, read_only=True).load(z64) == (record(1), tid)


def test_a_read_only_daemon_follows_a_writing_one(daemon, start_daemon, clients, database, caplog):
    writer = clients.db(daemon, read_only_fallback=True)
    assert not writer.storage.isReadOnly()
    # As on a standby, PostgreSQL refuses whatever this daemon might try to write.
    mirror = start_daemon("--read-only", dsn=make_conninfo(database.dsn, options="-c default_transaction_read_only=on"))
    for option in "read_only", "read_only_fallback":
        reader = clients.connection(mirror, **{option: True})
        storage = reader.db().storage
        assert storage.isReadOnly()
        with writer.transaction() as connection:
            connection.root.blob = Blob(option.encode())
        wait_until(lambda storage=storage: storage.lastTransaction() == writer.lastTransaction())
        reader.transaction_manager.begin()
        with reader.root.blob.open() as file:
            assert file.read() == option.encode()
        assert [t.tid for t in storage.iterator()][-1] == writer.lastTransaction()
        reader.root.title = "refused"
        with pytest.raises(ReadOnlyError):
            reader.transaction_manager.commit()
    caplog.clear()
    insisting = clients.storage(mirror, wait=False)
    wait_for_client_error(caplog, "set read-only or read-only-fallback")
    assert not insisting.is_connected()
