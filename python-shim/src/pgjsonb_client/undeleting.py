"""Bringing one deleted item back.

A deleted item's objects stay in the database until pack. We attach those very objects again, and not copies. So all
references to them and from them stay right, nothing can exist twice, and a blob is written only if it has changed.
It is safe beside pack, because the daemon refuses a commit that refers to an object that pack has condemned.

Delete events and later edits may have changed those objects, so each is rewound to its state of the moment. That
must never touch a *living* object, which is one that the root leads to today. A walk of the database finds those.
"""

import io
import pickle
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import transaction
from persistent import Persistent
from persistent.wref import WeakRef
from ZODB.blob import Blob
from ZODB.broken import Broken
from ZODB.POSException import POSKeyError
from ZODB.serialize import referencesf
from ZODB.utils import p64, u64, z64

from . import zopefolders
from .moments import Moment, describe, tid_of
from .reachability import Walk, snapshot_of
from .zopefolders import unwrapped

ABSENT = object()


class UndeleteError(Exception):
    """The item cannot be brought back. The message says why."""


def undelete(container: Any, name: Any, at: Moment | None = None) -> Any:
    """Put a deleted item back into a Zope folder, a persistent mapping or a BTree, and return it. It does not commit.

    The item is as it was just before its latest deletion, or as it was `at` a moment, with that moment's commit.
    A moment is a datetime (a naive one is local time), a timedelta (ago), a tid (bytes, an int or hex text), or text
    such as "2026-12-24 09:30" or "2h". A bad or future moment raises ValueError.

    UndeleteError says that the name is taken, that the item was moved, or that the database does not have it.
    Abort the transaction after any error.
    """
    connection = _connection_of(container)
    tid = None if at is None else tid_of(at, connection.db().lastTransaction())
    if _look_up(container, name) is not ABSENT:
        raise UndeleteError(f"the name {name!r} is taken: rename or delete the item that has it")
    connection.transaction_manager.savepoint(optimistic=True)  # so that the walk sees uncommitted changes too
    before = _find_deletion(container, name) if tid is None else min(p64(u64(tid) + 1), snapshot_of(connection))
    with _opened_before(connection, before) as past:
        try:
            return _bring_back(container, name, past)
        except POSKeyError as error:
            raise UndeleteError(
                f"{name!r} cannot be brought back whole: the database lacks an object of {_moment_of(past)}, "
                f"which was pruned or packed away, or did not exist yet ({error}). Look in a backup"
            ) from error


def _bring_back(container: Any, name: Any, past: Any) -> Any:
    connection, old_container = container._p_jar, past.get(container._p_oid)
    old_item = _look_up(old_container, name)
    if old_item is ABSENT:
        raise UndeleteError(f"there was no {name!r} in this container at {_moment_of(past)}")
    item, tops = _carry_over(old_item, past, connection)

    # Plan, and refuse, before anything is changed.
    plan = _plan_for_folder if zopefolders.is_folder(container) else _plan_for_mapping
    own = plan(container, name, old_item, tops, past)
    changed = [oid for oid in own if _has_changed(oid, past, connection)]

    for oid in changed:
        _rewind(connection.get(oid), past)
    if zopefolders.is_folder(container):
        return zopefolders.put_back(container, name, item, old_container)
    container[name] = item
    return container[name]


# Finding the item


def _connection_of(container: Any) -> Any:
    base = unwrapped(container)
    if not isinstance(base, Persistent) or not (zopefolders.is_folder(base) or hasattr(base, "keys")):
        raise TypeError(f"undelete needs a Zope folder, a persistent mapping or a BTree, not {type(base).__name__}")
    if base._p_jar is None or base._p_jar.before is not None:
        raise UndeleteError("the container must be in a database, and from a connection that is not historical")
    return base._p_jar


def _look_up(container: Any, name: Any) -> Any:
    base = unwrapped(container)
    if zopefolders.is_folder(base):
        item = base._getOb(name, None)
        return ABSENT if item is None else unwrapped(item)
    return base[name] if name in base else ABSENT  # noqa: SIM401 - not every container has get


@contextmanager
def _opened_before(connection: Any, before: bytes) -> Iterator[Any]:
    manager = transaction.TransactionManager()
    past = connection.db().open(manager, before=before)
    try:
        yield past
    finally:
        zopefolders.forget_old_objects()
        manager.abort()
        past.cacheMinimize()
        past.close()


def _moment_of(past: Any) -> str:
    return describe(p64(u64(past.before) - 1))


def _find_deletion(container: Any, name: Any) -> bytes:
    """The tid just before which the container last had the name.

    A lookup reads a few objects, such as a folder, its BTree and one bucket. Its answer has held since the newest of
    those was written. So each step goes back to just before that commit.
    """
    connection = container._p_jar
    before = snapshot_of(connection)
    while True:
        with _opened_before(connection, before) as past:
            try:
                if _look_up(past.get(container._p_oid), name) is not ABSENT:
                    return before
            except POSKeyError:
                raise _not_found(name, before, connection.db()) from None
            before = max(read._p_serial for _, read in past._cache.lru_items())


