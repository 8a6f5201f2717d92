"""Oids for new objects, fetched in batches."""

from collections.abc import Iterator

from .link import Link
from .session import Session

FIRST_BATCH, LARGEST_BATCH = 32, 4096


class OidSupply:
    """It needs no lock. Threads that run out together each fetch a batch, and some oids then stay unused."""

    def __init__(self, session: Session) -> None:
        self._session = session
        self._batch: tuple[Link | None, Iterator[bytes]] = None, iter(())
        self._size = FIRST_BATCH

    def take(self) -> bytes:
        link = self._session.link()
        issued_on, oids = self._batch
        oid = next(oids, None) if issued_on is link else None  # those of an old link may be lost in a restore
        if oid is None:
            oids = iter(self._session.call("new_oids", self._size))
            oid = next(oids)
            self._batch, self._size = (link, oids), min(2 * self._size, LARGEST_BATCH)
        return oid
