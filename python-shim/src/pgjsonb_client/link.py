"""One connection to a daemon, shared by threads.

No thread stands between a caller and the socket. A call joins a queue, which any thread may send. Any thread may also
act on what has arrived, in the order of arrival. So a call goes on without its caller, who may leave at any moment.

Of the threads that wait, one is the reader and watches the socket, while the others sleep on their bells. That only
saves them work: if nothing arrives for a moment, each looks at the socket itself.
"""

import itertools
import sys
import threading
import time
import traceback
from collections import deque
from collections.abc import Callable, Mapping
from typing import Any

from .errors import ClientDisconnected, from_daemon
from .interrupts import LOOK_AGAIN, Bell, StepLock, reentered
from .wire import Wire, WireBroken, message

# A daemon that has said nothing for so many seconds is pinged, and later given up.
PING_AFTER = 10.0
GIVE_UP_AFTER = 60.0
# So many reads empty a socket's buffer. The bound keeps a caller from following a long stream.
_CATCH_UP_READS = 64

# A listener gets the number of its frame, and then the message's arguments. After an interrupt it gets them again.
Listener = Callable[..., None]


class Call:
    """Frames to send. With a number, it is done when the reply has come; with 0, when they have gone."""

    __slots__ = ("data", "done", "failed", "number", "result", "then", "written")

    def __init__(self, number: int, data: bytes, then: Callable[[Any], None] | None = None) -> None:
        self.number, self.data, self.then = number, data, then
        self.written: list[int] = []
        self.done = self.failed = False
        self.result: Any = None

    def outcome(self) -> Any:
        if self.failed:
            raise from_daemon(*self.result)
        return self.result


class _Waiter(Bell):
    __slots__ = ("call",)
    call: Call


