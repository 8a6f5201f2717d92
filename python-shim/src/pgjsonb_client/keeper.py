"""The one thread of a storage's own. It connects, watches an idle link, and tidies up after interrupted callers.

No signal handler runs in it, so it may wait, and it may take an exception for a fault.
"""

import logging
import threading
import time
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from ZODB.POSException import ReadOnlyError, StorageError
from ZODB.utils import z64

from .address import Address, spelt
from .link import Link, Listener
from .session import Session
from .wire import connect, message

logger = logging.getLogger(__package__)

# All in seconds.
WATCH_INTERVAL = 0.1
# For each stage of connecting. It doubles whenever a daemon that has greeted us takes longer.
FIRST_PATIENCE, LONGEST_PATIENCE = 10.0, 60.0
# Verifying the cache may take two thirds of `wait_timeout`, within these bounds. After that the cache is dropped.
SHORTEST_VERIFICATION, LONGEST_VERIFICATION = 5.0, 60.0
# While it has fallen back to reading, the client looks for a writable daemon, ever less often.
FIRST_PROBE_INTERVAL, LAST_PROBE_INTERVAL, PROBE_PATIENCE = 0.2, 5.0, 2.0
STOP_PATIENCE = 2.0


class Keeper:
    def __init__(
        self, session: Session, listeners: Mapping[str, Listener], chores: Sequence[Callable[[], None]]
    ) -> None:
        """`listeners` get the daemon's messages of their names. `chores` are done at every look."""
        self._session, self._listeners, self._chores = session, listeners, chores
        self._opening: Link | None = None
        self._patience = FIRST_PATIENCE
        self._verification_too_slow = False
        self._probe_at, self._probe_interval = 0.0, FIRST_PROBE_INTERVAL
        self._thread = threading.Thread(target=self._run, name="pgjsonb client", daemon=True)
        self._thread.start()

    def stop(self) -> None:
        """Close the session. A signal handler may do so, whatever its thread was doing."""
        session = self._session
        session.closed = True
        for link in session.latest_link, self._opening:
            if link is not None:
                link.close("the storage is closed")
        session.wanted.ring()
        if session.lock.held_by_me() or threading.get_ident() == self._thread.ident:
            return  # the keeper does the rest once the lock is free
        session.lock.run(session.close_cache)
        self._thread.join(STOP_PATIENCE)

    def _run(self) -> None:
        session = self._session
        while not session.closed:
            try:
                self._look()
            except Exception:
                logger.exception("Cannot keep the connection")
            session.wanted.wait(WATCH_INTERVAL)
        if session.latest_link is not None:
            session.latest_link.discard("the storage is closed")
        session.lock.run(session.close_cache)
        self._do_chores()

    def _look(self) -> None:
        session = self._session
        self._do_chores()
        link = session.latest_link
        if link is not None and not link.lost:
            try:
                link.watch()
            except Exception as error:  # every caller would meet the same message, and fail in the same way
                link.close(f"a message from the daemon could not be acted on: {error!r}")
                raise
            if session.read_only and not session.settings.read_only:
                self._look_for_writable_daemon(link)
        if link is not None and link.lost:
            link.discard(link.lost)
        if link is None or link.lost:
            self._connect()

    def _do_chores(self) -> None:
        for chore in self._chores:
            chore()

    def _connect(self) -> None:
        session, settings = self._session, self._session.settings
        modes = [False, True] if settings.read_only_fallback and not settings.read_only else [settings.read_only]
        problems = set()
        for read_only in modes:
            for address in list(settings.addresses):
                if session.closed:
                    return
                try:
                    link = self._open(address, read_only)
                except (OSError, StorageError) as error:
                    problems.add(f"{spelt(address)}: {error}")
                    self._try_last(address)  # one that stalls must not always be first
                    continue
                logger.info("Connected to %s%s", spelt(address), ", to read only" if read_only else "")
                self._probe_interval = FIRST_PROBE_INTERVAL
                self._probe_at = time.monotonic() + FIRST_PROBE_INTERVAL
                session.adopt(link, address, read_only)
                return
        problem = "no daemon can be reached: " + "; ".join(sorted(problems))
        if problem != session.problem and not session.closed:
            logger.warning("%s", problem)
            session.problem = problem

    def _try_last(self, address: Address) -> None:
        settings = self._session.settings
        settings.addresses = sorted(settings.addresses, key=lambda each: each == address)

    def _look_for_writable_daemon(self, fallback: Link) -> None:
        """Close the read-only link if a daemon would take writes. The next link then goes there."""
        if time.monotonic() < self._probe_at:
            return
        for address in list(self._session.settings.addresses):
            if self._is_writable(address):
                fallback.close("a writable daemon is back")
                return
            self._try_last(address)
        self._probe_interval = min(2 * self._probe_interval, LAST_PROBE_INTERVAL)
        self._probe_at = time.monotonic() + self._probe_interval

    def _is_writable(self, address: Address) -> bool:
        try:
            link = self._dial(address, {}, PROBE_PATIENCE)
            try:
                self._register(link, read_only=False)
            finally:
                link.discard("it was only a probe")
        except (OSError, StorageError):
            return False
        return True

    def _dial(self, address: Address, listeners: Mapping[str, Listener], patience: float) -> Link:
        session, settings = self._session, self._session.settings
        settings.before_connecting()
        link = Link(connect(address, settings.tls, settings.hostname, patience), session.lock, listeners)
        self._opening = link
        if session.closed:
            link.close("the storage is closed")
        return link

    def _open(self, address: Address, read_only: bool) -> Link:
        session = self._session
        early: list[tuple[bytes, list[bytes]]] = []  # commits that are announced before the cache is verified
        listeners = {**self._listeners, "invalidateTransaction": lambda _, tid, oids: early.append((tid, oids))}
        link = self._dial(address, listeners, FIRST_PATIENCE)
        try:
            last, info = self._register(link, read_only)
            if session.settings.label:
                link.send(message(0, "set_client_label", str(session.settings.label)))
            changes = self._missed_changes(link, info)
            session.lock.run(self._bring_up_to_date, info, last, changes, early)
            listeners["invalidateTransaction"] = lambda _, tid, oids: session.invalidate(tid, oids)
        except BaseException:
            link.discard("it could not be set up")
            raise
        self._patience, self._verification_too_slow = FIRST_PATIENCE, False
        return link

    def _register(self, link: Link, read_only: bool) -> tuple[bytes, dict[str, Any]]:
        """Return the daemon's last tid and its information, if it is one that this client can use."""
        session, known = self._session, self._session.info
        last = self._ask(link, "register", session.settings.storage, read_only)
        info = self._ask(link, "get_info")
        if "pgjsonb" not in info:
            raise StorageError("this is not pgjsonb-storaged: use ZEO's own client for a ZEO server")
        if known and info["database"] != known["database"]:
            raise StorageError("it serves another database than before: restart the client to use that one")
        if info["read_only"] and last < session.last and not self._was_emptied(info):
            raise ReadOnlyError("it is a standby that is behind this client")
        return last, info

    def _ask(self, link: Link, method: str, *args: Any) -> Any:
        call = link.prepare(method, *args)
        if not link.wait(call, self._patience):
            self._patience = min(2 * self._patience, LONGEST_PATIENCE)
            raise TimeoutError("the daemon does not answer")
        return call.outcome()

    def _was_emptied(self, info: dict[str, Any]) -> bool:
        return bool(info["epoch"] != self._session.info.get("epoch", info["epoch"]))

    def _missed_changes(self, link: Link, info: dict[str, Any]) -> Any:
        """Return a tid and the objects that changed up to it, or None if the cache must be dropped."""
        session = self._session
        since = session.lock.run(lambda: session.last)  # a step on the lost link may still be ending
        if (since == z64 and not session.info) or self._was_emptied(info) or self._verification_too_slow:
            return None
        patience = min(max(session.settings.timeout * 2 / 3, SHORTEST_VERIFICATION), LONGEST_VERIFICATION)
        call = link.prepare("getInvalidations", since)
        if not link.wait(call, patience):
            logger.warning("The cache could not be verified in %.0f s, so it will be dropped", patience)
            self._verification_too_slow = True
            raise TimeoutError("verifying the cache takes too long")
        return call.outcome()

    def _bring_up_to_date(
        self, info: dict[str, Any], last: bytes, changes: Any, early: list[tuple[bytes, list[bytes]]]
    ) -> None:
        session = self._session
        if session.closed:
            raise StorageError("the storage is closed")
        if changes is None:
            session.forget_all()
        session.unasked.clear()
        verified_at, changed = changes or (last, [])
        session.invalidate(verified_at, changed, exact=False)
        for tid, oids in early:
            if tid > session.last:
                session.invalidate(tid, oids)
        session.info = info
