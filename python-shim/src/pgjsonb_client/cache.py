"""Records in memory. The methods are those of ZEO's cache file, which takes this one's place when asked for."""

from collections import OrderedDict

from ZODB.utils import z64

# Data, the tid that wrote it, and the tid that superseded it.
Revision = tuple[bytes, bytes, bytes | None]

_OVERHEAD = 250  # bytes that Python spends on an entry


class MemoryCache:
    """The newest known revision of the objects most recently used. The caller holds a lock."""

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
        known = self._revisions.get(oid)
        if (known is not None and known[1] > start) or len(data) > self._limit:
            return
        self.invalidate(oid, None)
        self._revisions[oid] = data, start, end
        self._size += len(data) + _OVERHEAD
        while self._size > self._limit:
            self.invalidate(next(iter(self._revisions)), None)

    def invalidate(self, oid: bytes, tid: bytes | None) -> None:
        """End the current revision at tid, or without one forget the object."""
        if (known := self._revisions.get(oid)) is None:
            return
        if tid is None:
            del self._revisions[oid]
            self._size -= len(known[0]) + _OVERHEAD
        elif known[2] is None:
            self._revisions[oid] = known[0], known[1], tid

    def getLastTid(self) -> bytes:
        return self._last

    def setLastTid(self, tid: bytes) -> None:
        self._last = tid

    def clear(self) -> None:
        self._revisions.clear()
        self._size = 0

    close = clear