class Link:
    def __init__(self, wire: Wire, lock: StepLock, listeners: Mapping[str, Listener]) -> None:
        self._wire, self._lock, self._listeners = wire, lock, listeners
        self.quiet = wire.quiet
        self.peer_address = wire.peer_address
        self._numbers = itertools.count(1)
        self._outgoing: deque[Call] = deque()
        self._unanswered: dict[int, Call] = {}
        self._waiters: dict[int, _Waiter] = {}  # by thread
        self._reader: _Waiter | None = None
        self._heard = -1, 0.0  # the wire's arrivals at the last look, and since when they have stood
        self._pinged = False
        self.lost = ""  # why the link is closed
        self.lost_at = 0.0

    def prepare(self, method: str, *args: Any, then: Callable[[Any], None] | None = None) -> Call:
        """`then` is a step. It gets the result before any later message is acted on, in whichever thread is reading."""
        number = next(self._numbers)
        return Call(number, message(number, method, *args), then)

    def call(self, method: str, *args: Any, after: bytes = b"", then: Callable[[Any], None] | None = None) -> Any:
        """Send a call, in one write with the frames in `after`, and return its result."""
        number = next(self._numbers)
        call = Call(number, after + message(number, method, *args), then)
        self.wait(call)
        return call.outcome() if call.failed else call.result

    def send(self, frames: bytes) -> None:
        self.wait(Call(0, frames))

    def post(self, call: Call) -> None:
        """Queue a call, to be sent by whoever comes next. This needs no lock. A call queued twice is sent once."""
        self._outgoing.append(call)

    def wait(self, call: Call, timeout: float | None = None) -> bool:
        """Queue a call and wait for it. Return False if `timeout` seconds passed first."""
        thread, waiter = threading.get_ident(), _Waiter()
        if thread in self._waiters and self.is_reentered(sys._getframe(1)):
            raise reentered()
        waiter.call = call
        deadline = None if timeout is None else time.monotonic() + timeout
        try:
            self._waiters[thread] = waiter
            self._lock.run(self._start, waiter)
            while not call.done and (deadline is None or time.monotonic() < deadline):
                should_read = self._sleep(waiter)
                if not call.done:
                    self._lock.run(self._work, waiter, should_read)
            return call.done
        finally:
            self._waiters.pop(thread, None)
            if self._reader is waiter:
                self._reader = None
            if self._waiters:
                self._wake()

    def is_reentered(self, frame: Any) -> bool:
        """Whether `frame` runs on top of this thread's own wait, as a signal handler does."""
        if threading.get_ident() not in self._waiters:
            return False
        # An interrupt can leave the entry behind, so the stack decides.
        return any(each.f_code is Link.wait.__code__ for each, _ in traceback.walk_stack(frame))

    def _start(self, waiter: _Waiter) -> None:
        self._outgoing.append(waiter.call)
        self._work(waiter, False)

    def _work(self, waiter: _Waiter, read: bool) -> None:
        self._exchange(read)
        if waiter.call.done:
            return
        if self.lost:
            raise ClientDisconnected(self.lost)
        if self._reader is None or self._reader.call.done:
            self._reader = waiter

    def _has_reader(self) -> bool:
        reader = self._reader
        return reader is not None and not reader.call.done

    def _sleep(self, waiter: _Waiter) -> bool:
        """Wait for something to do. Return whether to read the socket then."""
        if self._reader is waiter:
            return self._wire.wait(LOOK_AGAIN, True, bool(self._outgoing))
        arrivals, started = self._wire.arrivals, time.monotonic()
        if sum(waiter.call.written) < len(waiter.call.data):
            self._wire.wait(LOOK_AGAIN, False, True)
        else:
            waiter.wait(LOOK_AGAIN)
        # The reader may have been interrupted, or be held up in a signal handler.
        return self._wire.arrivals == arrivals and time.monotonic() - started > LOOK_AGAIN / 2

    def _wake(self) -> None:
        """Wake those whose calls have ended, and one to be the reader if there is none."""
        needs_reader = not self._has_reader()
        for waiter in self._waiters.copy().values():
            if waiter.call.done or self.lost:
                waiter.ring()
            elif needs_reader:
                waiter.ring()
                needs_reader = False

    def _exchange(self, read: bool) -> None:
        """Send what is queued, and act on what has arrived."""
        if self.lost:  # even what has arrived is now the next link's business
            return
        try:
            if self._outgoing:
                self._flush()
            if read:
                self._wire.receive()
        except WireBroken as error:
            self.close(str(error))
            return
        self._wire.deliver(self._dispatch)

    def _flush(self) -> None:
        outgoing = self._outgoing
        while outgoing:
            call = outgoing[0]
            if call.number and not call.written:
                self._unanswered[call.number] = call
            if not self._wire.send(call.data, call.written):
                return
            if not call.number:
                call.done = True
            outgoing.popleft()

    def _dispatch(self, frame_number: int, received: tuple[int, int, str, Any]) -> None:
        number, failed, method, body = received
        if method != ".reply":
            if listener := self._listeners.get(method):
                listener(frame_number, *body)
        elif call := self._unanswered.get(number):
            if call.then is not None and not failed:
                call.then(body)
            call.failed, call.result = bool(failed), body
            call.done = True
            del self._unanswered[number]
            if len(self._waiters) > 1 or self._reader is None:
                self._wake()

    def catch_up(self, despite_reader: bool = False) -> None:
        """Act on what has arrived. While there is a reader, the socket is left to it: it would sleep on otherwise."""
        for _ in range(_CATCH_UP_READS):
            arrivals = self._wire.arrivals
            self._lock.run(lambda: self._exchange(despite_reader or not self._has_reader()))
            if self._wire.arrivals == arrivals:
                return

    def watch(self) -> None:
        """Called now and then: does what callers have left undone, and closes a link that has gone silent."""
        arrivals, since = self._heard
        self.catch_up(despite_reader=self._wire.arrivals == arrivals)
        now = time.monotonic()
        if self._wire.arrivals != arrivals:
            self._heard, self._pinged = (self._wire.arrivals, now), False
        elif now - since > PING_AFTER and not self._pinged:
            self._heard, self._pinged = (arrivals, now), True
            self.post(self.prepare("ping"))
        elif now - since > GIVE_UP_AFTER:
            self.close("the daemon has gone silent")

    def close(self, why: str) -> None:
        """End the link and every wait on it. This needs no lock, so a signal handler can do it."""
        if not self.lost:
            self.lost_at = time.monotonic()
            self.lost = why
        self._wire.shut_down()
        self._wake()

    def discard(self, why: str) -> None:
        """Close the link, and free its socket once no step is using it."""
        self.close(why)
        self._lock.run(self._wire.close)
