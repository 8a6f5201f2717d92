"""Blob files on the local disk. Each appears whole, by a rename, so any number of processes may share the folder."""

import os
import shutil
import tempfile
import time
from contextlib import suppress
from pathlib import Path

from ZODB.blob import set_not_writable

from .folders import make_folder, restore_temporary_folder

# A temporary file that has not been written for this long belongs to a dead process.
ABANDONED_AFTER = 24 * 3600


class BlobCache:
    def __init__(self, directory: str | None, limit: int) -> None:
        self._temporary = directory is None
        self._directory = os.path.abspath(directory or tempfile.mkdtemp(prefix="pgjsonb-blobs-"))
        self._limit = limit
        self._added = limit  # since the last trim; the first blob brings one about
        self.temp_dir = os.path.join(self._directory, "tmp")
        make_folder(self._directory, 0o700)
        self._owner = os.stat(self._directory).st_uid
        self.ensure_temp_dir()

    def ensure_temp_dir(self) -> str:
        """Return the folder for new files, which is made again if it has vanished."""
        if self._temporary:
            restore_temporary_folder(self._directory, self._owner)
        make_folder(self._directory, 0o700)
        make_folder(self.temp_dir)
        return self.temp_dir

    def path(self, database: str, oid: bytes, tid: bytes) -> str:
        return os.path.join(self._directory, "pgjsonb", oid[-1:].hex(), f"{database}.{oid.hex()}.{tid.hex()}.blob")

    def new_file(self) -> str:
        descriptor, name = tempfile.mkstemp(prefix="pgjsonb-", dir=self.ensure_temp_dir())
        os.close(descriptor)
        return name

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
        make_folder(os.path.dirname(path))
        os.utime(name)
        set_not_writable(name)
        os.replace(name, path)
        if self._added > self._limit // 10:
            self._added = 0
            self._trim(Path(path))

    def _trim(self, newest: Path) -> None:
        """Remove the least recently used, leaving a tenth of the room for what comes before the next trim."""
        files = []
        for path in Path(self._directory).glob("pgjsonb/*/*.blob"):
            with suppress(FileNotFoundError):  # here and below: another process is trimming too
                status = path.stat()
                files.append((status.st_mtime, status.st_size, path))
        excess = sum(size for _, size, _ in files) - self._limit * 0.9
        for _, size, path in sorted(files):
            if excess > 0 and path != newest:
                path.unlink(missing_ok=True)
                excess -= size
        for path in Path(self.temp_dir).glob("pgjsonb-*"):
            with suppress(FileNotFoundError):
                if path.stat().st_ctime < time.time() - ABANDONED_AFTER:
                    path.unlink()

    def close(self) -> None:
        if self._temporary:
            shutil.rmtree(self._directory, ignore_errors=True)
