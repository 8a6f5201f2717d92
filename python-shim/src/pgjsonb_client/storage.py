"""The storage that ZODB opens. It puts the parts together, and hands each of ZODB's calls to one of them."""

import ssl as tls
import time
from collections.abc import Callable, Iterable
from contextlib import ExitStack, suppress
from typing import IO, Any

import zope.interface
from ZODB import interfaces
from ZODB.blob import BlobFile
from ZODB.ConflictResolution import ConflictResolvingStorage
from ZODB.mvccadapter import MVCCAdapter
from ZODB.POSException import POSKeyError, StorageError
from ZODB.utils import maxtid

from . import arguments
from .address import addresses
from .blobs import Blobs
from .cache import Revision
from .committing import Committer
from .conflicts import Resolver
from .copying import copy
from .errors import ClientDisconnected
from .fshelper import CacheHelper
from .iteration import RecordWalks, Transactions, filtered_undo_log
from .keeper import Keeper
from .loading import Loader
from .oids import OidSupply
from .ordering import sort_key
from .session import Session
from .settings import Settings
from .workingcopy import protect_working_copies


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

    protocol_version = b"Z5"

    def __init__(
        self,
        addr: Any = None,
        storage: str = "1",
        cache_size: int = 20 << 20,
        name: str = "",
        wait_timeout: float | None = None,
        disconnect_poll: object = None,
        read_only: bool = False,
        read_only_fallback: bool = False,
        blob_dir: str | None = None,
        shared_blob_dir: bool = False,
        blob_cache_size: int | None = None,
        blob_cache_size_check: object = None,
        client_label: str | None = None,
        cache: Any = None,
        ssl: tls.SSLContext | None = None,
        ssl_server_hostname: str | None = None,
        client: str | None = None,
        var: str | None = None,
        min_disconnect_poll: object = None,
        max_disconnect_poll: object = None,
        wait: bool = True,
        drop_cache_rather_verify: object = None,
        credentials: object = None,
        server_sync: bool = False,
        username: object = None,
        password: object = None,
        realm: object = None,
        *,
        accept_lost_blobs: bool = False,
        read_ahead: bool = True,
        dsn: str | None = None,
        **daemon_options: Any,
    ) -> None:
        """The positional arguments are ZEO's, in its order. Those of type `object` have no effect."""
        arguments.check_daemon_choice(addr, dsn, daemon_options)
        protect_working_copies()
        self.blob_dir, self.shared_blob_dir, self.server_sync = blob_dir, shared_blob_dir, server_sync
        self._accept_lost_blobs = accept_lost_blobs
        self._commit_key = ""
        settings = Settings(
            addresses=[] if addr is None else addresses(addr),
            storage=storage,
            read_only=bool(read_only),
            read_only_fallback=bool(read_only_fallback),
            timeout=arguments.patience(wait_timeout),
            label=client_label,
            tls=ssl,
            hostname=ssl_server_hostname,
        )
        with ExitStack() as opened:
            blob_cache = arguments.blob_cache(blob_dir, shared_blob_dir, blob_cache_size)
            opened.callback(blob_cache.close)
            if dsn is not None:
                daemon = arguments.private_daemon(dsn, daemon_options, settings, blob_cache_size)
                opened.callback(daemon.close)
                daemon.ensure_running()
            self.__name__ = name or arguments.default_name(settings)
            self._session = session = Session(settings, arguments.record_cache(cache, cache_size, client, var, storage))
            self._loader = Loader(session, read_ahead)
            self._walks = RecordWalks(session)
            self._blobs = Blobs(session, blob_cache)
            self._oids = OidSupply(session)
            self._committer = Committer(session, self._blobs, cache_size, self._resolve)
            self.fshelper = CacheHelper(self._blobs)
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
        _share_lock(db, self._session.lock.inner)
        self._session.db = db

    def getName(self) -> str:
        return self.__name__

    def sortKey(self) -> str:
        """It follows a failover, but not during a commit."""
        return (self.tpc_transaction() is not None and self._commit_key) or sort_key(self._session)

    def new_addr(self, addr: Any) -> None:
        """Use these addresses from the next connection on."""
        if self._session.settings.private:
            raise ValueError("a storage with a private daemon cannot change its address")
        self._session.settings.addresses = addresses(addr)

    def isReadOnly(self) -> bool:
        return self._session.read_only

    is_read_only = isReadOnly

    def supportsUndo(self) -> bool:
        return bool(self._session.connected_info()["supportsUndo"])

    def is_connected(self, test: bool = False) -> bool:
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
        """As in ZEO, a read-only client may pack. zeopack is one."""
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
        if self.server_sync and not self._session.forked:
            self.ping()

    def invalidateCache(self) -> None:
        if self._session.db is not None:
            self._session.db.invalidateCache()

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
        key = sort_key(self._session) if self._session.latest_link else ""
        self._committer.begin(transaction, tid, status)
        self._commit_key = key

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
        return self._committer.vote(transaction)

    def tryToResolveConflict(
        self, oid: bytes, committedSerial: bytes, oldSerial: bytes, newpickle: bytes, committedData: bytes = b""
    ) -> bytes:
        return Resolver(self._session).resolve(oid, committedSerial, oldSerial, newpickle, committedData)

    def _resolve(self, *conflict: bytes) -> bytes:
        return self.tryToResolveConflict(*conflict)  # looked up each time, since programs replace it

    def tpc_finish(self, transaction: Any, func: Callable[[bytes], None] = lambda tid: None) -> bytes:
        return self._committer.finish(transaction, func)

    def tpc_abort(self, transaction: Any, timeout: object = None) -> None:
        self._committer.abort(transaction)


def _share_lock(db: Any, lock: Any) -> None:
    """Replace the locks that ZODB takes when we tell it of a commit, by one that knows who holds it.

    A signal handler may run while its thread holds them. It can then close the database, and any other call raises.
    """
    while db is not None and not isinstance(db, MVCCAdapter):
        db = vars(db).get("db") if hasattr(db, "__dict__") else None  # beneath a wrapper, such as zc.zlibstorage
    if db is None or db._instances:  # with no connection yet, nobody holds the old lock
        return
    make_instance = db.new_instance

    def new_instance() -> Any:
        with lock:
            instance = make_instance()
            instance._lock = lock
        return instance

    db._lock, db.new_instance = lock, new_instance
