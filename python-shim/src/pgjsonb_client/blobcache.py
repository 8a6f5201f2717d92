"""Blob files on the local disk. Each appears whole, by a rename, so any number of processes may share the folder.

    pgjsonb/<database>/0x00/…/0x2a/<tid>.blob    committed blobs, in ZODB's bushy layout
    pgjsonb/2a/<database>.<oid>.<tid>.blob       those of release 0.1.0, which are trimmed but never read
    tmp/pgjsonb-…                                files on their way in

Nothing else is read or removed, so the folder may be the one that holds a ZEO server's blobs.
"""

import os
import secrets
import shutil
import stat
import tempfile
import time
from collections.abc import Iterator

from ZODB.blob import BLOB_SUFFIX, LAYOUTS

from .folders import entries, make_folder, restore_temporary_folder
from .interrupts import IgnoreSystemErrors

LAYOUT = "bushy"
# A temporary file that has not been written for this long belongs to a dead process.
ABANDONED_AFTER = 24 * 3600
_TEMPORARY_PREFIX = "pgjsonb-"


class BlobCache:
    def __init__(self, directory: str | None, limit: int) -> None:
        self._temporary = not directory
        self._directory = os.path.abspath(directory or tempfile.mkdtemp(prefix="pgjsonb-blobs-"))
        self._committed = os.path.join(self._directory, "pgjsonb")
        self._limit = limit
        self._added = limit  # since the last trim; the first blob brings one about
        self.temp_dir = os.path.join(self._directory, "tmp")
        make_folder(self._directory)
        self._owner = os.stat(self._directory).st_uid
        self.ensure_temp_dir()

    def ensure_temp_dir(self) -> str:
        """Return the folder for new files, which is made again if it has vanished."""
        self._make_folder(self.temp_dir)
        return self.temp_dir

    def _make_folder(self, path: str) -> None:
        if self._temporary:
            restore_temporary_folder(self._directory, self._owner)
        make_folder(path)

    def folder(self, database: str) -> str:
        return os.path.join(self._committed, database)

    def path(self, database: str, oid: bytes, tid: bytes) -> str:
        return os.path.join(self.folder(database), LAYOUTS[LAYOUT].getBlobFilePath(oid, tid))

    def new_name(self) -> str:
        """A name for a temporary file. Note it down before making the file, or an interrupt could leave that behind."""
        return os.path.join(self.ensure_temp_dir(), _TEMPORARY_PREFIX + secrets.token_hex(16))

    def touch(self, path: str) -> bool:
        """Note that a blob's file is being used. Return whether it is there."""
        try:
            os.utime(path)
        except PermissionError:  # another user's process has fetched it
            return True
        except FileNotFoundError:
            return False
        return True

    def add(self, name: str, path: str) -> None:
        self._added += os.path.getsize(name)
        folder = os.path.dirname(path)
        self._make_folder(folder)
        os.utime(name)
        os.chmod(name, os.stat(folder).st_mode & 0o444)  # the folder's mode shows the umask
        os.replace(name, path)
        if self._added > self._limit // 10:
            try:
                self._added = 0
                self._trim(path)
                self._remove_abandoned()
            except BaseException:
                self._added = self._limit  # the next blob repeats the trim
                raise

    def _trim(self, newest: str) -> None:
        """Remove the least recently used, leaving a tenth of the room for what comes before the next trim."""
        files = sorted(_blob_files(self._committed))
        excess = sum(size for _, size, _ in files) - self._limit * 0.9
        for _, size, path in files:
            if excess > 0 and path != newest:
                excess -= size
                with IgnoreSystemErrors():  # another process is trimming too, or the folder is not empty yet
                    os.unlink(path)
                    while (path := os.path.dirname(path)) != self._committed:
                        os.rmdir(path)

    def _remove_abandoned(self) -> None:
        for path in entries(self.temp_dir):
            if os.path.basename(path).startswith(_TEMPORARY_PREFIX):
                with IgnoreSystemErrors():
                    if os.stat(path).st_ctime < time.time() - ABANDONED_AFTER:
                        os.unlink(path)

    def close(self) -> None:
        if self._temporary:
            shutil.rmtree(self._directory, ignore_errors=True)


def _blob_files(top: str) -> Iterator[tuple[float, int, str]]:
    """The time of last use, the size and the path of each blob beneath a folder. Links are not followed."""
    paths = entries(top)
    while paths:
        path, status = paths.pop(), None
        with IgnoreSystemErrors():  # it was trimmed just now
            status = os.lstat(path)
        if status is None:
            continue
        if stat.S_ISDIR(status.st_mode):
            paths += entries(path)
        elif path.endswith(BLOB_SUFFIX):
            yield status.st_mtime, status.st_size, path
