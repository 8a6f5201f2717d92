"""FileStorages that ZODB writes, and what ZODB reads in a storage."""

import hashlib
import random
import shutil
import tempfile
from contextlib import closing, contextmanager
from dataclasses import dataclass
from pathlib import Path

import ZODB
from BTrees.OOBTree import OOBTree
from persistent.mapping import PersistentMapping
from ZODB.blob import Blob, FilesystemHelper, is_blob_record
from ZODB.Connection import TransactionMetaData
from ZODB.FileStorage import FileIterator, FileStorage
from ZODB.serialize import referencesf
from ZODB.TimeStamp import TimeStamp
from ZODB.utils import load_current, p64, u64, z64

from harness.records import begin, finish, record

LARGE = random.Random(0).randbytes(1_200_000)

# Offsets in a transaction's header.
LENGTH, STATUS, USER_LENGTH = 8, 16, 17


@dataclass(frozen=True)
class Revision:
    tid: bytes
    # Digests. An object that does not exist has no data.
    data: str | None
    data_txn: bytes | None
    blob: str | None


@dataclass(frozen=True)
class Transaction:
    tid: bytes
    status: str
    user: bytes
    description: bytes
    extension: bytes
    # By oid. Of two records for one oid, the last counts.
    revisions: dict[bytes, Revision]


def digest(data):
    return data and hashlib.sha256(data).hexdigest()


def blob_digest(data, oid, tid, blob_path):
    return hashlib.sha256(Path(blob_path(oid, tid)).read_bytes()).hexdigest() if is_blob_record(data) else None


def read_history(iterator, blob_path):
    def revision(r):
        return Revision(r.tid, digest(r.data), r.data_txn, blob_digest(r.data, r.oid, r.tid, blob_path))

    return [
        Transaction(t.tid, t.status, t.user, t.description, t.extension_bytes, {r.oid: revision(r) for r in t})
        for t in iterator
    ]


def served_history(storage):
    return read_history(storage.iterator(), storage.loadBlob)


def newest(history):
    """The tid, data and blob of each object that exists, by oid."""
    last = {oid: revision for each in history for oid, revision in each.revisions.items()}
    return {oid: (r.tid, r.data, r.blob) for oid, r in last.items() if r.data}


def revisions(history):
    return [revision for each in history for revision in each.revisions.values()]


def fingerprint(directory):
    """Changes when anything under the directory is written, added or removed."""
    paths = directory, *directory.rglob("*")
    return {p: (p.stat().st_mtime_ns, p.stat().st_mode, p.is_file() and digest(p.read_bytes())) for p in paths}


@dataclass(frozen=True)
class Site:
    path: Path
    blobs: Path

    @classmethod
    def at(cls, directory):
        directory.mkdir(parents=True, exist_ok=True)
        return cls(directory / "Data.fs", directory / "blobs")

    def __fspath__(self):
        return str(self.path)

    def copy(self, directory):
        return Site.at(shutil.copytree(self.path.parent, directory))

    def storage(self):
        return closing(FileStorage(str(self.path), blob_dir=str(self.blobs)))

    def db(self):
        return closing(ZODB.DB(FileStorage(str(self.path), blob_dir=str(self.blobs))))

    def blob_path(self, oid, tid):
        return Path(FilesystemHelper(str(self.blobs)).getBlobFilename(oid, tid))

    @contextmanager
    def iterator(self):
        """ZODB's own, on a copy under the magic that Python 3 accepts."""
        with tempfile.NamedTemporaryFile() as copy:
            copy.write(b"FS30" + self.path.read_bytes()[4:])
            copy.flush()
            with closing(FileIterator(copy.name)) as iterator:
                yield iterator

    def history(self):
        with self.iterator() as iterator:
            return read_history(iterator, self.blob_path)

    def spans(self):
        """For each transaction, the offsets of its start, of its first record and of its end."""
        with self.iterator() as iterator:
            return [(each._tpos, each._pos, each._tend + 8) for each in iterator]

    def patch(self, offset, data):
        with self.path.open("r+b") as file:
            file.seek(offset)
            file.write(data)


def add_page(db, name, attachment=None):
    with db.transaction(f"Füge {name} hinzu") as connection:
        transaction = connection.transaction_manager.get()
        transaction.user = "rédactrice"
        transaction.setExtendedInfo("path", f"/site/{name}")
        page = connection.root()[name] = PersistentMapping(title=name)
        if attachment is not None:
            page["file"] = Blob(attachment)
    return page


def rewrite(db, name, attachment):
    with db.transaction("Edit") as connection, connection.root()[name]["file"].open("w") as file:
        file.write(attachment)


def attachment_of(db, name):
    with db.transaction() as connection, connection.root()[name]["file"].open() as file:
        return file.read()


def undo_last(db):
    with db.transaction("Undo") as connection:
        db.undo(db.storage.undoLog(0, 1)[0]["id"], connection.transaction_manager.get())


def delete_object(storage, oid):
    meta = begin(storage, [])
    storage.deleteObject(oid, load_current(storage, oid)[1], meta)
    finish(storage, meta)


def pack_until(storage, tid):
    storage.pack(TimeStamp(tid).timeTime() + 0.000001, referencesf)


def build_pages(site, count=8):
    """One page to a transaction, and no blobs."""
    with site.db() as db:
        for n in range(count):
            add_page(db, f"page-{n}")
    return site


def build_rich(site):
    """A history with every kind of record and of metadata."""
    with site.db() as db:
        add_page(db, "empty", b"")
        add_page(db, "small", b"first draft")
        add_page(db, "large", LARGE)
        with db.transaction("Index") as connection:
            connection.root.index = OOBTree({n: PersistentMapping(text=f"entry {n}") for n in range(70)})
        rewrite(db, "small", b"second draft")
        rewrite(db, "small", b"a mistake")
        for _ in range(3):  # back pointers, the last to another back pointer
            undo_last(db)
        add_page(db, "regretted", b"never mind")
        undo_last(db)
        add_page(db, "revived", b"back again")
        undo_last(db)
        undo_last(db)
        add_odd_transactions(db.storage)
        add_page(db, "last", b"the end")
    return site


def add_odd_transactions(storage):
    deleted, doubled, opaque = (storage.new_oid() for _ in range(3))
    latin1 = TransactionMetaData("José".encode("latin-1"), "Größe\0geändert".encode("latin-1"))
    finish(storage, begin(storage, [(deleted, z64, record({"data": {}})), (opaque, z64, b"no pickle")], latin1))

    delete_object(storage, deleted)

    meta, tid = TransactionMetaData(description="Two records"), p64(u64(storage.lastTransaction()) + 1)
    storage.tpc_begin(meta, tid)
    for word in "loses", "wins":
        storage.restore(doubled, tid, record({"data": {"word": word}}), "", None, meta)
    finish(storage, meta)

    finish(storage, begin(storage, [], TransactionMetaData(description="No records")))
