"""A client's standing with a database: a link to one of its daemons, and a cache that is right as of a tid."""

import logging
import os
import ssl
import threading
import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Any

from ZODB.POSException import ReadOnlyError, StorageError
from ZODB.utils import z64

from .cache import Revision, Unasked
from .errors import ClientDisconnected
from .link import PING_AFTER, Link
from .wire import Address, Wire, message, spelt

logger = logging.getLogger(__package__)

WATCH_INTERVAL = 0.1
# For so many seconds after a link is lost, new transactions wait for the next one.
RESTART_GRACE = 5.0


@dataclass
class Settings:
    addresses: list[Address]
    storage: str
    read_only: bool
    read_only_fallback: bool
    timeout: float
    label: str | None
    tls: ssl.SSLContext | None
    hostname: str | None
    before_connecting: Callable[[], None] = lambda: None
    listeners: dict[str, Callable[..., None]] = field(default_factory=dict)


class Session:
    def __init__(self, settings: Settings, cache: Any) -> None:
        self.settings = settings
        self.lock = threading.RLock()  # over the cache and `last`, and while the DB is told of a change
        self.cache = cache
        self.unasked = Unasked()
        self.last: bytes = cache.getLastTid() or z64
        self.db: Any = None
        self.info: dict[str, Any] = {}
        self.read_only = settings.read_only
        # Asks a new link about a commit whose reply was lost.
        self.in_doubt: Callable[[Link], None] | None = None
        self._link: Link | None = None
        self._problem = "no daemon has answered yet"
        self._ghosted: Link | None = None
        self._connected = threading.Condition()
        self._closed = False
        self._nudge = threading.Event()
        self._pid = os.getpid()
        self._keeper = threading.Thread(target=self._keep, name="pgjsonb client", daemon=True)
        self._keeper.start()

    @property
    def forked(self) -> bool:
        return os.getpid() != self._pid

    def current(self) -> Link | None:
        """The link, if there is one, once what has arrived on it has been acted on."""
        self._refuse_fork()
        if (link := self._link) is not None and not link.lost and not link.quiet():
            link.poll()
        return None if link is None or link.lost else link

    def link(self, timeout: float | None = None) -> Link:
        """The link, for which it waits if need be."""
        self._refuse_fork()
        if (link := self._link) is None or link.lost:
            self._nudge.set()
            with self._connected:
                self._connected.wait_for(
                    lambda: self._closed or (self._link is not None and not self._link.lost),
                    self.settings.timeout if timeout is None else timeout,
                )
        if (link := self._link) is None or link.lost:
            raise ClientDisconnected("the storage is closed" if self._closed else self._problem)
        return link

    def _refuse_fork(self) -> None:
        if os.getpid() != self._pid:
            raise StorageError("this storage was opened before a fork and belongs to the parent: open one in the child")

    def call(self, method: str, *args: Any, then: Callable[[Any], None] | None = None) -> Any:
        """Make a call that is safe to repeat, once more if the link breaks under it."""
        link = self.link()
        try:
            return link.call(method, *args, then=then)
        except ClientDisconnected:
            return self.link().call(method, *args, then=then)

    def snapshot(self) -> bytes:
        """The tid for a new transaction to read at. ZODB asks after each commit too, so this does not raise."""
        if (link := self._link) is not None and not link.lost and os.getpid() == self._pid and link.quiet():
            with self.lock:
                return self.last
        if self._link is None:  # except before the first link, when there is no tid to give
            self.link()
        if self.current() is None and (lost := self._link) is not None and not self._closed:
            try:
                self.link(lost.lost_at + min(RESTART_GRACE, self.settings.timeout) - time.monotonic())
            except ClientDisconnected:
                # Others may be committing. With no objects in memory, reads wait or fail rather than be stale.
                with self.lock:
                    if self._ghosted is not lost and self.db is not None:
                        self._ghosted = lost
                        self.db.invalidateCache()
        with self.lock:
            return self.last

    def cached(self, oid: bytes, before: bytes) -> Revision | None:
        if (link := self._link) is None or link.lost or os.getpid() != self._pid:
            self.link()  # without one, the cache may be stale
        with self.lock:
            if (revision := self.unasked.pop(oid, None)) is not None:
                self.cache.store(oid, revision[1], None, revision[0])
                if revision[1] < before:
                    return revision
            held: Revision | None = self.cache.loadBefore(oid, before)
            return held

    def supersede(self, oid: bytes, tid: bytes | None) -> None:
        """End an object's current revision at tid, or without one forget it. The caller holds the lock."""
        self.unasked.pop(oid, None)
        self.cache.invalidate(oid, tid)

    def advance(self, tid: bytes) -> None:
        if tid > (self.cache.getLastTid() or z64):
            self.cache.setLastTid(tid)
        self.last = tid

    def _invalidate(self, tid: bytes, oids: Iterable[bytes], exact: bool = True) -> None:
        with self.lock:
            for oid in oids:
                self.supersede(oid, tid if exact else None)
            if self.db is not None:
                self.db.invalidate(tid, oids)
            self.advance(tid)

    def _keep(self) -> None:
        while not self._closed:
            self._nudge.clear()
            try:
                if self._link is not None and not self._link.lost:
                    self._link.watch()
                else:
                    self._connect()
            except Exception:
                logger.exception("Cannot keep the connection")
            self._nudge.wait(WATCH_INTERVAL)

    def _connect(self) -> None:
        settings, problems = self.settings, []
        for read_only in sorted({settings.read_only, settings.read_only or settings.read_only_fallback}):
            for address in list(settings.addresses):
                try:
                    link = self._open(address, read_only)
                except (OSError, StorageError) as error:
                    problems.append(f"{spelt(address)}: {error}")
                    settings.addresses.append(settings.addresses.pop(0))  # one that stalls must not always be first
                    continue
                logger.info("Connected to %s", spelt(address))
                with self._connected:
                    self._link, self.read_only, self._problem = link, read_only, "the connection was lost"
                    if self._closed:
                        link.close("the storage is closed")
                    self._connected.notify_all()
                return
        if (problem := "no daemon can be reached: " + "; ".join(sorted(set(problems)))) != self._problem:
            logger.warning("%s", problem)
            self._problem = problem

    def _open(self, address: Address, read_only: bool) -> Link:
        settings = self.settings
        settings.before_connecting()
        early: list[tuple[bytes, list[bytes]]] = []  # until the cache is verified
        listeners = {**settings.listeners, "invalidateTransaction": lambda *commit: early.append(commit)}
        link = Link(Wire(address, settings.tls, settings.hostname, PING_AFTER), listeners)
        try:
            link.greet()
            last = link.call("register", settings.storage, read_only)
            info = link.call("get_info")
            self._check(info, last)
            if settings.label:
                link.send(message(0, "set_client_label", str(settings.label)))
            if self._link is not None:
                self._link.await_reader()
            with self.lock:
                settle = self.in_doubt
            if settle is not None:
                settle(link)
            self._verify(link, info, last)
            for tid, oids in early:
                if tid > self.last:
                    self._invalidate(tid, oids)
            listeners["invalidateTransaction"] = self._invalidate
        except BaseException:
            link.close("it could not be set up")
            raise
        link.patience = None
        return link

    def _check(self, info: dict[str, Any], last: bytes) -> None:
        if "pgjsonb" not in info:
            raise StorageError("this is not pgjsonb-storaged: use ZEO's own client for a ZEO server")
        if self.info and info["database"] != self.info["database"]:
            raise StorageError("it serves another database than before: restart the client to use that one")
        if info["read_only"] and last < self.last and info["epoch"] == self.info.get("epoch", info["epoch"]):
            raise ReadOnlyError("it is a standby that is behind this client")

    def _verify(self, link: Link, info: dict[str, Any], last: bytes) -> None:
        emptied = info["epoch"] != self.info.get("epoch", info["epoch"])
        known = (self.info or self.last != z64) and not emptied
        changes = link.call("getInvalidations", self.last) if known else None
        with self.lock:
            self.unasked.clear()
            if changes is None:
                self.cache.clear()
                if self.db is not None:
                    self.db.invalidateCache()
            tid, oids = changes or (last, [])
            self._invalidate(tid, oids, exact=False)
            self.info = info

    def close(self) -> None:
        if self.forked or self._closed:
            return
        with self._connected:
            self._closed = True
            self._connected.notify_all()
            if self._link is not None:
                self._link.close("the storage is closed")
        self._nudge.set()
        if threading.current_thread() is not self._keeper:
            self._keeper.join(PING_AFTER)
        with self.lock:
            self.cache.close()
