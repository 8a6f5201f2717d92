"""The storage that ZODB opens: its arguments, its life, and the calls that concern a whole database."""

import os
import ssl as tls
import time
from contextlib import ExitStack, suppress
from typing import Any

import zope.interface
from ZEO.cache import ClientCache
from ZODB import interfaces
from ZODB.POSException import StorageError

from .blobcache import BlobCache
from .cache import MemoryCache
from .copying import copy
from .errors import ClientDisconnected
from .private import PrivateDaemon
from .session import Session, Settings
from .wire import addresses
from .writing import Writing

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
class ClientStorage(Writing):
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
            blobs = BlobCache(blob_dir, 1 << 30 if blob_cache_size is None else blob_cache_size)
            opened.callback(blobs.close)
            settings.listeners = dict.fromkeys(["receiveBlobStart", "receiveBlobChunk"], blobs.receive)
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
            session = Session(settings, ClientCache(cache_file, cache_size) if client else MemoryCache(cache_size))
            opened.callback(session.close)
            super().__init__(cache_size, session, blobs, server_sync, read_ahead)
            if wait:
                session.link()
            self._opened = opened.pop_all()

    def close(self) -> None:
        if not self._session.forked:
            self._opened.close()

    def registerDB(self, db: Any) -> None:
        super().registerDB(db)
        self._session.db = db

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
