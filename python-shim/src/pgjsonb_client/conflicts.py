"""Resolving a conflict with the class's own _p_resolveConflict."""

import logging
import sys
import threading
from types import SimpleNamespace
from typing import Any

from ZODB.ConflictResolution import tryToResolveConflict
from ZODB.POSException import ConflictError, POSKeyError
from ZODB.utils import get_pickle_metadata

from .session import Session


class Resolver:
    """ZODB's resolution turns every exception into a ConflictError. So all waiting is done before it."""

    def __init__(self, session: Session) -> None:
        self._session = session

    def resolve(self, oid: bytes, committed_tid: bytes, old_tid: bytes, new: bytes, committed: bytes = b"") -> bytes:
        """Return the merged record, or raise ConflictError."""
        db = self._session.db  # it knows how wrappers, such as zc.zlibstorage, change records
        transform = bytes if db is None else db.transform_record_data
        untransform = bytes if db is None else db.untransform_record_data
        old = b""
        if _may_resolve(untransform(new)):
            try:
                old = self._session.call("loadSerial", oid, old_tid)
                committed = committed or self._session.call("loadSerial", oid, committed_tid)
            except POSKeyError as pruned:
                raise ConflictError(oid=oid, serials=(committed_tid, old_tid), data=untransform(new)) from pruned
        storage: Any = SimpleNamespace(
            loadSerial={oid: old}.get, _crs_transform_record_data=transform, _crs_untransform_record_data=untransform
        )
        return _resolve_or_be_interrupted(storage, oid, committed_tid, old_tid, new, committed)


def _resolve_or_be_interrupted(*args: Any) -> bytes:
    """ZODB swallows Ctrl-C too, and only logs it. A filter on its log raises it again."""
    logger, thread = logging.getLogger("ZODB.ConflictResolution"), threading.get_ident()

    def raise_interrupt(record: logging.LogRecord) -> bool:
        error = record.exc_info[1] if record.exc_info else None
        is_interrupt = isinstance(error, TimeoutError) or not isinstance(error, Exception)
        if error is not None and is_interrupt and threading.get_ident() == thread:
            raise error
        return True

    try:
        logger.addFilter(raise_interrupt)
        merged: bytes = tryToResolveConflict(*args)
        return merged
    finally:
        logger.removeFilter(raise_interrupt)


def _may_resolve(record: bytes) -> bool:
    """False if the record's class is known to have no way to resolve. That saves two loads on most conflicts."""
    module, name = get_pickle_metadata(record)
    cls = getattr(sys.modules.get(module), name, None)
    return cls is None or hasattr(cls, "_p_resolveConflict")
