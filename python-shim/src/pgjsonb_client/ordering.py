"""The order in which a transaction commits to several storages. Two clients that disagree on it can deadlock."""

from contextlib import suppress

from ZODB.POSException import StorageError

from .address import spelt
from .session import Session


def sort_key(session: Session) -> str:
    """That of ZEO's client at the same daemon. Nobody shares a private daemon, so there the database counts."""
    settings = session.settings
    if session.latest_link is None:
        with suppress(StorageError):  # tpc_begin will say so, and ZODB needs a key to abort
            session.link()
    if settings.private:
        return f"pgjsonb:{session.info.get('database')}:{settings.storage}"
    return f"{settings.storage}:{session.peer_name or spelt(settings.addresses[0])}"
