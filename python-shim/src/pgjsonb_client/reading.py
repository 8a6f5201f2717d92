"""The storage's calls that read: records at a snapshot, history, iteration and blobs."""

from collections.abc import Callable, Iterable
from contextlib import suppress
from typing import IO, Any

from ZODB.blob import BlobFile
from ZODB.POSException import POSKeyError, StorageError
from ZODB.utils import maxtid

from .blobcache import BlobCache
from .cache import Revision
from .iteration import Transactions
from .session import Session

PREFETCH_BATCH = 256


class Reading:
    def __init__(self, session: Session, blobs: BlobCache, server_sync: bool, read_ahead: bool) -> None:
        self._session, self._server_sync, self._read_ahead = session, server_sync, read_ahead
        self.fshelper = blobs  # ZODB's helpers look for a temporary folder under this name
        self._walks: dict[bytes, int] = {}  # for each oid where a walk goes on, the epoch that it began in

    def _info(self) -> dict[str, Any]:
        if not self._session.info:
            self._session.link()
        return self._session.info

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

        loaded: Revision | None
        if self._read_ahead:
            loaded = session.call("pgjsonb_load_ahead", oid, tid, then=keep)[0]
        else:
            loaded = session.call("loadBefore", oid, tid, then=lambda asked: keep((asked, None)))
        return loaded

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
                return [entry for position, entry in enumerate(matches) if first <= position < stop]
            count *= 4

    def record_iternext(self, next: bytes | None = None) -> Any:
        found = self._session.call("record_iternext", next)
        epoch = self._info()["epoch"]
        if next is not None and self._walks.pop(next, epoch) != epoch:
            raise StorageError("the database was emptied during this walk over its records: start again")
        following = found[-1]
        if following is not None:
            self._walks[following] = epoch
        return found

    def iterator(self, start: bytes | None = None, stop: bytes | None = None) -> Transactions:
        return Transactions(self._session.current() or self._session.link(), start, stop)

    def temporaryDirectory(self) -> str:
        return self.fshelper.ensure_temp_dir()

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
