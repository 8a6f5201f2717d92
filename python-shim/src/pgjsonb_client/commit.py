"""One transaction, from tpc_begin to its end."""

import time
from collections.abc import Callable
from typing import IO, Any

from ZEO.Exceptions import ServerException
from ZODB.POSException import ConflictError, MultipleUndoErrors, StorageTransactionError

from .errors import ClientDisconnected, CommitOutcomeUnknown
from .interrupts import LOOK_AGAIN
from .link import Call, Link
from .session import Session
from .wire import message

# Calls are held back until the vote, or until they are this many bytes: then the daemon
# transcodes them while ZODB pickles the next.
FLUSH_SIZE = 16 << 10
BLOB_CHUNK = 96 << 10
# A caller that leaves waits so many seconds for the daemon, so that its next transaction sees how this one ended.
LEAVING_PATIENCE = 1.0

# The storage's tryToResolveConflict.
Resolve = Callable[..., bytes]


class Commit:
    def __init__(self, session: Session, number: int, metadata: tuple[Any, ...], room: int) -> None:
        """`metadata` are tpc_begin's arguments. Up to `room` bytes of records are kept for the cache."""
        self.number = number  # the daemon's name for it; an abort that comes late cannot hit the next transaction
        self.blobs: dict[bytes, str] = {}  # files to cache, by oid
        self._session = session
        self._link: Link | None = None  # chosen as late as can be, so that a restart before then costs nothing
        self._records: dict[bytes, bytes | None] = {}  # for the cache; None where it must just forget
        self._room = room
        self._unfinished = 0  # calls that began and did not return
        self._vote: dict[str, Any] | None = None
        self._ending: Call | None = None  # tpc_finish or tpc_abort
        self._abandoned = False  # nobody waits for the outcome
        self._cached = self._announced = False  # how far the reply to tpc_finish has been acted on
        # Nothing is sent yet: another thread's transaction may still have the connection.
        self._unsent = bytearray(message(0, "tpc_begin", number, *metadata))

    def write(self, method: str, *args: Any) -> None:
        """Add a one-way call that takes the transaction as its last argument."""
        self._add(message(0, method, *args, self.number))

    def write_record(self, method: str, oid: bytes, *args: Any, cached: bytes | None = None) -> None:
        self._unfinished += 1
        self._room -= len(cached or b"")
        self._records[oid] = cached if self._room > 0 else None
        self._add(message(0, method, oid, *args, self.number))
        self._unfinished -= 1

    def write_blob(self, file: IO[bytes]) -> None:
        self._add(message(0, "storeBlobStart"))
        while chunk := file.read(BLOB_CHUNK):
            self._add(message(0, "storeBlobChunk", chunk))

    def _add(self, frame: bytes) -> None:
        self._unsent += frame
        if len(self._unsent) > FLUSH_SIZE:
            self._unfinished += 1
            self._bound().send(self._take())
            self._unfinished -= 1

    def _take(self) -> bytes:
        data, self._unsent = bytes(self._unsent), bytearray()
        return data

    def _bound(self) -> Link:
        if self._link is None:
            self._link = self._session.current() or self._session.link()
        return self._link

    @property
    def voted(self) -> bool:
        return self._vote is not None and not self._unfinished

    def vote(self, resolve: Resolve) -> list[bytes] | None:
        """Return the objects whose new record is not the one stored, as ZODB wants."""
        if self._unfinished:  # some of what the caller stored may be missing
            raise StorageTransactionError("an earlier call of this transaction failed or was interrupted: abort it")
        self._unfinished += 1
        resolved = set()
        while True:  # the daemon bounds the rounds
            vote = self._ask_for_vote()
            if not vote["conflicts"] and not vote["undos"]:
                break
            for conflict in vote["conflicts"]:
                self._merge_conflict(resolve, conflict["oid"], conflict["serials"], conflict["data"])
                resolved.add(conflict["oid"])
            for undo in vote["undos"]:
                self._merge_undo(resolve, *undo)
        self._vote = vote
        self._records.update(dict.fromkeys(vote["changed"]))
        self._unfinished -= 1
        return list(resolved.union(vote["changed"])) or None

    def _ask_for_vote(self) -> Any:
        try:
            return self._bound().call("pgjsonb_vote", self.number, after=self._take())
        except ConflictError as conflict:
            self._session.lock.run(self._session.supersede, conflict.oid, None)
            raise

    def _merge_conflict(self, resolve: Resolve, oid: bytes, serials: tuple[bytes, bytes], data: bytes) -> None:
        committed_tid, old_tid = serials
        merged = resolve(oid, committed_tid, old_tid, data)
        self.write_record("storea", oid, committed_tid, merged, cached=merged)

    def _merge_undo(
        self, resolve: Resolve, oid: bytes, key: bytes, undone_tid: bytes, previous: bytes, current: bytes
    ) -> None:
        try:
            merged = resolve(oid, undone_tid, undone_tid, previous, current)
        except ConflictError:
            raise MultipleUndoErrors([(oid, "Some data were modified by a later transaction")]) from None
        self.write("pgjsonb_merged", key, merged)

    def finish(self, callback: Callable[[bytes], None]) -> bytes:
        assert self._vote is not None
        link = self._bound()
        if link.lost:
            raise ClientDisconnected(link.lost)
        self._ending = link.prepare("tpc_finish", self.number, then=lambda tid: self._committed(tid, callback))
        try:
            link.wait(self._ending)
            tid: bytes = self._ending.outcome()
        except ClientDisconnected:
            if not link.lost:
                raise
            tid = self._vote["tid"]
            self._find_outcome(tid, self._vote["token"], self._vote["timeout"])
            self._session.lock.run(self._announce_late, tid, callback)
        return tid

    def _committed(self, tid: bytes, callback: Callable[[bytes], None]) -> None:
        """The step that acts on the reply to tpc_finish."""
        session = self._session
        # When this runs again, the current revision may be the new one, which must not be ended at its own tid.
        end = None if self._cached else tid
        self._cached = True
        for oid, data in self._records.items():
            session.supersede(oid, end)
            if data:
                session.cache.store(oid, tid, None, data)
        if self._abandoned:
            # ZODB takes it for aborted, and may have loaded the old state again. So it counts as another's commit.
            if session.db is not None:
                session.db.invalidate(tid, list(self._records))
        elif not self._announced:
            callback(tid)
            self._announced = True
        session.advance(tid)

    def _find_outcome(self, tid: bytes, token: int, lock_timeout: float) -> None:
        """Ask any daemon about a commit whose reply was lost. Return once the session has heard of it, or raise."""
        session = self._session
        deadline = time.monotonic() + session.settings.timeout + lock_timeout
        while not session.closed and time.monotonic() < deadline:
            try:
                link = session.link(deadline - time.monotonic())
                question = link.prepare("pgjsonb_committed", tid, token)
                committed = question.outcome() if link.wait(question, deadline - time.monotonic()) else None
                if committed:
                    link.call("ping")  # which brings every commit so far
            except (ClientDisconnected, ServerException):
                time.sleep(2 * LOOK_AGAIN)
                continue
            if committed:
                return
            if committed is not None:
                raise ClientDisconnected("the connection was lost, and the transaction was not committed")
            break
        raise CommitOutcomeUnknown(f"look for tid {tid.hex()} in transaction_log before you try again")

    def _announce_late(self, tid: bytes, callback: Callable[[bytes], None]) -> None:
        """The session has taken the commit for another's, so the caches are right. Only the callback is still due."""
        if self._announced:
            return
        session = self._session
        try:
            callback(tid)
        finally:
            # ZODB's callback sets each connection's last tid back, and one might then miss a later commit.
            if session.last != tid and session.db is not None:
                session.db.invalidateCache()

    def abandon(self) -> None:
        """Abort, unless the finish has begun. This neither waits nor needs the lock, and may be done twice."""
        self._abandoned = True
        if self._link is not None and not self._session.forked:
            if self._ending is None:
                self._ending = self._link.prepare("tpc_abort", self.number)
            self._link.post(self._ending)

    def await_end(self) -> None:
        """Give the daemon a moment to end an abandoned transaction."""
        session, link, ending = self._session, self._link, self._ending
        if link is None or ending is None or ending.done or session.forked or session.is_reentered():
            return
        try:
            link.wait(ending, LEAVING_PATIENCE)
        except ClientDisconnected:
            pass  # a lost link has ended it
