"""The usual cures for a POSKeyError, on objects that pack has removed."""

from contextlib import closing

import pytest
import ZODB
from pack_steps import linking, litter, pack_command, stored
from persistent.mapping import PersistentMapping
from ZODB.blob import Blob
from ZODB.FileStorage import FileStorage
from ZODB.POSException import ConflictError
from ZODB.utils import load_current, p64, z64

from harness.daemons import run_command
from harness.records import begin, commit, finish


def recreate(connection, oid, replacement):
    """Give a new object the oid of a lost one."""
    replacement._p_oid = oid
    replacement._p_jar = connection
    connection._register(replacement)
    connection._added[oid] = replacement
    return replacement


def test_a_removed_object_and_its_blob_are_recreated(start_daemon, mode, clients, database):
    daemon, other_daemon = start_daemon("--history-mode", mode), start_daemon()
    _, dropped = litter(clients.db(daemon))
    folder, blob = map(p64, sorted(dropped))
    pack_command(database, "--days", "0")
    assert not stored(database) & dropped

    with clients.db(daemon).transaction() as connection:
        file = recreate(connection, blob, Blob())
        with file.open("w") as opened:
            opened.write(b"from the backup")
        connection.root()["again"] = recreate(connection, folder, PersistentMapping(file=file))
    pack_command(database, "--days", "0")

    for server in daemon, other_daemon:
        again = clients.connection(server).root()["again"]
        with again["file"].open() as opened:
            assert (again._p_oid, again["file"]._p_oid, opened.read()) == (folder, blob, b"from the backup")
    assert run_command("check", "--dsn", database.dsn).returncode == 0

    with clients.db(daemon).transaction() as connection:
        connection.root()["again"]["changed"] = True
    with clients.db(daemon).transaction() as connection:
        del connection.root()["again"]
    pack_command(database, "--days", "0")
    assert not stored(database) & dropped


@pytest.mark.parametrize("method", ["store", "restore"])
def test_records_from_a_backup_come_back_together(daemon, clients, database, method):
    storage, watcher = clients.storage(daemon), clients.storage(daemon)
    backup = {p64(1): linking([2]), p64(2): linking([], "old")}
    first = commit(storage, (z64, z64, linking([])), *((oid, z64, data) for oid, data in backup.items()))
    assert load_current(watcher, p64(2)) == (backup[p64(2)], first)
    pack_command(database, "--days", "0")
    assert stored(database) == {0}

    def put_back(records):
        meta = begin(storage, [])
        for oid, data in records.items():
            if method == "store":
                storage.store(oid, z64, data, "", meta)
            else:
                storage.restore(oid, first, data, "", None, meta)
        return finish(storage, meta)

    with pytest.raises(ConflictError) as refusal:
        put_back({p64(1): backup[p64(1)]})
    assert refusal.value.oid == p64(2)

    backup[p64(2)] = linking([], "mended")
    tid = put_back(backup)
    commit(watcher, (z64, first, linking([1])))  # the reply comes after the invalidation
    for client in storage, watcher:
        assert {oid: load_current(client, oid) for oid in backup} == {oid: (backup[oid], tid) for oid in backup}
    with pytest.raises(ConflictError):
        commit(watcher, (p64(2), first, linking([], "stale")))
    pack_command(database, "--days", "0")
    assert stored(database) == {0, 1, 2}


@pytest.mark.client("stock")
def test_verify_does_not_blame_the_revisions_from_before_the_removal(start_daemon, clients, database, tmp_path):
    source = tmp_path / "Data.fs"
    with closing(ZODB.DB(FileStorage(str(source), blob_dir=str(tmp_path / "blobs")))) as db:
        _, dropped = litter(db)
    flags = "--dsn", database.dsn, "--data-dir", tmp_path / "data"
    assert run_command("import", source, "--history-mode", "preserving", *flags).returncode == 0
    pack_command(database, "--days", "0")
    storage, oid, serial = clients.storage(start_daemon()), p64(min(dropped)), z64
    for value in "recreated", "changed":
        serial = commit(storage, (oid, serial, linking([], value)))
        done = run_command("verify", source, *flags)
        assert done.returncode == 0, done.stdout + done.stderr
