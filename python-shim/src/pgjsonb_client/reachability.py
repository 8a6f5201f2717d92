"""Which objects the root leads to. It reads records only, so it needs none of their classes."""

from collections import deque
from collections.abc import Collection, Iterator
from typing import Any

from BTrees.QQBTree import QQBTree
from ZODB.POSException import POSKeyError
from ZODB.serialize import referencesf
from ZODB.utils import p64, u64, z64

from .loading import PREFETCH_BATCH


def snapshot_of(connection: Any) -> bytes:
    """The tid before which a connection reads."""
    before: bytes = connection.before or connection._normal_storage._start
    return before


class Walk:
    """A walk from the root of a connection's snapshot and savepoints. It does not enter the objects in `avoid`."""

    def __init__(self, connection: Any, avoid: Collection[bytes]) -> None:
        self._connection, self._avoid = connection, avoid
        self._reached_from = QQBTree({0: 0})  # takes a quarter of a dict's memory

    def __contains__(self, oid: bytes) -> bool:
        return u64(oid) in self._reached_from

    def references(self) -> Iterator[tuple[bytes, bytes]]:
        """Do the walk, nearest objects first, and yield the two ends of every reference."""
        waiting = deque([z64])
        while waiting:
            batch = [waiting.popleft() for _ in range(min(len(waiting), PREFETCH_BATCH))]
            self._prefetch(batch)
            for source in batch:
                for target in self._targets(source):
                    if target not in self._avoid and self._reached_from.insert(u64(target), u64(source)):
                        waiting.append(target)
                    yield source, target

    def holders(self, oid: bytes) -> Iterator[Any]:
        """An object that the walk has reached, and then those by which it came there, up to the root."""
        yield self._connection.get(oid)
        while oid != z64:
            oid = p64(self._reached_from[u64(oid)])
            yield self._connection.get(oid)

    def _targets(self, oid: bytes) -> list[bytes]:
        try:
            targets: list[bytes] = referencesf(self._connection._storage.load(oid)[0])
        except POSKeyError:  # old sites have dangling references
            return []
        return targets

    def _prefetch(self, oids: list[bytes]) -> None:
        storage = self._connection.db().storage
        while storage is not None and not hasattr(storage, "prefetch"):
            storage = getattr(storage, "base", None)  # beneath a wrapper, such as zc.zlibstorage
        if storage is not None:
            uncommitted = getattr(self._connection._storage, "creating", ())
            storage.prefetch([oid for oid in oids if oid not in uncommitted], snapshot_of(self._connection))
