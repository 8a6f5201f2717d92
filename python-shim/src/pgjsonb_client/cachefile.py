"""Records in a file that outlasts the process. The format is ZEO's, so either client can take over the other's."""

from collections.abc import Callable
from contextlib import nullcontext
from typing import Any

from ZEO.cache import ClientCache
from ZODB.utils import p64, z64

from .cache import Revision

# ZEO's cache does not take z64 as its last tid, so this stands for "none".
_NO_TID = p64(1)


class FileCache:
    """ZEO's cache is not made to be interrupted. After a call that did not return, it starts again empty."""

    def __init__(self, file: ClientCache) -> None:
        self._file = file
        file._lock = nullcontext()  # the session's lock is held, and an interrupt could leave this one locked
        last = file.getLastTid()
        self._last: bytes = z64 if last in (None, _NO_TID) else last
        self._in_use = False

    def _use(self, method: Callable[..., Any], *args: Any) -> Any:
        if self._in_use:
            self._empty()
        self._in_use = True
        result = method(*args)
        self._in_use = False
        return result

    def _empty(self) -> None:
        self._in_use = True
        self._file.clear()
        self._file.setLastTid(max(self._last, _NO_TID))  # only while it is empty may the tid go back
        self._in_use = False

    def loadBefore(self, oid: bytes, before: bytes) -> Revision | None:
        revision: Revision | None = self._use(self._file.loadBefore, oid, before)
        return revision

    def store(self, oid: bytes, start: bytes, end: bytes | None, data: bytes) -> None:
        self._use(self._file.store, oid, start, end, data)

    def invalidate(self, oid: bytes, tid: bytes | None) -> None:
        self._use(self._file.invalidate, oid, tid)

    def getLastTid(self) -> bytes:
        return self._last

    def setLastTid(self, tid: bytes) -> None:
        if tid > self._last:
            self._use(self._file.setLastTid, tid)
            self._last = tid

    def clear(self) -> None:
        """Forget the tid too. The database may be an older copy, whose records a later tid would vouch for."""
        self._last = z64
        self._empty()

    def close(self) -> None:
        if self._file.f is not None:
            self._use(lambda: None)  # empties it, if the last call was interrupted
        self._file.close()
