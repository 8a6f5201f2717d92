"""Records in memory."""

from collections import OrderedDict
from typing import Protocol

from ZODB.utils import z64

# Data, the tid that wrote it, and the tid that superseded it.
Revision = tuple[bytes, bytes, bytes | None]

_OVERHEAD = 250  # bytes that Python spends on an entry
_UNASKED_LIMIT = 4 << 20


class Cache(Protocol):
    """Revisions of objects, true as of a tid. The methods have the names of ZEO's cache, and each is a step."""

    def loadBefore(self, oid: bytes, before: bytes) -> Revision | None: ...

    def store(self, oid: bytes, start: bytes, end: bytes | None, data: bytes) -> None: ...

    def invalidate(self, oid: bytes, tid: bytes | None) -> None:
        """End the current revision at tid, or without one forget the object."""

    def getLastTid(self) -> bytes: ...

    def setLastTid(self, tid: bytes) -> None: ...

    def clear(self) -> None: ...

    def close(self) -> None: ...


class Unasked(dict[bytes, Revision]):
    """Current revisions that the daemon sent ahead. They join the cache when used, so a wrong guess evicts nothing."""

    _size = 0

    def add(self, revisions: dict[bytes, Revision]) -> None:
        if self._size > _UNASKED_LIMIT:
            self.clear()
            self._size = 0
        self.update(revisions)
        self._size += sum([len(revision[0]) for revision in revisions.values()]) + _OVERHEAD * len(revisions)


class MemoryCache:
    """The newest known revision of the objects most recently used.

    The size falls before a record goes, and rises after one has come. So an interrupt can make it too small by a
    record, but never too large, which would shrink the cache for good.
    """

    def __init__(self, limit: int) -> None:
        self._limit = limit
        self._size = 0
        self._revisions: OrderedDict[bytes, Revision] = OrderedDict()
        self._last: bytes = z64

    def loadBefore(self, oid: bytes, before: bytes) -> Revision | None:
        revision = self._revisions.get(oid)
        if revision is None or before <= revision[1] or (revision[2] is not None and before > revision[2]):
            return None
        self._revisions.move_to_end(oid)
        return revision

    def store(self, oid: bytes, start: bytes, end: bytes | None, data: bytes) -> None:
        revisions, size = self._revisions, len(data)
        if size > self._limit:
            return
        known = revisions.get(oid)
        if known is not None:
            if known[1] > start:
                return
            self._remove(oid)
        revisions[oid] = data, start, end
        self._size += size + _OVERHEAD
        while self._size > self._limit:
            self._remove(next(iter(revisions)))

    def _remove(self, oid: bytes) -> None:
        self._size -= len(self._revisions[oid][0]) + _OVERHEAD
        del self._revisions[oid]

    def invalidate(self, oid: bytes, tid: bytes | None) -> None:
        known = self._revisions.get(oid)
        if known is None:
            return
        if tid is None:
            self._remove(oid)
        elif known[2] is None:
            self._revisions[oid] = known[0], known[1], tid

    def getLastTid(self) -> bytes:
        return self._last

    def setLastTid(self, tid: bytes) -> None:
        self._last = tid

    def clear(self) -> None:
        self._size = 0
        self._revisions.clear()

    def close(self) -> None:
        self.clear()
