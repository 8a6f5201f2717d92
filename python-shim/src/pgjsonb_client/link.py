"""One connection to a daemon, shared by threads.

No thread stands between a caller and the socket. Whoever needs a reply reads, and acts on every message in the order
of arrival; other callers wait until their reply has come, or the reader has left.
"""

import itertools
import threading
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from .errors import ClientDisconnected, from_daemon
from .wire import Wire, decode, frame, message

# A daemon that has said nothing for so many seconds is pinged, and later given up.
PING_AFTER = 10.0
GIVE_UP_AFTER = 60.0


@dataclass(slots=True)
class _Reply:
    then: Callable[[Any], None] | None
    done: bool = False
    result: Any = None
    error: Exception | None = None


class Link:
    def __init__(self, wire: Wire, listeners: Mapping[str, Callable[..., None]]) -> None:
        self._wire = wire
        self.quiet = wire.quiet
        self._listeners = listeners
        self._numbers = itertools.count(1)
        self._replies: dict[int, _Reply] = {}
        self._sending = threading.Lock()
        self._reading = threading.Lock()
        self._changed = threading.Condition(threading.Lock())  # a reply has come, or the reader has left
        self._followers = 0
        self._heard = -1, 0.0
        self._pinged = False
        self.deferred: list[bytes] = []  # frames that go before the next call
        self.lost = ""  # why the link is closed
        self.lost_at = 0.0
        # Until it is in use nobody watches the link, so a caller gives up by itself.
        self.patience: float | None = PING_AFTER

    def greet(self) -> None:
        greeting = self._wire.receive(PING_AFTER)
        if greeting is None or not greeting.startswith((b"Z5", b"M5")):
            raise ConnectionError("no ZEO 5 greeting came")
        self.send(frame(b"Z5"))

    def close(self, why: str) -> None:
        if not self.lost:
            self.lost_at, self.lost = time.monotonic(), why
            self._wire.close()

    def await_reader(self) -> None:
        """On a closed link: return once no thread is acting on a message any more."""
        with self._reading:
            pass

    def _abandon(self, cause: BaseException) -> None:
        """A message may be half sent or half acted on, so the link can no longer be trusted."""
        self.close(str(cause) or repr(cause))
        if isinstance(cause, OSError):
            raise ClientDisconnected(self.lost) from cause
        raise cause

    def send(self, data: bytes | bytearray) -> None:
        try:
            with self._sending:
                while self.deferred:
                    self._wire.send(self.deferred.pop())
                self._wire.send(data)
        except BaseException as cause:
            self._abandon(cause)

    def call(self, method: str, *args: Any, after: bytes = b"", then: Callable[[Any], None] | None = None) -> Any:
        """Send a call, in one write with the frames in `after`.

        `then` gets the result before any later message is acted on, in whichever thread is reading.
        """
        number, reply = next(self._numbers), _Reply(then)
        data = after + message(number, method, *args)
        self._replies[number] = reply
        self.send(data)
        while not reply.done:
            if self._read(reply):
                continue
            with self._changed:
                self._followers += 1
                try:
                    if self._reading.locked() and not reply.done:
                        self._changed.wait()
                finally:
                    self._followers -= 1
        if reply.error is not None:
            raise reply.error
        return reply.result

    def poll(self) -> None:
        """Act on what has arrived, unless another thread is doing so."""
        try:
            self._read(None)
        except ClientDisconnected:
            pass  # it shows in `lost`

    def _read(self, until: _Reply | None) -> bool:
        if not self._reading.acquire(blocking=False):
            return False
        try:
            while until is None or not until.done:
                if self.lost:  # even what has arrived is now the next link's business
                    raise ConnectionError(self.lost)
                payload = self._wire.receive(0 if until is None else self.patience or 1)
                if payload is not None:
                    self._dispatch(*decode(payload))
                elif until is None:
                    break
                elif self.patience:
                    raise TimeoutError("the daemon does not answer")
        except BaseException as cause:
            self._abandon(cause)
        finally:
            self._reading.release()
            self._wake()
        return True

    def _dispatch(self, number: int, failed: int, method: str, body: Any) -> None:
        if method != ".reply":
            if listener := self._listeners.get(method):
                listener(*body)
        elif reply := self._replies.pop(number, None):
            if failed:
                reply.error = from_daemon(*body)
            elif reply.then is not None:
                reply.then(body)
            reply.result, reply.done = body, True
            self._wake()

    def _wake(self) -> None:
        if self._followers:
            with self._changed:
                self._changed.notify_all()

    def watch(self) -> None:
        """Called now and then: keeps an idle link read, and closes one that has gone silent."""
        self.poll()
        now, (arrivals, since) = time.monotonic(), self._heard
        if self._wire.arrivals != arrivals:
            self._heard, self._pinged = (self._wire.arrivals, now), False
        elif now - since > PING_AFTER and not self._pinged:
            self._heard, self._pinged = (arrivals, now), True
            threading.Thread(target=self._ping, name="pgjsonb ping", daemon=True).start()  # sending may block
        elif now - since > GIVE_UP_AFTER:
            self.close("the daemon has gone silent")

    def _ping(self) -> None:
        try:
            self.send(message(next(self._numbers), "ping"))
        except ClientDisconnected:
            pass  # it shows in `lost`
