"""Finding objects by their content. The daemon is sent data, never SQL."""

import io
import pickle
from collections.abc import Mapping, Sequence
from typing import Any

from persistent import Persistent

from .storage import ClientStorage


def search(
    connection: Any,
    cls: type | str | None = None,
    contains: Mapping[str, Any] | str | None = None,
    *,
    order_by: str | Sequence[str | int] = (),
    descending: bool = False,
    limit: int | None = None,
) -> list[Any]:
    """The committed objects that match in the connection's snapshot.

    `cls` is a class, "module.Name" or "Name"; subclasses do not match. The state must contain `contains`, as with
    JSONB's @>: a mapping of Python values, or JSON text. `order_by` is an attribute, or a path of keys.
    """
    if limit is not None and limit < 0:
        raise ValueError("limit must not be negative")
    if limit == 0:
        return []
    module, _, name = (cls or "").rpartition(".") if not isinstance(cls, type) else (cls.__module__, "", cls.__name__)
    text, record = (contains, None) if isinstance(contains, str) else ("", _record(connection, contains))
    path = [order_by] if isinstance(order_by, str) else [str(step) for step in order_by]
    before = connection.before or connection._storage._start
    storage = _shim_of(connection)
    oids = storage._session.call("pgjsonb_search", before, module, name, text, record, path, descending, limit or 0)
    storage.prefetch(oids, before)
    return [connection.get(oid) for oid in oids]


def _shim_of(connection: Any) -> ClientStorage:
    storage = connection.db().storage
    while not isinstance(storage, ClientStorage):
        # Beneath a wrapper that only transforms records, such as zc.zlibstorage. A DemoStorage has changes of its own.
        if hasattr(storage, "changes") or (storage := getattr(storage, "base", None)) is None:
            raise TypeError("search needs a database on pgjsonb_client.ClientStorage")
    return storage


def _record(connection: Any, contains: Mapping[str, Any] | None) -> bytes | None:
    if not contains:
        return None

    class Pickler(pickle.Pickler):
        def persistent_id(self, value: Any) -> Any:
            if not isinstance(value, Persistent):
                return None
            if value._p_oid is None or value._p_jar.db() is not connection.db():
                raise ValueError("the filter refers to an object that is not in this database")
            return value._p_oid

    record = io.BytesIO()
    pickler = Pickler(record, 3)
    pickler.dump(Persistent)
    pickler.dump(dict(contains))
    return record.getvalue()
