"""Tools for code that an exception may interrupt at any line.

The shim does its I/O in the calling thread. So Ctrl-C, a signal handler that raises, or a greenlet's timeout can land
anywhere in it. The rule: the exception reaches that caller unchanged, and no other caller hangs, fails or is misled.
Three habits keep it.

- Shared state changes in short steps under one lock. Nobody waits while holding that lock.
- A step can stop at any line and be run again, by any thread. What records its progress is a single operation.
- A wake-up is only a hint. Every waiter looks again by itself after LOOK_AGAIN seconds.

Python's Event and Condition are not used, since an interrupt can leave their inner lock held.
"""

import queue
import threading
from collections.abc import Callable
from types import TracebackType
from typing import Any, TypeVar

from ZODB.POSException import StorageError

LOOK_AGAIN = 0.05

Result = TypeVar("Result")


def reentered() -> StorageError:
    return StorageError(
        "re-entrant call: this thread is already inside the storage, as when a signal handler uses the database; "
        "let the handler set a flag, raise an exception or close the database"
    )


class StepLock:
    """A lock that an interrupt cannot leave held, and that refuses its own holder rather than hang."""

    def __init__(self) -> None:
        self._lock: Any = threading.RLock()  # only this kind knows who holds it
        # For ZODB. Steps take it to announce a commit, so whoever holds it must not wait for a step either.
        self.inner: Any = threading.RLock()

    def held_by_me(self) -> bool:
        held: bool = self._lock._is_owned() or self.inner._is_owned()
        return held

    def run(self, step: Callable[..., Result], *args: Any) -> Result:
        lock = self._lock
        if lock._is_owned() or self.inner._is_owned():  # held_by_me, without the cost of a call
            raise reentered()
        try:
            with lock:
                return step(*args)
        except BaseException:
            if lock._is_owned():  # an exception can arrive just as `with` is about to release it
                lock.release()
            raise


class Bell:
    """Wakes one waiter, now or when it comes. Ringing is safe anywhere, even in a signal handler."""

    __slots__ = ("_rings",)

    def __init__(self) -> None:
        self._rings: queue.SimpleQueue[bool] = queue.SimpleQueue()

    def ring(self) -> None:
        if self._rings.empty():
            self._rings.put(True)

    def wait(self, seconds: float = LOOK_AGAIN) -> bool:
        """Return whether it rang."""
        try:
            return self._rings.get(timeout=seconds)
        except queue.Empty:
            return False


def is_system_error(error: BaseException | None) -> bool:
    """Tell a failed system call from an interrupt. A deadline often raises TimeoutError, which is an OSError too."""
    return isinstance(error, OSError) and error.errno is not None


class IgnoreSystemErrors:
    """Like contextlib.suppress(OSError), except that it lets an interrupt through."""

    def __enter__(self) -> None:
        pass

    def __exit__(self, kind: object, error: BaseException | None, traceback: TracebackType | None) -> bool:
        return is_system_error(error)
