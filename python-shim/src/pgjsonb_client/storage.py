"""The storage that ZODB opens. It puts the parts together, and hands each of ZODB's calls to one of them."""

import os
import ssl as tls
import threading
import time
from collections.abc import Callable, Iterable
from contextlib import ExitStack, suppress
from typing import IO, Any

import zope.interface
from ZEO.cache import ClientCache
from ZODB import interfaces
from ZODB.blob import BlobFile
from ZODB.ConflictResolution import ConflictResolvingStorage
from ZODB.mvccadapter import MVCCAdapter
from ZODB.POSException import POSKeyError, StorageError
from ZODB.utils import maxtid

from .address import addresses
from .blobcache import BlobCache
from .blobs import Blobs
from .cache import MemoryCache, Revision
from .cachefile import FileCache
from .committing import Committer
from .copying import copy
from .errors import ClientDisconnected
from .iteration import RecordWalks, Transactions, filtered_undo_log
from .keeper import Keeper
from .loading import Loader
from .oids import OidSupply
from .private import PrivateDaemon
from .session import Session
from .settings import Settings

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
        self._accept_lost_blobs = accept_lost_blobs
        timeout = 30 if wait_timeout is None else wait_timeout
        settings = Settings(
            [], storage, bool(read_only), bool(read_only_fallback), timeout, client_label, ssl, ssl_server_hostname
        )
        with ExitStack() as opened:
            blob_cache = BlobCache(blob_dir, 1 << 30 if blob_cache_size is None else blob_cache_size)
            opened.callback(blob_cache.close)
            if dsn is not None:
                if blob_cache_size is not None:
                    options["blob_cache_size"] = blob_cache_size
                daemon = PrivateDaemon(dsn, {**options, "read_only": bool(read_only)})
                opened.callback(daemon.close)
                daemon.ensure_running()
                addr, settings.before_connecting = daemon.address, daemon.ensure_running
            settings.addresses = addresses(addr)
            self._name = name or f"pgjsonb-storaged {storage} at {settings.addresses}"
            cache_file = client and os.path.join(var or os.getcwd(), f"{client}-{storage}.zec")
            cache = FileCache(ClientCache(cache_file, cache_size)) if client else MemoryCache(cache_size)
            self._session = session = Session(settings, cache)
            self._server_sync = server_sync
            self._loader = Loader(session, read_ahead)
            self._walks = RecordWalks(session)
            self._blobs = Blobs(session, blob_cache)
            self._oids = OidSupply(session)
            self._committer = Committer(session, self._blobs, cache_size)
            self.fshelper = blob_cache  # ZODB's helpers look for a temporary folder under this name
            chores = self._committer.end_forgotten, self._blobs.discard_unwanted
            opened.callback(Keeper(session, self._blobs.listeners, chores).stop)
            if wait:
                session.link()
            self._opened = opened.pop_all()

    # The storage as a whole

    def close(self) -> None:
        if not self._session.forked:
            self._opened.close()

    def registerDB(self, db: Any) -> None:
        super().registerDB(db)
        _let_handlers_close(db)
        self._session.db = db

    def getName(self) -> str:
        return self._name

    def sortKey(self) -> str:
        """The same in every client of a database, whichever daemon it uses, or two could deadlock."""
        return f"pgjsonb:{self._session.connected_info()['database']}:{self._session.settings.storage}"

    def isReadOnly(self) -> bool:
        return self._session.read_only

    def supportsUndo(self) -> bool:
        return bool(self._session.connected_info()["supportsUndo"])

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

    def pack(self, t: float | None = None, referencesf: Any = None, wait: bool = True, days: float = 0) -> None:
        self._committer.refuse_if_read_only()
        link = self._session.current() or self._session.link()
        link.call("pack", (time.time() if t is None else t) - days * 86400, bool(wait))

    def copyTransactionsFrom(self, other: Any, verbose: int = 0) -> None:
        copy(other, self._committer, self._accept_lost_blobs)

    def zap_all(self) -> None:
        """Empty the database. The daemon then closes every connection, perhaps before it has replied."""
        session = self._session
        link, epoch = session.link(), session.info["epoch"]
        with suppress(ClientDisconnected):
            link.call("zap_all")
        link.close("the database was emptied")
        session.link()
        if session.info["epoch"] == epoch:
            raise StorageError("the connection was lost, and the database was not emptied")

    # Reading

    def sync(self) -> None:
        # In a forked child, ZODB still calls this for the parent's connections whenever a transaction begins.
        if self._server_sync and not self._session.forked:
            self.ping()

    def lastTransaction(self) -> bytes:
        return self._session.snapshot()

    def loadBefore(self, oid: bytes, tid: bytes) -> Revision | None:
        return self._loader.load_before(oid, tid)

    def prefetch(self, oids: Iterable[bytes], tid: bytes) -> None:
        self._loader.prefetch(oids, tid)

    def load(self, oid: bytes, version: str = "") -> tuple[bytes, bytes]:
        revision = self.loadBefore(oid, maxtid)
        if revision is None:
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
        return self.undoInfo(first, last) if filter is None else filtered_undo_log(self._session, first, last, filter)

    def record_iternext(self, next: bytes | None = None) -> Any:
        return self._walks.step(next)

    def iterator(self, start: bytes | None = None, stop: bytes | None = None) -> Transactions:
        return Transactions(self._session.current() or self._session.link(), start, stop)

    def temporaryDirectory(self) -> str:
        return self._blobs.cache.ensure_temp_dir()

    def loadBlob(self, oid: bytes, serial: bytes) -> str:
        return self._blobs.load(oid, serial)

    def openCommittedBlobFile(self, oid: bytes, serial: bytes, blob: Any = None) -> IO[bytes]:
        while True:
            path = self.loadBlob(oid, serial)
            with suppress(FileNotFoundError):  # it was trimmed away just now
                return open(path, "rb") if blob is None else BlobFile(path, "r", blob)

    # Writing

    def new_oid(self) -> bytes:
        self._committer.refuse_if_read_only()
        return self._oids.take()

    def tpc_begin(self, transaction: Any, tid: bytes | None = None, status: str = " ") -> None:
        self._committer.begin(transaction, tid, status)

    def tpc_transaction(self) -> Any:
        return self._committer.transaction()

    def store(self, oid: bytes, serial: bytes | None, data: bytes, version: str, transaction: Any) -> None:
        self._committer.commit_of(transaction).write_record("storea", oid, serial, data, cached=data)

    def restore(self, oid: bytes, serial: bytes, data: bytes | None, version: str, prev: Any, transaction: Any) -> None:
        self._committer.commit_of(transaction).write_record("restorea", oid, serial, data, prev)

    def storeBlob(self, oid: bytes, serial: Any, data: bytes, filename: str, version: str, transaction: Any) -> None:
        commit = self._committer.take_blob(oid, filename, transaction)
        commit.write_record("storeBlobEnd", oid, serial, data, cached=data)

    def restoreBlob(self, oid: bytes, serial: bytes, data: bytes, filename: str, prev: Any, transaction: Any) -> None:
        commit = self._committer.take_blob(oid, filename, transaction)
        commit.write_record("pgjsonb_restore_blob", oid, serial, data, prev)

    def deleteObject(self, oid: bytes, serial: bytes, transaction: Any) -> None:
        self._committer.commit_of(transaction).write_record("deleteObject", oid, serial)

    def checkCurrentSerialInTransaction(self, oid: bytes, serial: bytes, transaction: Any) -> None:
        self._committer.commit_of(transaction).write("checkCurrentSerialInTransaction", oid, serial)

    def undo(self, transaction_id: bytes, transaction: Any) -> None:
        self._committer.commit_of(transaction).write("undoa", transaction_id)

    def tpc_vote(self, transaction: Any) -> list[bytes] | None:
        return self._committer.commit_of(transaction).vote()

    def tpc_finish(self, transaction: Any, func: Callable[[bytes], None] = lambda tid: None) -> bytes:
        return self._committer.finish(transaction, func)

    def tpc_abort(self, transaction: Any) -> None:
        self._committer.abort(transaction)


def _let_handlers_close(db: Any) -> None:
    """Make the lock re-entrant that ZODB holds while we tell it of a commit.

    That happens in the calling thread, where a signal handler may run and call db.close(), which takes the same lock.
    """
    while db is not None and not isinstance(db, MVCCAdapter):
        db = vars(db).get("db") if hasattr(db, "__dict__") else None  # beneath a wrapper, such as zc.zlibstorage
    if db is not None and not db._instances:  # with no connection yet, nobody holds the old lock
        db._lock = threading.RLock()
