"""Whatever can still be reached, or brought back, keeps its targets."""

import random
import time
import zlib

import pytest
from pack_steps import just_after, linking, litter, pack_command, stored
from persistent.mapping import PersistentMapping
from ZODB.blob import Blob
from ZODB.POSException import ConflictError, UndoError
from ZODB.utils import p64, z64

from harness.records import commit
from harness.waiting import wait_until

# Records that refer to object 2. The first three are stored as bytes, not as JSON.
RECORDS = {
    "zlib": b".z" + zlib.compress(linking([2])),
    "trailing bytes": linking([2]) + b"trailing",
    "NUL in the class name": linking([2]).replace(b"Mapping", b"Map\0ing", 1),
    "bare oid": linking([2], bare=True),
    "inside a reduce": linking([], value=None).replace(b"]", b"cbuiltins\nset\n]C\x08" + p64(2) + b"Qa\x85R", 1),
}


def store_chain(storage, middle):
    """0 -> 1 -> 2 -> 3, with `middle` as object 1, and 4 out of reach."""
    records = [linking([1]), middle, linking([3]), linking([]), linking([])]
    commit(storage, *((p64(n), z64, data) for n, data in enumerate(records)))


@pytest.mark.parametrize("kind", RECORDS)
def test_an_unusual_record_keeps_its_targets(daemon, clients, database, kind):
    store_chain(clients.storage(daemon), RECORDS[kind])
    pack_command(database, "--days", "0")
    assert stored(database) == {0, 1, 2, 3}


def test_unreadable_references_stop_garbage_collection_until_they_are_out_of_reach(daemon, clients, database):
    storage = clients.storage(daemon)
    store_chain(storage, b".e" + random.Random(0).randbytes(200))
    assert "references cannot be read" in pack_command(database, "--days", "0")
    assert stored(database) == {0, 1, 2, 3, 4}
    commit(storage, (z64, storage.lastTransaction(), linking([3])))
    pack_command(database, "--days", "0")
    assert stored(database) == {0, 3}


@pytest.mark.parametrize("action", ["relink", "write"])
def test_a_commit_cannot_use_what_pack_removed(start_daemon, mode, clients, database, action):
    connection = clients.connection(start_daemon("--history-mode", mode))
    manager, root = connection.transaction_manager, connection.root()
    held = root["held"] = PersistentMapping(child=PersistentMapping())
    manager.commit()
    del root["held"]
    manager.commit()
    connection.db().pack()
    if action == "relink":
        root["again"] = held
    else:
        held["changed"] = True
    with pytest.raises(ConflictError):
        manager.commit()
    manager.abort()
    assert stored(database) == {0}
    root["next"] = PersistentMapping()
    manager.commit()


def unlink_a_subtree(db):
    """Return a pack time at which it was linked, and the undo id of its unlinking."""
    with db.transaction() as connection:
        connection.root()["tree"] = PersistentMapping(leaf=PersistentMapping(blob=Blob(b"content")))
    linked = just_after(db.lastTransaction())
    wait_until(lambda: time.time() > linked + 0.001)
    with db.transaction() as connection:
        del connection.root()["tree"]
    return linked, db.undoLog(0, 1)[0]["id"]


def undo(db, undo_id):
    with db.transaction() as connection:
        db.undo(undo_id, connection.transaction_manager.get())


def test_an_undo_after_a_pack_restores_the_whole_subtree(daemon, clients):
    db = clients.db(daemon)
    linked, unlinking = unlink_a_subtree(db)
    db.pack(linked)
    undo(db, unlinking)
    db.pack()
    with clients.connection(daemon).root()["tree"]["leaf"]["blob"].open() as file:
        assert file.read() == b"content"


def test_undo_refuses_what_was_packed_away(daemon, clients, database):
    db = clients.db(daemon)
    _, unlinking = unlink_a_subtree(db)
    db.pack()
    assert not db.undoLog(0, 20)
    with pytest.raises(UndoError):
        undo(db, unlinking)
    assert stored(database) == {0}
    assert "tree" not in clients.connection(daemon).root()


def test_oids_of_removed_objects_are_not_given_out_again(daemon, clients, database):
    db = clients.db(daemon)
    _, garbage = litter(db)
    db.pack()
    db.close()
    daemon.restart()
    assert clients.storage(daemon).new_oid() > p64(max(garbage))
