"""The calls of copying and garbage-collecting tools."""

import pytest
import zc.zodbdgc
import ZODB.config
from persistent.mapping import PersistentMapping
from ZODB.Connection import TransactionMetaData
from ZODB.FileStorage import FileStorage
from ZODB.POSException import ConflictError, POSKeyError, StorageTransactionError
from ZODB.utils import p64, u64, z64

from harness.records import commit, finish, record


def dump(storage):
    return [
        (t.tid, t.status, t.user, t.description, t.extension, sorted((r.oid, r.tid, r.data, r.data_txn) for r in t))
        for t in storage.iterator()
    ]


def test_restore_copies_a_history_with_undos(start_daemon, clients, tmp_path):
    source = ZODB.DB(FileStorage(str(tmp_path / "Data.fs")))
    for number in range(3):
        with source.transaction(f"step {number}") as connection:
            connection.transaction_manager.get().setExtendedInfo("step", number)
            connection.root()[number] = PersistentMapping(number=number)
    for _ in range(2):
        with source.transaction() as connection:
            source.undo(source.undoLog()[0]["id"], connection.transaction_manager.get())
    daemon = start_daemon("--history-mode", "preserving")
    clients.storage(daemon).copyTransactionsFrom(source.storage)
    copy = clients.storage(daemon)
    assert dump(copy) == dump(source.storage)
    source.close()
    assert u64(copy.new_oid()) > 3

    last, meta = copy.lastTransaction(), TransactionMetaData()
    copy.tpc_begin(meta, last)
    copy.restore(z64, last, record({}), "", None, meta)
    with pytest.raises(StorageTransactionError):
        finish(copy, meta)
    assert clients.storage(daemon).lastTransaction() == last


def delete(storage, oid, serial):
    meta = TransactionMetaData()
    storage.tpc_begin(meta)
    storage.deleteObject(oid, serial, meta)
    return finish(storage, meta)


def test_delete_object_checks_the_serial_and_invalidates(daemon, clients):
    storage, reader = clients.storage(daemon), clients.storage(daemon, server_sync=True)
    oid = storage.new_oid()
    first = commit(storage, (oid, z64, record(1)))
    second = commit(storage, (oid, first, record(2)))
    reader.sync()
    with pytest.raises(ConflictError):
        delete(storage, oid, first)
    with pytest.raises(POSKeyError):
        delete(storage, p64(999), first)
    assert reader.load(oid) == (record(2), second)
    deleted = delete(storage, oid, second)
    reader.sync()
    for client in storage, reader:
        with pytest.raises(POSKeyError):
            client.load(oid)
    assert clients.storage(daemon).loadBefore(oid, deleted) == (record(2), second, deleted)


@pytest.mark.parametrize("mode", ["free", "preserving"])
def test_zodbdgc_deletes_garbage_across_storages(start_daemon, database, new_database, tmp_path, mode):
    other = new_database()
    daemon = start_daemon("--history-mode", mode, "--storage", f"2={other.dsn}")
    config = tmp_path / "databases.conf"
    section = "<zodb {0}>\n<zeoclient>\nserver {1}\nstorage {0}\n</zeoclient>\n</zodb>\n"
    config.write_text("".join(section.format(name, daemon.endpoint) for name in "12"))
    db = ZODB.config.databaseFromString(config.read_text())
    with db.transaction() as first:
        second = first.get_connection("2")
        kept, lost, garbage = PersistentMapping(), PersistentMapping(), PersistentMapping()
        second.add(kept)
        second.add(lost)
        first.add(garbage)  # never linked, since zodbdgc follows the references of old revisions too
        first.root.kept, garbage["lost"] = kept, lost
    after = p64(u64(max(each.lastTransaction() for each in db.databases.values())) + 1)
    for each in list(db.databases.values()):
        each.close()

    deleted = zc.zodbdgc.gc(str(config), ptid=after, return_bad=True)
    assert deleted == [("1", u64(garbage._p_oid)), ("2", u64(lost._p_oid))]
    live = "SELECT zoid FROM object_state WHERE state IS NOT NULL ORDER BY zoid"
    assert (database.sql(live), other.sql(live)) == ([(0,)], [(0,), (u64(kept._p_oid),)])