def _not_found(name: Any, earliest: bytes, db: Any) -> UndeleteError:
    # The empty root is the first revision to be superseded, so it is the first that pruning or pack removes.
    oldest = db.storage.history(z64, 1000)[-1]
    if oldest["description"] in (b"initial database creation", "initial database creation"):
        return UndeleteError(f"{name!r} never existed in this container")
    return UndeleteError(
        f"this container has had no {name!r} since {describe(earliest)}, where its history begins: "
        "either it never existed, or it was deleted earlier and has been pruned or packed away. Look in a backup"
    )


def _carry_over(old_item: Any, past: Any, connection: Any) -> tuple[Any, set[bytes]]:
    """The same value in today's connection, and the oids at its top: its own, or those in a value such as a list."""
    tops = set()

    class Pickler(pickle.Pickler):
        def persistent_id(self, value: Any) -> Any:
            if isinstance(value, WeakRef):
                return value.oid, True
            if not isinstance(value, Persistent):
                return None
            if value._p_jar is not past:
                raise UndeleteError("the item is in another database than its container")
            tops.add(value._p_oid)
            return value._p_oid, False

    class Unpickler(pickle.Unpickler):
        def persistent_load(self, reference: Any) -> Any:
            oid, is_weak = reference
            return WeakRef(connection.get(oid)) if is_weak else connection.get(oid)

    data = io.BytesIO()
    Pickler(data).dump(old_item)
    data.seek(0)
    return Unpickler(data).load(), tops


# Telling the item's own objects from the living


def _plan_for_folder(folder: Any, name: Any, old_item: Any, tops: set[bytes], past: Any) -> set[bytes]:
    """The objects to rewind. A Zope item lives only where a folder holds it, as Plone keeps stale references."""
    connection = folder._p_jar
    items = {each._p_oid for each in zopefolders.contents(old_item) if getattr(each, "_p_jar", None) is past}
    living = Walk(connection, avoid=items)
    for source, target in living.references():
        if target not in items:
            continue
        item = connection.get(target)
        place = next((holder for holder in living.holders(source) if zopefolders.holds(holder, item)), None)
        if place is not None:
            what = repr(name) if target in tops else f"{past.get(target).getId()!r}, a part of {name!r},"
            raise UndeleteError(
                f"{what} was moved or renamed, not deleted: it is now {item.getId()!r} in the folder {place.getId()!r}"
            )
    _require_living(folder, living)
    return _own_objects(tops, living, past)[0]


def _plan_for_mapping(mapping: Any, name: Any, old_item: Any, tops: set[bytes], past: Any) -> set[bytes]:
    """The objects to rewind. A living object was shared if something else led to it then too, and moved if not."""
    living = Walk(mapping._p_jar, avoid=())
    oid = old_item._p_oid if isinstance(old_item, Persistent) else None
    referrers = [source for source, target in living.references() if target == oid]
    _require_living(mapping, living)

    if referrers:
        # A deletion leaves one reference fewer, and a move leaves as many.
        if len(referrers) >= sum(target == oid for _, target in Walk(past, avoid=()).references()):
            raise UndeleteError(f"{name!r} was moved or renamed, not deleted: {_place(referrers[-1], living)}")
        return set()

    own, moved = _own_objects(tops, living, past)
    moved.discard(z64)
    if moved:
        for _, target in Walk(past, avoid=own).references():
            moved.discard(target)
            if not moved:
                break
    if moved:
        _, holder, *_ = living.holders(min(moved))
        raise UndeleteError(f"a part of {name!r} was moved, not deleted: {_place(holder._p_oid, living)}")
    return own


def _place(holder: bytes, living: Walk) -> str:
    chain = [f"{type(each).__name__} {u64(each._p_oid):#x}" for each in living.holders(holder)]
    return "it is now in " + ", in ".join(chain)


def _require_living(container: Any, living: Walk) -> None:
    if container._p_oid not in living:
        raise UndeleteError("the container is itself deleted: undelete that first")


def _own_objects(tops: set[bytes], living: Walk, past: Any) -> tuple[set[bytes], set[bytes]]:
    """What the item led to then, short of the living objects, and those living objects."""
    own: set[bytes] = set()
    border: set[bytes] = set()
    waiting = list(tops)
    while waiting:
        oid = waiting.pop()
        if oid in living:
            border.add(oid)
        elif oid not in own:
            own.add(oid)
            waiting += referencesf(past._storage.load(oid)[0])
    return own, border


# Rewinding


def _has_changed(oid: bytes, past: Any, connection: Any) -> bool:
    """Whether an object needs rewinding. It raises if that could not be done."""
    old_record, old_serial = past._storage.load(oid)
    record, serial = connection._storage.load(oid)
    if (old_record, old_serial) == (record, serial):
        return False
    old, new = past.get(oid), connection.get(oid)
    if isinstance(new, Broken) or type(new) is not type(old):
        raise UndeleteError(f"object {u64(oid):#x} cannot be rewound: its class {type(old)} is missing or was replaced")
    if isinstance(old, Blob):
        old.open().close()  # which fetches it
        return True
    return bool(old_record != record)


def _rewind(target: Any, past: Any) -> None:
    if isinstance(target, Blob):
        with past.get(target._p_oid).open() as old, target.open("w") as new:
            shutil.copyfileobj(old, new)
        return
    state = target._p_jar._reader.getState(past._storage.load(target._p_oid)[0])
    target._p_activate()
    getattr(target, "__dict__", {}).clear()  # some classes' __setstate__ only adds
    target.__setstate__(state)
    target._p_changed = True
