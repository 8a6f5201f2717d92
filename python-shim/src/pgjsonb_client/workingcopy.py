"""Keeps ZODB's Blob from committing a working copy that lacks the blob's earlier content.

For the modes "a" and "r+", Blob.open makes an empty working copy and then fills it from the committed file. It does
not ask the storage for that file, which a cache may have dropped. If filling fails, the Blob keeps the short copy, and
the next open takes it for whole. No call reaches the storage in between, so the mend has to wrap Blob itself.

Working copies and the files of savepoints can vanish too, when somebody empties the cache's folder. That must fail the
transaction, and leave it possible to abort. While no file is missing and no copy fails, ZODB behaves as ever.
"""

import functools
import os
from contextlib import suppress
from typing import Any

from ZODB.blob import SAVEPOINT_SUFFIX, Blob
from ZODB.Connection import TmpStore
from ZODB.interfaces import BlobError
from ZODB.utils import oid_repr

from .interrupts import IgnoreSystemErrors

# Another process may trim the file again between its download and its use.
ATTEMPTS = 10

_zodb_open, _zodb_invalidate = Blob.open, Blob._p_invalidate
_zodb_load_saved, _zodb_close_saved = TmpStore.loadBlob, TmpStore.close


def protect_working_copies() -> None:
    if Blob.open is _zodb_open:
        Blob.open, Blob._p_invalidate = _open, _invalidate
        TmpStore.loadBlob, TmpStore.close = _load_saved, _close_saved


def _changes_lost(oid: bytes | None) -> BlobError:
    return BlobError(f"the file with the changes to blob {oid_repr(oid)} was removed: abort the transaction")


@functools.wraps(_zodb_open)
def _open(self: Any, mode: str = "r") -> Any:
    if mode == "w" and not self._p_blob_uncommitted:
        return _open_new_copy(self, mode)  # an interrupt must not leave an empty copy, which no abort would drop
    if mode not in ("a", "r+"):
        return _zodb_open(self, mode)
    self._p_activate()
    if self._p_blob_uncommitted and _is_missing(self._p_blob_uncommitted):  # ZODB would begin an empty one
        raise _changes_lost(self._p_oid)
    if self._p_blob_uncommitted or not self._p_blob_committed:
        return _zodb_open(self, mode)
    for _ in range(ATTEMPTS - 1):
        try:
            return _open_new_copy(self, mode)
        except FileNotFoundError:
            self._p_jar._storage.loadBlob(self._p_oid, self._p_serial)
    return _open_new_copy(self, mode)


def _open_new_copy(blob: Any, mode: str) -> Any:
    try:
        return _zodb_open(blob, mode)
    except BaseException:
        name, blob._p_blob_uncommitted = blob._p_blob_uncommitted, None
        if name:
            with IgnoreSystemErrors():
                os.unlink(name)
        raise


@functools.wraps(_zodb_invalidate)
def _invalidate(self: Any) -> None:
    """ZODB's would fail to remove a working copy that is gone, and the transaction could not be aborted."""
    if self._p_blob_uncommitted and _is_missing(self._p_blob_uncommitted):
        self._p_blob_uncommitted = None
    _zodb_invalidate(self)


@functools.wraps(_zodb_load_saved)
def _load_saved(self: Any, oid: bytes, serial: bytes) -> str:
    """ZODB's would take the last committed file for a savepoint's missing one, and commit that."""
    path: str = _zodb_load_saved(self, oid, serial)
    if oid in self.index and not path.endswith(SAVEPOINT_SUFFIX):
        raise _changes_lost(oid)
    return path


@functools.wraps(_zodb_close_saved)
def _close_saved(self: Any) -> None:
    """ZODB's would fail to remove a folder that is gone, and leave the connection in its transaction."""
    with suppress(FileNotFoundError):
        _zodb_close_saved(self)


def _is_missing(path: str) -> bool:
    try:
        os.stat(path)
    except FileNotFoundError:
        return True
    return False
