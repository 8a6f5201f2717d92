"""Loading records at a snapshot, through the cache."""

from collections.abc import Iterable

from ZODB.utils import maxtid

from .cache import Revision
from .session import Session

PREFETCH_BATCH = 256


class Loader:
    def __init__(self, session: Session, read_ahead: bool) -> None:
        self._session, self._read_ahead = session, read_ahead

    def load_before(self, oid: bytes, tid: bytes) -> Revision | None:
        session = self._session
        if tid == maxtid:  # the newest, so whatever has been pushed counts
            session.current()
        revision = session.cached(oid, tid)
        if revision is not None:
            return revision

        def keep(reply: tuple[Revision | None, dict[bytes, Revision] | None]) -> None:
            asked, ahead = reply
            if asked:
                data, start, end = asked
                session.cache.store(oid, start, end, data)
            if ahead:
                session.unasked.add(ahead)

        loaded: Revision | None
        if self._read_ahead:
            loaded = session.call("pgjsonb_load_ahead", oid, tid, then=keep)[0]
        else:
            loaded = session.call("loadBefore", oid, tid, then=lambda asked: keep((asked, None)))
        return loaded

    def prefetch(self, oids: Iterable[bytes], tid: bytes) -> None:
        wanted = [oid for oid in oids if self._session.cached(oid, tid) is None]
        for i in range(0, len(wanted), PREFETCH_BATCH):
            self._session.call("pgjsonb_load", wanted[i : i + PREFETCH_BATCH], tid, then=self._keep)

    def _keep(self, revisions: list[tuple[bytes, bytes, bytes, bytes | None]]) -> None:
        for oid, data, start, end in revisions:
            self._session.cache.store(oid, start, end, data)
