"""Two-phase commit as ZODB calls it. A connection carries one transaction at a time, so threads take turns."""

import gc
import itertools
import os
import threading
import time
import weakref
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from ZODB.blob import rename_or_copy_blob
from ZODB.POSException import ReadOnlyError, StorageTransactionError

from .blobs import Blobs
from .commit import Commit, Resolve
from .interrupts import Bell, IgnoreSystemErrors, is_system_error, reentered
from .session import Session

# A thread that has waited so many seconds for its turn collects garbage, in case that frees a forgotten transaction.
COLLECT_AFTER = 10.0


@dataclass(slots=True)
class _Turn:
    """An interrupt can keep a caller from ending its transaction. The turn then ends when the caller drops it."""

    transaction: Callable[[], Any]  # a weak reference
    thread: int
    commit: Commit | None  # None once the turn is over


class Committer:
    def __init__(self, session: Session, blobs: Blobs, cache_size: int, resolve: Resolve) -> None:
        self._resolve = resolve
        self._session, self._blobs, self._cache_size = session, blobs, cache_size
        self._numbers = itertools.count(1)
        self._turn = _Turn(lambda: None, 0, None)
        self._turn_over = Bell()

    def refuse_if_read_only(self) -> None:
        if self._session.read_only:
            raise ReadOnlyError()

    def transaction(self) -> Any:
        turn = self._turn
        return None if turn.commit is None else turn.transaction()

    def begin(self, transaction: Any, tid: bytes | None, status: str) -> None:
        session = self._session
        self.refuse_if_read_only()
        if self.transaction() is transaction:
            raise StorageTransactionError("Duplicate tpc_begin calls for same transaction")
        session.link()
        if session.is_reentered():
            raise reentered()
        extension = getattr(transaction, "extension_bytes", None)
        if extension is None:
            extension = transaction.extension
        metadata = transaction.user, transaction.description, extension, tid, status
        commit = Commit(session, next(self._numbers), metadata, self._cache_size)
        turn = _Turn(_weak_reference(transaction), threading.get_ident(), commit)
        try:
            if not session.lock.run(self._take_turn, turn):
                self._await_turn(turn)
        except BaseException:
            self._end(turn)
            raise

    def _take_turn(self, turn: _Turn) -> bool:
        self.end_forgotten()
        if self._turn.commit is None:
            self._turn = turn
        return self._turn is turn

    def _await_turn(self, turn: _Turn) -> None:
        session = self._session
        if self._turn.thread == turn.thread:
            gc.collect()
            self.end_forgotten()
            if self._turn.thread == turn.thread and self._turn.commit is not None:
                raise StorageTransactionError(
                    "re-entrant commit: this thread has begun another on this storage, and would wait for itself"
                )
        started, collect_after = time.monotonic(), COLLECT_AFTER
        while not session.lock.run(self._take_turn, turn):
            if session.closed:
                session.link()  # which says so
            self._turn_over.wait()
            if time.monotonic() - started > collect_after:
                collect_after *= 2
                gc.collect()

    def end_forgotten(self) -> None:
        """End the open transaction if its caller has dropped it."""
        turn = self._turn
        commit = turn.commit
        if commit is not None and turn.transaction() is None:
            commit.abandon()
            self._end(turn)

    def _open(self, transaction: Any) -> tuple[_Turn, Commit]:
        self.refuse_if_read_only()
        turn = self._turn
        commit = turn.commit
        if commit is None or turn.transaction() is not transaction:
            raise StorageTransactionError(self, transaction)
        return turn, commit

    def commit_of(self, transaction: Any) -> Commit:
        return self._open(transaction)[1]

    def take_blob(self, oid: bytes, filename: str, transaction: Any) -> Commit:
        """Send a blob's file, and keep it for the cache. The caller writes the record."""
        commit = self.commit_of(transaction)
        try:
            if oid not in commit.blobs:
                commit.blobs[oid] = self._blobs.cache.new_name()
            _move(filename, commit.blobs[oid])
        except BaseException:
            if os.path.dirname(filename) == self._blobs.cache.temp_dir:  # a working copy, which ZODB has let go of
                with IgnoreSystemErrors():
                    os.unlink(filename)
            raise
        with open(commit.blobs[oid], "rb") as file:
            commit.write_blob(file)
            os.fsync(file.fileno())  # it is to join the cache
        return commit

    def vote(self, transaction: Any) -> list[bytes] | None:
        return self.commit_of(transaction).vote(self._resolve)

    def finish(self, transaction: Any, callback: Callable[[bytes], None]) -> bytes:
        turn, commit = self._open(transaction)
        try:
            if not commit.voted:
                commit.vote(self._resolve)
            tid = commit.finish(callback)
            for oid, name in commit.blobs.items():
                with IgnoreSystemErrors():  # the commit stands, and the blob can be fetched
                    self._blobs.cache.add(name, self._blobs.path(oid, tid))
            self._end(turn)
        except BaseException:
            self._leave(turn)
            raise
        return tid

    def abort(self, transaction: Any) -> None:
        turn = self._turn
        if turn.transaction() is transaction:
            try:
                self._leave(turn)
            except BaseException:
                self._leave(turn, wait=False)
                raise

    def _leave(self, turn: _Turn, wait: bool = True) -> None:
        commit = turn.commit
        if commit is not None:
            commit.abandon()  # first, so that its end is queued before the next transaction's beginning
            self._end(turn)
            if wait:
                commit.await_end()

    def _end(self, turn: _Turn) -> None:
        commit = turn.commit
        if commit is not None and not self._session.forked:  # the files are the parent's
            for name in commit.blobs.values():
                with IgnoreSystemErrors():  # it has joined the cache
                    os.unlink(name)
        turn.commit = None
        self._turn_over.ring()


def _move(source: str, target: str) -> None:
    """ZODB's rename_or_copy_blob would take an interrupt for a failed rename, so it is only the second try."""
    try:
        os.rename(source, target)
    except OSError as error:  # the source may be on another file system
        stands_in = type(error) is OSError and not error.args  # for such a failure, in ZODB's own tests
        if not is_system_error(error) and not stands_in:
            raise
        rename_or_copy_blob(source, target, chmod=False)


def _weak_reference(transaction: Any) -> Callable[[], Any]:
    if hasattr(transaction, "__weakref__"):
        return weakref.ref(transaction)
    return lambda: transaction
