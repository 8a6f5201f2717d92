"""A client's standing with a database: a link to one of its daemons, and a cache that is right as of a tid."""

import os
import sys
import time
from collections.abc import Callable, Iterable
from typing import Any

from ZODB.POSException import StorageError
from ZODB.utils import p64, u64, z64

from .address import Address, canonical_name
from .cache import Cache, MemoryCache, Revision, Unasked
from .errors import ClientDisconnected
from .interrupts import Bell, StepLock, reentered
from .link import Link
from .settings import Settings

# For so many seconds after a link is lost, new transactions wait for the next one.
RESTART_GRACE = 5.0
# After the cache is dropped, loads at older snapshots go to the daemon for so many seconds.
OLD_SNAPSHOTS_DOUBTED_FOR = 600.0


class Session:
    """The keeper gives it its links."""

    def __init__(self, settings: Settings, cache: Cache) -> None:
        self.settings = settings
        self.lock = StepLock()  # over the socket, the cache and `last`, and while the DB is told of a change
        self.cache = cache
        self.unasked = Unasked()
        self.last = cache.getLastTid()
        self.db: Any = None
        self.info: dict[str, Any] = {}
        self.read_only = settings.read_only
        self.latest_link: Link | None = None  # it may be lost
        self.address: Address | None = None  # of the latest link
        self.peer_name = ""  # the same, as ZEO's client would name it
        self.problem = "no daemon has answered yet"  # why there is no link
        self.closed = False
        self.wanted = Bell()  # wakes the keeper
        self._connected = Bell()
        self._ghosted: Link | None = None  # the link after whose loss ZODB's objects were dropped
        self._doubted = z64, 0.0  # snapshots up to a `before`, until a time
        self._pid = os.getpid()

    @property
    def forked(self) -> bool:
        return os.getpid() != self._pid

    def _refuse_fork(self) -> None:
        if os.getpid() != self._pid:
            raise StorageError("this storage was opened before a fork and belongs to the parent: open one in the child")

    def is_reentered(self) -> bool:
        """Whether this thread is inside the storage already, as when a signal handler calls it."""
        link = self.latest_link
        return self.lock.held_by_me() or (link is not None and link.is_reentered(sys._getframe()))

    def adopt(self, link: Link, address: Address, read_only: bool) -> None:
        """Put a link in use. The cache has been verified on it."""
        self.peer_name = canonical_name(link.peer_address)
        self.address, self.read_only, self.problem = address, read_only, "the connection was lost"
        self.latest_link = link
        self._connected.ring()

    def current(self) -> Link | None:
        """The link, if there is one, once what has arrived on it has been acted on."""
        self._refuse_fork()
        link = self.latest_link
        if link is not None and not link.lost and not link.quiet():
            link.catch_up()
        return None if link is None or link.lost else link

    def link(self, timeout: float | None = None) -> Link:
        """The link, for which it waits if need be."""
        self._refuse_fork()
        link = self.latest_link
        if link is not None and not link.lost:
            return link
        if self.lock.held_by_me():  # the keeper needs the lock to connect
            raise reentered()
        self.wanted.ring()
        deadline = time.monotonic() + (self.settings.timeout if timeout is None else timeout)
        while not self.closed:
            link = self.latest_link
            if link is not None and not link.lost:
                self._connected.ring()  # for the next thread that waits
                return link
            if time.monotonic() >= deadline:
                raise ClientDisconnected(self.problem)
            self._connected.wait()
        raise ClientDisconnected("the storage is closed")

    def call(self, method: str, *args: Any, then: Callable[[Any], None] | None = None) -> Any:
        """Make a call that is safe to repeat, once more if the link breaks under it."""
        link = self.link()
        try:
            return link.call(method, *args, then=then)
        except ClientDisconnected:
            if not link.lost:
                raise
        return self.link().call(method, *args, then=then)

    def connected_info(self) -> dict[str, Any]:
        """What the daemon said of its database. Before the first link, this waits for one."""
        if not self.info:
            self.link()
        return self.info

    def snapshot(self) -> bytes:
        """The tid for a new transaction to read at.

        After any commit, ZODB asks the storage of every open connection. So this does not raise, except before the
        first link, when there is no tid to give.
        """
        link = self.latest_link
        if os.getpid() != self._pid or (link is not None and not link.lost and link.quiet()) or self.lock.held_by_me():
            return self.last
        link = link or self.link()
        if self.current() is None and not self.closed:
            try:
                self.link(link.lost_at + min(RESTART_GRACE, self.settings.timeout) - time.monotonic())
            except ClientDisconnected:
                self.lock.run(self._drop_objects, link)
        return self.last

    def _drop_objects(self, lost: Link) -> None:
        """Others may be committing. With no objects in memory, reads wait or fail rather than be stale."""
        if self._ghosted is not lost and self.db is not None:
            self.db.invalidateCache()
            self._ghosted = lost

    def cached(self, oid: bytes, before: bytes) -> Revision | None:
        link = self.latest_link
        if link is None or link.lost or os.getpid() != self._pid:
            self.link()  # without one, the cache may be stale
        return self.lock.run(self._look_up, oid, before)

    def _look_up(self, oid: bytes, before: bytes) -> Revision | None:
        if before <= self._doubted[0] and self._may_be_lost(before):
            return None
        revision = self.unasked.pop(oid, None)
        if revision is not None:
            data, start, _ = revision
            self.cache.store(oid, start, None, data)
            if start < before:
                return revision
        return self.cache.loadBefore(oid, before)

    def _may_be_lost(self, before: bytes) -> bool:
        """A restore or a failover may have taken an open transaction's snapshot away. Only the daemon can tell."""
        return u64(before) != u64(self.last) + 1 and time.monotonic() < self._doubted[1]

    # The following are steps: their caller holds the lock.

    def supersede(self, oid: bytes, tid: bytes | None) -> None:
        """End an object's current revision at tid, or without one forget it."""
        self.unasked.pop(oid, None)
        self.cache.invalidate(oid, tid)

    def advance(self, tid: bytes) -> None:
        self.cache.setLastTid(tid)
        self.last = tid

    def invalidate(self, tid: bytes, oids: Iterable[bytes], exact: bool = True) -> None:
        """Take in that these objects changed: at tid if `exact`, or else at some time up to it."""
        for oid in oids:
            self.supersede(oid, tid if exact else None)
        if self.db is not None:
            self.db.invalidate(tid, oids)
        self.advance(tid)

    def forget_all(self) -> None:
        if self.info:  # before the first link, no transaction is open
            self._doubted = p64(u64(self.last) + 1), time.monotonic() + OLD_SNAPSHOTS_DOUBTED_FOR
        self.unasked.clear()
        self.cache.clear()
        if self.db is not None:
            self.db.invalidateCache()

    def close_cache(self) -> None:
        self.cache.close()
        self.cache = MemoryCache(0)  # for the calls that are still under way
        self.unasked.clear()
