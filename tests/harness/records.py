"""Records and commits at the storage level, below ZODB's connections."""

import io
import pickle
from collections.abc import Iterable
from typing import Any

from persistent.mapping import PersistentMapping
from ZODB.Connection import TransactionMetaData

# An oid, the serial that the writer started from, and the new data.
Store = tuple[bytes, bytes, bytes]


def record(state: object, protocol: int = 3) -> bytes:
    """The record of a PersistentMapping with that state."""
    data = io.BytesIO()
    pickler = pickle.Pickler(data, protocol)
    pickler.dump(PersistentMapping)
    pickler.dump(state)
    return data.getvalue()


def begin(storage: Any, stores: Iterable[Store], meta: Any = None) -> Any:
    """Begin a transaction and send its records. Return it, for the vote."""
    meta = meta or TransactionMetaData()
    storage.tpc_begin(meta)
    for oid, serial, data in stores:
        storage.store(oid, serial, data, "", meta)
    return meta


def finish(storage: Any, meta: Any) -> bytes:
    """Vote and finish, or abort and raise. Return the tid."""
    try:
        storage.tpc_vote(meta)
    except BaseException:
        storage.tpc_abort(meta)
        raise
    tid: bytes = storage.tpc_finish(meta)
    return tid


def commit(storage: Any, *stores: Store) -> bytes:
    return finish(storage, begin(storage, stores))
