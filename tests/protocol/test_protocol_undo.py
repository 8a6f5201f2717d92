"""Undo, with FileStorage as the oracle."""

import base64

import pytest
import transaction
import ZODB
from BTrees.Length import Length
from ZEO.Exceptions import ServerException
from ZODB.blob import Blob
from ZODB.Connection import TransactionMetaData
from ZODB.FileStorage import FileStorage
from ZODB.POSException import POSKeyError, UndoError
from ZopeUndo.Prefix import Prefix

from harness.records import finish


@pytest.fixture
def daemon(start_daemon):
    return start_daemon("--history-mode", "preserving")


@pytest.fixture
def both(daemon, clients, tmp_path):
    """Run a story on the daemon and on FileStorage, and return the outcome that they agree on."""
    oracle = ZODB.DB(FileStorage(str(tmp_path / "Data.fs"), blob_dir=str(tmp_path / "oracle-blobs")))

    def run(story):
        expected = story(oracle)
        assert story(clients.db(daemon)) == expected
        return expected

    yield run
    oracle.close()


def undo(db, *positions):
    """Undo, in one transaction, those at these positions in the log; 0 is the newest."""
    log, manager = db.undoLog(0, 100), transaction.TransactionManager()
    with manager:
        db.undoMultiple([log[position]["id"] for position in positions], manager.get())


def write_blob(db, content):
    with db.transaction() as connection, connection.root().setdefault("blob", Blob()).open("w") as file:
        file.write(content)


def read_blob(db):
    with db.transaction() as connection:
        if "blob" not in connection.root():
            return None
        with connection.root.blob.open() as file:
            return file.read()


def test_a_blob_is_undone_and_redone(both, daemon, clients):
    def story(db):
        for content in b"one", b"two", b"three":
            write_blob(db, content)
        seen = []
        for positions in [0], [0], [0, 1, 2, 3], [0]:
            undo(db, *positions)
            seen.append(read_blob(db))
        return seen

    assert both(story) == [b"two", b"three", b"one", b"three"]
    assert read_blob(clients.db(daemon)) == b"three"


def test_the_creation_of_a_blob_is_undone_and_redone(both):
    def story(db):
        write_blob(db, b"one")
        with db.transaction() as connection:
            oid = connection.root.blob._p_oid
        undo(db, 0)
        gone = read_blob(db)
        with pytest.raises(POSKeyError):
            db.storage.load(oid)
        undo(db, 0)
        return gone, read_blob(db)

    assert both(story) == (None, b"one")


def test_undo_of_an_overwritten_blob_is_refused(daemon, clients):
    db = clients.db(daemon)
    for content in b"one", b"two", b"three":
        write_blob(db, content)
    last = db.lastTransaction()
    with pytest.raises(UndoError, match="modified by a later transaction"):
        undo(db, 1)
    fresh = clients.db(daemon)
    assert (read_blob(fresh), fresh.lastTransaction()) == (b"three", last)


def test_several_undos_merge_in_sequence_or_fail_together(both):
    def story(db):
        with db.transaction() as connection:
            connection.root.count = Length()
        for title in "a", "b":
            with db.transaction() as connection:
                connection.root.title = title
        for step in 1, 10, 100:
            with db.transaction() as connection:
                connection.root.count.change(step)
        with pytest.raises(UndoError):
            undo(db, 1, 4)
        undo(db, 1, 2, 3)
        with db.transaction() as connection:
            return connection.root.count(), connection.root.title

    assert both(story) == (100, "a")


def test_undo_info_filters_and_pages_as_filestorage_does(both, daemon, clients):
    def story(db):
        manager = transaction.TransactionManager()
        connection = db.open(manager)
        users = ["/ admin", "/site ann", "/site/news bob", "/sitemap cy", "/site zoë"]
        for number, user in enumerate(users * 2):
            with manager as txn:
                connection.root.number = number
                txn.user = user
                txn.note(f"/edit/{number}")
                txn.setExtendedInfo("round", number // len(users))
                if number >= len(users):
                    txn.setExtendedInfo("user_name", user)
        found = []
        for query in [
            (),
            (0, 3),
            (2, -3),
            (4, 4),
            (50, -5),
            (0, 20, {"round": 1}),
            (1, 3, {"round": 0}),
            (0, 20, {"absent": 1}),
            (0, 20, {"description": b"/edit/3"}),
            (0, 20, {"user_name": "/site zoë", "round": 1}),
            (0, 20, {"round": 1, "user_name": Prefix("/site")}),
            (1, -1, {"round": 1, "user_name": Prefix("/site")}),
            (0, 20, {"round": 1, "user_name": Prefix("")}),
        ]:
            entries = db.storage.undoInfo(*query)
            assert all({"id", "time", "size"} <= set(entry) for entry in entries)
            found.append([{k: v for k, v in entry.items() if k not in ("id", "time", "size")} for entry in entries])
        return found

    assert [entry["user_name"] for entry in both(story)[-3]] == ["/site zoë", "/site/news bob", "/site ann"]
    # Without the extension a user_name is bytes, and FileStorage raises TypeError.
    plain = clients.storage(daemon).undoInfo(0, 20, {"round": 0, "user_name": Prefix("/site/news")})
    assert [entry["user_name"] for entry in plain] == [b"/site/news bob"]


def test_free_mode_offers_no_undo(start_daemon, clients):
    db = clients.db(start_daemon())
    write_blob(db, b"one")
    storage, last = db.storage, db.lastTransaction()
    assert not db.supportsUndo()
    assert list(storage.undoLog()) == list(storage.undoInfo()) == []
    meta = TransactionMetaData()
    storage.tpc_begin(meta)
    storage.undo(base64.b64encode(last), meta)
    with pytest.raises((UndoError, ServerException), match="preserving"):
        finish(storage, meta)
    assert (read_blob(db), db.lastTransaction()) == (b"one", last)
