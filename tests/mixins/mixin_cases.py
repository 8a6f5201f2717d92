"""ZODB's storage test mixins, gathered into cases that open the shim."""

import tempfile
from contextlib import ExitStack

from ZODB.BaseStorage import TransactionRecord
from ZODB.FileStorage import FileStorage
from ZODB.tests import (
    BasicStorage,
    ConflictResolution,
    HistoryStorage,
    IteratorStorage,
    MTStorage,
    PackableStorage,
    PersistentStorage,
    ReadOnlyStorage,
    RecoveryStorage,
    RevisionStorage,
    StorageTestBase,
    Synchronization,
    TransactionalUndoStorage,
)
from ZODB.tests.hexstorage import HexStorage

from harness.daemons import run_command
from harness.waiting import PATIENCE
from pgjsonb_client import ClientStorage


class Databases:
    """Databases by name, each with a daemon that starts at the first use."""

    def __init__(self, start_daemon, new_database, directory):
        self._start_daemon, self._new_database, self._directory = start_daemon, new_database, directory
        self._daemons = {}
        self._opened = ExitStack()

    def open(self, name="data", blob_dir=None, mode="preserving", **options):
        if name not in self._daemons:
            database = {"dsn": self._new_database().dsn} if self._daemons else {}
            self._daemons[name] = self._start_daemon("--history-mode", mode, **database)
        blob_dir = blob_dir or tempfile.mkdtemp(prefix="blobs-", dir=self._directory)
        storage = ClientStorage(self._daemons[name].address, blob_dir=blob_dir, wait_timeout=PATIENCE, **options)
        self._opened.callback(storage.close)
        return storage

    def turn_gc_off(self, name="data"):
        result = run_command("pack", "gc", "off", "--dsn", self._daemons[name].dsn)
        assert result.returncode == 0, result.stderr

    def close(self):
        self._opened.close()


def names(case):
    """Those of its tests, which in ZODB 5 mostly begin with "check"."""
    return [name for name in dir(case) if name.startswith(("test", "check"))]


class OnTheShim(StorageTestBase.StorageTestBase):
    databases = None
    mode = "preserving"
    use_extension_bytes = True  # asks for the stricter test of a transaction's extension

    def setUp(self):
        super().setUp()
        self.open()

    def open(self, **options):
        self._storage = self._new_storage_client(**options)

    def _new_storage_client(self, **options):
        return self.databases.open(mode=self.mode, **options)


class WithoutUndo(
    OnTheShim,
    BasicStorage.BasicStorage,
    ConflictResolution.ConflictResolvingStorage,
    HistoryStorage.HistoryStorage,
    IteratorStorage.IteratorStorage,
    IteratorStorage.ExtendedIteratorStorage,
    MTStorage.MTStorage,
    PackableStorage.PackableStorageWithOptionalGC,
    PersistentStorage.PersistentStorage,
    ReadOnlyStorage.ReadOnlyStorage,
    RevisionStorage.RevisionStorage,
    Synchronization.SynchronizedStorage,
):
    pass


class Preserving(
    WithoutUndo,
    ConflictResolution.ConflictResolvingTransUndoStorage,
    PackableStorage.PackableUndoStorage,
    TransactionalUndoStorage.TransactionalUndoStorage,
):
    # On the real clock: the daemon, which gives the tids, cannot see ZODB's mocked one.
    testPackUndoLog = PackableStorage.PackableUndoStorage.testPackUndoLog.__wrapped__


class Free(WithoutUndo):
    mode = "free"


class Wrapped(
    OnTheShim, ConflictResolution.ConflictResolvingStorage, ConflictResolution.ConflictResolvingTransUndoStorage
):
    """The resolver must get its records through the wrapper, as with zc.zlibstorage."""

    _begin_undos_vote = TransactionalUndoStorage.TransactionalUndoStorage._begin_undos_vote

    def _new_storage_client(self, **options):
        return HexStorage(super()._new_storage_client(**options))


class Recovery(OnTheShim, RecoveryStorage.RecoveryStorage):
    def setUp(self):
        super().setUp()
        self._dst = self.new_dest()

    def tearDown(self):
        self._dst.close()
        super().tearDown()

    def new_dest(self):
        return self.databases.open("destination")


class LastRecords:
    """A FileStorage as the daemon keeps it: of one transaction's records for an object, the last."""

    def __init__(self, storage):
        self._storage = storage

    def iterator(self):
        for found in self._storage.iterator():
            transaction = Records(found.tid, found.status, found.user, found.description, found.extension_bytes)
            transaction.records = {record.oid: record for record in found}.values()
            yield transaction


class Records(TransactionRecord):
    def __iter__(self):
        return iter(self.records)


class RecoveryFromFile(Recovery):
    def open(self):
        self._storage = FileStorage("Source.fs")

    def compare(self, source, copy):
        super().compare(LastRecords(source), copy)


class RecoveryToFile(Recovery):
    def new_dest(self):
        return FileStorage("Destination.fs")
