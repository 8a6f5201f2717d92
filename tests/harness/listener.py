"""What a client tells its DB."""

from collections.abc import Iterable
from typing import Any


class Listener:
    """Takes the place of a ZODB.DB, and notes what its storage tells it."""

    def __init__(self, storage: Any) -> None:
        self.heard: list[tuple[bytes, list[bytes]] | str] = []
        storage.registerDB(self)

    def invalidate(self, tid: bytes, oids: Iterable[bytes]) -> None:
        self.heard.append((tid, sorted(oids)))

    def invalidateCache(self) -> None:
        self.heard.append("everything")

    def transform_record_data(self, data: bytes) -> bytes:
        return data

    untransform_record_data = transform_record_data
