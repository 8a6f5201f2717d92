"""Records in memory. MemoryCache's methods are those of ZEO's cache file, which takes its place when asked for."""

from collections import OrderedDict

from ZODB.utils import z64

# Data, the tid that wrote it, and the tid that superseded it.
Revision = tuple[bytes, bytes, bytes | None]

_OVERHEAD = 250  # bytes that Python spends on an entry
_UNASKED_LIMIT = 4 << 20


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
        revisions, size = self._revisions, len(data)
        if size > self._limit:
            return
        if (known := revisions.get(oid)) is None:
            self._size += size + _OVERHEAD
        elif known[1] > start:
            return
        else:
            self._size += size - len(known[0])
            revisions.move_to_end(oid)
        revisions[oid] = data, start, end
        while self._size > self._limit:
            self._size -= len(revisions.popitem(last=False)[1][0]) + _OVERHEAD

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
