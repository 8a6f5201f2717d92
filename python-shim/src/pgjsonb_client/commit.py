"""One transaction, from tpc_begin to its end."""

from collections.abc import Callable
from contextlib import suppress
from typing import IO, Any

from ZODB.POSException import ConflictError, MultipleUndoErrors, StorageError

from .errors import ClientDisconnected, CommitOutcomeUnknown
from .link import Link
from .session import Session
from .wire import message

# Calls are held back until the vote, or until they are this many bytes: then the daemon
# transcodes them while ZODB pickles the next.
FLUSH_SIZE = 16 << 10
BLOB_CHUNK = 96 << 10


class Commit:
    def __init__(self, session: Session, transaction: Any, tid: bytes | None, status: str, room: int) -> None:
        self.transaction = transaction
        self.blobs: dict[bytes, str] = {}  # files to cache, by oid
        self._session = session
        self._link: Link | None = None  # chosen as late as can be, so that a restart before then costs nothing
        self._records: dict[bytes, bytes | None] = {}  # for the cache; None where it must just forget
        self._room = room
        self._vote: dict[str, Any] | None = None
        extension = getattr(transaction, "extension_bytes", None)
        if extension is None:
            extension = transaction.extension
        # Nothing is sent yet: another thread's transaction may still have the connection.
        begin = message(0, "tpc_begin", 1, transaction.user, transaction.description, extension, tid, status)
        self._unsent = bytearray(begin)

    def write(self, method: str, *args: Any) -> None:
        self._unsent += message(0, method, *args)
        if len(self._unsent) > FLUSH_SIZE:
            self._bound().send(self._take())

    def write_record(self, method: str, oid: bytes, *args: Any, cached: bytes | None = None) -> None:
        self._room -= len(cached or b"")
        self._records[oid] = cached if self._room > 0 else None
        self.write(method, oid, *args, 1)

    def write_blob(self, file: IO[bytes]) -> None:
        self.write("storeBlobStart")
        while chunk := file.read(BLOB_CHUNK):
            self.write("storeBlobChunk", chunk)

    def _take(self) -> bytes:
        data, self._unsent = bytes(self._unsent), bytearray()
        return data

    def _bound(self) -> Link:
        if self._link is None:
            self._link = self._session.current() or self._session.link()
        return self._link

    def vote(self, resolve: Callable[..., bytes]) -> list[bytes] | None:
        """Return the objects whose new record is not the one stored, as ZODB wants."""
        resolved = set()
        while True:  # the daemon bounds the rounds
            try:
                vote = self._bound().call("pgjsonb_vote", 1, after=self._take())
            except ConflictError as conflict:
                with self._session.lock:
                    self._session.supersede(conflict.oid, None)
                raise
            if not vote["conflicts"] and not vote["undos"]:
                break
            for c in vote["conflicts"]:
                data = resolve(c["oid"], *c["serials"], c["data"])
                self.write_record("storea", c["oid"], c["serials"][0], data, cached=data)
                resolved.add(c["oid"])
            for oid, key, undone_tid, previous, current in vote["undos"]:
                try:
                    data = resolve(oid, undone_tid, undone_tid, previous, current)
                except ConflictError:
                    raise MultipleUndoErrors([(oid, "Some data were modified by a later transaction")]) from None
                self.write("pgjsonb_merged", key, data, 1)
        self._vote = vote
        self._records.update(dict.fromkeys(vote["changed"]))
        return list(resolved.union(vote["changed"])) or None

    @property
    def voted(self) -> bool:
        return self._vote is not None

    def finish(self, callback: Callable[[bytes], None]) -> bytes:
        session, vote = self._session, self._vote
        assert vote is not None
        outcome: list[bool | None] = []

        def committed(tid: bytes) -> None:
            with session.lock:
                session.in_doubt = None
                outcome.append(True)
                for oid, data in self._records.items():
                    session.supersede(oid, tid)
                    if data:
                        session.cache.store(oid, tid, None, data)
                callback(tid)  # if it fails the link closes, and the next one invalidates all this anew
                session.advance(tid)

        def settle(link: Link) -> None:
            # The vote brought every earlier commit and held the lock, so this one comes next or never.
            patience, link.patience = link.patience, vote["timeout"] + 10
            answer = link.call("pgjsonb_committed", vote["tid"], vote["token"])
            link.patience = patience
            with session.lock:
                if session.in_doubt is settle:
                    session.in_doubt = None
                    committed(vote["tid"]) if answer else outcome.append(answer)

        link = self._bound()
        with session.lock:
            if link.lost:
                raise ClientDisconnected(link.lost)
            session.in_doubt = settle
        try:
            link.call("tpc_finish", 1, then=committed)
        except ClientDisconnected:
            with suppress(ClientDisconnected):
                session.link(session.settings.timeout + vote["timeout"])
        finally:
            with session.lock:
                session.in_doubt = None
        if outcome == [False]:
            raise ClientDisconnected("the connection was lost, and the transaction was not committed")
        if outcome != [True]:
            raise CommitOutcomeUnknown(f"look for tid {vote['tid'].hex()} in transaction_log before you try again")
        tid: bytes = vote["tid"]
        return tid

    def abort(self) -> None:
        if self._link is not None:
            with suppress(StorageError):  # a lost link has aborted it
                self._link.call("tpc_abort", 1)
