"""ZODB's storage interfaces, on a session."""

import os
import ssl as tls
import threading
import time
from collections.abc import Callable, Iterable
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import IO, Any

import zope.interface
from ZEO.cache import ClientCache
from ZODB import interfaces
from ZODB.blob import BlobFile, rename_or_copy_blob
from ZODB.ConflictResolution import ConflictResolvingStorage
from ZODB.POSException import POSKeyError, ReadOnlyError, StorageError, StorageTransactionError
from ZODB.utils import maxtid

from .blobcache import BlobCache
from .cache import MemoryCache, Revision
from .commit import Commit
from .copying import copy
from .errors import ClientDisconnected
from .iteration import Transactions
from .link import Link
from .private import PrivateDaemon
from .session import Session, Settings
from .wire import Address

MAX_OID_BATCH = 4096
PREFETCH_BATCH = 256
# ZEO's own client takes these, and they mean nothing here.
IGNORED = {"blob_cache_size_check", "disconnect_poll", "min_disconnect_poll", "max_disconnect_poll", "drop_cache_rather_verify"}  # fmt: skip  # noqa: E501


@zope.interface.implementer(
    interfaces.IMultiCommitStorage,
    interfaces.IStorageRestoreable,
    interfaces.IStorageIteration,
    interfaces.IStorageCurrentRecordIteration,
    interfaces.IStorageUndoable,
    interfaces.IBlobStorageRestoreable,
    interfaces.IExternalGC,
    interfaces.ReadVerifyingStorage,
)
class ClientStorage(ConflictResolvingStorage):
    """A storage on pgjsonb-storaged. The arguments that it shares with ZEO's ClientStorage mean the same."""

    def __init__(
        self,
        addr: Any = None,
        storage: str = "1",
        cache_size: int = 20 << 20,
        name: str = "",
        wait_timeout: float | None = None,
        *,
        read_only: bool = False,
        read_only_fallback: bool = False,
        blob_dir: str | None = None,
        shared_blob_dir: bool = False,
        blob_cache_size: int | None = None,
        client_label: str | None = None,
        ssl: tls.SSLContext | None = None,
        ssl_server_hostname: str | None = None,
        client: str | None = None,
        var: str | None = None,
        wait: bool = True,
        server_sync: bool = False,
        accept_lost_blobs: bool = False,
        read_ahead: bool = True,
        dsn: str | None = None,
        **daemon_options: Any,
    ) -> None:
        options = {key: value for key, value in daemon_options.items() if key not in IGNORED}
        if (addr is None) == (dsn is None):
            raise ValueError("give either the address of a daemon (server), or a dsn to run a private one")
        if options and dsn is None:
            raise TypeError(f"{', '.join(options)}: not a setting of the client; a daemon's settings need a dsn")
        if shared_blob_dir:
            raise ValueError("blobs are kept in PostgreSQL or S3: turn shared-blob-dir off, and blob-dir is a cache")
        self._cache_size, self._server_sync, self._accept_lost_blobs = cache_size, server_sync, accept_lost_blobs
        self._read_ahead = read_ahead
        self._commit: Commit | None = None
        self._committing, self._issuing = threading.Lock(), threading.Lock()
        self._oids: tuple[Link | None, list[bytes]] = None, []
        self._oid_batch = 32
        timeout = 30 if wait_timeout is None else wait_timeout
        settings = Settings(
            [], storage, bool(read_only), bool(read_only_fallback), timeout, client_label, ssl, ssl_server_hostname
        )
        with ExitStack() as opened:
            # ZODB's helpers look for a temporary folder under this name.
            self.fshelper = BlobCache(blob_dir, 1 << 30 if blob_cache_size is None else blob_cache_size)
            opened.callback(self.fshelper.close)
            settings.listeners = dict.fromkeys(["receiveBlobStart", "receiveBlobChunk"], self.fshelper.receive)
            if dsn is not None:
                if blob_cache_size is not None:
                    options["blob_cache_size"] = blob_cache_size
                daemon = PrivateDaemon(dsn, {**options, "read_only": bool(read_only)})
                opened.callback(daemon.close)
                daemon.ensure_running()
                addr, settings.before_connecting = daemon.address, daemon.ensure_running
            settings.addresses = _addresses(addr)
            self._name = name or f"pgjsonb-storaged {storage} at {settings.addresses}"
            cache_file = client and os.path.join(var or os.getcwd(), f"{client}-{storage}.zec")
            self._session = Session(
                settings, ClientCache(cache_file, cache_size) if client else MemoryCache(cache_size)
            )
            opened.callback(self._session.close)
            if wait:
                self._session.link()
            self._opened = opened.pop_all()

    def close(self) -> None:
        if not self._session.forked:
            self._opened.close()

    def registerDB(self, db: Any) -> None:
        super().registerDB(db)
        self._session.db = db

    def _info(self) -> dict[str, Any]:
        if not self._session.info:
            self._session.link()
        return self._session.info

    def getName(self) -> str:
        return self._name

    def sortKey(self) -> str:
        """The same in every client of a database, whichever daemon it uses, or two could deadlock."""
        return f"pgjsonb:{self._info()['database']}:{self._session.settings.storage}"

    def isReadOnly(self) -> bool:
        return self._session.read_only

    def supportsUndo(self) -> bool:
        return bool(self._info()["supportsUndo"])

    def is_connected(self) -> bool:
        return self._session.current() is not None

    def __len__(self) -> int:
        return int(self._session.call("get_info")["length"])

    def __bool__(self) -> bool:
        return True

    def getSize(self) -> int:
        return int(self._session.call("get_info")["size"])

    def server_status(self, timeout: float | None = None) -> Any:
        return self._session.link(timeout).call("server_status")

    def ping(self) -> None:
        self._session.call("ping")

    def sync(self) -> None:
        if self._server_sync:
            self.ping()

    def lastTransaction(self) -> bytes:
        return self._session.snapshot()

    def loadBefore(self, oid: bytes, tid: bytes) -> Revision | None:
        session = self._session
        if tid == maxtid:  # the newest, so whatever has been pushed counts
            session.current()
        if (revision := session.cached(oid, tid)) is not None:
            return revision

        def keep(reply: tuple[Revision | None, dict[bytes, Revision] | None]) -> None:
            asked, ahead = reply
            with session.lock:
                if asked:
                    session.cache.store(oid, asked[1], asked[2], asked[0])
                if ahead:
                    session.unasked.add(ahead)

        if self._read_ahead:
            revision = session.call("pgjsonb_load_ahead", oid, tid, then=keep)[0]
        else:
            revision = session.call("loadBefore", oid, tid, then=lambda asked: keep((asked, None)))
        return revision

    def _keep(self, revisions: list[tuple[bytes, bytes, bytes, bytes | None]]) -> None:
        with self._session.lock:
            for oid, data, start, end in revisions:
                self._session.cache.store(oid, start, end, data)

    def prefetch(self, oids: Iterable[bytes], tid: bytes) -> None:
        wanted = [oid for oid in oids if self._session.cached(oid, tid) is None]
        for i in range(0, len(wanted), PREFETCH_BATCH):
            self._session.call("pgjsonb_load", wanted[i : i + PREFETCH_BATCH], tid, then=self._keep)

    def load(self, oid: bytes, version: str = "") -> tuple[bytes, bytes]:
        if (revision := self.loadBefore(oid, maxtid)) is None:
            raise POSKeyError(oid)
        return revision[:2]

    def getTid(self, oid: bytes) -> bytes:
        return self.load(oid)[1]

    def loadSerial(self, oid: bytes, serial: bytes) -> Any:
        return self._session.call("loadSerial", oid, serial)

    def history(self, oid: bytes, size: int = 1) -> Any:
        return self._session.call("history", oid, size)

    def undoInfo(self, first: int = 0, last: int = -20, specification: dict[str, Any] | None = None) -> Any:
        return self._session.call("undoInfo", first, last, specification)

    def undoLog(self, first: int = 0, last: int = -20, filter: Callable[[Any], bool] | None = None) -> Any:
        if filter is None:
            return self.undoInfo(first, last)
        stop, count = first - last if last < 0 else last, 100
        while True:  # from the start each time, since commits move the entries along
            entries = self.undoInfo(0, count)
            matches = [entry for entry in entries if filter(entry)]
            if len(matches) >= stop or len(entries) < count:
                return matches[first:stop]
            count *= 4

    def record_iternext(self, next: bytes | None = None) -> Any:
        return self._session.call("record_iternext", next)

    def iterator(self, start: bytes | None = None, stop: bytes | None = None) -> Transactions:
        return Transactions(self._session.current() or self._session.link(), start, stop)

    def temporaryDirectory(self) -> str:
        return self.fshelper.temp_dir

    def _blob_path(self, oid: bytes, tid: bytes) -> str:
        return self.fshelper.path("{database:.8}-{epoch}".format(**self._info()), oid, tid)

    def loadBlob(self, oid: bytes, serial: bytes) -> str:
        path = self._blob_path(oid, serial)
        self.fshelper.fetch(path, oid, serial, lambda: self._session.call("sendBlob", oid, serial))
        return path

    def openCommittedBlobFile(self, oid: bytes, serial: bytes, blob: Any = None) -> IO[bytes]:
        while True:
            path = self.loadBlob(oid, serial)
            with suppress(FileNotFoundError):  # it was trimmed away just now
                return open(path, "rb") if blob is None else BlobFile(path, "r", blob)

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

    def pack(self, t: float | None = None, referencesf: Any = None, wait: bool = True, days: float = 0) -> None:
        self._refuse_if_read_only()
        link = self._session.current() or self._session.link()
        link.call("pack", (time.time() if t is None else t) - days * 86400, bool(wait))

    def copyTransactionsFrom(self, other: Any, verbose: int = 0) -> None:
        copy(other, self, self._accept_lost_blobs)

    def zap_all(self) -> None:
        """Empty the database. The daemon then closes every connection, perhaps before it has replied."""
        link, epoch = self._session.link(), self._info()["epoch"]
        with suppress(ClientDisconnected):
            link.call("zap_all")
        link.close("the database was emptied")
        self._session.link()
        if self._info()["epoch"] == epoch:
            raise StorageError("the connection was lost, and the database was not emptied")


def _addresses(addr: Any) -> list[Address]:
    """As in ZEO: a port, a (host, port), a socket's path, or a list of those. "host:port" works too."""
    if isinstance(addr, int):
        return [("127.0.0.1", addr)]
    if isinstance(addr, str | os.PathLike):
        host, _, port = (path := os.fspath(addr)).rpartition(":")
        return [(host.strip("[]"), int(port)) if host and port.isdigit() and "/" not in path else path]
    if len(addr) == 2 and isinstance(addr[0], str) and isinstance(addr[1], int):
        return [(addr[0] or "127.0.0.1", addr[1])]
    return [address for each in addr for address in _addresses(each)]
