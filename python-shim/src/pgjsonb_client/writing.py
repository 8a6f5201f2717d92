"""The storage's calls that write: oids, and one transaction at a time from tpc_begin to its end."""

import os
import threading
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

from ZODB.blob import rename_or_copy_blob
from ZODB.ConflictResolution import ConflictResolvingStorage
from ZODB.POSException import ReadOnlyError, StorageTransactionError

from .commit import Commit
from .link import Link
from .reading import Reading

MAX_OID_BATCH = 4096


class Writing(Reading, ConflictResolvingStorage):
    def __init__(self, cache_size: int, *args: Any) -> None:
        super().__init__(*args)
        self._cache_size = cache_size
        self._commit: Commit | None = None
        self._committing, self._issuing = threading.Lock(), threading.Lock()
        self._oids: tuple[Link | None, list[bytes]] = None, []
        self._oid_batch = 32

    def _refuse_if_read_only(self) -> None:
        if self._session.read_only:
            raise ReadOnlyError()

    def new_oid(self) -> bytes:
        self._refuse_if_read_only()
        with self._issuing:
            link = self._session.link()
            if self._oids[0] is not link or not self._oids[1]:  # those of an old link may be lost in a restore
                self._oids = link, self._session.call("new_oids", self._oid_batch)[::-1]
                self._oid_batch = min(self._oid_batch * 2, MAX_OID_BATCH)
            return self._oids[1].pop()

    def tpc_begin(self, transaction: Any, tid: bytes | None = None, status: str = " ") -> None:
        self._refuse_if_read_only()
        if self.tpc_transaction() is transaction:
            raise StorageTransactionError("Duplicate tpc_begin calls for same transaction")
        self._session.link()
        commit = Commit(self._session, transaction, tid, status, self._cache_size)
        self._committing.acquire()  # a connection carries one transaction at a time
        self._commit = commit

    def tpc_transaction(self) -> Any:
        return commit.transaction if (commit := self._commit) else None

    def _commit_of(self, transaction: Any) -> Commit:
        self._refuse_if_read_only()
        if (commit := self._commit) is None or commit.transaction is not transaction:
            raise StorageTransactionError(self, transaction)
        return commit

    def store(self, oid: bytes, serial: bytes | None, data: bytes, version: str, transaction: Any) -> None:
        self._commit_of(transaction).write_record("storea", oid, serial, data, cached=data)

    def restore(self, oid: bytes, serial: bytes, data: bytes | None, version: str, prev: Any, transaction: Any) -> None:
        self._commit_of(transaction).write_record("restorea", oid, serial, data, prev)

    def deleteObject(self, oid: bytes, serial: bytes, transaction: Any) -> None:
        self._commit_of(transaction).write_record("deleteObject", oid, serial)

    def checkCurrentSerialInTransaction(self, oid: bytes, serial: bytes, transaction: Any) -> None:
        self._commit_of(transaction).write("checkCurrentSerialInTransaction", oid, serial, 1)

    def undo(self, transaction_id: bytes, transaction: Any) -> None:
        self._commit_of(transaction).write("undoa", transaction_id, 1)

    def _take_blob(self, oid: bytes, filename: str, transaction: Any) -> Commit:
        commit = self._commit_of(transaction)
        if oid not in commit.blobs:
            commit.blobs[oid] = self.fshelper.new_file()
        os.unlink(commit.blobs[oid])
        rename_or_copy_blob(filename, commit.blobs[oid], chmod=False)
        with open(commit.blobs[oid], "rb") as file:
            commit.write_blob(file)
            os.fsync(file.fileno())  # it is to join the cache
        return commit

    def storeBlob(self, oid: bytes, serial: Any, data: bytes, filename: str, version: str, transaction: Any) -> None:
        self._take_blob(oid, filename, transaction).write_record("storeBlobEnd", oid, serial, data, cached=data)

    def restoreBlob(self, oid: bytes, serial: bytes, data: bytes, filename: str, prev: Any, transaction: Any) -> None:
        self._take_blob(oid, filename, transaction).write_record("pgjsonb_restore_blob", oid, serial, data, prev)

    def tpc_vote(self, transaction: Any) -> list[bytes] | None:
        return self._commit_of(transaction).vote(self.tryToResolveConflict)

    def tpc_finish(self, transaction: Any, func: Callable[[bytes], None] = lambda tid: None) -> bytes:
        commit = self._commit_of(transaction)
        if not commit.voted:
            self.tpc_vote(transaction)
        try:
            tid = commit.finish(func)
            for oid, name in commit.blobs.items():
                with suppress(OSError):  # the commit stands, and the blob can be fetched
                    self.fshelper.add(name, self._blob_path(oid, tid))
            return tid
        finally:
            self._end(commit)

    def tpc_abort(self, transaction: Any) -> None:
        if (commit := self._commit) is not None and commit.transaction is transaction:
            try:
                commit.abort()
            finally:
                self._end(commit)

    def _end(self, commit: Commit) -> None:
        self._commit = None
        self._committing.release()
        for name in commit.blobs.values():
            Path(name).unlink(missing_ok=True)
